//! Making, removing and moving names.

use crate::enforce::files::is_config_change;
use crate::enforce::landlock::protocol::Question;
use beadle_common::lease::{NAME_CELL, SUBTREE_CELL};
use beadle_common::record::{Action, Refusal};
use beadle_common::rights::{LINK, Rights, WRITE};
use rustix::fs::{self, AtFlags, CWD, FileType, Mode, RenameFlags};
use rustix::io::{Errno, Result};

use super::about::About;
use super::call::{Call, Reply, succeed};
use super::journal::Entry;
use super::judge::Case;
use super::lookup::handle_path;
use super::object::{Name, Node, Object};

/// A directory descriptor, and the number of the argument that holds a path.
type At = (i32, usize);

/// How often a move is judged anew because its names have changed meanwhile.
const TRIES: usize = 64;

/// `make` gets the directory and the name.
fn make(
    call: &Call,
    (at, path): At,
    (action, need): (Action, Rights),
    make: impl FnOnce(&std::os::fd::OwnedFd, &[u8]) -> Result<()> + Send + 'static,
) -> Reply {
    let name = Name::free(call, at, &call.text(path)?)?;
    if action != Action::Mkdir && name.spelled != name.bare() {
        return Err(Errno::NOENT);
    }
    let (case, (folder, spelled)) = (Case::new(call, &name.object, Rights::all()), name.entry());
    case.decide(action, need)?;
    call.creating(|| {
        call.act(move || make(&folder, &spelled))?;
        case.claim(|| name.pin());
        Ok(succeed(()))
    })
}

pub fn make_folder(call: &Call, at: i32, path: usize) -> Reply {
    let mode = Mode::from(call.int(path + 1) as u32);
    make(call, (at, path), (Action::Mkdir, WRITE), move |folder, name| {
        fs::mkdirat(folder, name, mode)
    })
}

pub fn make_node(call: &Call, at: i32, path: usize) -> Reply {
    let (mode, device) = (call.int(path + 1) as u32, call.int(path + 2) as u32);
    let kind = match FileType::from_raw_mode(mode) {
        _ if mode & libc::S_IFMT == 0 => FileType::RegularFile,
        FileType::Directory => return Err(Errno::PERM),
        FileType::Symlink | FileType::Unknown => return Err(Errno::INVAL),
        kind => kind,
    };
    let action = if kind == FileType::RegularFile { Action::Create } else { Action::Mknod };
    make(call, (at, path), (action, WRITE), move |folder, name| {
        fs::mknodat(folder, name, kind, Mode::from(mode), device.into())
    })
}

pub fn make_link(call: &Call, at: i32, path: usize) -> Reply {
    let target = Some(call.text(0)?).filter(|target| !target.is_empty()).ok_or(Errno::NOENT)?;
    make(call, (at, path), (Action::Symlink, WRITE | LINK), |folder, name| {
        fs::symlinkat(target, folder, name)
    })
}

pub fn remove(call: &Call, at: i32, path: usize, flags: i32) -> Reply {
    let path = call.text(path)?;
    let (action, no_name) = match flags {
        0 => (Action::Unlink, Errno::ISDIR),
        libc::AT_REMOVEDIR if path.ends_with(b"..") => (Action::Rmdir, Errno::NOTEMPTY),
        libc::AT_REMOVEDIR => {
            (Action::Rmdir, if path.ends_with(b".") { Errno::INVAL } else { Errno::BUSY })
        }
        _ => return Err(Errno::INVAL),
    };
    let name = Name::find(call, at, &path, no_name)?;
    let about = name.object.about.ok_or(Errno::NOENT)?;
    if action == Action::Unlink && name.spelled != name.bare() {
        return Err(if about.kind == FileType::Directory { Errno::ISDIR } else { Errno::NOTDIR });
    }
    Case::new(call, &name.object, WRITE).or_removable(true).decide(action, WRITE)?;
    let (folder, name) = name.entry();
    call.act(move || fs::unlinkat(&*folder, name, AtFlags::from_bits_retain(flags as u32)))?;
    call.family.owned.review(about.id);
    Ok(succeed(()))
}

/// Would a file gain rights by going from one name to the other? The error says how.
fn compare(from: &Case, to: &Case) -> Result<()> {
    let (lease, old, new) = (&from.lease, from.standing, to.standing);
    let fits = |before: u32, after: u32, cell: u32| {
        before == after && old.is_own == new.is_own
            || lease
                .subtree(before, cell)
                .bounds(old.is_own)
                .may_move(lease.subtree(after, cell).bounds(new.is_own))
    };
    let inside = |state| lease.step(state, b'/');
    match from.object.kind() {
        _ if !fits(old.state, new.state, NAME_CELL) => Err(Errno::ACCESS),
        Some(FileType::Symlink) if !new.usable().intersects(LINK) => Err(Errno::ACCESS),
        // `mv` answers this by copying, and then each file is judged by itself.
        Some(FileType::Directory) if !fits(inside(old.state), inside(new.state), SUBTREE_CELL) => {
            Err(Errno::XDEV)
        }
        _ => Ok(()),
    }
}

/// Decides on both names, and records the decision.
fn judge_move<'a>(
    call: &'a Call<'a>,
    action: Action,
    names: [&'a Object; 2],
    exchanges: bool,
) -> Result<[Case<'a>; 2]> {
    let lease = call.run.lease();
    let [from, to] = names.map(|object| Case::under(lease.clone(), call, object, Rights::all()));
    let replaces = !exchanges && to.object.kind() != Some(FileType::Directory);
    let cases = [from, to.or_removable(replaces)];
    let conclude = |side: usize, refusal| {
        let [first, second] = cases.each_ref().map(|case| case.entry(action, WRITE, refusal));
        let (targets, detail) =
            ([first.targets[0], second.targets[0]], first.detail | second.detail);
        call.conclude(Entry { targets, side: side as u8, detail, ..first })
    };
    for (side, case) in cases.iter().enumerate() {
        case.refusal(WRITE).map_or(Ok(()), |refusal| conclude(side, Some(refusal)))?;
    }
    let is_logged = [cases[0].consult(action, WRITE)?, cases[1].consult(action, WRITE)?];
    let back = if exchanges { compare(&cases[1], &cases[0]) } else { Ok(()) };
    let leads_to_a_guard = names.iter().any(|object| object.sealed.contains(LINK));
    let past_guards = if leads_to_a_guard { Err(Errno::XDEV) } else { Ok(()) };
    // Copying would not help where either way widens for sure.
    let forth = compare(&cases[0], &cases[1]);
    let fit = if back == Err(Errno::ACCESS) { back } else { forth.and(back).and(past_guards) };
    if let Err(error) = fit {
        let _ = conclude(1, Some(Refusal::Widens));
        return Err(error);
    }
    if is_logged != [true; 2] {
        conclude(1, None)?;
    }
    Ok(cases)
}

/// What the kernel refuses before it asks any policy.
fn require_movable(old: &Name, new: &Name, flags: RenameFlags) -> Result<()> {
    let is_within = |inner: &Name, outer: &Name| {
        inner
            .object
            .path
            .strip_prefix(&outer.object.path[..])
            .is_some_and(|rest| rest.starts_with(b"/"))
    };
    let has_slash = |name: &Name| name.spelled != name.bare();
    let exchanges = flags.contains(RenameFlags::EXCHANGE);
    Err(match (old.object.kind(), new.object.kind()) {
        _ if old.folder_about.mount != new.folder_about.mount => Errno::XDEV,
        (None, _) => Errno::NOENT,
        (_, Some(_)) if flags.contains(RenameFlags::NOREPLACE) => Errno::EXIST,
        (_, None) if exchanges => Errno::NOENT,
        (Some(kind), _)
            if kind != FileType::Directory && (has_slash(old) || has_slash(new) && !exchanges) =>
        {
            Errno::NOTDIR
        }
        _ if is_within(new, old) || is_within(old, new) && exchanges => Errno::INVAL,
        _ if is_within(old, new) => Errno::NOTEMPTY,
        _ => return Ok(()),
    })
}

/// The broker allows a few changes to a git config that a rule protects, and makes them itself.
/// `None` for any other rename.
fn change_config(call: &Call, old: &Object, new: &Object) -> Option<Reply> {
    let refusal = |object| Case::new(call, object, WRITE).refusal(WRITE);
    if !is_config_change(&old.path, &new.path)
        || (refusal(old), refusal(new)) != (None, Some(Refusal::Denied))
    {
        return None;
    }
    let question = Question::Config { path: new.path.clone() };
    let asked = call.family.uplink.ask(call.run.tag, call.actor, question);
    let answer = call.await_answer(&asked, None, false).transpose()?;
    Some(answer.and_then(|answer| answer.map(succeed).or(Err(Errno::PERM))))
}

pub fn rename(call: &Call, from: At, to: At, flags: i32) -> Reply {
    let flags = RenameFlags::from_bits_retain(flags as u32);
    let (paths, exchanges) =
        ([call.text(from.1)?, call.text(to.1)?], flags.contains(RenameFlags::EXCHANGE));
    if exchanges && flags != RenameFlags::EXCHANGE || flags.bits() > 7 {
        return Err(Errno::INVAL);
    }
    for _ in 0..TRIES {
        let (old, new) = (
            Name::find(call, from.0, &paths[0], Errno::BUSY)?,
            Name::find(call, to.0, &paths[1], Errno::BUSY)?,
        );
        require_movable(&old, &new, flags)?;
        if !exchanges && let Some(reply) = change_config(call, &old.object, &new.object) {
            return reply;
        }
        let cases = judge_move(call, Action::Rename, [&old.object, &new.object], exchanges)?;

        // A directory or a link may not go where a file may, so each must still be what was judged.
        let _alone = call.family.names.write();
        let is_same = |name: &Name, case: &Case| {
            let now = About::of(&*name.folder, name.bare()).ok();
            let kind_holds = now.is_none_or(|now| Some(now.kind) == name.object.kind());
            let is_moved = std::ptr::eq(name, &old) || exchanges;
            name.is_still_there()
                && (kind_holds || !is_moved)
                && (!case.standing.is_own
                    || now.map(|one| one.id) == name.object.about.map(|one| one.id))
        };
        if !is_same(&old, &cases[0]) || !is_same(&new, &cases[1]) {
            continue;
        }
        let (source, target) = (old.entry(), new.entry());
        call.act(move || fs::renameat_with(&*source.0, source.1, &*target.0, target.1, flags))?;
        cases[1].claim(|| new.pin());
        if exchanges {
            cases[0].claim(|| old.pin());
        }
        new.object.about.inspect(|replaced| call.family.owned.review(replaced.id));
        return Ok(succeed(()));
    }
    Err(Errno::BUSY)
}

pub fn link(call: &Call, from: At, to: At, flags: i32) -> Reply {
    if flags & !(libc::AT_SYMLINK_FOLLOW | libc::AT_EMPTY_PATH) != 0 {
        return Err(Errno::INVAL);
    }
    let last_link =
        if flags & libc::AT_SYMLINK_FOLLOW == 0 { libc::AT_SYMLINK_NOFOLLOW } else { 0 };
    let old = Node::find_by_flags(call, from.0, &call.text(from.1)?, flags | last_link)?;
    let new = Name::free(call, to.0, &call.text(to.1)?)?;
    if new.spelled != new.bare() {
        return Err(Errno::NOENT);
    }
    if old.about.mount != new.folder_about.mount {
        return Err(Errno::XDEV);
    }
    let [_, case] = judge_move(call, Action::Link, [&old.object, &new.object], false)?;
    let (source, (folder, name), _shared) =
        (handle_path(&old.file), new.entry(), call.family.names.read());
    call.act(move || fs::linkat(CWD, source, &*folder, name, AtFlags::SYMLINK_FOLLOW))?;
    case.claim(|| new.pin());
    Ok(succeed(()))
}

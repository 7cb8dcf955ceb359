//! Opening and creating files.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use beadle_common::record::Action;
use beadle_common::rights::{READ, Rights, WRITE};
use rustix::fs::{Access, CWD, FileType, Mode, OFlags, ResolveFlags, openat, readlinkat};
use rustix::io::{Errno, Result};

use super::call::{Call, Reply};
use super::judge::Case;
use super::leftovers::Left;
use super::lookup::{How, MAX_LINKS, Pinned, handle_path, pin_from, start_of};
use super::object::{Name, Node, Object, Reach};
use super::special;

/// `O_TMPFILE` is this and `O_DIRECTORY`.
const UNNAMED: OFlags = OFlags::TMPFILE.difference(OFlags::DIRECTORY);

#[derive(Clone, Copy)]
struct Opening {
    flags: OFlags,
    mode: Mode,
    resolve: ResolveFlags,
}

impl Opening {
    /// Access mode 3 allows neither reads nor writes, but does allow every ioctl.
    fn need(&self) -> Rights {
        let access = [READ, WRITE, READ | WRITE, READ | WRITE][self.flags.bits() as usize & 3];
        if self.flags.contains(OFlags::TRUNC) { access | WRITE } else { access }
    }
}

fn handle_of(file: &OwnedFd) -> Result<OwnedFd> {
    rustix::fs::open(handle_path(file), OFlags::PATH | OFlags::CLOEXEC, Mode::empty())
}

fn existing(call: &Call, node: Node, opening: Opening) -> Result<OwnedFd> {
    let (need, kind) = (opening.need(), node.about.kind);
    match kind {
        FileType::Symlink => return Err(Errno::LOOP),
        FileType::Directory if need != READ || opening.flags.contains(OFlags::CREATE) => {
            return Err(Errno::ISDIR);
        }
        _ => {}
    }
    let flags = opening.flags - OFlags::CREATE - OFlags::EXCL - OFlags::NOFOLLOW;
    if node.object.reach == Reach::Anonymous {
        return call.reopen(&node.file, flags);
    }
    let is_emptied = kind == FileType::RegularFile && flags.contains(OFlags::TRUNC);
    let mut case = Case::new(call, &node.object, need)
        .or_inherited()
        .or_leftover(is_emptied || kind == FileType::Directory);
    case.standing.restrict_device(kind);
    if case.refusal(need).is_some() && node.object.reach == Reach::Named
        || case.standing.brokered.intersects(need)
    {
        let accesses = [(READ, Access::READ_OK), (WRITE, Access::WRITE_OK)].into_iter();
        node.require_access(
            accesses.filter(|(right, _)| need.contains(*right)).map(|one| one.1).collect(),
        )?;
    }
    case.decide_open(Action::Open, need)?;
    match kind {
        FileType::Fifo => special::open_fifo(call, &node, flags),
        FileType::CharacterDevice => special::open_device(call, &node, flags),
        // Under a program's own rules a thread of the monitor's may not inspect it. So those are asked
        // about a public file beside this one.
        _ if call.own_rules != 0
            && need == READ
            && node.object.path.starts_with(b"/proc/self/") =>
        {
            let public = format!("/proc/{}/status", call.parked.thread);
            call.act(|| rustix::fs::open(public, OFlags::CLOEXEC, Mode::empty()))?;
            rustix::fs::open(handle_path(&node.file), flags | OFlags::CLOEXEC, Mode::empty())
        }
        _ => call.reopen(&node.file, flags).inspect(|file| {
            if matches!(case.left, Left::Empty | Left::Other) {
                case.claim(|| handle_of(file));
            }
        }),
    }
}

fn create(call: &Call, name: &Name, opening: Opening) -> Result<OwnedFd> {
    let (need, case) = (opening.need(), Case::new(call, &name.object, Rights::all()));
    case.require(Action::Create, WRITE, WRITE)?;
    // One question covers the whole call.
    let is_logged = case
        .consult(Action::Create, if case.refusal(need).is_none() { need | WRITE } else { WRITE })?;
    if !is_logged {
        case.record(Action::Create, WRITE)?;
    }
    let ((folder, name), Opening { flags, mode, .. }) = (name.entry(), opening);
    let flags = flags | OFlags::EXCL | OFlags::CLOEXEC;
    let file = call.creating(|| call.act(move || openat(&*folder, name, flags, mode)))?;
    case.claim(|| handle_of(&file));
    case.require(Action::Open, need, case.lacking(need))?;
    match is_logged {
        true => {}
        false if need == READ => case.record_once(Action::Open, need)?,
        false => case.record(Action::Open, need)?,
    }
    case.note_given(Action::Open, need).map(|()| file)
}

/// The kernel calls such a file `#` and its inode's number.
fn create_unnamed(call: &Call, folder: Node, opening: Opening) -> Result<OwnedFd> {
    let (need, Opening { flags, mode, .. }, place) =
        (opening.need(), opening, handle_path(&folder.file));
    let flags = (flags | OFlags::CLOEXEC) - OFlags::NOFOLLOW;
    // Nobody sees it until it is judged, and it goes when it is closed.
    let file = call.creating(|| call.act(move || rustix::fs::open(place, flags, mode)))?;
    let node = Node::of(call, Pinned { file: handle_of(&file)?, path: None })?;
    let object = Object { about: None, ..node.object };
    let case = Case::new(call, &object, Rights::all());
    // Callers then make a file with a name.
    if Rights::from_byte(case.standing.class.mediated).intersects(need) {
        return Err(Errno::OPNOTSUPP);
    }
    case.decide_open(Action::Open, need)?;
    case.claim(|| Ok(node.file));
    Ok(file)
}

fn find_or_create(
    call: &Call,
    start: BorrowedFd,
    path: &[u8],
    opening: Opening,
    tries: usize,
) -> Result<OwnedFd> {
    let (Opening { flags, resolve, .. }, tries) =
        (opening, tries.checked_sub(1).ok_or(Errno::LOOP)?);
    let (how, is_exclusive) =
        (How { flags, resolve }, flags.contains(OFlags::CREATE | OFlags::EXCL));
    if !(is_exclusive || flags.contains(OFlags::CREATE) && path.ends_with(b"/")) {
        match pin_from(call, start, path, how) {
            Err(Errno::NOENT) if flags.contains(OFlags::CREATE) => {}
            found if flags.contains(UNNAMED) => {
                return create_unnamed(call, Node::of(call, found?)?, opening);
            }
            found => return existing(call, Node::of(call, found?)?, opening),
        }
    }
    let name =
        Name::from(call, start, path, how, if is_exclusive { Errno::EXIST } else { Errno::ISDIR })?;
    match name.object.kind() {
        _ if name.spelled != name.bare() => Err(Errno::ISDIR),
        None => match create(call, &name, opening) {
            Err(Errno::EXIST) if !is_exclusive => find_or_create(call, start, path, opening, tries),
            created => created,
        },
        Some(_) if is_exclusive => Err(Errno::EXIST),
        // It leads to a free name. The caller's own restrictions could not be kept from here.
        Some(FileType::Symlink) if resolve.is_empty() => {
            let target = readlinkat(&*name.folder, name.bare(), Vec::new())?;
            find_or_create(call, name.folder.as_fd(), target.as_bytes(), opening, tries)
        }
        Some(_) => find_or_create(call, start, path, opening, tries),
    }
}

fn open(call: &Call, at: i32, path: usize, opening: Opening) -> Reply {
    let Opening { flags, resolve, .. } = opening;
    let is_unnamed = flags.contains(UNNAMED);
    if flags.contains(OFlags::CREATE) && flags.intersects(OFlags::TMPFILE)
        || is_unnamed && (!flags.contains(OFlags::DIRECTORY) || opening.need() == READ)
    {
        return Err(Errno::INVAL);
    }
    let path = call.text(path)?;
    let start = start_of(call, at, &path, How { flags, resolve })?;
    let file =
        find_or_create(call, start.as_ref().map_or(CWD, AsFd::as_fd), &path, opening, MAX_LINKS)?;
    call.give(file, flags.contains(OFlags::CLOEXEC))
}

/// Opens what one of the caller's descriptors stands for, as it could through `/proc`.
pub fn reopen_held(call: &Call, number: i32, flags: OFlags) -> Result<OwnedFd> {
    let opening = Opening { flags, mode: Mode::empty(), resolve: ResolveFlags::empty() };
    let node = Node::of_descriptor(call, number)?;
    // It would be a new terminal.
    if node.about.device == special::NEW_TERMINAL {
        return Err(Errno::BADF);
    }
    existing(call, node, opening)
}

/// `path` and `mode` are the numbers of arguments.
pub fn plain(call: &Call, at: i32, path: usize, flags: i32, mode: usize) -> Reply {
    let (flags, mode) =
        (OFlags::from_bits_retain(flags as u32), Mode::from(call.int(mode) as u32 & 0o7777));
    open(call, at, path, Opening { flags, mode, resolve: ResolveFlags::empty() })
}

/// `openat2`.
pub fn extended(call: &Call) -> Reply {
    const SIZE: usize = 24;
    match call.word(3) as usize {
        ..SIZE => return Err(Errno::INVAL),
        size if size <= rustix::param::page_size()
            && call.bytes(call.word(2), size)?[SIZE..].iter().all(|&byte| byte == 0) => {}
        _ => return Err(Errno::TOOBIG),
    }
    let [flags, mode, resolve] = call.words(call.word(2))?;
    let flags = OFlags::from_bits_retain(u32::try_from(flags).map_err(|_| Errno::INVAL)?);
    if mode > if flags.intersects(OFlags::CREATE | UNNAMED) { 0o7777 } else { 0 } {
        return Err(Errno::INVAL);
    }
    // Such a handle cannot be handed over, and callers then do without this call.
    if flags.contains(OFlags::PATH) {
        return Err(Errno::NOSYS);
    }
    let (mode, resolve) =
        (Mode::from(mode as u32), ResolveFlags::from_bits_retain(resolve) - ResolveFlags::CACHED);
    open(call, call.int(0), 1, Opening { flags, mode, resolve })
}

//! Changing a file's size, mode, owner, times and extended attributes, and learning about it
//! without opening it.

use beadle_common::file::is_like_mode;
use beadle_common::record::Action;
use beadle_common::rights::{READ, WRITE};
use rustix::fs::{
    self, Access, AtFlags, CWD, FileType, Mode, Timespec, Timestamps, XattrFlags, inotify,
};
use rustix::io::{Errno, Result};
use rustix::process::{Gid, Resource, Uid};

use super::call::{Call, Done, Reply, succeed};
use super::judge::Case;
use super::lookup::handle_path;
use super::memory::from_nix;
use super::object::{Node, Reach};
use crate::sys::process;

/// The kernel's limits on an attribute's name and value, and on a list of names.
const MAX_NAME: usize = 255;
const MAX_VALUE: usize = 1 << 16;

/// How a call's first arguments name its file.
#[derive(Clone, Copy)]
pub enum Target {
    Path,
    /// A path whose last link is not followed.
    Link,
    Descriptor,
    /// A directory and a path, under these flags.
    At(i32),
}

impl Target {
    fn find(self, call: &Call) -> Result<Node> {
        match self {
            Self::Path | Self::Link => {
                Node::find(call, libc::AT_FDCWD, &call.text(0)?, matches!(self, Self::Path))
            }
            Self::Descriptor if call.int(0) < 0 => Err(Errno::BADF),
            Self::Descriptor => Node::of_descriptor(call, call.int(0)),
            Self::At(flags) if flags & !(libc::AT_SYMLINK_NOFOLLOW | libc::AT_EMPTY_PATH) != 0 => {
                Err(Errno::INVAL)
            }
            Self::At(flags) => Node::find_by_flags(call, call.int(0), &call.text(1)?, flags),
        }
    }
}

/// Decides on a change. Pipes, sockets and memory files have no path for a rule to speak of.
pub fn allow_change(call: &Call, node: &Node, action: Action) -> Result<()> {
    let case = || Case::new(call, &node.object, WRITE);
    match action {
        _ if node.object.reach == Reach::Anonymous => Ok(()),
        Action::Truncate => case().or_inherited().decide(action, WRITE),
        _ => case().decide(action, WRITE),
    }
}

/// `work` gets a path to exactly the file that was judged.
fn change(
    call: &Call,
    target: Target,
    action: Action,
    work: impl FnOnce(&str) -> Result<()>,
) -> Reply {
    let node = target.find(call)?;
    allow_change(call, &node, action)?;
    work(&handle_path(&node.file)).map(succeed)
}

pub fn truncate(call: &Call) -> Reply {
    let (node, length) = (Target::Path.find(call)?, call.word(1) as i64);
    match node.about.kind {
        FileType::RegularFile if length >= 0 => node.require_access(Access::WRITE_OK)?,
        FileType::Directory => return Err(Errno::ISDIR),
        _ => return Err(Errno::INVAL),
    }
    allow_change(call, &node, Action::Truncate)?;
    let most = process::limit(call.parked.thread, Resource::Fsize).map_or(0, |(soft, _)| soft);
    if length as u64 > most && length > fs::fstat(&node.file)?.st_size {
        return Err(Errno::FBIG);
    }
    let path = handle_path(&node.file);
    call.act(move || nix::unistd::truncate(path.as_str(), length).map_err(from_nix)).map(succeed)
}

/// The kernel itself demands a descriptor that is open for writing, so it may make the call.
pub fn truncate_open_file(call: &Call) -> Reply {
    let node = Target::Descriptor.find(call)?;
    if node.about.kind == FileType::RegularFile && call.is_open_for_writing(call.int(0)) {
        allow_change(call, &node, Action::Truncate)?;
    }
    Ok(Done::Continue)
}

pub fn set_mode(call: &Call, target: Target, mode: usize) -> Reply {
    change(call, target, Action::Chmod, |path| fs::chmod(path, Mode::from(call.int(mode) as u32)))
}

pub fn set_owner(call: &Call, target: Target, first: usize) -> Reply {
    let id = |argument| Some(call.int(argument) as u32).filter(|id| *id != u32::MAX);
    let (user, group) = (id(first).map(Uid::from_raw), id(first + 1).map(Gid::from_raw));
    change(call, target, Action::Chown, |path| fs::chown(path, user, group))
}

pub enum TimeUnit {
    Seconds,
    Micro,
    Nano,
}

pub fn set_times(call: &Call, target: Target, times: usize, unit: TimeUnit) -> Reply {
    let now = fs::UTIME_NOW as u64;
    let ([access, access_part, change_time, change_part], scale) = match (call.word(times), unit) {
        (0, _) => ([0, now, 0, now], 1),
        (at, TimeUnit::Seconds) => {
            (call.words(at).map(|[first, second]| [first, 0, second, 0])?, 1)
        }
        (at, TimeUnit::Micro) => (call.words(at)?, 1000),
        (at, TimeUnit::Nano) => (call.words(at)?, 1),
    };
    if [access_part, change_part] == [fs::UTIME_OMIT as u64; 2] && scale == 1 {
        return Ok(succeed(()));
    }
    let time = |seconds: u64, part: u64| Timespec {
        tv_sec: seconds as i64,
        tv_nsec: (part as i64).saturating_mul(scale),
    };
    let times = Timestamps {
        last_access: time(access, access_part),
        last_modification: time(change_time, change_part),
    };
    let target = if matches!(target, Target::At(_)) && call.word(1) == 0 {
        Target::Descriptor
    } else {
        target
    };
    change(call, target, Action::Times, |path| fs::utimensat(CWD, path, &times, AtFlags::empty()))
}

fn attribute_name(call: &Call) -> Result<Vec<u8>> {
    Some(call.text(1)?).filter(|name| (1..=MAX_NAME).contains(&name.len())).ok_or(Errno::RANGE)
}

pub fn set(call: &Call, target: Target) -> Reply {
    let size =
        Some(call.word(3) as usize).filter(|size| *size <= MAX_VALUE).ok_or(Errno::TOOBIG)?;
    let (name, value) = (attribute_name(call)?, call.bytes(call.word(2), size)?);
    let flags = XattrFlags::from_bits_retain(call.int(4) as u32);
    change(call, target, Action::Xattr, |path| fs::setxattr(path, name, &value, flags))
}

pub fn remove(call: &Call, target: Target) -> Reply {
    let name = attribute_name(call)?;
    change(call, target, Action::Xattr, |path| fs::removexattr(path, name))
}

fn allow_inspection(call: &Call, node: &Node, action: Action) -> Result<()> {
    if node.object.reach == Reach::Anonymous {
        return Ok(());
    }
    Case::new(call, &node.object, READ).or_inherited().decide_once(action, READ)
}

/// Has `fill` fill the buffer that the arguments from `buffer` on describe.
fn copy_out(call: &Call, buffer: usize, fill: impl FnOnce(&mut [u8]) -> Result<usize>) -> Reply {
    let mut bytes = vec![0; (call.word(buffer + 1) as usize).min(MAX_VALUE)];
    let size = fill(&mut bytes)?;
    call.write(call.word(buffer), &bytes[..size.min(bytes.len())])?;
    Ok(Done::Value(size as i64))
}

pub fn get(call: &Call, target: Target) -> Reply {
    let (name, node) = (attribute_name(call)?, target.find(call)?);
    let word = |at: usize| {
        u64::from_le_bytes(std::array::from_fn(|byte| name.get(at + byte).copied().unwrap_or(0)))
    };
    if !is_like_mode([word(0), word(8)]) {
        allow_inspection(call, &node, Action::GetXattr)?;
    }
    copy_out(call, 2, |value| fs::getxattr(handle_path(&node.file), &name, value))
}

/// `ls -l` asks this of every name, so it needs no approval. A file that the run may not read looks
/// like one on a file system with no extended attributes.
pub fn list(call: &Call, target: Target) -> Reply {
    let node = target.find(call)?;
    let (case, path) = (Case::new(call, &node.object, READ), &node.object.path);
    if let refusal @ Some(_) = case.refusal(READ).filter(|_| node.object.reach != Reach::Anonymous)
    {
        if !call.run.has_recorded(Action::ListXattr, path) {
            let _ = call.conclude(case.entry(Action::ListXattr, READ, refusal));
            call.run.note_recorded(Action::ListXattr, path);
        }
        return Err(Errno::OPNOTSUPP);
    }
    copy_out(call, 1, |names| fs::listxattr(handle_path(&node.file), names))
}

pub fn make_watcher(call: &Call, flags: i32) -> Reply {
    let watcher =
        inotify::init(inotify::CreateFlags::from_bits_retain((flags | libc::IN_CLOEXEC) as u32))?;
    call.family.kept.keep_watcher(&watcher)?;
    call.give(watcher, flags & libc::IN_CLOEXEC != 0)
}

pub fn watch(call: &Call) -> Reply {
    let (watcher, events) =
        (call.borrow(call.int(0))?, inotify::WatchFlags::from_bits_retain(call.int(2) as u32));
    let node = Node::find(
        call,
        libc::AT_FDCWD,
        &call.text(1)?,
        !events.contains(inotify::WatchFlags::DONT_FOLLOW),
    )?;
    node.require_access(Access::READ_OK)?;
    allow_inspection(call, &node, Action::Watch)?;
    let watch = inotify::add_watch(
        watcher,
        handle_path(&node.file),
        events - inotify::WatchFlags::DONT_FOLLOW,
    )?;
    Ok(Done::Value(watch.into()))
}

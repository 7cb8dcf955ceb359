//! From a caller's path to an open handle, as the kernel would find it for that caller.
//!
//! The monitor shares the caller's user, root and mounts. Only `/proc/self` and the links below it
//! mean something else here, so a path that may pass them is walked name by name.

use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};

use beadle_common::record::Action;
use rustix::fs::{
    CWD, FileType, Mode, OFlags, PROC_SUPER_MAGIC, ResolveFlags, fstat, fstatfs, openat, openat2,
    readlinkat,
};
use rustix::io::{Errno, Result};

use super::call::Call;
use crate::sys::credentials::inspecting;

pub const MAX_LINKS: usize = 40;
const PROC_ROOT_INODE: u64 = 1;
const HANDLE: OFlags = OFlags::PATH.union(OFlags::CLOEXEC);

#[derive(Clone, Copy)]
pub struct How {
    /// `NOFOLLOW` and `DIRECTORY` count.
    pub flags: OFlags,
    /// The caller's own restrictions.
    pub resolve: ResolveFlags,
}

impl How {
    pub const FOLDER: Self = Self { flags: OFlags::DIRECTORY, resolve: ResolveFlags::empty() };

    pub fn following(follows: bool) -> Self {
        let flags = if follows { OFlags::empty() } else { OFlags::NOFOLLOW };
        Self { flags, resolve: ResolveFlags::empty() }
    }
}

/// A file that is open as a path only, so that no later rename changes what it is.
pub struct Pinned {
    pub file: OwnedFd,
    /// Its path, if the lookup has shown it.
    pub path: Option<Vec<u8>>,
}

/// A path by which the monitor reaches exactly this file, even if it is a link.
pub fn handle_path(file: impl AsFd) -> String {
    format!("/proc/self/fd/{}", file.as_fd().as_raw_fd())
}

pub fn path_of(file: impl AsFd) -> Result<Vec<u8>> {
    Ok(readlinkat(CWD, handle_path(file), Vec::new())?.into_bytes())
}

/// The process whose folder in `/proc` holds `path`, and the rest of the path.
pub fn process_in(path: &[u8]) -> Option<(u32, &[u8])> {
    let below = path.strip_prefix(b"/proc/")?;
    let (pid, rest) = below.split_at(below.iter().position(|&b| b == b'/').unwrap_or(below.len()));
    Some((str::from_utf8(pid).ok()?.parse().ok()?, rest))
}

fn is_on_proc(file: impl AsFd) -> bool {
    fstatfs(file).map_or(true, |about| about.f_type == PROC_SUPER_MAGIC)
}

/// Absolute, with no `.`, `..` or doubled slash.
fn is_plain(path: &[u8]) -> bool {
    path.starts_with(b"/")
        && path.split(|&byte| byte == b'/').skip(1).all(|name| !matches!(name, b"" | b"." | b".."))
}

/// The names of `path`, last first. A final slash demands a directory, as `.` does.
fn names(path: &[u8]) -> impl Iterator<Item = Vec<u8>> {
    let last = path.ends_with(b"/").then(|| b".".to_vec());
    let names = path.rsplit(|&byte| byte == b'/').filter(|name| !name.is_empty());
    last.into_iter().chain(names.map(<[u8]>::to_vec))
}

enum Link {
    Text(Vec<u8>),
    /// One of those in `/proc` that lead straight to a process's file.
    File(OwnedFd),
}

fn follow(call: &Call, folder: BorrowedFd, name: &[u8], link: OwnedFd, how: How) -> Result<Link> {
    let text = || Ok(Link::Text(readlinkat(&link, "", Vec::new())?.into_bytes()));
    if !is_on_proc(folder) {
        return text();
    }
    if fstat(folder)?.st_ino == PROC_ROOT_INODE {
        return match name {
            b"self" => Ok(Link::Text(call.process().to_string().into())),
            b"thread-self" => {
                Ok(Link::Text(format!("{}/task/{}", call.process(), call.parked.thread).into()))
            }
            _ => text(),
        };
    }
    match process_in(&path_of(folder)?) {
        _ if how.resolve.contains(ResolveFlags::NO_MAGICLINKS) => Err(Errno::LOOP),
        Some((pid, _)) if call.family.contains(&call.run, pid) => {
            inspecting(|| openat(folder, name, HANDLE, Mode::empty())).map(Link::File)
        }
        other => call.forbid(Action::Trace, other.map_or(0, |(pid, _)| pid)).or(Err(Errno::ACCESS)),
    }
}

fn walk(call: &Call, start: BorrowedFd, path: &[u8], how: How) -> Result<OwnedFd> {
    let step = |from: BorrowedFd, name: &[u8]| {
        openat(from, name, HANDLE | OFlags::NOFOLLOW, Mode::empty())
    };
    let mut here = step(start, if path.starts_with(b"/") { b"/" } else { b"." })?;
    let (mut waiting, mut links) = (Vec::from_iter(names(path)), 0);
    while let Some(name) = waiting.pop() {
        let next = step(here.as_fd(), &name)?;
        let is_link = FileType::from_raw_mode(fstat(&next)?.st_mode) == FileType::Symlink;
        if !is_link || waiting.is_empty() && how.flags.contains(OFlags::NOFOLLOW) {
            here = next;
            continue;
        }
        links += 1;
        if links > MAX_LINKS {
            return Err(Errno::LOOP);
        }
        match follow(call, here.as_fd(), &name, next, how)? {
            Link::File(file) => here = file,
            Link::Text(target) => {
                if target.starts_with(b"/") {
                    here = step(CWD, b"/")?;
                }
                waiting.extend(names(&target));
            }
        }
    }
    if how.flags.contains(OFlags::DIRECTORY) { step(here.as_fd(), b".") } else { Ok(here) }
}

/// `start` is the directory of a relative path.
pub fn pin_from(call: &Call, start: BorrowedFd, path: &[u8], how: How) -> Result<Pinned> {
    let flags = HANDLE | how.flags & (OFlags::NOFOLLOW | OFlags::DIRECTORY);
    let open = |more| openat2(start, path, flags, Mode::empty(), how.resolve | more);
    match open(ResolveFlags::NO_SYMLINKS) {
        Err(Errno::LOOP) if !how.resolve.contains(ResolveFlags::NO_SYMLINKS) => {}
        found => {
            let is_known = how.resolve.is_empty() && is_plain(path);
            return Ok(Pinned { file: found?, path: is_known.then(|| path.into()) });
        }
    }
    // The walk cannot keep the other restrictions, and with them the kernel follows no such link.
    let may_walk = (how.resolve - ResolveFlags::NO_MAGICLINKS).is_empty();
    // What stays on one mount, which is not `/proc`, has passed no such link.
    if may_walk && (path.starts_with(b"/") || !is_on_proc(start)) {
        match open(ResolveFlags::NO_MAGICLINKS | ResolveFlags::NO_XDEV) {
            Err(Errno::XDEV) => {}
            found => return Ok(Pinned { file: found?, path: None }),
        }
    }
    let file = match open(ResolveFlags::NO_MAGICLINKS) {
        Ok(file) if !may_walk || !is_on_proc(&file) => file,
        Ok(_) | Err(Errno::LOOP | Errno::NOENT | Errno::ACCESS | Errno::PERM | Errno::NOTDIR)
            if may_walk =>
        {
            walk(call, start, path, how)?
        }
        other => other?,
    };
    Ok(Pinned { file, path: None })
}

/// The caller's directory `at`, if `path` needs it.
pub fn start_of(call: &Call, at: i32, path: &[u8], how: How) -> Result<Option<OwnedFd>> {
    let is_scoped = how.resolve.intersects(ResolveFlags::IN_ROOT | ResolveFlags::BENEATH);
    (is_scoped || !path.starts_with(b"/")).then(|| call.descriptor(at)).transpose()
}

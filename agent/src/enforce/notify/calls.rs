//! Which paths a parked system call is about to use, and how.
//!
//! A mistake here cannot allow anything: the hook then finds no permit for what really happens.

use std::fs::File;
use std::io::IoSliceMut;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};

use Name::{At, AtFlags, Descriptor, Path};
use beadle_common::file::{PATH_MAX, PERMITS_PER_CALL, is_like_mode};
use beadle_common::record::Action;
use beadle_common::rights::{EXEC, READ, Rights, UNIX, WRITE};
use libc::c_long;
use nix::sys::uio::{RemoteIoVec, process_vm_readv};

use super::program::{interpreter, until_zero};
use super::view::{Resolved, View};
use crate::sys::arch::older_calls as older;
use crate::sys::seccomp::Parked;

const SYS_FCHMODAT2: c_long = 452;
const SYS_SETXATTRAT: c_long = 463;
const SYS_GETXATTRAT: c_long = 464;
const SYS_REMOVEXATTRAT: c_long = 466;
const SYS_FILE_SETATTR: c_long = 469;

/// Where a call's arguments name a file.
#[derive(Clone, Copy)]
enum Name {
    /// A path, whose last link is followed or not.
    Path(usize, bool),
    /// A directory descriptor and a path after it; the last link is not followed.
    At(usize),
    /// The same, but following links unless the flags in this argument say otherwise.
    AtFlags(Option<usize>),
    Descriptor,
}

/// The calls that only write.
const CHANGES: &[(c_long, Action, &[Name])] = &[
    (older::SYS_mkdir, Action::Mkdir, &[Path(0, false)]),
    (libc::SYS_mkdirat, Action::Mkdir, &[At(0)]),
    (older::SYS_mknod, Action::Mknod, &[Path(0, false)]),
    (libc::SYS_mknodat, Action::Mknod, &[At(0)]),
    (older::SYS_unlink, Action::Unlink, &[Path(0, false)]),
    (libc::SYS_unlinkat, Action::Unlink, &[At(0)]),
    (older::SYS_rmdir, Action::Rmdir, &[Path(0, false)]),
    (older::SYS_rename, Action::Rename, &[Path(0, false), Path(1, false)]),
    (libc::SYS_renameat, Action::Rename, &[At(0), At(2)]),
    (libc::SYS_renameat2, Action::Rename, &[At(0), At(2)]),
    (older::SYS_link, Action::Link, &[Path(0, false), Path(1, false)]),
    (libc::SYS_linkat, Action::Link, &[At(0), At(2)]),
    (older::SYS_symlink, Action::Symlink, &[Path(1, false)]),
    (libc::SYS_symlinkat, Action::Symlink, &[At(1)]),
    (libc::SYS_truncate, Action::Truncate, &[Path(0, true)]),
    (libc::SYS_ftruncate, Action::Truncate, &[Descriptor]),
    (older::SYS_chmod, Action::Chmod, &[Path(0, true)]),
    (libc::SYS_fchmod, Action::Chmod, &[Descriptor]),
    (libc::SYS_fchmodat, Action::Chmod, &[AtFlags(None)]),
    (SYS_FCHMODAT2, Action::Chmod, &[AtFlags(Some(3))]),
    (older::SYS_chown, Action::Chown, &[Path(0, true)]),
    (older::SYS_lchown, Action::Chown, &[Path(0, false)]),
    (libc::SYS_fchown, Action::Chown, &[Descriptor]),
    (libc::SYS_fchownat, Action::Chown, &[AtFlags(Some(4))]),
    (older::SYS_utime, Action::Times, &[Path(0, true)]),
    (older::SYS_utimes, Action::Times, &[Path(0, true)]),
    (older::SYS_futimesat, Action::Times, &[AtFlags(None)]),
    (libc::SYS_utimensat, Action::Times, &[AtFlags(Some(3))]),
    (libc::SYS_setxattr, Action::Xattr, &[Path(0, true)]),
    (libc::SYS_lsetxattr, Action::Xattr, &[Path(0, false)]),
    (libc::SYS_fsetxattr, Action::Xattr, &[Descriptor]),
    (libc::SYS_removexattr, Action::Xattr, &[Path(0, true)]),
    (libc::SYS_lremovexattr, Action::Xattr, &[Path(0, false)]),
    (libc::SYS_fremovexattr, Action::Xattr, &[Descriptor]),
    (SYS_SETXATTRAT, Action::Xattr, &[AtFlags(Some(2))]),
    (SYS_REMOVEXATTRAT, Action::Xattr, &[AtFlags(Some(2))]),
    (SYS_FILE_SETATTR, Action::Flags, &[AtFlags(Some(4))]),
];

/// The calls that read an extended attribute, each with the argument that names it.
const ATTRIBUTE_READS: [(c_long, Name, usize); 4] = [
    (libc::SYS_getxattr, Path(0, true), 1),
    (libc::SYS_lgetxattr, Path(0, false), 1),
    (libc::SYS_fgetxattr, Descriptor, 1),
    (SYS_GETXATTRAT, AtFlags(Some(2)), 3),
];

const OTHERS: [c_long; 9] = [
    older::SYS_open,
    older::SYS_creat,
    libc::SYS_openat,
    libc::SYS_openat2,
    libc::SYS_execve,
    libc::SYS_execveat,
    libc::SYS_bind,
    libc::SYS_connect,
    libc::SYS_inotify_add_watch,
];

/// The calls to park.
pub fn parked() -> Vec<c_long> {
    let changes = CHANGES.iter().map(|change| change.0);
    OTHERS.into_iter().chain(changes).chain(ATTRIBUTE_READS.map(|read| read.0)).collect()
}

/// One path of a call.
pub struct PathUse {
    pub path: Vec<u8>,
    pub rights: Rights,
    /// What the log calls it, and then any other hook that the call passes for this path.
    pub actions: Vec<Action>,
}

pub enum Plan {
    Uses(Vec<PathUse>),
    /// `O_TMPFILE` in this directory: the file's name cannot be known beforehand.
    Unnamed(Vec<u8>),
}

impl Parked {
    fn view(&self) -> View {
        View(self.thread)
    }

    /// As much of `length` bytes as is mapped.
    fn memory(&self, address: u64, length: usize) -> Vec<u8> {
        let (base, mut bytes) = (address as usize, vec![0; length]);
        let first = length.min(PATH_MAX - base % PATH_MAX);
        let pages = [
            RemoteIoVec { base, len: first },
            RemoteIoVec { base: base.wrapping_add(first), len: length - first },
        ];
        let count = process_vm_readv(
            nix::unistd::Pid::from_raw(self.thread as i32),
            &mut [IoSliceMut::new(&mut bytes)],
            &pages,
        );
        bytes.truncate(count.unwrap_or(0));
        bytes
    }

    /// `directory` is the argument that holds a descriptor. An empty path means that descriptor.
    fn resolve(&self, directory: Option<usize>, path: usize, follow: bool) -> Option<Resolved> {
        let descriptor = directory
            .map(|at| self.arguments[at] as i32)
            .filter(|descriptor| *descriptor != libc::AT_FDCWD);
        let start = descriptor.map_or("cwd".into(), |descriptor| format!("fd/{descriptor}"));
        match until_zero(&self.memory(self.arguments[path], PATH_MAX)) {
            [] => self.view().held(&start).filter(|_| directory.is_some()),
            path => self.view().resolve(&start, path, follow),
        }
    }

    fn find(&self, name: Name) -> Option<Resolved> {
        let has = |argument: usize, flag: i32| self.arguments[argument] as i32 & flag != 0;
        match name {
            Path(at, follow) => self.resolve(None, at, follow),
            At(at) => self.resolve(
                Some(at),
                at + 1,
                self.call == libc::SYS_linkat && at == 0 && has(4, libc::AT_SYMLINK_FOLLOW),
            ),
            AtFlags(flags) => self.resolve(
                Some(0),
                1,
                !flags.is_some_and(|at| has(at, libc::AT_SYMLINK_NOFOLLOW)),
            ),
            Descriptor => self.view().held(&format!("fd/{}", self.arguments[0] as i32)),
        }
    }

    fn open(&self, directory: Option<usize>, flags: i32) -> Option<Plan> {
        let has = |flag: i32| flags & flag == flag;
        let exclusive = has(libc::O_CREAT | libc::O_EXCL);
        let file = self
            .resolve(directory, directory.map_or(0, |_| 1), !has(libc::O_NOFOLLOW) && !exclusive)
            .filter(|_| !has(libc::O_PATH))?;
        let access = [READ, WRITE, READ | WRITE, READ | WRITE][(flags & libc::O_ACCMODE) as usize];
        let (rights, actions) = match file.kind {
            Some(_) if has(libc::O_TMPFILE) => return Some(Plan::Unnamed(file.path)),
            None if has(libc::O_CREAT) => (access | WRITE, vec![Action::Create, Action::Open]),
            Some(_) if !exclusive => (
                access | if has(libc::O_TRUNC) { WRITE } else { Rights::empty() },
                vec![Action::Open],
            ),
            _ => return None,
        };
        Some(Plan::Uses(vec![PathUse { path: file.path, rights, actions }]))
    }

    /// The program, its `#!` interpreters, and the loader.
    fn execute(&self, program: Name) -> Vec<PathUse> {
        let (mut next, mut uses) = (self.find(program).map(|file| (file, true)), Vec::new());
        while let Some((file, is_executed)) = next.filter(|_| uses.len() < PERMITS_PER_CALL) {
            // Reading some files has effects, but not those that can be executed.
            let place = self.view().reach(&file.path);
            if !place.metadata().is_ok_and(|about| about.is_file() && about.mode() & 0o111 != 0) {
                break;
            }
            let opened = File::options()
                .read(true)
                .custom_flags(libc::O_NONBLOCK | libc::O_NOFOLLOW)
                .open(place);
            let named = opened.ok().and_then(|file| interpreter(&file));
            next = named.and_then(|(path, is_executed)| {
                self.view().resolve("cwd", &path, true).zip(Some(is_executed))
            });
            let actions =
                if is_executed { vec![Action::Exec, Action::Load] } else { vec![Action::Load] };
            uses.push(PathUse {
                path: file.path,
                rights: if uses.is_empty() { EXEC } else { READ },
                actions,
            });
        }
        uses
    }

    fn socket(&self) -> Option<PathUse> {
        let address = self.memory(
            self.arguments[1],
            (self.arguments[2] as u32 as usize).min(size_of::<libc::sockaddr_un>()),
        );
        let (name, connects) = (
            address.strip_prefix(&(libc::AF_UNIX as u16).to_ne_bytes())?,
            self.call == libc::SYS_connect,
        );
        let path = match name.split_first()? {
            (0, rest) => Some([b"@", rest].concat()).filter(|_| connects)?,
            _ => {
                self.view()
                    .resolve("cwd", until_zero(name), connects)
                    .filter(|file| file.kind.is_some() == connects)?
                    .path
            }
        };
        Some(if connects {
            PathUse { path, rights: UNIX, actions: vec![Action::Connect] }
        } else {
            PathUse { path, rights: WRITE, actions: vec![Action::Mknod] }
        })
    }

    fn change(&self) -> Option<Vec<PathUse>> {
        let &(_, mut action, names) = CHANGES.iter().find(|change| change.0 == self.call)?;
        if self.call == libc::SYS_unlinkat && self.arguments[2] as i32 & libc::AT_REMOVEDIR != 0 {
            action = Action::Rmdir;
        }
        let actions =
            if action == Action::Mknod { vec![action, Action::Create] } else { vec![action] };
        let one = |(side, name): (usize, &Name)| {
            let is_new = matches!(
                (action, side),
                (Action::Mkdir | Action::Mknod | Action::Symlink, _) | (Action::Link, 1)
            );
            let file = self.find(*name).filter(|file| {
                file.kind.is_none() == is_new || (action, side) == (Action::Rename, 1)
            })?;
            Some(PathUse { path: file.path, rights: WRITE, actions: actions.clone() })
        };
        names.iter().enumerate().map(one).collect()
    }

    fn inspect(&self, name: Name, action: Action) -> Option<Vec<PathUse>> {
        let file = self.find(name).filter(|file| file.kind.is_some())?;
        Some(vec![PathUse { path: file.path, rights: READ, actions: vec![action] }])
    }

    fn read_attribute(&self) -> Option<Vec<PathUse>> {
        let (_, file, at) = ATTRIBUTE_READS.into_iter().find(|read| read.0 == self.call)?;
        let mut name = self.memory(self.arguments[at], 16);
        name.resize(16, 0);
        let (words, _) = name.as_chunks();
        let start = [words[0], words[1]].map(u64::from_le_bytes);
        if is_like_mode(start) { None } else { self.inspect(file, Action::GetXattr) }
    }

    /// Nothing if the call will fail before any hook, or uses no file.
    pub fn plan(&self) -> Plan {
        let opening = match self.call {
            older::SYS_open => self.open(None, self.arguments[1] as i32),
            older::SYS_creat => self.open(None, libc::O_CREAT | libc::O_WRONLY | libc::O_TRUNC),
            libc::SYS_openat => self.open(Some(0), self.arguments[2] as i32),
            libc::SYS_openat2 => self
                .memory(self.arguments[2], 4)
                .first_chunk()
                .and_then(|flags| self.open(Some(0), i32::from_ne_bytes(*flags))),
            libc::SYS_execve => Some(Plan::Uses(self.execute(Path(0, true)))),
            libc::SYS_execveat => Some(Plan::Uses(self.execute(AtFlags(Some(4))))),
            libc::SYS_bind | libc::SYS_connect => self.socket().map(|one| Plan::Uses(vec![one])),
            libc::SYS_inotify_add_watch => {
                let follows = self.arguments[2] as u32 & libc::IN_DONT_FOLLOW == 0;
                self.inspect(Path(1, follows), Action::Watch).map(Plan::Uses)
            }
            _ => self.change().or_else(|| self.read_attribute()).map(Plan::Uses),
        };
        opening.unwrap_or(Plan::Uses(Vec::new()))
    }
}

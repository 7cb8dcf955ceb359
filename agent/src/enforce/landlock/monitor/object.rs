//! A file or a free name, as the rules see it.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;

use beadle_common::file::PATH_MAX;
use beadle_common::guard::{OWN_PROC_FILES, sealed_rights};
use beadle_common::rights::Rights;
use rustix::fs::{
    Access, AtFlags, CWD, FileType, Mode, OFlags, PROC_SUPER_MAGIC, accessat, fstatfs, openat,
};
use rustix::io::{Errno, Result};

use super::about::About;
use super::call::Call;
use super::lookup::{How, Pinned, handle_path, path_of, pin_from, process_in, start_of};

const DELETED: &[u8] = b" (deleted)";

/// What the kernel shows of another process to one that may not trace it. The monitor may, so it
/// must not open the rest.
const PUBLIC_PROC_FILES: [&str; 15] = [
    "cgroup",
    "children",
    "cmdline",
    "comm",
    "limits",
    "loginuid",
    "mountinfo",
    "mounts",
    "oom_adj",
    "oom_score",
    "oom_score_adj",
    "schedstat",
    "stat",
    "statm",
    "status",
];

#[derive(Clone, Copy, PartialEq)]
pub enum Reach {
    Named,
    /// A pipe, a socket, a memory file or the like. Only a descriptor of the run leads to one.
    Anonymous,
    /// Its path is too long, or does not start at our root.
    Unresolved,
    /// A private file of this process, which is outside the run.
    Foreign(u32),
}

pub struct Object {
    pub path: Vec<u8>,
    /// `None` for a free name.
    pub about: Option<About>,
    pub reach: Reach,
    /// Rights that no rule gives here.
    pub sealed: Rights,
}

impl Object {
    pub fn kind(&self) -> Option<FileType> {
        self.about.map(|about| about.kind)
    }

    /// A run's own entries in `/proc` go by the name `self`.
    fn place_in_proc(&mut self, call: &Call) {
        let last = self.path.rsplit(|&byte| byte == b'/').next().unwrap_or_default();
        let is_among = |names: &[&str]| names.iter().any(|name| name.as_bytes() == last);
        let is_public = is_among(&PUBLIC_PROC_FILES)
            || self.kind() == Some(FileType::Directory)
                && !is_among(&["fd", "fdinfo", "map_files"]);
        let is_net = |rest: &[u8]| rest.split(|&byte| byte == b'/').any(|name| name == b"net");
        match process_in(&self.path) {
            Some((pid, rest)) if call.family.contains(&call.run, pid) => {
                if is_among(&OWN_PROC_FILES) && !is_net(rest) {
                    self.sealed = Rights::empty();
                }
                self.path = [b"/proc/self", rest].concat();
            }
            Some((pid, rest)) if !is_public && !is_net(rest) => self.reach = Reach::Foreign(pid),
            // In a second procfs there is no telling whose a file is.
            None if !self.path.starts_with(b"/proc/") && !is_public => {
                self.reach = Reach::Unresolved
            }
            _ => {}
        }
    }

    /// `holder` is the file itself, or for a name its directory.
    fn place(
        call: &Call,
        path: Vec<u8>,
        about: Option<About>,
        holder: (BorrowedFd, About),
    ) -> Self {
        let mut object = Self { path, about, reach: Reach::Named, sealed: Rights::empty() };
        let ((file, holder), mounts) = (holder, &call.family.mounts);
        if !holder.is_on_disk {
            let Ok(magic) = fstatfs(file).map(|about| about.f_type) else {
                return Self { reach: Reach::Unresolved, ..object };
            };
            object.sealed = Rights::from_byte(sealed_rights(magic as u32));
            if magic == PROC_SUPER_MAGIC {
                object.place_in_proc(call);
            }
        }
        if object.path.len() >= PATH_MAX || object.path.is_empty() {
            object.reach = Reach::Unresolved;
        } else if !mounts.is_original(holder.mount) {
            let is_pathless = !object.path.starts_with(b"/") || object.path.starts_with(b"/memfd:");
            match mounts.sealed_on(holder.mount, &object.path) {
                Some(sealed) => object.sealed |= sealed,
                None if is_pathless && object.sealed.is_empty() => object.reach = Reach::Anonymous,
                None => object.reach = Reach::Unresolved,
            }
        }
        object
    }
}

/// Empty if it is too long.
fn full_path(pinned: &mut Pinned, about: About) -> Vec<u8> {
    pinned.path.take().unwrap_or_else(|| {
        let mut path = path_of(&pinned.file).unwrap_or_default();
        if path.ends_with(DELETED) && !About::of(CWD, &path).is_ok_and(|named| named.id == about.id)
        {
            path.truncate(path.len() - DELETED.len());
        }
        path
    })
}

/// A file that is there.
pub struct Node {
    /// Open as a path only.
    pub file: OwnedFd,
    pub about: About,
    pub object: Object,
}

impl Node {
    pub fn of(call: &Call, mut pinned: Pinned) -> Result<Self> {
        let about = About::of(&pinned.file, b"")?;
        let path = full_path(&mut pinned, about);
        let object = Object::place(call, path, Some(about), (pinned.file.as_fd(), about));
        Ok(Self { file: pinned.file, about, object })
    }

    /// Do its mode and owner allow this? The kernel asks that first, and a no is not the policy's.
    pub fn require_access(&self, access: Access) -> Result<()> {
        accessat(CWD, handle_path(&self.file), access, AtFlags::EACCESS)
    }

    pub fn of_descriptor(call: &Call, number: i32) -> Result<Self> {
        Self::of(call, Pinned { file: call.descriptor(number)?, path: None })
    }

    /// `at` is one of the caller's descriptors.
    pub fn find(call: &Call, at: i32, path: &[u8], follows: bool) -> Result<Self> {
        let how = How::following(follows);
        let start = start_of(call, at, path, how)?;
        Self::of(call, pin_from(call, start.as_ref().map_or(CWD, AsFd::as_fd), path, how)?)
    }

    /// The same, as `AT_SYMLINK_NOFOLLOW` and `AT_EMPTY_PATH` in `flags` say.
    pub fn find_by_flags(call: &Call, at: i32, path: &[u8], flags: i32) -> Result<Self> {
        if path.is_empty() && flags & libc::AT_EMPTY_PATH != 0 {
            return Self::of_descriptor(call, at);
        }
        Self::find(call, at, path, flags & libc::AT_SYMLINK_NOFOLLOW == 0)
    }
}

/// A name in a directory, free or taken.
pub struct Name {
    pub folder: Arc<OwnedFd>,
    pub folder_about: About,
    /// As the caller spelled it, since a final slash matters to the kernel.
    pub spelled: Vec<u8>,
    pub object: Object,
}

fn without_slashes(path: &[u8]) -> &[u8] {
    &path[..path.iter().rposition(|&byte| byte != b'/').map_or(0, |last| last + 1)]
}

impl Name {
    pub fn bare(&self) -> &[u8] {
        without_slashes(&self.spelled)
    }

    /// The directory and the name in it, for [`Call::act`].
    pub fn entry(&self) -> (Arc<OwnedFd>, Vec<u8>) {
        (self.folder.clone(), self.spelled.clone())
    }

    /// Has its directory kept its path?
    pub fn is_still_there(&self) -> bool {
        path_of(&*self.folder).is_ok_and(|above| {
            [without_slashes(&above), b"/", self.bare()].concat() == self.object.path
        })
    }

    /// Opens what is there now, as a path only.
    pub fn pin(&self) -> Result<OwnedFd> {
        openat(
            &*self.folder,
            self.bare(),
            OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC,
            Mode::empty(),
        )
    }

    /// `/`, `.` and `..` are no names that could be made, moved or removed. They fail with `error`.
    pub fn from(
        call: &Call,
        start: BorrowedFd,
        path: &[u8],
        how: How,
        error: Errno,
    ) -> Result<Self> {
        let whole = without_slashes(path);
        let cut = whole.iter().rposition(|&byte| byte == b'/').map_or(0, |slash| slash + 1);
        let (above, bare) = match whole.split_at(cut) {
            _ if path.is_empty() => return Err(Errno::NOENT),
            (_, b"" | b"." | b"..") => return Err(error),
            (b"", bare) => (&b"."[..], bare),
            (above, bare) => (&above[..(cut - 1).max(1)], bare),
        };
        let mut pinned = pin_from(call, start, above, How { resolve: how.resolve, ..How::FOLDER })?;
        let folder_about = About::of(&pinned.file, b"")?;
        let about = match About::of(&pinned.file, bare) {
            Err(Errno::NOENT) => None,
            found => Some(found?),
        };
        let full = match &full_path(&mut pinned, folder_about)[..] {
            b"" => Vec::new(),
            above => [without_slashes(above), b"/", bare].concat(),
        };
        let object = Object::place(call, full, about, (pinned.file.as_fd(), folder_about));
        Ok(Self { folder: pinned.file.into(), folder_about, spelled: path[cut..].into(), object })
    }

    /// `at` is one of the caller's descriptors.
    pub fn find(call: &Call, at: i32, path: &[u8], error: Errno) -> Result<Self> {
        let start = start_of(call, at, path, How::FOLDER)?;
        Self::from(call, start.as_ref().map_or(CWD, AsFd::as_fd), path, How::FOLDER, error)
    }

    /// One that must not be taken.
    pub fn free(call: &Call, at: i32, path: &[u8]) -> Result<Self> {
        Some(Self::find(call, at, path, Errno::EXIST)?)
            .filter(|name| name.object.about.is_none())
            .ok_or(Errno::EXIST)
    }
}

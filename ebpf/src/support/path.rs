//! From a dentry and a mount to the path that the rules are written against.
//!
//! `bpf_d_path` is refused in most of the hooks, so this walks up to the task's root itself.

use beadle_common::file::PATH_MAX;
use beadle_common::guard::{OWN_PROC_FILES, sealed_rights, words};
use beadle_common::layout::Field;

use super::guards;
use super::kernel::{
    AGAIN, PATIENTLY, PROC_MAGIC, STOP, copy, current_task, fence, fresh, offset, opaque, peek,
    repeat,
};
use super::run::{self, by_tag};
use super::scratch::{Scratch, verified_once};

/// `MNT_NS_INTERNAL`: the mounts of pipes, memory files and the like.
const INTERNAL: u64 = -22_i64 as u64;

/// How a walk ended.
pub const RESOLVED: u32 = 0;
/// The path is longer than `PATH_MAX`, or could not be read.
pub const UNRESOLVED: u32 = 1;
/// It does not lie below the task's root, so it was not opened by a path from there.
pub const ELSEWHERE: u32 = 2;

#[derive(Clone, Copy)]
#[repr(C)]
pub struct Place {
    pub dentry: u64,
    /// A `struct vfsmount`.
    pub mount: u64,
}

impl Place {
    #[inline(always)]
    pub fn of_path(path: u64) -> Self {
        Self { dentry: peek(path, Field::PathDentry), mount: peek(path, Field::PathMount) }
    }

    #[inline(always)]
    pub fn of_file(file: u64) -> Self {
        Self { dentry: peek(file, Field::FileDentry), mount: peek(file, Field::FileMount) }
    }

    /// A name in the directory at `path`.
    #[inline(always)]
    pub fn within(path: u64, dentry: u64) -> Self {
        Self { dentry, mount: peek(path, Field::PathMount) }
    }

    #[inline(always)]
    pub fn inode(&self) -> u64 {
        peek(self.dentry, Field::DentryInode)
    }

    /// Is it on a mount that has no path at all?
    #[inline(always)]
    pub fn is_internal(&self) -> bool {
        peek::<u64>(self.mount.wrapping_sub(offset(Field::MountVfsmount)), Field::MountNamespace)
            == INTERNAL
    }
}

#[repr(C)]
pub struct Walk {
    /// Where it began.
    pub from: Place,
    pub at: Place,
    mount_root: u64,
    root: Place,
    /// The root of the procfs that it began in, or 0.
    proc_root: u64,
    /// Where the text so far starts in `reversed`.
    left: u32,
    pub outcome: u32,
    /// Rights that no rule can give there.
    pub sealed: u8,
    /// Those that stay sealed if it lies in the `/proc` folder of one of the run's processes.
    sealed_if_own: u8,
}

impl Walk {
    #[inline(always)]
    pub fn is_in_proc(&self) -> bool {
        fresh(&self.proc_root) != 0
    }

    /// For a path that needed no walk.
    #[inline(always)]
    pub fn leave_proc(&mut self) {
        self.proc_root = 0;
    }
}

/// The `struct pid` that an entry of procfs is about. 0 for those about the whole host, `net`
/// included.
#[inline(always)]
fn subject_of(dentry: u64) -> u64 {
    peek(
        peek::<u64>(dentry, Field::DentryInode).wrapping_sub(offset(Field::ProcInodeInode)),
        Field::ProcInodePid,
    )
}

/// Is this entry of procfs one of [`OWN_PROC_FILES`]?
#[inline(always)]
fn affects_one_process(dentry: u64) -> bool {
    const NAMES: [[u64; 2]; OWN_PROC_FILES.len()] = {
        let (mut names, mut at) = ([[0; 2]; _], 0);
        while at < OWN_PROC_FILES.len() {
            names[at] = words(OWN_PROC_FILES[at]);
            at += 1;
        }
        names
    };
    let (mut name, length) = ([0_u64; 2], peek::<u32>(dentry, Field::DentryNameLength));
    // SAFETY: the mask keeps the length within `name`.
    unsafe {
        copy(name.as_mut_ptr().cast(), peek(dentry, Field::DentryName), opaque(length.into()) & 15)
    };
    length < 16
        && subject_of(dentry) != 0
        && NAMES.iter().any(|known| known[0] == name[0] && known[1] == name[1])
}

verified_once! {
    #[or = u8::MAX]
    /// Gives the rights that no rule gives in the file system.
    fn seal(scratch: &mut Scratch, magic: u64, dentry: u64) -> u8 {
        let sealed = sealed_rights(magic as u32);
        scratch.walk.sealed_if_own =
            if magic == PROC_MAGIC && affects_one_process(dentry) { 0 } else { sealed };
        sealed
    }
}

/// Is this directory of procfs that of a process in the run?
#[inline(always)]
fn is_own_process(tag: u64, dentry: u64) -> bool {
    let link: u64 = peek(subject_of(dentry), Field::PidTasks);
    link != 0
        && by_tag(tag)
            .is_some_and(|run| run::contains(run, link.wrapping_sub(offset(Field::TaskPidLinks))))
}

extern "C" fn climb(_: u32, scratch: &mut &mut Scratch) -> u64 {
    let Scratch { walk, reversed, header, .. } = &mut **scratch;
    let Place { dentry, mount } = walk.at;
    if dentry == walk.root.dentry && mount == walk.root.mount {
        walk.outcome = RESOLVED;
        return STOP;
    }
    if dentry == walk.mount_root {
        let outer = mount.wrapping_sub(offset(Field::MountVfsmount));
        let parent: u64 = peek(outer, Field::MountParent);
        if parent == outer {
            walk.outcome = ELSEWHERE;
            return STOP;
        }
        walk.at = Place {
            dentry: peek(outer, Field::MountPoint),
            mount: parent.wrapping_add(offset(Field::MountVfsmount)),
        };
        walk.mount_root = peek(walk.at.mount, Field::VfsmountRoot);
        return AGAIN;
    }

    // The sequence count makes name and parent one snapshot: a rename cannot pair the old with the
    // new.
    let sequence: u32 = peek(dentry, Field::DentrySequence);
    // A rename holds a spin lock meanwhile, so only a hypervisor can make this wait long.
    if sequence & 1 != 0 {
        return AGAIN;
    }
    fence();
    let parent: u64 = peek(dentry, Field::DentryParent);
    let (name, length) = if parent == walk.proc_root && is_own_process(header.tag, dentry) {
        walk.sealed = walk.sealed_if_own;
        (b"self".as_ptr() as u64, 4)
    } else {
        (peek(dentry, Field::DentryName), peek::<u32>(dentry, Field::DentryNameLength))
    };
    let fits = length != 0 && length <= 255 && length + 1 < walk.left;
    let left = walk.left.wrapping_sub(length + 1);
    let index = opaque(left.into()) as usize & (PATH_MAX - 1);
    let copied = fits && {
        reversed[index] = b'/';
        // SAFETY: `reversed` has 256 bytes of slack after any masked index.
        unsafe { copy(&raw mut reversed[index + 1], name, opaque(length.into()) & 255) }
    };
    fence();
    if peek::<u32>(dentry, Field::DentrySequence) != sequence {
        return AGAIN;
    }
    if !copied {
        return STOP;
    }
    walk.left = left;
    walk.at.dentry = parent;
    // A file that is its own parent has a name but no path.
    if parent == dentry { STOP } else { AGAIN }
}

/// Makes the path of `place` the subject in hand. If the walk fails, the subject is the part that
/// it got: good for the record, never for a match.
#[inline(always)]
pub fn resolve(scratch: &mut Scratch, place: &Place) -> u32 {
    resolve_path(scratch, place.dentry, place.mount)
}

verified_once! {
    #[or = UNRESOLVED]
    fn resolve_path(scratch: &mut Scratch, dentry: u64, mount: u64) -> u32 {
        let place = &Place { dentry, mount };
        let superblock: u64 = peek(place.dentry, Field::DentrySuper);
        let magic: u64 = peek(superblock, Field::SuperMagic);
        scratch.walk.sealed = seal(scratch, magic, place.dentry);
        let walk = &mut scratch.walk;
        walk.from = *place;
        walk.at = *place;
        walk.mount_root = peek(place.mount, Field::VfsmountRoot);
        walk.root = Place::of_path(
            peek::<u64>(current_task(), Field::TaskFs).wrapping_add(offset(Field::FsRoot)),
        );
        walk.proc_root = if magic == PROC_MAGIC { peek(superblock, Field::SuperRoot) } else { 0 };
        walk.left = PATH_MAX as u32;
        walk.outcome = UNRESOLVED;
        if walk.root.dentry != 0 && place.mount != 0 {
            repeat(PATIENTLY, scratch, climb);
        }

        if fresh(&scratch.walk.left) == PATH_MAX as u32 {
            scratch.walk.left -= 1;
            scratch.reversed[PATH_MAX - 1] = b'/';
        }
        let left = fresh(&scratch.walk.left) as usize & (PATH_MAX - 1);
        let length = opaque((PATH_MAX - left) as u64) & (PATH_MAX as u64 - 1);
        let from = &raw const scratch.reversed[left] as u64;
        // SAFETY: `text` has `PATH_MAX` bytes of slack after any offset that `text_at` gives.
        let copied = unsafe { copy(scratch.text_at(scratch.start), from, length) };
        scratch.end_subject(length as u32);
        scratch.walk.sealed |= guards::sealed(scratch, place.dentry);
        let outcome = if copied { fresh(&scratch.walk.outcome) } else { UNRESOLVED };
        scratch.header.detail |= outcome;
        outcome
    }
}

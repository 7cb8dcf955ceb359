//! Changing a file's size, mode, owner, times, extended attributes and flags.

use crate::support::leftovers;
use aya_ebpf::EbpfContext;
use aya_ebpf::macros::lsm;
use aya_ebpf::programs::LsmContext;
use beadle_common::layout::Field;
use beadle_common::record::{Action, Refusal};
use beadle_common::rights::{Rights, WRITE};

use crate::support::access::{PERMITTED, change, is_inherited, judge};
use crate::support::kernel::{S_IFDIR, S_IFREG, arguments, kind, nested, peek};
use crate::support::lease::ALLOWED;
use crate::support::path::Place;
use crate::support::record::{conclude, forbid};
use crate::support::run::{Run, guard};
use crate::support::scratch::deciding;
use crate::support::stack::place_of;
use crate::support::syscall::{self, Call};

#[inline(always)]
fn alter(run: Run, action: Action, place: &Place) -> i32 {
    // Pipes, sockets and memory files have no path for a rule to speak of.
    if place.is_internal() {
        0
    } else {
        deciding(run, action, |scratch| change(scratch, run, place, WRITE))
    }
}

#[lsm(hook = "path_chmod")]
fn chmod(context: LsmContext) -> i32 {
    guard(|run| alter(run, Action::Chmod, &Place::of_path(arguments::<1>(&context)[0])))
}

#[lsm(hook = "path_chown")]
fn chown(context: LsmContext) -> i32 {
    guard(|run| alter(run, Action::Chown, &Place::of_path(arguments::<1>(&context)[0])))
}

#[inline(always)]
fn truncate(run: Run, place: &Place) -> i32 {
    // `file_open` has decided on O_TRUNC.
    if syscall::current() == Call::Open {
        leftovers::note_truncation(run, place.inode());
        return 0;
    }
    if place.is_internal() {
        return 0;
    }
    deciding(run, Action::Truncate, |scratch| {
        let mut refusal = judge(scratch, run, place, WRITE);
        if refusal == Refusal::Missing as u8 && is_inherited(scratch, WRITE) {
            refusal = ALLOWED;
        }
        if refusal == PERMITTED { 0 } else { conclude(scratch, run, WRITE, refusal) }
    })
}

#[lsm(hook = "path_truncate")]
fn truncate_path(context: LsmContext) -> i32 {
    guard(|run| truncate(run, &Place::of_path(arguments::<1>(&context)[0])))
}

#[lsm(hook = "file_truncate")]
fn truncate_file(context: LsmContext) -> i32 {
    guard(|run| truncate(run, &Place::of_file(arguments::<1>(&context)[0])))
}

/// For the hooks that get no mount.
#[inline(always)]
fn alter_inode(context: &LsmContext, run: Run, action: Action, dentry: u64) -> i32 {
    if nested() {
        return 0;
    }
    deciding(run, action, |scratch| {
        let place = place_of(scratch, context.as_ptr() as u64, dentry);
        if place.is_internal() { 0 } else { change(scratch, run, &place, WRITE) }
    })
}

#[inline(always)]
fn set_times(context: &LsmContext, run: Run, dentry: u64, attributes: u64) -> i32 {
    const MODE_OWNER_OR_SIZE: u32 = 0xf;
    const ATIME_OR_MTIME: u32 = 0x30;
    // The other changes have path hooks of their own.
    let changed: u32 = peek(attributes, Field::AttrValid);
    if changed & MODE_OWNER_OR_SIZE != 0 || changed != 0 && changed & ATIME_OR_MTIME == 0 {
        return 0;
    }
    alter_inode(context, run, Action::Times, dentry)
}

#[lsm(hook = "inode_setattr")]
fn times(context: LsmContext) -> i32 {
    guard(|run| {
        let [dentry, attributes] = arguments(&context);
        set_times(&context, run, dentry, attributes)
    })
}

/// The same hook on kernels that pass an id map first.
#[lsm(hook = "inode_setattr")]
fn times_idmapped(context: LsmContext) -> i32 {
    guard(|run| {
        let [_, dentry, attributes] = arguments(&context);
        set_times(&context, run, dentry, attributes)
    })
}

/// Attached to the hooks that set and remove extended attributes and ACLs.
#[inline(always)]
fn xattr(context: &LsmContext) -> i32 {
    guard(|run| alter_inode(context, run, Action::Xattr, arguments::<2>(context)[1]))
}

#[lsm(hook = "inode_setxattr")]
fn set_xattr(context: LsmContext) -> i32 {
    xattr(&context)
}

#[lsm(hook = "inode_removexattr")]
fn remove_xattr(context: LsmContext) -> i32 {
    xattr(&context)
}

#[lsm(hook = "inode_set_acl")]
fn set_acl(context: LsmContext) -> i32 {
    xattr(&context)
}

#[lsm(hook = "inode_remove_acl")]
fn remove_acl(context: LsmContext) -> i32 {
    xattr(&context)
}

/// Linux 6.17 can set a file's flags by its path. The ioctls that come here too are judged below.
#[lsm(hook = "inode_file_setattr")]
fn set_flags(context: LsmContext) -> i32 {
    guard(|run| {
        if syscall::current() != Call::FileSetattr {
            return 0;
        }
        alter_inode(&context, run, Action::Flags, arguments::<1>(&context)[0])
    })
}

/// Does this ioctl hand data to a file system, through a descriptor that is not open for writing?
/// Each file system has such commands of its own, and later kernels will add more.
#[inline(always)]
fn may_change_a_read_only_file(file: u64, command: u32) -> bool {
    const DIRECTION: u32 = 0xc000_0000;
    const INTO_THE_KERNEL: u32 = 0x4000_0000;
    // These only read, whatever their numbers say: two about encryption, and ext4's state.
    let is_misdeclared = matches!(command & 0xffff, 0x6614 | 0x6615 | 0x6629);
    command & DIRECTION == INTO_THE_KERNEL
        && !is_misdeclared
        && !Rights::from_byte(peek::<u32>(file, Field::FileMode) as u8).intersects(WRITE)
        && matches!(kind(peek(file, Field::FileInode)), S_IFREG | S_IFDIR)
}

/// Some ioctls change a file through a descriptor that is only open for reading.
#[inline(always)]
fn control(context: &LsmContext) -> i32 {
    const TIOCSTI: u32 = 0x5412;
    const TIOCLINUX: u32 = 0x541c;
    const FIOSETOWN: u32 = 0x8901;
    const SIOCSPGRP: u32 = 0x8902;
    // Type and number only: the size differs for 32-bit programs.
    const SETFLAGS: u32 = 0x4000_6602;
    const SETVERSION: u32 = 0x4000_7602;
    const EXT4_SETVERSION: u32 = 0x4000_6604;
    const FSSETXATTR: u32 = 0x4000_5820;
    const ENABLE_VERITY: u32 = 0x4000_6685;
    const SET_ENCRYPTION: u32 = 0x8000_6613;
    const FAT_SET_ATTRIBUTES: u32 = 0x4000_7211;
    // These lock and unlock a user's encrypted folders, through any file of their file system.
    const ADD_KEY: u32 = 0xc000_6617;
    const REMOVE_KEY: u32 = 0xc000_6618;
    // btrfs makes, copies and deletes whole subvolumes with no other hook.
    const BTRFS: u32 = 0x4000_9400;
    guard(|run| {
        let [file, command] = arguments(context);
        let changes_the_file = match command as u32 & 0xc000_ffff {
            TIOCSTI | TIOCLINUX => return forbid(run, Action::TerminalInput, 0),
            ADD_KEY | REMOVE_KEY => return forbid(run, Action::Keyring, 0),
            FIOSETOWN | SIOCSPGRP => return forbid(run, Action::Signal, 0),
            command if matches!(command ^ BTRFS, 1 | 14 | 15 | 23 | 24 | 26 | 63) => {
                return forbid(run, Action::Subvolume, 0);
            }
            SETFLAGS | SETVERSION | EXT4_SETVERSION | FSSETXATTR | ENABLE_VERITY
            | SET_ENCRYPTION | FAT_SET_ATTRIBUTES => true,
            command => may_change_a_read_only_file(file, command),
        };
        if changes_the_file { alter(run, Action::Flags, &Place::of_file(file)) } else { 0 }
    })
}

#[lsm(hook = "file_ioctl")]
fn ioctl(context: LsmContext) -> i32 {
    control(&context)
}

#[lsm(hook = "file_ioctl_compat")]
fn ioctl_compat(context: LsmContext) -> i32 {
    control(&context)
}

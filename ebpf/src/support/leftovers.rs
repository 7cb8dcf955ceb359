//! What an earlier run of the same user left in a shared directory. A run may replace it, and never
//! read it.

use beadle_common::file::Leftover;
use beadle_common::layout::Field;
use beadle_common::record::Action;
use beadle_common::rights::{CLAIM, READ, WRITE};
use beadle_common::run::USES_LEFTOVERS;

use super::kernel::{
    S_IFDIR, S_IFREG, current_owner, fresh, kind, load, offset, peek, peek_at, set_bits,
};
use super::maps::{LEFTOVERS, REPLACING, entry};
use super::own;
use super::run::{Run, by_tag};
use super::scratch::{Scratch, verified_once};

#[inline(never)]
fn changed_ns(inode: u64) -> u64 {
    /// The kernel keeps a flag above them.
    const NANOS: u32 = (1 << 30) - 1;
    // Of the three, the kernel has one.
    let seconds = offset(Field::InodeChanged)
        + offset(Field::InodeChangedHidden)
        + offset(Field::InodeChangedSeconds);
    let nanos = match offset(Field::InodeChangedNanos) {
        0 => seconds + 8,
        apart => apart,
    };
    let whole = peek_at::<u64>(inode.wrapping_add(seconds)).wrapping_mul(1_000_000_000);
    whole.wrapping_add((peek_at::<u32>(inode.wrapping_add(nanos)) & NANOS).into())
}

#[inline(always)]
fn key(run: Run, inode: u64) -> [u64; 3] {
    let key = own::key(inode);
    [load(&run.tag), key.number, u64::from(key.device) << 32 | u64::from(key.generation)]
}

/// The inode's time of change when the run began to replace it, or 0.
#[inline(never)]
fn begun(run: Run, inode: u64) -> u64 {
    entry(REPLACING.get_ptr_mut(key(run, inode))).map_or(0, |changed_ns| *changed_ns)
}

/// Its time of change if it is an unchanged leftover, or else 0.
#[inline(never)]
fn left_at(inode: u64) -> u64 {
    let (number, user) = (peek(inode, Field::InodeNumber), current_owner() as u32 as u64);
    let changed_ns = changed_ns(inode);
    LEFTOVERS.get_ptr(Leftover { number, changed_ns, user }).map_or(0, |_| changed_ns)
}

/// Is it a leftover? The run is about to change it, so the answer is kept.
#[inline(never)]
fn enter(run: Run, inode: u64) -> bool {
    begun(run, inode) != 0
        || match left_at(inode) {
            0 => false,
            changed_ns => {
                set_bits(&run.flags, USES_LEFTOVERS);
                REPLACING.insert(key(run, inode), changed_ns, 0).is_ok()
            }
        }
}

/// The kernel is about to empty a file for an open with `O_TRUNC`.
#[inline(always)]
pub fn note_truncation(run: Run, inode: u64) {
    if load(&run.flags) & USES_LEFTOVERS != 0 {
        enter(run, inode);
    }
}

/// What the run makes in such a directory is its own.
#[inline(always)]
pub fn has_entered(run: Run, folder: u64) -> bool {
    load(&run.flags) & USES_LEFTOVERS != 0 && begun(run, folder) != 0
}

#[inline(always)]
fn take_as_own(scratch: &mut Scratch) {
    scratch.standing.own = true;
    scratch.standing.live |= scratch.standing.class.owned;
}

#[inline(always)]
fn judge_file(scratch: &mut Scratch, run: Run, inode: u64) {
    let (before, is_named) = (begun(run, inode), peek::<u32>(inode, Field::InodeLinks) != 0);
    let is_emptied = match left_at(inode) {
        // An open with `O_TRUNC` is the only change that the run could make and leave it a name.
        0 => before != 0 && before != changed_ns(inode) && is_named,
        _ if peek::<u64>(inode, Field::InodeSize) == 0 => true,
        _ => {
            if scratch.replaces && scratch.header.action == Action::Open as u8 {
                set_bits(&run.flags, USES_LEFTOVERS);
                scratch.standing.live |= (READ | WRITE).byte();
            }
            false
        }
    };
    if is_emptied {
        own::mark(run, inode);
        take_as_own(scratch);
    }
}

#[inline(always)]
fn judge(scratch: &mut Scratch, run: Run) {
    let (inode, action) = (scratch.walk.from.inode(), scratch.header.action);
    let folder: u64 = peek(peek(scratch.walk.from.dentry, Field::DentryParent), Field::DentryInode);
    let is_opened = action == Action::Open as u8;
    let is_in_leftover = enter(run, folder);
    // A name stays in a directory that someone else has changed.
    let may_go = is_in_leftover || scratch.standing.class.owned & CLAIM.byte() != 0;
    if inode == 0 {
        if is_in_leftover {
            take_as_own(scratch);
        }
    } else if kind(inode) == S_IFDIR {
        // It cannot be emptied without a list of its names.
        if (is_opened || action == Action::Rmdir as u8 && may_go) && enter(run, inode) {
            scratch.standing.live |= (READ | WRITE).byte();
        }
    } else if scratch.replaces && !is_opened && may_go && left_at(inode) != 0 {
        take_as_own(scratch);
    } else if kind(inode) == S_IFREG {
        judge_file(scratch, run, inode);
    }
}

verified_once! {
    /// Adds to the standing of the path in hand what the run may do because it is a leftover, or
    /// a free name in one.
    pub fn consider(scratch: &mut Scratch) {
        let standing = &scratch.standing;
        if standing.class.owned & !fresh(&standing.live) & WRITE.byte() != 0
            && let Some(run) = by_tag(scratch.header.tag)
        {
            judge(scratch, run);
        }
    }
}

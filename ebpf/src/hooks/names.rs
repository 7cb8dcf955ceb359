//! Making, removing and moving names.

use super::config;
use crate::support::leftovers;
use aya_ebpf::macros::lsm;
use aya_ebpf::programs::LsmContext;
use beadle_common::layout::Field;
use beadle_common::lease::{NAME_CELL, SUBTREE_CELL};
use beadle_common::record::{Action, Refusal, padded};
use beadle_common::rights::{CLAIM, LINK, Rights, WRITE};

use crate::support::access::{PERMITTED, admit, change, locate};
use crate::support::cache::Cache;
use crate::support::container::is_container;
use crate::support::guards::ON_THE_WAY;
use crate::support::kernel::{
    EXDEV, PROC_MAGIC, S_IFBLK, S_IFCHR, S_IFDIR, S_IFLNK, S_IFMT, S_IFREG, Typed, arguments, kind,
    magic, peek,
};
use crate::support::lease::{ALLOWED, inside, subtree};
use crate::support::maps::OWNED;
use crate::support::own::{self, DEVPTS_MAGIC};
use crate::support::path::{self, Place};
use crate::support::record::{by_current, conclude, forbid};
use crate::support::run::{self, Run, guard};
use crate::support::scratch::{Scratch, Standing, deciding, verified_once};

const RENAME_EXCHANGE: u64 = 2;

#[inline(always)]
fn entry(context: &LsmContext, action: Action, need: Rights) -> i32 {
    guard(|run| {
        let [directory, dentry] = arguments(context);
        deciding(run, action, |scratch| {
            change(scratch, run, &Place::within(directory, dentry), need)
        })
    })
}

#[lsm(hook = "path_mknod")]
fn mknod(context: LsmContext) -> i32 {
    guard(|run| {
        let [directory, dentry, mode] = arguments(&context);
        // `O_CREAT` asks before it looks, as for `>/dev/stderr`. Nothing can be made in procfs.
        if peek::<u64>(peek(dentry, Field::DentrySuper), Field::SuperMagic) == PROC_MAGIC {
            return 0;
        }
        // On a volume, the node would open a device to the host's users.
        if matches!(mode as u16 & S_IFMT, S_IFBLK | S_IFCHR) && is_container(run) {
            return forbid(run, Action::Capability, 0);
        }
        let action = if matches!(mode as u16 & S_IFMT, 0 | S_IFREG) {
            Action::Create
        } else {
            Action::Mknod
        };
        deciding(run, action, |scratch| {
            change(scratch, run, &Place::within(directory, dentry), WRITE)
        })
    })
}

#[lsm(hook = "path_mkdir")]
fn mkdir(context: LsmContext) -> i32 {
    entry(&context, Action::Mkdir, WRITE)
}

#[lsm(hook = "path_unlink")]
fn unlink(context: LsmContext) -> i32 {
    entry(&context, Action::Unlink, WRITE)
}

#[lsm(hook = "path_rmdir")]
fn rmdir(context: LsmContext) -> i32 {
    entry(&context, Action::Rmdir, WRITE)
}

#[lsm(hook = "path_symlink")]
fn symlink(context: LsmContext) -> i32 {
    entry(&context, Action::Symlink, WRITE | LINK)
}

/// Outcomes of [`compare`].
const FITS: u8 = 0;
const WIDENS: u8 = 1;
const CONTENTS_MIGHT_WIDEN: u8 = 2;

verified_once! {
    #[or = WIDENS]
    /// Would the inode gain rights by going from the first name to the second, or `back`?
    fn compare(scratch: &mut Scratch, inode: u64, back: bool) -> u8 {
        let (first, second) = (&scratch.first, &scratch.standing);
        let (from, to) = if back { (second, first) } else { (first, second) };
        let fits = |old: u32, new: u32, cell: u32| {
            old == new && from.own == to.own
                || subtree(scratch, old, cell)
                    .bounds(from.own)
                    .may_move(subtree(scratch, new, cell).bounds(to.own))
        };
        let kind = kind(inode);
        if !fits(from.state, to.state, NAME_CELL)
            || kind == S_IFLNK && !to.usable().intersects(LINK)
        {
            WIDENS
        } else if kind == S_IFDIR
            && !fits(inside(scratch, from.state), inside(scratch, to.state), SUBTREE_CELL)
        {
            CONTENTS_MIGHT_WIDEN
        } else {
            FITS
        }
    }
}

/// One of the two names of a move: [`ALLOWED`], [`PERMITTED`] or a refusal.
#[inline(never)]
fn admit_name(scratch: &mut Scratch, run: Run, place: &Place) -> u8 {
    // Asking for `CLAIM` and all else makes `locate` settle whose the file is whenever that
    // matters.
    if locate(scratch, run, place, Rights::all()) {
        admit(scratch, run, WRITE, WRITE)
    } else {
        Refusal::Unresolved as u8
    }
}

#[inline(always)]
fn is_refusal(outcome: u8) -> bool {
    outcome != ALLOWED && outcome != PERMITTED
}

#[inline(always)]
fn transfer(run: Run, action: Action, old: &Place, new: &Place, exchange: bool) -> i32 {
    deciding(run, action, |scratch| {
        by_current(scratch);
        let source = admit_name(scratch, run, old);
        let (lease, source_sealed) = (scratch.lease, scratch.walk.sealed);
        scratch.first = scratch.standing;
        scratch.start = padded(scratch.length as usize) as u32;
        if is_refusal(source) {
            path::resolve(scratch, new);
            return conclude(scratch, run, WRITE, source);
        }
        scratch.header.refused_side = 1;
        scratch.replaces = !exchange;
        let target = admit_name(scratch, run, new);
        if is_refusal(target) {
            if action == Action::Rename
                && target == Refusal::Denied as u8
                && !exchange
                && config::ask_broker(scratch, old.dentry, new.dentry)
            {
                return 0;
            }
            return conclude(scratch, run, WRITE, target);
        }
        // States of two leases cannot be compared.
        if scratch.lease != lease {
            return conclude(scratch, run, WRITE, Refusal::Unresolved as u8);
        }
        let mut fit = compare(scratch, old.inode(), false);
        if exchange {
            fit |= compare(scratch, new.inode(), true);
        }
        if fit == FITS && (source_sealed | scratch.walk.sealed) & ON_THE_WAY != 0 {
            fit = CONTENTS_MIGHT_WIDEN;
        }
        if fit != FITS {
            let errno = conclude(scratch, run, WRITE, Refusal::Widens as u8);
            // `mv` answers EXDEV by copying, and then each file is judged by itself.
            return if fit == CONTENTS_MIGHT_WIDEN { EXDEV } else { errno };
        }
        let errno =
            if source & target == PERMITTED { 0 } else { conclude(scratch, run, WRITE, ALLOWED) };
        if errno == 0 {
            keep_own(run, &scratch.standing, old, new);
            if exchange {
                keep_own(run, &scratch.first, new, old);
            }
        }
        errno
    })
}

#[inline(always)]
fn folder_of(dentry: u64) -> u64 {
    peek(peek(dentry, Field::DentryParent), Field::DentryInode)
}

/// A file that moves to the top of a shared directory, or into a leftover one, has no marked
/// directory above it any more.
#[inline(never)]
fn keep_own(run: Run, there: &Standing, moved: &Place, to: &Place) {
    if there.own
        && (Rights::from_byte(there.class.owned).intersects(CLAIM)
            || leftovers::has_entered(run, folder_of(to.dentry)))
    {
        own::mark(run, moved.inode());
    }
}

#[lsm(hook = "path_rename")]
fn rename(context: LsmContext) -> i32 {
    guard(|run| {
        let [old_directory, old, new_directory, new, flags] = arguments(&context);
        let (old, new) = (Place::within(old_directory, old), Place::within(new_directory, new));
        transfer(run, Action::Rename, &old, &new, flags & RENAME_EXCHANGE != 0)
    })
}

#[lsm(hook = "path_link")]
fn link(context: LsmContext) -> i32 {
    guard(|run| {
        // The kernel has already refused a link across mounts.
        let [old, directory, new] = arguments(&context);
        transfer(
            run,
            Action::Link,
            &Place::within(directory, old),
            &Place::within(directory, new),
            false,
        )
    })
}

/// Marks what a run creates in a world-writable or leftover directory, and the terminals that it opens.
#[lsm(hook = "d_instantiate")]
fn created(context: LsmContext) -> i32 {
    let Some(run) = run::current() else { return 0 };
    let [dentry, inode] = arguments(&context);
    let links: u32 = peek(inode, Field::InodeLinks);
    // A lookup fills in a dentry that is not hashed yet; a creation, one that was found missing.
    // `O_TMPFILE` has no links, and a new hard link to an old file has two.
    let is_new = links == 0
        || peek::<u64>(dentry, Field::DentryHashed) != 0 && (links == 1 || kind(inode) == S_IFDIR);
    let directory = folder_of(dentry);
    let is_shared = peek::<u16>(directory, Field::InodeMode) & 0o002 != 0
        || leftovers::has_entered(run, directory);
    if inode != 0 && (is_new && is_shared || magic(inode) == DEVPTS_MAGIC) {
        own::mark(run, inode);
    }
    0
}

/// Forgets an inode before its address is used again, and a deleted one before its number is.
#[lsm(hook = "inode_free_security")]
fn deleted(context: LsmContext) -> i32 {
    let inode = Typed::first_argument(&context);
    if let Some(cache) = Cache::get() {
        cache.bury(inode);
    }
    if inode.read::<u32>(Field::InodeLinks) == 0 {
        let _ = OWNED.remove(own::key(arguments::<1>(&context)[0]));
    }
    0
}

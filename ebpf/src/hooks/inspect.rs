//! Learning about a file without opening it: extended attributes and watches. Both count as reading
//! it.

use aya_ebpf::EbpfContext;
use aya_ebpf::macros::lsm;
use aya_ebpf::programs::LsmContext;
use beadle_common::file::is_like_mode;
use beadle_common::record::{Action, Refusal};
use beadle_common::rights::READ;

use crate::support::access::{PERMITTED, is_inherited, judge, locate};
use crate::support::kernel::{EOPNOTSUPP, arguments, nested, peek_at};
use crate::support::lease::ALLOWED;
use crate::support::path::Place;
use crate::support::record::{by_current, conclude, conclude_once};
use crate::support::run::{Run, guard};
use crate::support::scratch::{Scratch, deciding};
use crate::support::stack::place_of;

#[inline(always)]
fn inspect(scratch: &mut Scratch, run: Run, place: &Place) -> i32 {
    if place.is_internal() {
        return 0;
    }
    let mut refusal = judge(scratch, run, place, READ);
    if refusal == Refusal::Missing as u8 && is_inherited(scratch, READ) {
        refusal = ALLOWED;
    }
    match refusal {
        PERMITTED => 0,
        ALLOWED => conclude_once(scratch, run, READ, ALLOWED),
        _ => conclude(scratch, run, READ, refusal),
    }
}

#[lsm(hook = "inode_getxattr")]
fn get_xattr(context: LsmContext) -> i32 {
    guard(|run| {
        let [dentry, name] = arguments(&context);
        if nested() || is_like_mode(peek_at(name)) {
            return 0;
        }
        deciding(run, Action::GetXattr, |scratch| {
            let place = place_of(scratch, context.as_ptr() as u64, dentry);
            inspect(scratch, run, &place)
        })
    })
}

/// `ls -l` asks this of every name, so it needs no approval. A file that the run may not read looks
/// like one on a file system with no extended attributes.
#[lsm(hook = "inode_listxattr")]
fn list_xattrs(context: LsmContext) -> i32 {
    guard(|run| {
        if nested() {
            return 0;
        }
        deciding(run, Action::ListXattr, |scratch| {
            let place = place_of(scratch, context.as_ptr() as u64, arguments::<1>(&context)[0]);
            if place.is_internal() {
                return 0;
            }
            let located = locate(scratch, run, &place, READ);
            let refusal =
                if located { scratch.standing.refusal(READ) } else { Refusal::Unresolved as u8 };
            if refusal == ALLOWED {
                return 0;
            }
            by_current(scratch);
            conclude_once(scratch, run, READ, refusal);
            EOPNOTSUPP
        })
    })
}

/// inotify, fanotify and `F_NOTIFY`.
#[lsm(hook = "path_notify")]
fn watch(context: LsmContext) -> i32 {
    guard(|run| {
        let place = Place::of_path(arguments::<1>(&context)[0]);
        deciding(run, Action::Watch, |scratch| inspect(scratch, run, &place))
    })
}

//! The directory of the last file that was read through a scratch buffer. Programs read one
//! directory's files in a row, and each after the first then needs no walk.

use beadle_common::layout::Field;
use beadle_common::lease::START;
use beadle_common::rights::READ;

use super::kernel::{copy, fence, fresh, load, opaque, peek};
use super::lease;
use super::path::{self, Place, RESOLVED};
use super::run::Run;
use super::scratch::Scratch;

/// A longer path is walked each time. A power of two.
const ROOM: usize = 512;

#[repr(C)]
pub struct Folder {
    /// See [`super::cache::Cache::key`].
    key: u64,
    /// The lease, and its state after the path and a slash.
    lease: u32,
    state: u32,
    length: u32,
    path: [u8; ROOM],
}

/// A file's directory, as the hook found it.
#[derive(Clone, Copy)]
pub struct Parent {
    /// 0 if the file's path is not that directory's path and a name.
    pub key: u64,
    /// The file's own sequence count at that time.
    pub sequence: u32,
}

impl Parent {
    #[inline(always)]
    fn still_holds(&self, place: &Place) -> bool {
        fence();
        self.key != 0
            && self.sequence & 1 == 0
            && peek::<u32>(place.dentry, Field::DentrySequence) == self.sequence
    }
}

#[inline(never)]
fn recall(scratch: &mut Scratch, place: &Place, parent: &Parent) -> bool {
    let name = u64::from(peek::<u32>(place.dentry, Field::DentryNameLength));
    let length = opaque(scratch.folder.length.into()) as usize & (ROOM - 1);
    // SAFETY: `text` is longer than a folder's path and a name together.
    let copied = unsafe {
        copy(scratch.text.as_mut_ptr(), scratch.folder.path.as_ptr() as u64, length as u64)
            && copy(
                &raw mut scratch.text[length],
                peek(place.dentry, Field::DentryName),
                opaque(name) & 255,
            )
    };
    if !copied || name > 255 || !parent.still_holds(place) {
        return false;
    }
    scratch.end_subject(length as u32 + name as u32);
    scratch.walk.from = *place;
    scratch.lease = scratch.folder.lease;
    scratch.standing.state = scratch.folder.state;
    scratch.fed = length as u32;
    true
}

#[inline(never)]
fn learn(scratch: &mut Scratch, run: Run, place: &Place, parent: &Parent) {
    let length = scratch.length.saturating_sub(peek(place.dentry, Field::DentryNameLength));
    scratch.lease = load(&run.lease) as u32;
    scratch.standing.state = START;
    scratch.fed = 0;
    // The length is 0 for the root of a chroot, whose name is no part of its path.
    let is_special = scratch.walk.is_in_proc()
        || scratch.descent.reached_the_name()
        || fresh(&scratch.walk.sealed) & READ.byte() != 0;
    if !(1..ROOM).contains(&(length as usize)) || is_special || !parent.still_holds(place) {
        return;
    }
    lease::advance(scratch, length);
    let (folder, text) = (&mut scratch.folder, scratch.text.as_ptr() as u64);
    // SAFETY: the mask keeps the length within `path`.
    let copied =
        unsafe { copy(folder.path.as_mut_ptr(), text, opaque(length.into()) & (ROOM as u64 - 1)) };
    folder.key = if copied { parent.key } else { 0 };
    (folder.lease, folder.state, folder.length) =
        (scratch.lease, fresh(&scratch.standing.state), length);
}

/// Resolves a file and evaluates it, for reading only.
#[inline(never)]
pub fn locate(scratch: &mut Scratch, run: Run, place: &Place, parent: &Parent) -> bool {
    if scratch.folder.key == parent.key && recall(scratch, place, parent) {
        scratch.walk.leave_proc();
    } else if path::resolve(scratch, place) == RESOLVED {
        learn(scratch, run, place, parent);
    } else {
        return false;
    }
    lease::finish(scratch);
    true
}

//! Beadle's own files, known by their path within their file system. A lease knows them by the
//! paths that they had when the run began, and a later bind mount gives them another.

use beadle_common::guard::{
    IN_RUNTIME, IN_TMPDIR, MAX_STEPS, NAME_BYTES, RUNTIME, Step, TMPDIR_NAME, TMPDIR_PREFIX, words,
};
use beadle_common::layout::Field;
use beadle_common::rights::LINK;

use super::kernel::{AGAIN, STOP, begins_with, copy, fresh, opaque, peek, peek_at, repeat};
use super::maps::{GUARDS, entry};
use super::scratch::{Scratch, verified_once};

/// A file that lies deeper than this in its file system counts as guarded.
const MAX_LEVELS: u32 = 1 << 16;

/// What is sealed on a directory that leads to a guarded file. It must keep its name, too.
pub const ON_THE_WAY: u8 = LINK.byte();

#[repr(C)]
pub struct Descent {
    /// The next dentry to note, or 0 once the root is reached.
    at: u64,
    /// A ring, which ends up holding the dentries nearest to the root.
    dentries: [u64; MAX_STEPS],
    /// Names from the root down to the file that are not yet looked up.
    left: u32,
    step: Step,
    sealed: u8,
    exception: u16,
}

extern "C" fn note_dentry(_: u32, scratch: &mut &mut Scratch) -> u64 {
    let descent = &mut scratch.descent;
    let parent: u64 = peek(descent.at, Field::DentryParent);
    if parent == descent.at {
        descent.at = 0;
        return STOP;
    }
    descent.dentries[descent.left as usize & (MAX_STEPS - 1)] = descent.at;
    descent.left += 1;
    descent.at = parent;
    AGAIN
}

impl Descent {
    /// Does the last file's directory lead to a guarded one? Its other names may then be guarded.
    #[inline(always)]
    pub fn reached_the_name(&self) -> bool {
        fresh(&self.left) == 0
    }

    /// Goes to the node of `step`. False if that settles the matter.
    #[inline(always)]
    fn enter(&mut self) -> bool {
        // A copy, since in an exported function Linux 6.1 takes a key only from the stack.
        let Some(node) = entry(GUARDS.get_ptr_mut(self.step)) else {
            self.sealed = 0;
            return false;
        };
        (self.step.parent, self.exception) = (node.id, node.exception);
        self.sealed = node.sealed as u8 | ON_THE_WAY;
        node.sealed == 0
    }
}

extern "C" fn descend(_: u32, scratch: &mut &mut Scratch) -> u64 {
    let descent = &mut scratch.descent;
    descent.left = descent.left.wrapping_sub(1);
    let dentry = descent.dentries[descent.left as usize & (MAX_STEPS - 1)];
    let (name, mut length) =
        (peek(dentry, Field::DentryName), peek(dentry, Field::DentryNameLength));
    if begins_with::<2>(peek_at(name), const { words(TMPDIR_NAME) }, TMPDIR_NAME.len()) {
        length = (TMPDIR_NAME.len() as u32).min(length);
    }
    (descent.step.length, descent.step.name) = (length, [0; NAME_BYTES]);
    // SAFETY: no more is copied than the name has room for.
    unsafe {
        copy(descent.step.name.as_mut_ptr(), name, opaque(length.into()).min(NAME_BYTES as u64))
    };
    if descent.enter() { AGAIN } else { STOP }
}

verified_once! {
    #[or = u8::MAX]
    /// Rights that no rule gives on the file whose path is the subject in hand.
    pub fn sealed(scratch: &mut Scratch, dentry: u64) -> u8 {
        let descent = &mut scratch.descent;
        let device = peek(peek(dentry, Field::DentrySuper), Field::SuperDevice);
        descent.step = Step { device, parent: 0, length: 0, name: [0; NAME_BYTES] };
        descent.left = 1;
        if descent.enter() {
            (descent.at, descent.left) = (dentry, 0);
            repeat(MAX_LEVELS, scratch, note_dentry);
            if fresh(&scratch.descent.at) != 0 {
                return u8::MAX;
            }
            repeat(fresh(&scratch.descent.left).min(MAX_STEPS as u32), scratch, descend);
        }
        // SAFETY: `text` has slack after any offset that `text_at` gives, and a subject starts on a
        // word.
        let path = unsafe { scratch.text_at(scratch.start).cast::<[u64; 3]>().read() };
        let is_left_to_the_lease = match fresh(&scratch.descent.exception) {
            IN_RUNTIME => {
                begins_with(path, const { words(RUNTIME) }, RUNTIME.len()) && follows_slash(path)
            }
            IN_TMPDIR => begins_with(path, const { words(TMPDIR_PREFIX) }, TMPDIR_PREFIX.len()),
            _ => false,
        };
        if is_left_to_the_lease { 0 } else { fresh(&scratch.descent.sealed) }
    }
}

#[inline(always)]
fn follows_slash(path: [u64; 3]) -> bool {
    (path[RUNTIME.len() / 8] >> (RUNTIME.len() % 8 * 8)) as u8 == b'/'
}

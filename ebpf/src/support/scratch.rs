//! Working memory for one decision.
//!
//! A hook can be preempted, so a per-CPU buffer could change under it. It takes a buffer from a
//! pool instead, and gives it back before it returns.

use core::sync::atomic::AtomicU64;

use aya_ebpf::helpers::generated::bpf_get_smp_processor_id;
use beadle_common::file::{Fingerprint, PATH_MAX};
use beadle_common::lease::Class;
use beadle_common::record::{Action, Header};

use super::folder::Folder;
use super::guards::Descent;
use super::kernel::{AGAIN, EACCES, PATIENTLY, STOP, add, load, opaque, repeat, store, swap_if};
use super::maps::{BUFFERS, entry};
use super::path::Walk;
use super::request::Request;
use super::run::Run;
use super::stack;

/// A power of two. It bounds the hooks that can be under way, or preempted, at one moment.
pub const POOL: usize = 512;
/// Room for two paths. A power of two, so that a mask bounds an index.
pub const TEXT: usize = 2 * PATH_MAX;

/// What the lease says of one subject, at this moment.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Standing {
    pub state: u32,
    /// The cell of the first term.
    pub terms_at: u32,
    pub class: Class,
    pub live: u8,
    pub expired: u8,
    /// Rights whose rate is used up.
    pub throttled: u8,
    pub own: bool,
}

#[repr(C)]
pub struct Scratch {
    busy: AtomicU64,
    /// The first cell of the lease being read.
    pub lease: u32,
    /// Where the subject in hand lies in `text`.
    pub start: u32,
    pub length: u32,
    /// How much of it the automaton has read, and how far it is to go.
    pub fed: u32,
    pub goal: u32,
    /// The rights that a loop is about.
    pub charging: u8,
    /// The call does away with what the file in hand holds, so that may be a leftover.
    pub replaces: bool,
    pub now_ms: u64,
    /// See `own::answerable`.
    pub answers: u64,
    /// Bytes that a budget is asked for, and its answer.
    pub wanted: u64,
    pub fits: bool,
    /// The read or write in hand.
    pub request: Request,
    /// An inode, by how much it grows, and what that costs. See `budget::cost_of_growth`.
    pub growing: u64,
    pub growth: u64,
    pub owed: u64,
    pub walk: Walk,
    pub descent: Descent,
    pub search: stack::Search,
    /// Kept from one decision to the next.
    pub folder: Folder,
    pub standing: Standing,
    /// The standing of the first of two names.
    pub first: Standing,
    pub fingerprint: Fingerprint,
    /// `header` and `text` are sent as one record.
    pub header: Header,
    /// The slack lets the verifier see that any path fits at any masked index.
    pub text: [u8; TEXT + PATH_MAX + 8],
    /// A path grows leftwards from `PATH_MAX`. The slack is for the verifier again.
    pub reversed: [u8; PATH_MAX + 256],
}

impl Scratch {
    /// The place in `text` for an offset that the verifier cannot bound.
    #[inline(always)]
    pub fn text_at(&mut self, offset: u32) -> *mut u8 {
        self.text.as_mut_ptr().wrapping_add(opaque(offset.into()) as usize & (TEXT - 1))
    }

    /// Ends the subject in hand after `length` bytes, with the padding that a fingerprint needs.
    #[inline(always)]
    pub fn end_subject(&mut self, length: u32) {
        self.length = length;
        self.header.lengths[usize::from(self.start != 0)] = length as u16;
        // SAFETY: `text` has slack after any offset that `text_at` gives.
        unsafe { self.text_at(self.start + length).cast::<u64>().write_volatile(0) };
    }
}

/// The pool's only loop cannot keep its state in the pool. The verifier forgets the value of a
/// stack slot after an atomic operation on it, which serves as well.
struct Search {
    from: u32,
    /// One more than the index taken.
    taken: AtomicU64,
}

extern "C" fn try_next(attempt: u32, search: &mut &mut Search) -> u64 {
    let index = search.from.wrapping_add(attempt) & (POOL as u32 - 1);
    match BUFFERS.get(index) {
        Some(scratch) if swap_if(&scratch.busy, 0, 1) => {
            store(&search.taken, u64::from(index) + 1);
            STOP
        }
        _ => AGAIN,
    }
}

/// The index of a buffer that is now ours, or one out of range.
#[inline(never)]
fn take(attempts: u32) -> u32 {
    // SAFETY: the helper takes no argument.
    let from = unsafe { bpf_get_smp_processor_id() }.wrapping_mul(4) & (POOL as u32 - 1);
    if BUFFERS.get(from).is_some_and(|scratch| swap_if(&scratch.busy, 0, 1)) {
        return from;
    }
    let mut search = Search { from, taken: AtomicU64::new(0) };
    repeat(attempts, &mut search, try_next);
    (add(&search.taken, 0) as u32).wrapping_sub(1)
}

/// Makes one decision for `run`. If preempted hooks hold every buffer, it waits for one of them.
#[inline(always)]
pub fn deciding(run: Run, action: Action, decide: impl FnOnce(&mut Scratch) -> i32) -> i32 {
    with_buffer(PATIENTLY, run, action, decide)
}

/// For a hook that cannot be preempted, and so must not wait. With the pool empty, the answer is
/// no.
#[inline(always)]
pub fn deciding_at_once(run: Run, action: Action, decide: impl FnOnce(&mut Scratch) -> i32) -> i32 {
    with_buffer(POOL as u32, run, action, decide)
}

#[inline(always)]
fn with_buffer(
    attempts: u32,
    run: Run,
    action: Action,
    decide: impl FnOnce(&mut Scratch) -> i32,
) -> i32 {
    let Some(scratch) = entry(BUFFERS.get_ptr_mut(take(attempts))) else {
        add(&run.unrecorded, 1);
        return EACCES;
    };
    scratch.start = 0;
    scratch.length = 0;
    scratch.walk.sealed = 0;
    scratch.header.tag = load(&run.tag);
    scratch.header.lengths = [0; 2];
    scratch.header.detail = 0;
    scratch.header.action = action as u8;
    scratch.header.refused_side = 0;
    scratch.replaces = matches!(action, Action::Unlink | Action::Rmdir);
    let result = decide(scratch);
    // An atomic operation, so that no write to the buffer can sink below its release.
    add(&scratch.busy, u64::MAX);
    result
}

/// Defines a function of a scratch buffer and numbers that the verifier checks only once, because
/// it is exported. Any other it follows again for each way that leads to it, and then its caller
/// for each way out, which makes the hooks slow to load.
///
/// The verifier insists on a check for null, which gives `or`.
macro_rules! verified_once {
    (
        #[or = $or:expr]
        $(#[$doc:meta])*
        $visibility:vis fn $name:ident(
            $scratch:ident: &mut Scratch $(, $number:ident: $kind:ty)*
        ) -> $result:ty $body:block
    ) => {
        $(#[$doc])*
        #[inline(always)]
        $visibility fn $name($scratch: &mut Scratch $(, $number: $kind)*) -> $result {
            #[unsafe(no_mangle)]
            #[inline(never)]
            extern "C" fn $name($scratch: *mut Scratch $(, $number: $kind)*) -> $result {
                // SAFETY: the one caller, below, made the pointer from a mutable reference.
                let Some($scratch) = (unsafe { $scratch.as_mut() }) else { return $or };
                $body
            }
            $name($scratch $(, $number)*)
        }
    };
    // Older kernels want a result.
    ($(#[$doc:meta])* $visibility:vis fn $name:ident($scratch:ident: &mut Scratch) $body:block) => {
        $(#[$doc])*
        #[inline(always)]
        $visibility fn $name($scratch: &mut Scratch) {
            verified_once! { #[or = 0] fn $name($scratch: &mut Scratch) -> u32 { $body; 0 } }
            $name($scratch);
        }
    };
}

pub(crate) use verified_once;

//! What the kernel knows about a call but does not pass to a hook, found on the thread's kernel
//! stack.
//!
//! A tracing program could note these earlier in the call, but the kernel skips such a program
//! whenever another thread was preempted inside it.

use beadle_common::layout::Field;

use super::kernel::{
    AGAIN, MACHINE, STOP, fresh, load, offset, peek, peek_at, put, registers, repeat, store,
};
use super::maps::HAS_FRAMES;
use super::path::Place;
use super::request::MAX_COUNT;
use super::scratch::Scratch;
use super::syscall::{self, Call, argument, file_of};

/// No kernel stack holds more.
const MAX_WORDS: u64 = 8192;

#[repr(C)]
pub struct Search {
    /// The hook's context, which lies below the frames of all that called it.
    bottom: u64,
    top: u64,
    pub wanted: u64,
    pub found: u64,
}

impl Search {
    #[inline(always)]
    fn at(&self, word: u32) -> u64 {
        self.bottom.wrapping_add(8 * u64::from(word))
    }

    /// Gives the number of words to search. Going through memory makes plain numbers of both
    /// pointers.
    #[inline(always)]
    fn begin(&mut self, context: u64, wanted: u64) -> u32 {
        put(&mut self.bottom, context);
        put(&mut self.top, registers());
        (self.wanted, self.found) = (wanted, 0);
        (fresh(&self.top).wrapping_sub(fresh(&self.bottom)) / 8).min(MAX_WORDS) as u32
    }
}

extern "C" fn try_path(word: u32, scratch: &mut &mut Scratch) -> u64 {
    let search = &mut scratch.search;
    if peek::<u64>(search.at(word), Field::PathDentry) != search.wanted {
        return AGAIN;
    }
    let mount: u64 = peek(search.at(word), Field::PathMount);
    let shown: u64 = peek(peek(mount, Field::VfsmountRoot), Field::DentrySuper);
    let namespace: u64 =
        peek(mount.wrapping_sub(offset(Field::MountVfsmount)), Field::MountNamespace);
    if shown != peek::<u64>(search.wanted, Field::DentrySuper) || namespace == 0 {
        return AGAIN;
    }
    search.found = mount;
    STOP
}

/// Adds the mount to the dentry that an inode hook got. It is that of the call's descriptor, or
/// that of the `struct path` which the call looked up. At worst it is another mount by which this
/// thread has reached the same file. With none, the place does not resolve.
#[inline(always)]
pub fn place_of(scratch: &mut Scratch, context: u64, dentry: u64) -> Place {
    let held = Place::of_file(file_of(argument::<0>()));
    let words = scratch.search.begin(context, dentry);
    if held.dentry == dentry {
        scratch.search.found = held.mount;
    } else {
        repeat(words, scratch, try_path);
    }
    Place { dentry, mount: fresh(&scratch.search.found) }
}

extern "C" fn try_iterator(word: u32, scratch: &mut &mut Scratch) -> u64 {
    const MAX_SEGMENTS: u64 = 1024;
    let search = &mut scratch.search;
    let at = search.at(word);
    let count: u64 = peek(at, Field::IteratorCount);
    // The two kinds that describe user memory are 0 and 1, or in older kernels 0 and either 5 or 6.
    if count <= MAX_COUNT
        && (1..=MAX_SEGMENTS).contains(&peek::<u64>(at, Field::IteratorSegments))
        && peek::<u64>(at, Field::IteratorOffset) == 0
        && peek::<u64>(at, Field::IteratorBuffer) != 0
        && u64::from(peek::<u8>(at, Field::IteratorIsSource)) == search.wanted
        && matches!(peek::<u8>(at, Field::IteratorKind), 0 | 1 | 5 | 6)
    {
        search.found = search.found.max(count + 1);
    }
    AGAIN
}

/// The bytes that a vectored call asks for, from the kernel's own `struct iov_iter`: the vectors in
/// user memory can have changed since. Of all that look like one the largest counts, so it is never
/// too few.
#[inline(always)]
pub fn vectored_count(scratch: &mut Scratch, context: u64, writes: bool) -> Option<u64> {
    let words = scratch.search.begin(context, writes.into());
    repeat(words, scratch, try_iterator);
    fresh(&scratch.search.found).checked_sub(1)
}

/// Called on return from `rw_verify_area`. If a plain `read` gets there, no compiler has inlined it.
#[inline(always)]
pub fn note_frames() {
    if let Some(has_frames) = HAS_FRAMES.get(0).filter(|seen| load(seen) == 0)
        && syscall::current() == Call::Plain
    {
        store(has_frames, 1);
    }
}

/// Between a hook's context and the frame of a trampoline above it lie only saved registers.
const NEARBY_WORDS: u32 = 32;

/// The `word`th word below a trampoline's frame pointer and saved registers. From 2 on they are the
/// four arguments, last first, and then their number.
#[inline(always)]
fn saved(frame: u64, word: u64) -> u64 {
    peek_at(frame.wrapping_sub(8 * (word + u64::from(fresh(&MACHINE.trampoline_words)))))
}

extern "C" fn try_frame(word: u32, scratch: &mut &mut Scratch) -> u64 {
    let search = &mut scratch.search;
    let frame: u64 = peek_at(search.at(word));
    let is_above = frame.wrapping_sub(search.at(word)) <= 8 * u64::from(2 * NEARBY_WORDS);
    // Without this, the registers that the hook's own trampoline has saved can pass for arguments.
    let link = u64::from(fresh(&MACHINE.trampoline_link));
    let is_linked = link == 0 || peek_at::<u64>(frame) == frame.wrapping_add(link);
    if is_above && is_linked && saved(frame, 4) == search.wanted && saved(frame, 6) as u8 == 4 {
        search.found = frame;
        return STOP;
    }
    AGAIN
}

/// The count and the position that `rw_verify_area` is checking for `file`. The trampoline of a
/// program on its exit keeps its arguments on the stack, even when it then skips that program.
#[inline(always)]
pub fn verified_area(
    scratch: &mut Scratch,
    context: u64,
    file: u64,
    writes: bool,
) -> Option<(u64, u64)> {
    // Where only some callers get a frame, the others could find a stale one.
    HAS_FRAMES.get(0).filter(|seen| load(seen) != 0)?;
    scratch.search.begin(context, file);
    repeat(NEARBY_WORDS, scratch, try_frame);
    let frame = Some(fresh(&scratch.search.found)).filter(|frame| *frame != 0)?;
    (saved(frame, 5) as u32 == u32::from(writes))
        .then(|| (saved(frame, 2), peek_at(saved(frame, 3))))
}

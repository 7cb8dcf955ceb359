//! Every decision ends here: it is written to the ring before the hook returns.

use aya_ebpf::helpers::generated::{bpf_get_current_comm, bpf_ringbuf_output};
use aya_log_ebpf::debug;
use beadle_common::file::Fingerprint;
use beadle_common::record::{Action, Header, REFUSE_BYTES, Refusal, padded};
use beadle_common::rights::Rights;
use beadle_common::run::STALLED;

use super::cache::Cache;
use super::kernel::{AGAIN, EACCES, ENOSPC, EPERM, add, boot_ns, fresh, load, opaque, repeat};
use super::lease::ALLOWED;
use super::maps::RECORDS;
use super::process::current_process;
use super::run::Run;
use super::scratch::{Scratch, TEXT, deciding};

extern "C" fn absorb(word: u32, scratch: &mut &mut Scratch) -> u64 {
    // SAFETY: `text` has slack after any offset that `text_at` gives.
    let word = unsafe { scratch.text_at(scratch.start + word * 8).cast::<u64>().read() };
    scratch.fingerprint.feed(word);
    AGAIN
}

/// Of the subject in hand.
#[inline(never)]
pub fn fingerprint(scratch: &mut Scratch, run: Run) -> u64 {
    scratch.fingerprint = Fingerprint::new(run.key.each_ref().map(load));
    repeat(scratch.length.div_ceil(8), scratch, absorb);
    fresh(&scratch.fingerprint.value)
}

/// The name of the current task's program.
#[inline(always)]
pub fn name_program(program: &mut [u8; 16]) {
    // SAFETY: the helper writes at most the length that it is given.
    unsafe { bpf_get_current_comm(program.as_mut_ptr().cast(), 16) };
}

/// Makes the current task the actor of the record.
#[inline(always)]
pub fn by_current(scratch: &mut Scratch) {
    scratch.header.pid = current_process();
    name_program(&mut scratch.header.program);
}

#[inline(never)]
fn write(scratch: &mut Scratch, run: Run) -> bool {
    let header = &mut scratch.header;
    let text = padded(header.lengths[0].into()) + usize::from(header.lengths[1]);
    let size = size_of::<Header>() as u64 + (opaque(text as u64) & (TEXT as u64 - 1));
    debug!(
        (),
        "run {:x}: pid {} action {} rights {:x} refusal {}",
        header.tag,
        header.pid,
        header.action,
        header.rights,
        header.refusal
    );
    let stalled = load(&run.flags) & STALLED != 0 && header.refusal == ALLOWED;
    if !stalled && load(&run.produced).saturating_sub(load(&run.committed)) < REFUSE_BYTES {
        header.boot_ns = boot_ns();
        header.produced = add(&run.produced, size) + size;
        let ring = (&raw const RECORDS).cast_mut().cast();
        // SAFETY: `text` follows `header` in the scratch buffer, and the mask keeps `size` inside
        // both.
        if unsafe { bpf_ringbuf_output(ring, (&raw mut *header).cast(), size, 0) } == 0 {
            return true;
        }
        add(&run.produced, size.wrapping_neg());
    }
    add(&run.unrecorded, 1);
    false
}

#[inline(always)]
fn errno(refusal: u8) -> i32 {
    if refusal == ALLOWED {
        0
    } else if refusal == Refusal::Denied as u8 {
        EPERM
    } else if refusal == Refusal::Budget as u8 {
        ENOSPC
    } else {
        EACCES
    }
}

/// Records the decision and gives the hook's result. What cannot be recorded is not allowed.
#[inline(never)]
pub fn conclude(scratch: &mut Scratch, run: Run, rights: Rights, refusal: u8) -> i32 {
    scratch.header.rights = rights.byte();
    scratch.header.refusal = refusal;
    if write(scratch, run) || refusal != ALLOWED { errno(refusal) } else { EACCES }
}

/// Like [`conclude`], but the same decision is recorded only once in a run.
#[inline(never)]
pub fn conclude_once(scratch: &mut Scratch, run: Run, rights: Rights, refusal: u8) -> i32 {
    let decision = u64::from(rights.bits())
        | u64::from(refusal) << 16
        | u64::from(scratch.header.detail) << 32;
    let mut print = Fingerprint::new(run.key.each_ref().map(load));
    print.feed(fingerprint(scratch, run));
    print.feed(decision ^ u64::from(scratch.header.action) << 24);
    let Some(cache) = Cache::get() else { return EACCES };
    if cache.holds(print.value) {
        return errno(refusal);
    }
    scratch.header.rights = rights.byte();
    scratch.header.refusal = refusal;
    if write(scratch, run) {
        cache.keep(print.value);
    } else if refusal == ALLOWED {
        return EACCES;
    }
    errno(refusal)
}

/// Refuses something that no policy can grant.
#[inline(always)]
pub fn forbid(run: Run, action: Action, detail: u32) -> i32 {
    deciding(run, action, |scratch| {
        by_current(scratch);
        scratch.header.detail = detail;
        conclude(scratch, run, Rights::empty(), Refusal::Denied as u8)
    })
}

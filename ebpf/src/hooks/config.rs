//! git changes its config by renaming `config.lock` onto it. Where a rule forbids that, the call
//! waits for the broker, which allows a few changes. No other call pays for this.

use aya_ebpf::helpers::generated::bpf_ringbuf_output;
use aya_ebpf::macros::lsm;
use aya_ebpf::programs::LsmContext;
use beadle_common::file::Fingerprint;
use beadle_common::layout::Field;
use beadle_common::record::{Action, Header, padded};
use beadle_common::run::NEEDS_SWEEP;

use crate::support::kernel::{
    AGAIN, EPERM, PATIENTLY, STOP, add, arguments, begins_with, boot_ns, current_ids, fence, fresh,
    give_way, load, opaque, peek, peek_at, repeat, set_bits,
};
use crate::support::maps::{CONFIGS, PERMITS, UNCHECKED, entry};
use crate::support::process::current_thread;
use crate::support::run::by_tag;
use crate::support::scratch::{Scratch, TEXT, verified_once};

/// With no broker the call fails after this.
const PATIENCE_NS: u64 = 8_000_000_000;

#[inline(always)]
fn is_named(dentry: u64, name: &[u8; 16], length: u32) -> bool {
    let words = [0, 8].map(|at| u64::from_le_bytes(core::array::from_fn(|byte| name[at + byte])));
    peek::<u32>(dentry, Field::DentryNameLength) == length
        && begins_with(peek_at(peek(dentry, Field::DentryName)), words, length as usize)
}

verified_once! {
    #[or = false]
    /// Sends the refused rename in hand to the broker, if it is git's. `checked` below then has the
    /// last word: it may sleep, and the hook that knows the paths may not.
    pub fn ask_broker(scratch: &mut Scratch, old: u64, new: u64) -> bool {
        let is_gits = is_named(old, b"config.lock\0\0\0\0\0", 11)
            && is_named(new, b"config\0\0\0\0\0\0\0\0\0\0", 6)
            && peek::<u64>(old, Field::DentryParent) == peek::<u64>(new, Field::DentryParent);
        let header = &mut scratch.header;
        let Some(run) = by_tag(header.tag).filter(|_| is_gits) else { return false };
        set_bits(&run.flags, NEEDS_SWEEP);
        header.boot_ns = boot_ns();
        if UNCHECKED.insert(current_ids() as u32, [old, header.tag, header.boot_ns], 0).is_err() {
            return false;
        }
        header.detail = current_thread();
        // An answer to an earlier call must not count for this one.
        let _ = PERMITS.remove(header.detail);
        let text = padded(header.lengths[0].into()) + usize::from(header.lengths[1]);
        let size = size_of::<Header>() as u64 + (opaque(text as u64) & (TEXT as u64 - 1));
        let ring = (&raw const CONFIGS).cast_mut().cast();
        // SAFETY: `text` follows `header` in the scratch buffer, and the mask keeps `size` inside
        // both.
        let is_sent = unsafe { bpf_ringbuf_output(ring, (&raw mut *header).cast(), size, 0) } == 0;
        header.detail = 0;
        if !is_sent {
            let _ = UNCHECKED.remove(current_ids() as u32);
        }
        is_sent
    }
}

struct Wait {
    thread: u32,
    deadline_ns: u64,
}

#[inline(always)]
fn is_answered(thread: u32) -> bool {
    entry(PERMITS.get_ptr_mut(thread))
        .is_some_and(|permits| permits[0].actions == 1 << Action::Configure as u8)
}

extern "C" fn pause(_: u32, _: &mut &mut Wait) -> u64 {
    give_way();
    AGAIN
}

extern "C" fn look_again(_: u32, wait: &mut &mut Wait) -> u64 {
    // One loop alone would run out of rounds before the deadline.
    repeat(16, *wait, pause);
    if is_answered(fresh(&wait.thread)) || boot_ns() >= wait.deadline_ns { STOP } else { AGAIN }
}

/// The broker's permit names the inode that it has read, and the question that it answers.
#[lsm(hook = "inode_rename", sleepable)]
fn checked(context: LsmContext) -> i32 {
    let Some(&mut [dentry, tag, asked_ns]) = entry(UNCHECKED.get_ptr_mut(current_ids() as u32))
    else {
        return 0;
    };
    let _ = UNCHECKED.remove(current_ids() as u32);
    // The rename that left the entry failed before it came here.
    if dentry != arguments::<2>(&context)[1] {
        return 0;
    }
    let thread = current_thread();
    repeat(PATIENTLY, &mut Wait { thread, deadline_ns: boot_ns() + PATIENCE_NS }, look_again);
    // The inode is read after the answer.
    fence();
    let Some(run) = by_tag(tag) else { return EPERM };
    let (inode, mut print) =
        (peek::<u64>(dentry, Field::DentryInode), Fingerprint::new(run.key.each_ref().map(load)));
    print.feed(peek(inode, Field::InodeNumber));
    print.feed(asked_ns);
    // Under another name the run could still write to it.
    let has_one_name = peek::<u32>(inode, Field::InodeLinks) == 1;
    match entry(PERMITS.get_ptr_mut(thread)) {
        Some([permit, ..]) if permit.actions == 1 << Action::Configure as u8 => {
            if permit.rights != 0 && permit.fingerprint == print.value && has_one_name {
                return 0;
            }
        }
        _ => _ = add(&run.unrecorded, 1),
    }
    EPERM
}

//! Byte budgets: reserving what a call may move, and giving back what it did not.
//!
//! The kernel counts the bytes and the calls of each task. So any hook can see that a call is over
//! and what it moved, and it does not matter which of them settles its reservation.

use core::ffi::c_void;
use core::sync::atomic::AtomicU64;

use aya_ebpf::helpers::generated::bpf_for_each_map_elem;
use beadle_common::layout::Field;
use beadle_common::run::{BYTES, FILE_BYTES, MAX_DEPTH, Meter};

use super::kernel::{
    AGAIN, PATIENTLY, STOP, add, boot_ns, current_task, fence, fresh, is_weakly_ordered, load,
    peek, repeat, swap_if,
};
use super::maps::{MAPPED, RESERVATIONS, SHORT_READS, entry};
use super::own;
use super::run::{self, Run, by_tag, level};
use super::scratch::Scratch;

/// A power of two.
pub const SHORT_READ_COUNTERS: usize = 4096;

/// What a thread's current system call has reserved.
#[derive(Default)]
#[repr(C)]
pub struct Reservation {
    /// Not 0 until it is settled, and different for each call. Whoever swaps it for 0 settles.
    open: AtomicU64,
    tag: u64,
    /// The task's counts as the call began: of calls, and of bytes read and written.
    calls: u64,
    moved: [u64; 2],
    /// For reading and for writing: one more than the bytes reserved; 0 if not charged.
    pub reserved: [u64; 2],
    /// The file being read, and one more than what it can give; 0 if that is not known.
    pub source: u64,
    pub bound: u64,
    /// For a read that reserved only up to the file's end: its inode, and how much more it asked
    /// for.
    short_inode: u64,
    slack: u64,
    /// Not 0 once a copy may have moved bytes.
    pub has_begun: u64,
}

#[inline(always)]
fn ancestor(tag: u64, depth: u32) -> Option<Run> {
    by_tag(load(&by_tag(tag)?.lineage[level(depth.into())?]))
}

#[inline(always)]
fn meters(run: Run) -> [&'static Meter; 2] {
    [&run.meters[FILE_BYTES], &run.meters[BYTES]]
}

/// Bytes to add to the meters of a run and its ancestors.
struct Charge {
    tag: u64,
    amount: u64,
}

extern "C" fn add_at(depth: u32, charge: &mut &mut Charge) -> u64 {
    let Some(run) = ancestor(charge.tag, depth) else { return STOP };
    for meter in meters(run) {
        add(&meter.used, charge.amount);
    }
    AGAIN
}

/// Adds to every meter. A refund is a wrapped negative.
#[inline(never)]
fn adjust(tag: u64, amount: u64) {
    repeat(MAX_DEPTH as u32, &mut Charge { tag, amount }, add_at);
}

extern "C" fn check_at(depth: u32, scratch: &mut &mut Scratch) -> u64 {
    let Some(run) = ancestor(scratch.header.tag, depth) else { return STOP };
    for meter in meters(run) {
        if load(&meter.used).saturating_add(scratch.wanted) > load(&meter.limit) {
            scratch.fits = false;
        }
    }
    AGAIN
}

#[inline(never)]
pub fn has_room(scratch: &mut Scratch, amount: u64) -> bool {
    scratch.wanted = amount;
    scratch.fits = true;
    repeat(MAX_DEPTH as u32, scratch, check_at);
    fresh(&scratch.fits)
}

/// Adds, then looks, then takes back if it went over: of racing callers none can miss the other.
/// The look beforehand keeps a hopeless request from crowding out others for that instant.
#[inline(never)]
pub fn reserve(scratch: &mut Scratch, amount: u64) -> bool {
    if amount == 0 {
        return true;
    }
    if !has_room(scratch, amount) {
        visit_all(scratch);
        if !has_room(scratch, amount) {
            return false;
        }
    }
    adjust(scratch.header.tag, amount);
    let fits = has_room(scratch, 0);
    if !fits {
        adjust(scratch.header.tag, amount.wrapping_neg());
    }
    fits
}

#[inline(always)]
fn calls_of(task: u64) -> u64 {
    peek::<u64>(task, Field::TaskReads).wrapping_add(peek(task, Field::TaskWrites))
}

#[inline(always)]
fn moved_by(task: u64) -> [u64; 2] {
    [peek(task, Field::TaskBytesRead), peek(task, Field::TaskBytesWritten)]
}

/// How many short reads are under way on this inode, and on those that share its counter.
#[inline(always)]
fn short_reads(inode: u64) -> Option<&'static AtomicU64> {
    SHORT_READS.get(
        (inode.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 40) as u32 & (SHORT_READ_COUNTERS as u32 - 1),
    )
}

/// If so, the reservations show them.
#[inline(always)]
fn has_short_reads(inode: u64) -> bool {
    let has_any = short_reads(inode).is_some_and(|counter| load(counter) != 0);
    fence();
    has_any
}

impl Reservation {
    /// The current thread's. `None` if the table is full.
    #[inline(always)]
    pub fn of_current() -> Option<&'static mut Self> {
        static BLANK: [u64; size_of::<Reservation>() / 8] = [0; _];
        let task = current_task();
        if RESERVATIONS.get_ptr(task).is_none() {
            // SAFETY: a reservation is all integers, and this one is only read.
            let _ = RESERVATIONS.insert(task, unsafe { &*BLANK.as_ptr().cast::<Self>() }, 0);
        }
        entry(RESERVATIONS.get_ptr_mut(task))
    }

    /// Has the kernel counted its call, which it does after counting the bytes?
    #[inline(always)]
    pub fn is_over(&self, task: u64) -> bool {
        calls_of(task) != fresh(&self.calls)
    }

    /// Once another task's call is over: can this processor see what it moved? The kernel has no
    /// barrier between the two counts. So a call that seems to have moved nothing is left to its
    /// own task to settle.
    #[inline(always)]
    fn shows_its_bytes(&self, task: u64) -> bool {
        fence();
        !is_weakly_ordered() || {
            let moved = moved_by(task);
            let shows = |side: usize| {
                fresh(&self.reserved[side]) <= 1 || moved[side] != fresh(&self.moved[side])
            };
            shows(0) && shows(1)
        }
    }

    /// May the copy that it is for have moved bytes already?
    #[inline(always)]
    pub fn is_under_way(&self) -> bool {
        load(&self.open) != 0 && (self.has_begun != 0 || self.source != 0)
    }

    /// Starts on a new call of the current thread, unless it is open.
    #[inline(always)]
    pub fn open(&mut self, tag: u64) {
        if load(&self.open) == 0 {
            let task = current_task();
            (self.tag, self.calls, self.moved) = (tag, calls_of(task), moved_by(task));
            (self.reserved, self.source, self.bound) = ([0; 2], 0, 0);
            (self.short_inode, self.slack, self.has_begun) = (0, 0, 0);
            // An atomic operation, so that no write above can sink below it.
            add(&self.open, task.wrapping_add(self.calls << 16) | 1);
        }
    }

    /// Makes whoever grows the file pay for the `slack` bytes that this read would then get as
    /// well.
    #[inline(always)]
    pub fn mark_short(&mut self, inode: u64, slack: u64) {
        self.slack = self.slack.max(slack);
        if self.short_inode == 0
            && let Some(counter) = short_reads(inode)
        {
            self.short_inode = inode;
            add(counter, 1);
        }
    }

    /// Corrects the meters to what the call moved. Only `task` itself may settle a call that is not
    /// over.
    #[inline(never)]
    pub fn settle(&self, task: u64, serial: u64) {
        let (tag, short_inode, moved) =
            (fresh(&self.tag), fresh(&self.short_inode), moved_by(task));
        // A process outside the run may have grown the file. But a copy on a stacked file system is
        // counted at each layer, so there the count says nothing of that.
        let gained = if fresh(&self.has_begun) == 0 { fresh(&self.slack) } else { 0 };
        let mut correction = 0_u64;
        for (side, moved) in moved.into_iter().enumerate() {
            if let Some(reserved) = fresh(&self.reserved[side]).checked_sub(1) {
                let used = moved.wrapping_sub(fresh(&self.moved[side])).min(reserved + gained);
                correction = correction.wrapping_add(used).wrapping_sub(reserved);
            }
        }
        if serial != 0 && swap_if(&self.open, serial, 0) {
            adjust(tag, correction);
            if let Some(counter) = short_reads(short_inode).filter(|_| short_inode != 0) {
                add(counter, u64::MAX);
            }
        }
    }

    /// For a task that is not in the call any more.
    #[inline(always)]
    pub fn close(&self, task: u64) {
        self.settle(task, load(&self.open));
    }
}

/// The tag of the outermost run.
#[inline(always)]
fn family(tag: u64) -> u64 {
    by_tag(tag).map_or(0, |run| load(&run.lineage[0]))
}

extern "C" fn visit(
    _: u64,
    task: &u64,
    reservation: &Reservation,
    scratch: &mut &mut Scratch,
) -> u64 {
    let serial = load(&reservation.open);
    if serial == 0 {
        return AGAIN;
    }
    // The key comes after the serial number, which then vouches for it: an entry is reused at once.
    fence();
    let task = fresh(task);
    if reservation.is_over(task) {
        if reservation.shows_its_bytes(task) {
            reservation.settle(task, serial);
        }
    } else if reservation.short_inode == scratch.growing
        && family(reservation.tag) == family(scratch.header.tag)
    {
        scratch.owed = scratch.owed.saturating_add(reservation.slack.min(scratch.growth));
    }
    AGAIN
}

/// Settles every call that is over, and adds to `owed` for the short reads that are not.
#[inline(always)]
fn visit_all(scratch: &mut Scratch) {
    let (map, mut context) = ((&raw const RESERVATIONS).cast_mut().cast(), scratch);
    // SAFETY: `visit` has the signature that the helper calls, and `context` outlives the call.
    unsafe { bpf_for_each_map_elem(map, visit as *mut c_void, (&raw mut context).cast(), 0) };
}

/// What the short reads of a file could get for free if it grew to `size`.
#[inline(never)]
pub fn cost_of_growth(scratch: &mut Scratch, inode: u64, size: u64) -> u64 {
    (scratch.growing, scratch.owed) = (inode, 0);
    scratch.growth = size.saturating_sub(peek(inode, Field::InodeSize));
    if fresh(&scratch.growth) != 0 && has_short_reads(inode) {
        visit_all(scratch);
    }
    // A copy writes what it reads.
    fresh(&scratch.owed).min(u64::MAX >> 8) * 2
}

/// A writer that waits for the short reads of a file.
struct Writer {
    inode: u64,
    family: u64,
    deadline_ns: u64,
    is_held: bool,
}

extern "C" fn find_short_read(
    _: u64,
    task: &u64,
    reservation: &Reservation,
    writer: &mut &mut Writer,
) -> u64 {
    let is_open = load(&reservation.open) != 0;
    fence();
    let holds = is_open
        && reservation.short_inode == writer.inode
        && !reservation.is_over(fresh(task))
        && family(reservation.tag) != writer.family;
    if holds {
        writer.is_held = true;
    }
    if holds { STOP } else { AGAIN }
}

extern "C" fn look_again(_: u32, writer: &mut &mut Writer) -> u64 {
    writer.is_held = false;
    let (map, mut context) = ((&raw const RESERVATIONS).cast_mut().cast(), &mut **writer);
    // SAFETY: the callback has the signature that the helper calls, and `context` outlives the call.
    unsafe {
        bpf_for_each_map_elem(map, find_short_read as *mut c_void, (&raw mut context).cast(), 0)
    };
    if fresh(&writer.is_held) && boot_ns() < writer.deadline_ns { AGAIN } else { STOP }
}

/// A process outside the reader's run can be neither charged nor refused, so before it may grow a
/// file it waits for the short reads that are under way. No later one begins while it is a writer.
#[inline(never)]
pub fn await_short_reads(inode: u64) {
    /// A run must not be able to hold up the host for longer.
    const PATIENCE_NS: u64 = 2_000_000_000;
    if has_short_reads(inode) {
        let family = run::current().map_or(0, |run| load(&run.lineage[0]));
        let deadline_ns = boot_ns() + PATIENCE_NS;
        repeat(PATIENTLY, &mut Writer { inode, family, deadline_ns, is_held: false }, look_again);
    }
}

#[inline(always)]
fn mapping_key(run: Run, inode: u64) -> [u64; 3] {
    let key = own::key(inode);
    [load(&run.lineage[0]), key.number, u64::from(key.device) << 32 | u64::from(key.generation)]
}

/// A mapping can be resized and used unseen, so a mapped file is charged whole, and again as it
/// grows. `size` is what the file is about to hold.
#[inline(never)]
pub fn cover_mapping(
    scratch: &mut Scratch,
    run: Run,
    inode: u64,
    size: u64,
    mapping_now: bool,
) -> bool {
    let key = mapping_key(run, inode);
    let covered = match entry(MAPPED.get_ptr_mut(key)) {
        Some([covered, payer]) if !mapping_now || *payer == scratch.header.tag => *covered,
        None if !mapping_now => return true,
        _ => 0,
    };
    reserve(scratch, size.saturating_sub(covered))
        && MAPPED.insert(key, [size.max(covered), scratch.header.tag], 0).is_ok()
}

/// Pays for a file's growth to `size`: for its mappings, and for reads of it that are under way.
#[inline(always)]
pub fn cover_growth(scratch: &mut Scratch, run: Run, inode: u64, size: u64) -> bool {
    let cost = cost_of_growth(scratch, inode, size);
    reserve(scratch, cost) && cover_mapping(scratch, run, inode, size, false)
}

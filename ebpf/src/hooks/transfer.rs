//! Reads, writes and mappings of files that are already open: revocation, expiry and byte budgets.
//!
//! The broker attaches these programs only while a run needs them. Under a budget, `permit`
//! reserves what a call may move. `sized` and `settle` are tracing programs, which the kernel may
//! skip, so no verdict rests on their running: see `stack` and `budget`.

use aya_ebpf::EbpfContext;
use aya_ebpf::macros::{fexit, lsm, raw_tracepoint};
use aya_ebpf::programs::{FExitContext, LsmContext, RawTracePointContext};
use beadle_common::layout::Field;
use beadle_common::record::{Action, Refusal};
use beadle_common::rights::{EXEC, READ, Rights, WRITE};
use beadle_common::run::{COUNTED, WATCHED};

use super::unix;
use crate::support::access::locate;
use crate::support::budget::{
    Reservation, await_short_reads, cover_growth, cover_mapping, has_room, reserve,
};
use crate::support::kernel::{
    EINVAL, EOPNOTSUPP, PROC_MAGIC, S_IFREG, S_IFSOCK, Typed, arguments, current_task, fence,
    fresh, kind, load, magic, nested, o_direct, peek,
};
use crate::support::lease::{self, ALLOWED};
use crate::support::maps::{RESERVATIONS, entry};
use crate::support::own;
use crate::support::path::Place;
use crate::support::record::{by_current, conclude};
use crate::support::request::{self, MAX_COUNT, Request, UNKNOWN};
use crate::support::run::{Run, by_tag, confined, guard};
use crate::support::scratch::{Scratch, deciding};
use crate::support::stack;
use crate::support::syscall::{self, Call};

/// The kernel does not count what `splice` moves, so it is charged all that it asks for. One that
/// asks for more than a usual pipe holds is told to use `read` and `write`.
const MAX_SPLICE_READ: u64 = 64 << 10;
/// Go fills a pipe of this size, asks for exactly what is in it, and has no way back.
const MAX_SPLICE_WRITE: u64 = 1 << 20;
/// A read reserves its whole buffer if the budget has room for this many of them.
const AMPLE: u64 = 64;

/// Not a refusal: allowed, and not charged.
const FREE: u8 = 0xfe;

/// May the run still use this open file? [`ALLOWED`] if so and at a charge, [`FREE`], or a refusal.
#[inline(never)]
fn review(scratch: &mut Scratch, run: Run, place: &Place, need: Rights) -> u8 {
    const SYSFS_MAGIC: u64 = 0x6265_6572;
    let located = locate(scratch, run, place, need | EXEC);
    let answers = own::answerable(scratch, need);
    if answers == own::OUTSIDE {
        return FREE;
    }
    if !located {
        return Refusal::Unresolved as u8;
    }
    if answers != load(&run.tag)
        && scratch.standing.refusal(need) != ALLOWED
        && let Some(above) = by_tag(answers)
    {
        lease::evaluate(scratch, above);
        own::evaluate(scratch);
    }
    let refusal = scratch.standing.refusal(need);
    // The kernel itself reads and maps a program that may be executed but not read.
    if refusal != ALLOWED
        && (need != READ
            || refusal != Refusal::Missing as u8
            || !scratch.standing.usable().intersects(EXEC))
    {
        return refusal;
    }
    let inode = place.inode();
    let stores_bytes = kind(inode) == S_IFREG && !matches!(magic(inode), PROC_MAGIC | SYSFS_MAGIC);
    // With `contains`, the compiler gives the verifier one more branch.
    let charged = load(&run.flags) & COUNTED != 0
        && u16::from(scratch.standing.class.free) & need.bits() != need.bits();
    if stores_bytes && charged { ALLOWED } else { FREE }
}

/// It is there for the frame that the kernel builds to call it, which `permit` reads.
#[fexit(function = "rw_verify_area")]
fn sized(_context: FExitContext) -> u32 {
    stack::note_frames();
    0
}

#[inline(always)]
fn is_copy(call: Call) -> bool {
    call == Call::Sendfile || call == Call::CopyRange
}

/// Settles the thread's last call.
#[inline(never)]
fn catch_up(file: u64, need: Rights, is_internal: bool) {
    let task = current_task();
    let Some(reservation) = entry(RESERVATIONS.get_ptr_mut(task)) else { return };
    // A copy asks for its source, for its target, and in older kernels again for each piece. One
    // that failed uncounted moved nothing, so it does no harm to take the next for a part of it.
    let goes_on = is_copy(syscall::current())
        && !reservation.is_over(task)
        && (need == WRITE || reservation.source == file || reservation.source == 0);
    if !nested() && !goes_on {
        reservation.close(task);
    }
    // Nothing bounds a copy from a memory file, even if it has the address of an earlier call's
    // source.
    if need == READ && is_internal && !nested() {
        reservation.bound = 0;
    }
}

#[inline(always)]
fn has_writers(inode: u64) -> bool {
    peek::<u32>(inode, Field::InodeWriters) as i32 > 0
}

/// The most that the read in hand can give. Its whole buffer, unless that might not fit and the
/// file cannot grow unseen.
#[inline(never)]
fn readable(scratch: &mut Scratch, reservation: &mut Reservation, counted: &Counted) -> u64 {
    let (Request { count, position }, inode) =
        (scratch.request, peek(counted.file, Field::FileInode));
    let has_end =
        kind(inode) == S_IFREG && (peek::<u64>(inode, Field::InodeSize) != 0 || !counted.is_free);
    let is_range = syscall::current() == Call::CopyRange;
    // With its position known, the count is the kernel's own, already cut down to the file's end.
    if !has_end
        || is_range && position != UNKNOWN
        || !is_range && is_counted_by_kernel(counted.file) && has_room(scratch, count * AMPLE)
        || has_writers(inode)
    {
        return count;
    }
    // A writer that comes later sees the mark. One that came just before it is seen here.
    reservation.mark_short(inode, count);
    if has_writers(inode) {
        return count;
    }
    // The size is read after the last writer has gone.
    fence();
    let size: u64 = peek(inode, Field::InodeSize);
    count.min(if position == UNKNOWN { size } else { size.saturating_sub(position) })
}

/// Will the task's counts show what this call moved? A direct transfer can move bytes and then
/// fail.
#[inline(always)]
fn is_counted_by_kernel(file: u64) -> bool {
    let call = syscall::current();
    call != Call::Splice
        && call != Call::Submit
        && peek::<u32>(file, Field::FileFlags) & o_direct() == 0
}

/// Programs ask a copy for gigabytes and mean "all". From another file that may grow, that has no
/// bound that fits, so they are told to use `read` and `write`.
#[inline(never)]
fn is_unbounded_copy(scratch: &mut Scratch, file: u64) -> bool {
    let (inode, count) = (peek(file, Field::FileInode), scratch.request.count);
    let feeds_itself = syscall::current() == Call::Sendfile
        && peek::<u64>(syscall::file_of(syscall::argument::<0>()), Field::FileInode) == inode;
    has_writers(inode)
        && count > peek(inode, Field::InodeSize)
        && !feeds_itself
        && !has_room(scratch, 2 * count)
}

/// Reserves for the request in hand. False if the budget has no room.
#[inline(always)]
fn charge(
    scratch: &mut Scratch,
    run: Run,
    reservation: &mut Reservation,
    counted: &Counted,
) -> bool {
    let &Counted { file, need, is_free, .. } = counted;
    let inode: u64 = peek(file, Field::FileInode);
    reservation.open(load(&run.tag));
    let mut amount = fresh(&scratch.request.count);
    if need == READ {
        amount = readable(scratch, reservation, counted);
        (reservation.source, reservation.bound) = (file, reservation.bound.max(amount + 1));
    } else if reservation.bound != 0 {
        // A copy writes no more than it reads, however much it asks for.
        amount = amount.min(reservation.bound - 1);
    }
    if is_free {
        return true;
    }
    if need == WRITE {
        const O_APPEND: u32 = 0o2000;
        let (size, position) =
            (peek::<u64>(inode, Field::InodeSize), fresh(&scratch.request.position));
        // `pwritev2` can ask to append.
        let appends = peek::<u32>(file, Field::FileFlags) & O_APPEND != 0
            || syscall::current() == Call::VectoredAt;
        let end = if appends { size.max(position) } else { position }.saturating_add(amount);
        if !cover_growth(scratch, run, inode, end.min(u64::MAX >> 1)) {
            return false;
        }
    }
    let reserved = &mut reservation.reserved[usize::from(need == WRITE)];
    let held = reserved.saturating_sub(1);
    if !reserve(scratch, amount.saturating_sub(held)) {
        return false;
    }
    if is_counted_by_kernel(file) {
        *reserved = amount.max(held) + 1;
    }
    true
}

/// A read or write of a file that the run may use, under a budget.
struct Counted {
    context: u64,
    file: u64,
    need: Rights,
    is_free: bool,
}

#[inline(always)]
fn count(scratch: &mut Scratch, run: Run, counted: &Counted) -> i32 {
    let (&Counted { context, file, need, is_free }, call) = (counted, syscall::current());
    // A program's headers are part of the file, which is charged when it is mapped.
    let is_loading = call == Call::Exec || call == Call::ExecAt;
    let is_piece = call == Call::Splice && need == WRITE && request::is_piece_of_splice();
    if is_loading || is_piece || is_free && !(is_copy(call) && need == READ) {
        return 0;
    }
    if call == Call::Splice
        && syscall::argument::<4>() > if need == READ { MAX_SPLICE_READ } else { MAX_SPLICE_WRITE }
    {
        return EINVAL;
    }
    let Some(reservation) = Reservation::of_current() else {
        return conclude(scratch, run, need, Refusal::Budget as u8);
    };
    if let Some(request) = request::from_call(scratch, context, call, file, need == WRITE) {
        scratch.request = request;
    } else {
        // `fallocate` and `FICLONE` have no count to charge. Their callers fall back to writing.
        conclude(scratch, run, need, Refusal::Budget as u8);
        return EOPNOTSUPP;
    }
    // A file server can copy any length at once.
    scratch.request.count = fresh(&scratch.request.count).min(if call == Call::CopyRange {
        1 << 56
    } else {
        MAX_COUNT
    });
    if is_copy(call)
        && need == READ
        && !reservation.is_under_way()
        && is_unbounded_copy(scratch, file)
    {
        return EINVAL;
    }
    if charge(scratch, run, reservation, counted) {
        0
    } else {
        conclude(scratch, run, need, Refusal::Budget as u8)
    }
}

/// A copy whose target is refused before it began is never counted by the kernel, so its source's
/// reservation ends here.
#[inline(never)]
fn after_write_check(is_refused: bool) {
    let task = current_task();
    if let Some(reservation) = entry(RESERVATIONS.get_ptr_mut(task)) {
        if is_refused && reservation.has_begun == 0 {
            reservation.close(task);
        }
        reservation.has_begun = 1;
    }
}

#[inline(always)]
fn needs_review(run: Run, place: &Place) -> bool {
    load(&run.flags) & (COUNTED | WATCHED) != 0 && !place.is_internal() && !nested()
}

#[lsm(hook = "file_permission")]
fn permit(context: LsmContext) -> i32 {
    const MAY_WRITE: u64 = 2;
    guard(|run| {
        let [file, mask] = arguments(&context);
        let place = Place::of_file(file);
        let (action, need) =
            if mask & MAY_WRITE != 0 { (Action::Write, WRITE) } else { (Action::Read, READ) };
        catch_up(file, need, place.is_internal());
        let errno = if needs_review(run, &place) {
            deciding(run, action, |scratch| {
                by_current(scratch);
                match review(scratch, run, &place, need) {
                    ALLOWED | FREE if load(&run.flags) & COUNTED == 0 => 0,
                    outcome @ (ALLOWED | FREE) => {
                        let context = context.as_ptr() as u64;
                        count(
                            scratch,
                            run,
                            &Counted { context, file, need, is_free: outcome == FREE },
                        )
                    }
                    refusal => conclude(scratch, run, need, refusal),
                }
            })
        } else if load(&run.flags) & WATCHED != 0 && kind(place.inode()) == S_IFSOCK {
            // `splice` does not pass the socket hooks.
            unix::review(run, action, peek(file, Field::FilePrivate))
        } else {
            0
        };
        if need == WRITE {
            after_write_check(errno != 0);
        }
        errno
    })
}

#[inline(always)]
fn forget(task: u64) {
    if let Some(reservation) = entry(RESERVATIONS.get_ptr_mut(task)) {
        reservation.close(task);
        let _ = RESERVATIONS.remove(task);
    }
}

/// Settles at once, so that `beadle status` is exact.
#[raw_tracepoint(tracepoint = "sys_exit")]
fn settle(_context: RawTracePointContext) -> u32 {
    if confined() {
        forget(current_task());
    }
    0
}

#[lsm(hook = "task_free")]
fn task_gone(context: LsmContext) -> i32 {
    forget(arguments::<1>(&context)[0]);
    0
}

#[lsm(hook = "mmap_file")]
fn map(context: LsmContext) -> i32 {
    const MAP_SHARED: u64 = 1;
    guard(|run| {
        let [file, _, _, flags] = arguments(&context);
        let place = Place::of_file(file);
        if file == 0 || !needs_review(run, &place) {
            return 0;
        }
        // `mprotect` can make a shared mapping writable later, if the descriptor is.
        let writable = flags & MAP_SHARED != 0
            && Rights::from_byte(peek::<u32>(file, Field::FileMode) as u8).intersects(WRITE);
        let need = if writable { READ | WRITE } else { READ };
        let inode: u64 = peek(file, Field::FileInode);
        deciding(run, Action::Map, |scratch| {
            by_current(scratch);
            match review(scratch, run, &place, need) {
                FREE => 0,
                ALLOWED
                    if cover_mapping(scratch, run, inode, peek(inode, Field::InodeSize), true) =>
                {
                    0
                }
                ALLOWED => conclude(scratch, run, need, Refusal::Budget as u8),
                refusal => conclude(scratch, run, need, refusal),
            }
        })
    })
}

#[inline(always)]
fn grow(run: Run, dentry: u64, attributes: u64) -> i32 {
    if load(&run.flags) & COUNTED == 0 || nested() {
        return 0;
    }
    deciding(run, Action::Truncate, |scratch| {
        by_current(scratch);
        let covered = cover_growth(
            scratch,
            run,
            peek(dentry, Field::DentryInode),
            peek(attributes, Field::AttrSize),
        );
        if covered { 0 } else { conclude(scratch, run, WRITE, Refusal::Budget as u8) }
    })
}

#[inline(always)]
fn set_attributes(dentry: u64, attributes: u64) -> i32 {
    const ATTR_SIZE: u32 = 8;
    if peek::<u32>(attributes, Field::AttrValid) & ATTR_SIZE == 0 {
        return 0;
    }
    await_short_reads(peek(dentry, Field::DentryInode));
    guard(|run| grow(run, dentry, attributes))
}

#[lsm(hook = "inode_setattr")]
fn resize(context: LsmContext) -> i32 {
    let [dentry, attributes] = arguments(&context);
    set_attributes(dentry, attributes)
}

/// The same hook on kernels that pass an id map first.
#[lsm(hook = "inode_setattr")]
fn resize_idmapped(context: LsmContext) -> i32 {
    let [_, dentry, attributes] = arguments(&context);
    set_attributes(dentry, attributes)
}

/// For every process of the host. The kernel has counted it among the file's writers by now.
#[lsm(hook = "file_open")]
fn new_writer(context: LsmContext) -> i32 {
    let file = Typed::first_argument(&context);
    if Rights::from_byte(file.read::<u32>(Field::FileMode) as u8).intersects(WRITE) {
        await_short_reads(peek(arguments::<1>(&context)[0], Field::FileInode));
    }
    0
}

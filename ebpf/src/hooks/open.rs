//! Opening, receiving and executing files.

use aya_ebpf::macros::lsm;
use aya_ebpf::programs::LsmContext;
use beadle_common::layout::Field;
use beadle_common::record::{Action, Refusal};
use beadle_common::rights::{EXEC, READ, Rights, WRITE};
use beadle_common::run::EXEC_LISTED;

use super::unix::admit_socket;
use crate::support::access::{
    PERMITTED, admit, blame, consider_owner, is_inherited, locate, restrict_device,
};
use crate::support::cache::Cache;
use crate::support::folder::{self, Parent};
use crate::support::kernel::{
    S_IFMT, S_IFSOCK, Typed, arguments, fence, kind, load, magic, nested, peek, peek_at,
};
use crate::support::lease::ALLOWED;
use crate::support::own;
use crate::support::path::Place;
use crate::support::record::{by_current, conclude, conclude_once, forbid};
use crate::support::run::{Run, guard};
use crate::support::scratch::{Scratch, deciding};
use crate::support::syscall::{self, Call};

const O_TRUNC: u32 = 0o1000;
/// In `f_flags`: the kernel opens the file in order to execute it.
const FMODE_EXEC: u32 = 0x20;
/// In `f_mode`: this very call made the file.
const FMODE_CREATED: u32 = 0x10_0000;

/// Pipes, memory files and process handles. They have no path, and the only way to them is a
/// descriptor that a process of the run already holds.
#[inline(always)]
fn is_anonymous(place: &Place) -> bool {
    const PIPEFS: u64 = 0x5049_5045;
    const PIDFS: u64 = 0x5049_4446;
    const TMPFS: u64 = 0x0102_1994;
    const HUGETLBFS: u64 = 0x9584_58f6;
    place.is_internal() && matches!(magic(place.inode()), PIPEFS | PIDFS | TMPFS | HUGETLBFS)
}

/// The kernel's open of a program, an interpreter or the loader. `exec` below has the last word.
#[inline(always)]
fn open_to_execute(scratch: &mut Scratch, run: Run, place: &Place) -> i32 {
    if !locate(scratch, run, place, READ | EXEC) {
        return conclude(scratch, run, EXEC, Refusal::Unresolved as u8);
    }
    let need = if scratch.standing.usable().intersects(READ) { READ } else { EXEC };
    match admit(scratch, run, need, Rights::empty()) {
        PERMITTED => 0,
        ALLOWED => conclude_once(scratch, run, need, ALLOWED),
        refusal => conclude(scratch, run, EXEC, refusal),
    }
}

/// An open that the cache does not answer.
struct Opening {
    place: Place,
    parent: Parent,
    /// Under which to cache that it may be read, or 0.
    key: u64,
    need: Rights,
    metered: Rights,
    kind: u16,
}

/// Would the same open be allowed again, with nothing to count, for as long as its key holds?
#[inline(always)]
fn is_lasting(scratch: &Scratch) -> bool {
    let class = &scratch.standing.class;
    Rights::from_byte(class.open).intersects(READ) && class.terms == 0 && !scratch.walk.is_in_proc()
}

#[inline(always)]
fn open(scratch: &mut Scratch, run: Run, opening: &Opening) -> i32 {
    let Opening { place, parent, need, .. } = opening;
    let (mut refusal, mut blamed, need) = (Refusal::Unresolved as u8, *need, *need);
    let (mut streamable, mut key) = (true, 0);
    let located = if need == READ {
        folder::locate(scratch, run, place, parent)
    } else {
        locate(scratch, run, place, need)
    };
    if located {
        if need == READ {
            consider_owner(scratch, READ);
        }
        restrict_device(scratch, opening.kind);
        refusal = admit(scratch, run, need, opening.metered);
        blamed = blame(scratch, need);
        streamable = refusal == Refusal::Missing as u8;
        if refusal == ALLOWED && is_lasting(scratch) {
            key = opening.key;
        }
    }
    if streamable && is_inherited(scratch, need) {
        refusal = ALLOWED;
    }
    match refusal {
        PERMITTED => 0,
        ALLOWED if need == READ => {
            let errno = conclude_once(scratch, run, READ, ALLOWED);
            if let (0, Some(cache)) = (errno, Cache::get()) {
                cache.keep(key);
            }
            errno
        }
        ALLOWED => conclude(scratch, run, need, ALLOWED),
        _ => conclude(scratch, run, blamed, refusal),
    }
}

#[lsm(hook = "file_open")]
fn file_open(context: LsmContext) -> i32 {
    guard(|run| {
        let file = Typed::first_argument(&context);
        let (mode, flags): (u32, u32) = (file.read(Field::FileMode), file.read(Field::FileFlags));
        // Access mode 3 allows neither reads nor writes, but does allow every ioctl.
        let asked = Rights::from_byte(mode as u8) & (READ | WRITE);
        let mut need = if asked.is_empty() { READ | WRITE } else { asked };
        if flags & O_TRUNC != 0 {
            need |= WRITE;
        }
        let (dentry, mount) = (file.follow(Field::FileDentry), file.follow(Field::FileMount));
        let (mut key, mut parent) =
            (0, Parent { key: 0, sequence: dentry.read(Field::DentrySequence) });
        if need == READ
            && flags & FMODE_EXEC == 0
            && let Some(cache) = Cache::get()
            && let Some(epoch) = cache.epoch(run, mount)
        {
            key = cache.key(epoch, dentry, parent.sequence);
            if cache.holds(key) {
                return 0;
            }
            // The parent is read after the sequence count. A hit above needs no order: a key from
            // before and after a rename is nobody's.
            fence();
            if dentry.distance(cache) != mount.follow(Field::VfsmountRoot).distance(cache) {
                let above = dentry.follow(Field::DentryParent);
                parent.key = cache.key(epoch, above, above.read(Field::DentrySequence));
            }
        }

        let kind = file.follow(Field::FileInode).read::<u16>(Field::InodeMode) & S_IFMT;
        let [file] = arguments(&context);
        let place = Place::of_file(file);
        if nested() && (place.is_internal() || place.inode() != peek::<u64>(file, Field::FileInode))
            || is_anonymous(&place)
        {
            return 0;
        }
        // Creating the file has already counted as this call's write.
        let metered = if mode & FMODE_CREATED != 0 { Rights::empty() } else { need };
        deciding(
            run,
            if flags & FMODE_EXEC != 0 { Action::Load } else { Action::Open },
            |scratch| {
                by_current(scratch);
                scratch.replaces = flags & O_TRUNC != 0;
                if flags & FMODE_EXEC != 0 {
                    open_to_execute(scratch, run, &place)
                } else {
                    open(scratch, run, &Opening { place, parent, key, need, metered, kind })
                }
            },
        )
    })
}

/// Of the other files with no path, those that only carry events or memory. The rest give power
/// over something outside: a namespace, an eBPF map, an io_uring, another process's page faults.
#[inline(always)]
fn is_passable(place: &Place) -> bool {
    const ANON_INODE_FS: u64 = 0x0904_1934;
    const DMA_BUF: u64 = 0x444d_4142;
    let name = peek_at::<u64>(peek(place.dentry, Field::DentryName));
    let is = |start: &[u8; 8]| name == u64::from_le_bytes(*start);
    match magic(place.inode()) {
        // A sub-run's launcher gets a seccomp listener from its child.
        ANON_INODE_FS => {
            is(b"[eventfd")
                || is(b"[eventpo")
                || is(b"[timerfd")
                || is(b"[signalf")
                || is(b"[pidfd]\0")
                || is(b"inotify\0")
                || is(b"sync_fil")
                || is(b"seccomp ")
        }
        other => other == DMA_BUF,
    }
}

/// A descriptor that comes over a socket is judged as if the run had opened it. Whoever did open it
/// has passed any rate or approval.
#[lsm(hook = "file_receive")]
fn receive(context: LsmContext) -> i32 {
    guard(|run| {
        let [file] = arguments(&context);
        let (place, need) = (
            Place::of_file(file),
            Rights::from_byte(peek::<u32>(file, Field::FileMode) as u8) & (READ | WRITE),
        );
        let kind = kind(place.inode());
        if kind == S_IFSOCK && !need.is_empty() {
            return admit_socket(run, peek(file, Field::FilePrivate));
        }
        if place.is_internal() {
            let is_harmless = kind == S_IFSOCK || is_anonymous(&place) || is_passable(&place);
            return if is_harmless { 0 } else { forbid(run, Action::Receive, 0) };
        }
        deciding(run, Action::Receive, |scratch| {
            by_current(scratch);
            let mut refusal = Refusal::Unresolved as u8;
            if locate(scratch, run, &place, need) {
                restrict_device(scratch, kind);
                refusal = scratch.standing.refusal(need);
            }
            if refusal == Refusal::Missing as u8 && is_inherited(scratch, need) {
                refusal = ALLOWED;
            }
            conclude(scratch, run, need, refusal)
        })
    })
}

#[inline(always)]
fn execute(run: Run, program: u64) -> i32 {
    let place = Place::of_file(peek(program, Field::BinprmFile));
    let interpreter =
        peek::<u64>(program, Field::BinprmInterp) != peek::<u64>(program, Field::BinprmFilename);
    deciding(run, Action::Exec, |scratch| {
        by_current(scratch);
        let refusal = if locate(scratch, run, &place, READ | EXEC) {
            // A listed script's interpreter need only be readable, unless a rule denies it.
            let standing = &scratch.standing;
            let implied = interpreter
                && !Rights::from_byte(standing.live | standing.class.denied).intersects(EXEC);
            let need = if implied { READ } else { EXEC };
            admit(scratch, run, need, need)
        } else if !is_anonymous(&place) {
            Refusal::Unresolved as u8
        } else if load(&run.flags) & EXEC_LISTED != 0 {
            Refusal::Missing as u8
        } else {
            ALLOWED
        };
        if refusal == PERMITTED { 0 } else { conclude(scratch, run, EXEC, refusal) }
    })
}

/// Runs for the program and then for each `#!` interpreter, but not for the ELF loader.
#[lsm(hook = "bprm_check_security")]
fn exec(context: LsmContext) -> i32 {
    guard(|run| {
        if load(&run.streams_known) == 0 {
            own::note_streams(run);
        }
        execute(run, arguments::<1>(&context)[0])
    })
}

/// Since Linux 6.14 an interpreter can ask whether a script may be executed. That call ends before
/// `exec`.
#[lsm(hook = "bprm_creds_for_exec")]
fn exec_check(context: LsmContext) -> i32 {
    const AT_EXECVE_CHECK: u64 = 0x1_0000;
    guard(|run| {
        let only_asks =
            syscall::current() == Call::ExecAt && syscall::argument::<4>() & AT_EXECVE_CHECK != 0;
        if only_asks { execute(run, arguments::<1>(&context)[0]) } else { 0 }
    })
}

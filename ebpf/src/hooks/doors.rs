//! Ways out of a run that no policy can open.

use aya_ebpf::macros::lsm;
use aya_ebpf::programs::LsmContext;
use beadle_common::layout::Field;
use beadle_common::record::Action;
use beadle_common::run::COUNTED;

use crate::support::container::{has_parent_outside, is_container, is_runtimes};
use crate::support::kernel::{
    EINVAL, EPERM, S_IFCHR, S_IFREG, arguments, current_task, kind, load, magic, o_direct, peek,
    peek_at,
};
use crate::support::process::{is_oneself, process_of};
use crate::support::record::forbid;
use crate::support::run::{Run, contains, guard};
use crate::support::syscall::{self, Call};

#[inline(always)]
fn only_within(run: Run, action: Action, task: u64) -> i32 {
    if contains(run, task) { 0 } else { forbid(run, action, process_of(task)) }
}

/// Also guards `process_vm_*`, `pidfd_getfd`, and the private files of `/proc/PID`.
#[lsm(hook = "ptrace_access_check")]
fn trace(context: LsmContext) -> i32 {
    /// The kernel only wonders how much of `/proc/PID/stat` to show.
    const NOAUDIT: u64 = 4;
    guard(|run| match arguments(&context) {
        // A runtime's process that enters a container is not confined yet.
        [task, _] if contains(run, task) && !(is_container(run) && is_runtimes(task)) => 0,
        [_, mode] if mode & NOAUDIT != 0 => EPERM,
        [task, _] => forbid(run, Action::Trace, process_of(task)),
    })
}

#[lsm(hook = "task_kill")]
fn signal(context: LsmContext) -> i32 {
    guard(|run| only_within(run, Action::Signal, arguments::<1>(&context)[0]))
}

/// A file's owner is signalled later, by whoever makes it ready, where `task_kill` does not look.
#[lsm(hook = "file_fcntl")]
fn signal_owner(context: LsmContext) -> i32 {
    const F_SETFL: u32 = 4;
    const F_SETOWN: u32 = 8;
    const F_SETSIG: u32 = 10;
    // Its target lies in user memory, where it could change after a look.
    const F_SETOWN_EX: u32 = 15;
    guard(|run| {
        let [file, command, argument] = arguments(&context);
        let target = argument as u32;
        // Under a byte budget, a transfer must not become direct after `permit` has looked.
        if command as u32 == F_SETFL
            && target & !peek::<u32>(file, Field::FileFlags) & o_direct() != 0
            && load(&run.flags) & COUNTED != 0
            && kind(peek(file, Field::FileInode)) == S_IFREG
        {
            return EINVAL;
        }
        let leads_out = match command as u32 {
            F_SETOWN => target != 0 && !is_oneself(target),
            F_SETOWN_EX => true,
            // A terminal makes its foreground job the owner by itself.
            F_SETSIG => kind(peek(file, Field::FileInode)) == S_IFCHR,
            _ => false,
        };
        if leads_out {
            forbid(run, Action::Signal, if command as u32 == F_SETOWN { target } else { 0 })
        } else {
            0
        }
    })
}

/// In a new user namespace a run would have every capability.
#[lsm(hook = "userns_create")]
fn user_namespace(_context: LsmContext) -> i32 {
    guard(|run| forbid(run, Action::Namespace, 0))
}

/// A process of uid 0 needs no capability to open Beadle's pinned maps.
#[lsm(hook = "bpf")]
fn bpf(_context: LsmContext) -> i32 {
    guard(|run| forbid(run, Action::Bpf, 0))
}

#[lsm(hook = "perf_event_open")]
fn perf(_context: LsmContext) -> i32 {
    guard(|run| forbid(run, Action::Perf, 0))
}

/// `clone3` can start a child in another cgroup without opening any file.
#[lsm(hook = "task_alloc")]
fn clone(context: LsmContext) -> i32 {
    const CLONE_INTO_CGROUP: u64 = 1 << 33;
    const CLONE_PARENT: u64 = 0x8000;
    const CLONE_THREAD: u64 = 0x1_0000;
    guard(|run| match arguments(&context) {
        [_, flags] if flags & CLONE_INTO_CGROUP != 0 => forbid(run, Action::LeaveCgroup, 0),
        // Such a child would pass for one of the runtime's.
        [_, flags]
            if flags & (CLONE_PARENT | CLONE_THREAD) == CLONE_PARENT
                && is_container(run)
                && has_parent_outside(current_task()) =>
        {
            forbid(run, Action::LeaveCgroup, 0)
        }
        _ => 0,
    })
}

/// Its operations run outside system calls, where mediation and byte counting cannot follow.
#[lsm(hook = "inode_init_security_anon")]
fn io_uring(context: LsmContext) -> i32 {
    guard(|run| {
        let [_, class] = arguments(&context);
        let name: u64 = peek_at(peek(class, Field::QstrName));
        if name == u64::from_le_bytes(*b"[io_urin") || name == 0 {
            forbid(run, Action::IoUring, 0)
        } else {
            0
        }
    })
}

/// Limits and priorities of a process of the same user need no capability. The broker is one, to
/// uid 0.
#[inline(always)]
fn adjust(context: &LsmContext) -> i32 {
    guard(|run| only_within(run, Action::Adjust, arguments::<1>(context)[0]))
}

/// A core dump is written past every budget, or piped to a program outside. Only a limit of exactly
/// 1 stops both: the kernel starts that program even at 0.
#[lsm(hook = "task_setrlimit")]
fn set_limit(context: LsmContext) -> i32 {
    const RLIMIT_CORE: u32 = 4;
    guard(|run| {
        let [task, resource, limit] = arguments(&context);
        let is_one =
            peek::<u64>(limit, Field::LimitSoft) == 1 && peek::<u64>(limit, Field::LimitHard) == 1;
        if resource as u32 == RLIMIT_CORE && !is_one && contains(run, task) {
            forbid(run, Action::CoreDump, 0)
        } else {
            only_within(run, Action::Adjust, task)
        }
    })
}

/// Rules speak of paths, so a run may not change what a path leads to, whatever capability it came
/// by.
#[inline(always)]
fn mount(_: &LsmContext) -> i32 {
    guard(|run| forbid(run, Action::Mount, 0))
}

/// A POSIX message queue belongs to the whole host, and is made and removed with no path hook.
#[inline(always)]
fn queue(context: &LsmContext) -> i32 {
    const MQUEUE_MAGIC: u64 = 0x1980_0202;
    guard(|run| {
        if magic(arguments::<1>(context)[0]) == MQUEUE_MAGIC {
            forbid(run, Action::Ipc, 0)
        } else {
            0
        }
    })
}

/// The kernel itself looks up keys for encrypted and network file systems, so only the key calls
/// count.
#[inline(always)]
fn keys(_: &LsmContext) -> i32 {
    guard(|run| if syscall::current() == Call::Key { forbid(run, Action::Keyring, 0) } else { 0 })
}

macro_rules! programs {
    ($($name:ident = $hook:literal: $body:ident;)*) => {$(
        #[lsm(hook = $hook)]
        fn $name(context: LsmContext) -> i32 {
            $body(&context)
        }
    )*};
}

programs! {
    set_nice = "task_setnice": adjust;
    set_scheduler = "task_setscheduler": adjust;
    set_io_priority = "task_setioprio": adjust;

    queue_new = "inode_create": queue;
    queue_unlink = "inode_unlink": queue;
    key_access = "key_permission": keys;
    key_new = "key_alloc": keys;
    mount_new = "sb_mount": mount;
    mount_again = "sb_remount": mount;
    mount_move = "move_mount": mount;
    unmount = "sb_umount": mount;
    pivot_root = "sb_pivotroot": mount;
    chroot = "path_chroot": mount;
}

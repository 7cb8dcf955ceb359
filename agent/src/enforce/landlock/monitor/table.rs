//! Which calls the filter parks, and who answers each.

use crate::sys::ipc::Kind::{Memory, Queue, Semaphores};
use beadle_common::record::Action::{self, *};
use libc::*;

use super::attributes::{self as attribute, Target, TimeUnit};
use super::call::{Call, Reply};
use super::kept::CAN_BORROW;
use super::{doors, exec, ioctl as control, ipc, names, net, open as opening};
use crate::sys::arch::older_calls as older;
use crate::sys::filter::Verdict::{Allow, Fail, Park};
use crate::sys::filter::{Clause, Test};

const SYS_FCHMODAT2: c_long = 452;
/// `setxattrat`, `getxattrat`, `listxattrat`, `removexattrat` and `file_setattr`.
const WITH_AN_OLDER_FORM: [c_long; 5] = [463, 464, 465, 466, 469];
const SYS_OPEN_TREE_ATTR: c_long = 467;

/// What no policy opens.
const DOORS: [(Action, &[c_long]); 6] = [
    (Bpf, &[SYS_bpf]),
    (Perf, &[SYS_perf_event_open]),
    (IoUring, &[SYS_io_uring_setup, SYS_io_uring_enter, SYS_io_uring_register]),
    (Keyring, &[SYS_add_key, SYS_request_key, SYS_keyctl]),
    (
        Mount,
        &[
            SYS_mount,
            SYS_umount2,
            SYS_pivot_root,
            SYS_chroot,
            SYS_move_mount,
            SYS_fsopen,
            SYS_fspick,
            SYS_mount_setattr,
            SYS_OPEN_TREE_ATTR,
        ],
    ),
    (Ipc, &[SYS_mq_open, SYS_mq_unlink]),
];

type Handler = fn(&Call) -> Reply;

/// Those that are parked whatever their arguments.
const ALWAYS: &[(c_long, Handler)] = &[
    (older::SYS_creat, |c| opening::plain(c, AT_FDCWD, 0, O_CREAT | O_WRONLY | O_TRUNC, 1)),
    (SYS_openat2, opening::extended),
    (SYS_execve, |c| exec::execute(c, AT_FDCWD, 0, 0)),
    (SYS_execveat, |c| exec::execute(c, c.int(0), 1, c.int(4))),
    (older::SYS_mkdir, |c| names::make_folder(c, AT_FDCWD, 0)),
    (SYS_mkdirat, |c| names::make_folder(c, c.int(0), 1)),
    (older::SYS_mknod, |c| names::make_node(c, AT_FDCWD, 0)),
    (SYS_mknodat, |c| names::make_node(c, c.int(0), 1)),
    (older::SYS_symlink, |c| names::make_link(c, AT_FDCWD, 1)),
    (SYS_symlinkat, |c| names::make_link(c, c.int(1), 2)),
    (older::SYS_unlink, |c| names::remove(c, AT_FDCWD, 0, 0)),
    (older::SYS_rmdir, |c| names::remove(c, AT_FDCWD, 0, AT_REMOVEDIR)),
    (SYS_unlinkat, |c| names::remove(c, c.int(0), 1, c.int(2))),
    (older::SYS_rename, |c| names::rename(c, (AT_FDCWD, 0), (AT_FDCWD, 1), 0)),
    (SYS_renameat, |c| names::rename(c, (c.int(0), 1), (c.int(2), 3), 0)),
    (SYS_renameat2, |c| names::rename(c, (c.int(0), 1), (c.int(2), 3), c.int(4))),
    (older::SYS_link, |c| names::link(c, (AT_FDCWD, 0), (AT_FDCWD, 1), 0)),
    (SYS_linkat, |c| names::link(c, (c.int(0), 1), (c.int(2), 3), c.int(4))),
    (SYS_truncate, attribute::truncate),
    (SYS_ftruncate, attribute::truncate_open_file),
    (older::SYS_chmod, |c| attribute::set_mode(c, Target::Path, 1)),
    (SYS_fchmod, |c| attribute::set_mode(c, Target::Descriptor, 1)),
    (SYS_fchmodat, |c| attribute::set_mode(c, Target::At(0), 2)),
    (SYS_FCHMODAT2, |c| attribute::set_mode(c, Target::At(c.int(3)), 2)),
    (older::SYS_chown, |c| attribute::set_owner(c, Target::Path, 1)),
    (older::SYS_lchown, |c| attribute::set_owner(c, Target::Link, 1)),
    (SYS_fchown, |c| attribute::set_owner(c, Target::Descriptor, 1)),
    (SYS_fchownat, |c| attribute::set_owner(c, Target::At(c.int(4)), 2)),
    (older::SYS_utime, |c| attribute::set_times(c, Target::Path, 1, TimeUnit::Seconds)),
    (older::SYS_utimes, |c| attribute::set_times(c, Target::Path, 1, TimeUnit::Micro)),
    (older::SYS_futimesat, |c| attribute::set_times(c, Target::At(0), 2, TimeUnit::Micro)),
    (SYS_utimensat, |c| attribute::set_times(c, Target::At(c.int(3)), 2, TimeUnit::Nano)),
    (SYS_setxattr, |c| attribute::set(c, Target::Path)),
    (SYS_lsetxattr, |c| attribute::set(c, Target::Link)),
    (SYS_fsetxattr, |c| attribute::set(c, Target::Descriptor)),
    (SYS_removexattr, |c| attribute::remove(c, Target::Path)),
    (SYS_lremovexattr, |c| attribute::remove(c, Target::Link)),
    (SYS_fremovexattr, |c| attribute::remove(c, Target::Descriptor)),
    (SYS_getxattr, |c| attribute::get(c, Target::Path)),
    (SYS_lgetxattr, |c| attribute::get(c, Target::Link)),
    (SYS_fgetxattr, |c| attribute::get(c, Target::Descriptor)),
    (SYS_listxattr, |c| attribute::list(c, Target::Path)),
    (SYS_llistxattr, |c| attribute::list(c, Target::Link)),
    (SYS_flistxattr, |c| attribute::list(c, Target::Descriptor)),
    (SYS_inotify_add_watch, attribute::watch),
    (SYS_connect, net::connect),
    (SYS_bind, net::bind),
    (SYS_listen, net::listen),
    (SYS_accept, |c| net::accept(c, 0)),
    (SYS_accept4, |c| net::accept(c, c.int(3))),
    (SYS_sendmsg, net::send::message),
    (SYS_sendmmsg, net::send::messages),
    (SYS_recvmsg, net::disguise::receive_message),
    (SYS_getpeername, net::disguise::peer),
    (SYS_kill, doors::signal),
    (SYS_tkill, doors::signal_one),
    (SYS_tgkill, doors::signal_one),
    (SYS_rt_sigqueueinfo, doors::signal_one),
    (SYS_rt_tgsigqueueinfo, doors::signal_one),
    (SYS_pidfd_send_signal, doors::signal_by_handle),
    (SYS_pidfd_getfd, doors::trace_by_handle),
    (SYS_process_vm_readv, |c| doors::only_within(c, Trace, c.int(0))),
    (SYS_process_vm_writev, |c| doors::only_within(c, Trace, c.int(0))),
    (SYS_setpriority, |c| doors::adjust(c, PRIO_PROCESS as i32)),
    (SYS_ioprio_set, |c| doors::adjust(c, 1)),
    (SYS_shmget, |c| ipc::get(c, Memory)),
    (SYS_shmat, |c| ipc::access(c, Memory)),
    (SYS_shmctl, |c| ipc::control(c, Memory)),
    (SYS_semget, |c| ipc::get(c, Semaphores)),
    (SYS_semop, |c| ipc::access(c, Semaphores)),
    (SYS_semtimedop, |c| ipc::access(c, Semaphores)),
    (SYS_semctl, |c| ipc::control(c, Semaphores)),
    (SYS_msgget, |c| ipc::get(c, Queue)),
    (SYS_msgsnd, |c| ipc::access(c, Queue)),
    (SYS_msgrcv, |c| ipc::access(c, Queue)),
    (SYS_msgctl, |c| ipc::control(c, Queue)),
    (SYS_landlock_restrict_self, doors::restrict_self),
];

/// Those that [`rules`] parks only for some arguments, or only in a container.
const AT_TIMES: &[(c_long, Handler)] = &[
    (SYS_openat, |c| opening::plain(c, c.int(0), 1, c.int(2), 3)),
    (older::SYS_open, |c| opening::plain(c, AT_FDCWD, 0, c.int(1), 2)),
    (SYS_ioctl, control::answer),
    (SYS_fcntl, doors::signal_owner),
    (SYS_socket, net::make),
    (SYS_socketpair, net::make_pair),
    (SYS_sendto, net::send::to),
    (SYS_recvfrom, net::disguise::receive_from),
    (SYS_setsockopt, |c| c.forbid(Send, 0)),
    (older::SYS_inotify_init, |c| attribute::make_watcher(c, 0)),
    (SYS_inotify_init1, |c| attribute::make_watcher(c, c.int(0))),
    (SYS_landlock_create_ruleset, doors::make_rules),
    (SYS_clone, doors::clone),
    (SYS_unshare, |c| c.forbid(Namespace, 0)),
    (SYS_ptrace, doors::trace),
    (SYS_prlimit64, doors::set_limit),
    (SYS_sched_setaffinity, |c| doors::only_within(c, Adjust, c.int(0))),
    (SYS_sched_setscheduler, |c| doors::only_within(c, Adjust, c.int(0))),
    (SYS_sched_setparam, |c| doors::only_within(c, Adjust, c.int(0))),
    (SYS_sched_setattr, |c| doors::only_within(c, Adjust, c.int(0))),
];

pub fn answer(call: &Call) -> Reply {
    let number = call.parked.call;
    if !call.parked.is_native {
        return doors::foreign_call(call);
    }
    if let Some((_, handler)) = AT_TIMES.iter().chain(ALWAYS).find(|(known, _)| *known == number) {
        return handler(call);
    }
    let door = DOORS.iter().find(|(_, calls)| calls.contains(&number));
    call.forbid(door.ok_or(rustix::io::Errno::NOSYS)?.0, 0)
}

/// Each test is enough.
fn parked_if(tests: impl IntoIterator<Item = Test>) -> Vec<Clause> {
    tests.into_iter().map(|test| (vec![test], Park)).collect()
}

fn parked_unless_null(pointer: u32) -> Vec<Clause> {
    vec![(Test::null(pointer).into(), Allow), (vec![], Park)]
}

/// For [`crate::sys::filter::install_rules`]. The kernel tries them in order.
pub fn rules() -> Vec<(c_long, Vec<Clause>)> {
    let always = |verdict| vec![(vec![], verdict)];
    let is_mark = |resource| vec![Test::is(resource, RLIMIT_LOCKS as i32)];
    let of_another = || parked_if([Test::is(0, 0).not()]);
    let mut rules = vec![
        // With `O_PATH` nothing is opened. Each use of the handle is judged.
        (SYS_openat, parked_if([Test::has(2, O_PATH).not()])),
        (older::SYS_open, parked_if([Test::has(1, O_PATH).not()])),
        (SYS_ioctl, control::clauses()),
        (SYS_fcntl, parked_if(doors::OWNER_COMMANDS.map(|command| Test::is(1, command)))),
        (SYS_socket, net::socket_clauses()),
        (
            SYS_socketpair,
            if *CAN_BORROW { parked_if([Test::is(0, AF_UNIX).not()]) } else { always(Park) },
        ),
        (SYS_sendto, parked_unless_null(4)),
        (SYS_recvfrom, parked_unless_null(4)),
        (SYS_setsockopt, net::option_clauses()),
        (
            SYS_clone,
            parked_if([
                Test::has(0, CLONE_NEWUSER),
                Test::masked(0, (CLONE_FILES | CLONE_THREAD) as u32, CLONE_FILES as u32),
            ]),
        ),
        (SYS_unshare, parked_if([Test::has(0, CLONE_NEWUSER)])),
        (SYS_ptrace, parked_if(doors::trace_requests().map(|request| Test::is(0, request)))),
        (SYS_setrlimit, vec![(is_mark(0), Fail(EPERM))]),
        (
            SYS_prlimit64,
            vec![
                (Test::null(2).into(), Allow),
                (is_mark(1), Fail(EPERM)),
                (vec![Test::is(0, 0), Test::is(1, RLIMIT_CORE as i32).not()], Allow),
                (vec![], Park),
            ],
        ),
        (SYS_sched_setaffinity, of_another()),
        (SYS_sched_setscheduler, of_another()),
        (SYS_sched_setparam, of_another()),
        (SYS_sched_setattr, of_another()),
        // The monitor could no longer read its calls.
        (SYS_prctl, vec![(vec![Test::is(0, PR_SET_DUMPABLE), Test::is(1, 0)], Fail(0))]),
        // Once the monitor had died, the run could answer its own calls.
        (
            SYS_seccomp,
            vec![(
                vec![
                    Test::is(0, SECCOMP_SET_MODE_FILTER as i32),
                    Test::has(1, SECCOMP_FILTER_FLAG_NEW_LISTENER as i32),
                ],
                Fail(EBUSY),
            )],
        ),
        // Its flags lie in memory. Programs fall back to `clone`.
        (SYS_clone3, always(Fail(ENOSYS))),
        (SYS_fanotify_init, always(Fail(EPERM))),
        (SYS_open_by_handle_at, always(Fail(EPERM))),
    ];
    if !*CAN_BORROW {
        rules.extend([older::SYS_inotify_init, SYS_inotify_init1].map(|call| (call, always(Park))));
        rules.push((SYS_landlock_create_ruleset, parked_if([Test::is(2, 0)])));
    }
    let doors = DOORS.iter().flat_map(|(_, calls)| calls.iter().copied());
    rules
        .extend(ALWAYS.iter().map(|(call, _)| *call).chain(doors).map(|call| (call, always(Park))));
    rules.extend(WITH_AN_OLDER_FORM.map(|call| (call, always(Fail(ENOSYS)))));
    rules
}

#[test]
fn each_call_has_one_rule_and_each_that_is_parked_has_an_answer() {
    let rules = rules();
    for (call, clauses) in &rules {
        assert_eq!(rules.iter().filter(|(other, _)| other == call).count(), 1, "{call}");
        let handlers = AT_TIMES.iter().chain(ALWAYS).map(|(known, _)| known);
        let answers =
            handlers.chain(DOORS.iter().flat_map(|door| door.1)).filter(|known| *known == call);
        let is_parked = clauses.iter().any(|(_, verdict)| matches!(verdict, Park));
        assert_eq!(answers.count(), usize::from(is_parked), "{call}");
    }
}

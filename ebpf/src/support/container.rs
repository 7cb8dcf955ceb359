//! A container's cgroup holds its runtime's processes too, while they set it up or enter it. They
//! are confined from their `execve` of the container's code on.
//!
//! The kernel's own state tells them apart, so nothing is marked or can be missed. The runtime
//! starts in the broker's PID namespace, and forks once into the container's. Any other process
//! there has either executed a program, or has its parent there too.

use beadle_common::layout::Field;
use beadle_common::run::{IS_CONTAINER, NETWORK_SHIFT};

use super::kernel::{current_task, load, peek};
use super::process::is_in_brokers_namespace;
use super::run::Run;
use super::syscall::{self, Call};

#[inline(always)]
pub fn is_container(run: Run) -> bool {
    load(&run.flags) & IS_CONTAINER != 0
}

/// Names its network namespace. 0 is the broker's.
#[inline(always)]
pub fn network_of(run: Run) -> u32 {
    (load(&run.flags) >> NETWORK_SHIFT) as u32
}

/// Are they two containers of one pod?
#[inline(always)]
pub fn shares_loopback(run: Run, other: Option<Run>) -> bool {
    network_of(run) != 0 && other.is_some_and(|other| network_of(other) == network_of(run))
}

#[inline(always)]
pub fn has_parent_outside(task: u64) -> bool {
    is_in_brokers_namespace(peek(task, Field::TaskParent))
}

/// Has the runtime forked this task's process into the container, where it has yet to execute?
#[inline(always)]
fn is_entering(task: u64) -> bool {
    const PF_FORKNOEXEC: u32 = 0x40;
    let leader: u64 = peek(task, Field::TaskLeader);
    peek::<u32>(leader, Field::TaskFlags) & PF_FORKNOEXEC != 0 && has_parent_outside(leader)
}

/// For a task in a container's cgroup.
#[inline(always)]
pub fn is_runtimes(task: u64) -> bool {
    is_in_brokers_namespace(task) || is_entering(task)
}

/// Not 0 if the current task, which is in a container's cgroup, acts for its runtime. It is
/// exported, so that the verifier checks it once.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn acts_for_runtime() -> u32 {
    let task = current_task();
    let is_executing = || matches!(syscall::current(), Call::Exec | Call::ExecAt);
    u32::from(is_in_brokers_namespace(task) || is_entering(task) && !is_executing())
}

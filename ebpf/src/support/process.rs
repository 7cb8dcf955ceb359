//! Process ids as the broker sees them. In a PID namespace, as on WSL2, they are not the kernel's
//! own.

use beadle_common::layout::Field;

use super::kernel::{current_ids, current_task, fresh, offset, peek};

/// The inode number of the kernel's first PID namespace.
const INITIAL: u32 = 0xefff_fffc;
/// How deep PID namespaces nest.
const MAX_LEVEL: u32 = 32;
/// The size of a `struct upid`.
const UPID_BYTES: u64 = 16;

/// That of the broker's namespace. Filled in by the broker.
#[unsafe(no_mangle)]
static PID_NAMESPACE: u32 = INITIAL;

/// A `struct pid`'s entry for the namespace at `level`.
#[inline(always)]
fn upid(pid: u64, level: u32) -> u64 {
    pid.wrapping_add(offset(Field::PidNumbers) + UPID_BYTES * u64::from(level))
}

/// 0 for a task that the broker cannot see.
#[inline(never)]
fn id_of(task: u64) -> u32 {
    let pid: u64 = peek(task, Field::TaskPid);
    if fresh(&PID_NAMESPACE) == INITIAL {
        return peek(upid(pid, 0), Field::UpidNumber);
    }
    let deepest: u32 = peek(pid, Field::PidLevel);
    let mut id = 0;
    // Arithmetic in place of branches, each of which the verifier would follow.
    for level in 1..=MAX_LEVEL {
        let entry = upid(pid, level);
        let namespace: u32 = peek(peek(entry, Field::UpidNamespace), Field::PidNamespaceInode);
        let is_same = u64::from(namespace ^ fresh(&PID_NAMESPACE)).wrapping_sub(1);
        let is_there = u64::from(level - 1).wrapping_sub(deepest.into());
        id |= peek::<u32>(entry, Field::UpidNumber) & (fresh(&(is_same & is_there)) >> 32) as u32;
    }
    id
}

/// Is that its own namespace, and not one above?
#[inline(always)]
pub fn is_in_brokers_namespace(task: u64) -> bool {
    let pid: u64 = peek(task, Field::TaskPid);
    let own: u64 = peek(upid(pid, peek(pid, Field::PidLevel)), Field::UpidNamespace);
    peek::<u32>(own, Field::PidNamespaceInode) == fresh(&PID_NAMESPACE)
}

#[inline(always)]
pub fn process_of(task: u64) -> u32 {
    id_of(peek(task, Field::TaskLeader))
}

#[inline(always)]
pub fn current_process() -> u32 {
    if fresh(&PID_NAMESPACE) == INITIAL {
        (current_ids() >> 32) as u32
    } else {
        process_of(current_task())
    }
}

#[inline(always)]
pub fn current_thread() -> u32 {
    if fresh(&PID_NAMESPACE) == INITIAL { current_ids() as u32 } else { id_of(current_task()) }
}

/// Is this the id by which the current thread knows itself or its process?
#[inline(always)]
pub fn is_oneself(id: u32) -> bool {
    let own_id = |task: u64| {
        let pid: u64 = peek(task, Field::TaskPid);
        peek::<u32>(upid(pid, peek(pid, Field::PidLevel)), Field::UpidNumber)
    };
    id == own_id(current_task()) || id == own_id(peek(current_task(), Field::TaskLeader))
}

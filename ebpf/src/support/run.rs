//! Which run a task, a socket or a cgroup belongs to.

use beadle_common::layout::Field;
use beadle_common::run::{CONTAINER_SLOT, MAX_DEPTH, Slot, slot_of};

use super::container::acts_for_runtime;
use super::kernel::{EACCES, current_cgroup, load, opaque, peek, verdict};
use super::maps::{ROOT, RUNS, SLOTS, entry};

pub type Run = &'static Slot;

/// Is this task in a run, live or ended?
#[inline(always)]
pub fn confined() -> bool {
    RUNS.get_ptr(current_cgroup()).is_some() || is_below_root()
}

#[inline(always)]
fn is_below_root() -> bool {
    matches!(ROOT.current_task_under_cgroup(0), Ok(true))
}

/// The entry of a run that has ended names no slot.
#[inline(always)]
pub fn by_cgroup(id: u64) -> Option<Run> {
    SLOTS.get(*entry(RUNS.get_ptr_mut(id))? & !CONTAINER_SLOT)
}

#[inline(always)]
pub fn by_tag(tag: u64) -> Option<Run> {
    SLOTS.get(slot_of(tag)).filter(|run| tag != 0 && load(&run.tag) == tag)
}

/// The current task's run, for a hook that cannot refuse.
#[inline(always)]
pub fn current() -> Option<Run> {
    by_cgroup(current_cgroup())
}

/// Applies `check` to a task in a run. A confined task whose run is gone may do nothing. Every hook
/// starts here, so it must stay cheap.
#[inline(always)]
pub fn guard(check: impl FnOnce(Run) -> i32) -> i32 {
    let Some(slot) = entry(RUNS.get_ptr_mut(current_cgroup())) else {
        return if is_below_root() { EACCES } else { 0 };
    };
    let run = match SLOTS.get(*slot) {
        Some(run) => run,
        None => match SLOTS.get(*slot ^ CONTAINER_SLOT) {
            Some(_) if acts_for_runtime() != 0 => return 0,
            Some(container) => container,
            None => return EACCES,
        },
    };
    verdict(check(run))
}

#[inline(always)]
fn cgroup_id(cgroup: u64) -> u64 {
    peek(peek(cgroup, Field::CgroupNode), Field::NodeId)
}

#[inline(always)]
pub fn cgroup_of_socket(sock: u64) -> u64 {
    cgroup_id(peek(sock, Field::SockCgroup))
}

/// An index into a lineage that the verifier accepts.
#[inline(always)]
pub fn level(depth: u64) -> Option<usize> {
    let depth = opaque(depth) as usize;
    (depth < MAX_DEPTH).then_some(depth)
}

#[inline(always)]
pub fn parent(run: Run) -> Option<Run> {
    by_tag(load(&run.lineage[level(load(&run.depth).wrapping_sub(1))?]))
}

/// Is `task` in `run` or in one of its sub-runs?
#[inline(never)]
pub fn contains(run: Run, task: u64) -> bool {
    let cgroup = cgroup_id(peek(peek(task, Field::TaskCgroups), Field::CssSetCgroup));
    match (by_cgroup(cgroup), level(load(&run.depth))) {
        (Some(other), Some(depth)) => {
            load(&other.lineage[depth]) == load(&run.tag) && load(&other.floor) <= depth as u64
        }
        _ => false,
    }
}

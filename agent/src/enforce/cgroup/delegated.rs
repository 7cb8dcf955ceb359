//! A cgroup that only keeps a run's budgets, wherever its user may make one.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::Path;

use anyhow::{Context, Result};
use beadle_authority::budget::{Budget, Budgets};
use beadle_authority::id::Id;
use rustix::fs::{Access, access};

use super::files::{CONTROLLED, Cgroup, LEAF};

/// A budget among these that only a cgroup can keep.
pub fn needed_for(budgets: &Budgets) -> Option<Budget> {
    let kept = CONTROLLED.map(|(budget, _)| budget).into_iter().chain([Budget::CpuNs]);
    kept.into_iter().find(|budget| budgets.contains_key(budget))
}

pub fn place_for(caller: &Cgroup, budgets: &Budgets) -> Result<Cgroup> {
    let writable = |parent: Cgroup| {
        let allowed = access(parent.file("cgroup.procs"), Access::WRITE_OK);
        allowed.with_context(|| format!("cannot write to {}", parent.0.display())).map(|()| parent)
    };
    // Even for CPU time alone, so that a sub-run can have the other budgets.
    let beside = caller.nearest_without_processes().and_then(writable);
    let needs_controllers = CONTROLLED.iter().any(|(budget, _)| budgets.contains_key(budget));
    beside.or_else(|error| if needs_controllers { Err(error) } else { writable(caller.clone()) })
}

/// Below `parent`, or else near the cgroup of `launcher`. `note` leads the next broker to it.
pub fn create(
    note: &Path,
    run: Id,
    parent: Option<&Cgroup>,
    launcher: u32,
    budgets: &Budgets,
) -> Result<Cgroup> {
    let caller = parent.map_or_else(|| Cgroup::of(launcher), |parent| Ok(parent.clone()))?;
    let above = if parent.is_some() { caller.clone() } else { place_for(&caller, budgets)? };
    let cgroup = above.child(format!("beadle-{run}"));
    symlink(&cgroup.0, note)?;
    let made = cgroup.child(LEAF).create().and_then(|()| cgroup.copy_limits_round(&caller));
    made.and_then(|()| cgroup.keep_to(budgets)).inspect_err(|_| remove(note)).map(|()| cgroup)
}

pub fn find(note: &Path) -> Option<Cgroup> {
    fs::read_link(note).ok().map(Cgroup)
}

/// The note stays for as long as the cgroup does.
pub fn remove(note: &Path) {
    if find(note).is_some_and(|cgroup| cgroup.kill().and_then(|()| cgroup.remove()).is_ok()) {
        let _ = fs::remove_file(note);
    }
}

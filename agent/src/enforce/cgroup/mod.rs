//! The cgroups of runs: where they lie, and their limits.

pub mod delegated;
mod files;
mod placement;

use std::fs::File;
use std::os::fd::AsFd;
use std::path::Path;

use anyhow::{Context, Result};

pub use self::files::{
    CONTROLLED, Cgroup, LEAF, existing, has_controller, leave_service, mount_point,
};
pub use self::placement::{Origin, RunCgroup, TopCgroup, place_of, run_in};
use crate::sys::os;

/// Forks, with the child inside a run from its first instruction. Gives the child's id, or in the
/// child `None`. Only root may, and the caller must have one thread.
pub fn fork_into(entry_point: &Path) -> Result<Option<i32>> {
    let forked = File::open(entry_point).and_then(|cgroup| os::fork_into_cgroup(cgroup.as_fd()));
    forked.with_context(|| format!("cannot start a process in {}", entry_point.display()))
}

/// Whether any run's cgroup is left, with or without a broker.
pub fn has_runs(instance: &str) -> Result<bool> {
    Ok(!TopCgroup::all(instance)?.is_empty()
        || Cgroup::root(instance).is_ok_and(|root| !root.children().is_empty()))
}

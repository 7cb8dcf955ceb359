//! One instance's hold on the kernel, which the enforcer and each of its runs share.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::fs;
use std::path::Path;
use std::sync::Arc;

use anyhow::Result;
use beadle_authority::budget::Budgets;
use beadle_authority::id::Id;
use beadle_common::run::cgroup_of;

use super::hooks::{self, Hooks};
use super::maps::Maps;
use super::programs::Group;
use super::shared::Shared;
use super::throttle::Throttle;
use crate::enforce::cgroup::{Cgroup, LEAF, RunCgroup, TopCgroup, has_runs};
use crate::sys::places::{Places, RUNTIME};

/// What the enforcer keeps of a run until it is released.
pub struct LiveRun {
    pub tag: u64,
    pub cgroup: RunCgroup,
    pub listens: bool,
    /// A container's budgets. Its engine and systemd can write over the limits that keep them.
    pub limits: Budgets,
}

pub struct Kernel {
    pub instance: String,
    /// See [`Cgroup::root`].
    pub root: Cgroup,
    pub hooks: Arc<Hooks>,
    pub maps: Maps,
    pub shared: Shared,
    pub throttle: Throttle,
    pub runs: RefCell<HashMap<Id, LiveRun>>,
    /// Something has ended or failed since the last tidying.
    pub needs_tidying: Cell<bool>,
    /// The large tables may hold entries of a run that has ended, or of one of its sub-runs.
    pub has_leftovers: Cell<bool>,
    /// When the last run that needed optional hooks ended.
    pub last_needed_ms: Cell<u64>,
}

/// Takes an instance out of the kernel, unless it has runs. The caller holds its lock.
pub fn unload(instance: &str) -> Result<bool> {
    if has_runs(instance)? {
        return Ok(false);
    }
    if let Ok(root) = Cgroup::root(instance) {
        root.remove()?;
    }
    hooks::unpin(instance)?;
    let _ = fs::remove_dir_all(Path::new(RUNTIME).join(instance));
    Ok(true)
}

/// An idle broker leaves its hooks loaded for the next. Those of other state directories go now,
/// since a hook takes only so many programs.
fn unload_idle_neighbours(instance: &str) {
    for other in hooks::pinned_instances().iter().filter(|other| *other != instance) {
        if let Ok(Some(_lock)) = Places::of_instance(other).lock() {
            let _ = unload(other);
        }
    }
}

impl Kernel {
    /// Loads the hooks, or finds them loaded. An error names its cause and the fix.
    pub fn open(instance: &str, debug: bool) -> Result<Self> {
        let root = Cgroup::root(instance)?;
        root.create()?;
        let hooks = Hooks::new(instance, root.clone(), debug)?;
        if !hooks.is_attached(Group::Core) {
            unload_idle_neighbours(instance);
        }
        hooks.attach(Group::Core)?;
        let maps = Maps::open(&hooks)?;
        let is_runs = |top: &&TopCgroup| {
            if top.is_containers() { maps.knows(&top.cgroup) } else { top.cgroup.is_roots() }
        };
        // The runs that are live may have the network hooks of another edition.
        for top in TopCgroup::all(instance)?.iter().filter(is_runs) {
            hooks
                .attach_to(&top.cgroup)
                .or_else(|error| if top.cgroup.is_gone() { Ok(()) } else { Err(error) })?;
        }
        Ok(Self {
            maps,
            shared: Shared::open(&hooks)?,
            instance: instance.into(),
            root,
            hooks: Arc::new(hooks),
            throttle: Throttle::default(),
            runs: RefCell::default(),
            needs_tidying: Cell::default(),
            has_leftovers: Cell::new(true),
            last_needed_ms: Cell::default(),
        })
    }

    /// Ends the cgroups that belong to no run.
    pub fn clear_strays(&self) {
        self.clear_strays_under(&self.root);
        let Ok(tops) = TopCgroup::all(&self.instance) else { return self.needs_tidying.set(true) };
        for top in tops {
            let kill = || if self.holds(&top) { top.cgroup.kill() } else { Ok(()) };
            if !self.runs.borrow().contains_key(&top.run) {
                if kill().and_then(|()| top.remove()).is_err() {
                    self.needs_tidying.set(true);
                }
            } else if !top.is_containers() {
                self.clear_strays_under(&top.cgroup);
            }
        }
    }

    /// Is the cgroup at its path still a run's?
    fn holds(&self, top: &TopCgroup) -> bool {
        !top.is_containers() || self.maps.knows(&top.cgroup)
    }

    /// Lowers the limits of containers again, where someone has raised them past a budget.
    pub fn restore_limits(&self) {
        for run in self.runs.borrow().values().filter(|run| !run.limits.is_empty()) {
            let own = run.cgroup.own();
            if own.id().ok() == Some(cgroup_of(run.tag)) {
                let _ = own.lower_to(&run.limits);
            }
        }
    }

    fn clear_strays_under(&self, under: &Cgroup) {
        for cgroup in under.children().iter().filter(|cgroup| cgroup.name() != LEAF) {
            if cgroup.name().parse().is_ok_and(|id: Id| self.runs.borrow().contains_key(&id)) {
                self.clear_strays_under(cgroup);
            } else if cgroup.kill().and_then(|()| cgroup.remove()).is_err() {
                self.needs_tidying.set(true);
            }
        }
    }

    fn tops(&self) -> Result<Vec<TopCgroup>> {
        Ok(TopCgroup::all(&self.instance)?.into_iter().filter(|top| self.holds(top)).collect())
    }

    /// Freezes or thaws every run, and tries each whatever becomes of the others. The instance's
    /// own cgroup is frozen first and thawed last, so that it tells the next broker of a halt.
    pub fn freeze(&self, frozen: bool) -> Result<()> {
        // With no halt to end, a container that is frozen was paused by its engine.
        let is_halt = frozen || self.root.was_told_to_freeze();
        self.throttle.set_halted(frozen);
        let runs = || {
            let tops = self.tops()?.into_iter().filter(|top| is_halt || !top.is_containers());
            let outcomes = Vec::from_iter(tops.map(|top| top.cgroup.freeze(frozen)));
            outcomes.into_iter().collect::<Result<()>>()
        };
        if frozen {
            self.root.freeze(true).and(runs())
        } else {
            runs().and_then(|()| self.root.freeze(false))
        }
    }

    pub fn is_frozen(&self) -> bool {
        self.root.is_frozen()
            && self.tops().is_ok_and(|tops| tops.iter().all(|top| top.cgroup.is_frozen()))
    }
}

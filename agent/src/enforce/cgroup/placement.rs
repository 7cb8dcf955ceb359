//! Where the cgroups of runs lie, and how they are found again.
//!
//! A run that is started from outside gets a *top*, `beadle-INSTANCE-RUN`, inside its caller's
//! cgroup. So the caller's limits hold for it, and it ends with the caller's service. Its processes
//! are in `main`, and its sub-runs lie next to `main`.
//!
//! A memory or process budget needs a controller, which a cgroup with processes cannot give to its
//! children. Such a run has its top beside the caller's cgroup, with the caller's limits copied.
//! Such sub-runs of a run that is inside share one second top there, which has the same tree.
//!
//! A container's top is the cgroup that its engine made, and holds its processes itself. Only the
//! engine removes it. Its tool servers lie in a second top.

use beadle_authority::budget::Budget;
use std::fs::{self, DirBuilder};
use std::io::ErrorKind;
use std::os::unix::fs::{DirBuilderExt, symlink};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use beadle_authority::id::Id;

use super::files::{Cgroup, LEAF};
use crate::sys::places::RUNTIME;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Side {
    /// In the caller's cgroup.
    Inside,
    /// In the nearest cgroup that can enable controllers.
    Beside,
    /// `beadle-INSTANCE/RUN`, where an older broker put a run that is still live.
    Home,
    /// A container's own.
    Engines,
}

/// Those that have a link, with the end of its name.
const LINKED: [(Side, &str); 3] =
    [(Side::Inside, "inside"), (Side::Beside, "beside"), (Side::Engines, "engines")];

/// The cgroup above a run and its sub-runs. A link in the runtime folder leads to it from before
/// it is made until it is removed, so that no broker has to search for it or to trust its name.
#[derive(Clone, Debug)]
pub struct TopCgroup {
    pub run: Id,
    pub cgroup: Cgroup,
    instance: String,
    side: Side,
}

fn links(instance: &str) -> PathBuf {
    Path::new(RUNTIME).join(instance).join("cgroups")
}

fn link(instance: &str, run: Id, side: Side) -> PathBuf {
    let name = LINKED.iter().find(|(known, _)| *known == side).map_or("beside", |(_, name)| name);
    links(instance).join(format!("{run}.{name}"))
}

impl TopCgroup {
    fn find(instance: &str, run: Id, side: Side) -> Option<Self> {
        let cgroup = Cgroup(fs::read_link(link(instance, run, side)).ok()?);
        Some(Self { run, cgroup, instance: instance.into(), side })
    }

    fn both(instance: &str, run: Id) -> impl Iterator<Item = Self> {
        LINKED.into_iter().filter_map(move |(side, _)| Self::find(instance, run, side))
    }

    /// Its engine may have made it anew since, for another container.
    pub fn is_containers(&self) -> bool {
        self.side == Side::Engines
    }

    /// All but those in the instance's own cgroup.
    pub fn all(instance: &str) -> Result<Vec<Self>> {
        let entries = match fs::read_dir(links(instance)) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
            other => other.with_context(|| format!("cannot list {}", links(instance).display()))?,
        };
        let mut tops = Vec::new();
        for entry in entries {
            let name = entry?.file_name();
            if let Some((run, end)) = name.to_string_lossy().split_once('.')
                && let Some(&(side, _)) = LINKED.iter().find(|(_, name)| *name == end)
            {
                tops.extend(run.parse().ok().and_then(|run| Self::find(instance, run, side)));
            }
        }
        Ok(tops)
    }

    /// Chooses its place and notes it, but does not make it yet.
    fn reserve(instance: &str, run: Id, caller: &Cgroup, needs_controllers: bool) -> Result<Self> {
        let (side, parent) = if caller.is_domain() && !needs_controllers {
            (Side::Inside, caller.clone())
        } else {
            (Side::Beside, caller.nearest_without_processes()?)
        };
        Self::note(instance, run, parent.child(format!("beadle-{instance}-{run}")), side)
    }

    fn note(instance: &str, run: Id, cgroup: Cgroup, side: Side) -> Result<Self> {
        let link = link(instance, run, side);
        DirBuilder::new()
            .recursive(true)
            .mode(0o755)
            .create(links(instance))
            .and_then(|()| symlink(&cgroup.0, &link))
            .with_context(|| format!("cannot create {}", link.display()))?;
        Ok(Self { run, cgroup, instance: instance.into(), side })
    }

    /// An empty cgroup in the instance's own. It keeps the hooks from being unloaded by a broker
    /// that does not see the links: an older one, or one with another `/run`.
    fn marker(&self) -> Result<Cgroup> {
        Ok(Cgroup::root(&self.instance)?.child(self.run.to_string()))
    }

    /// Gives it the network hooks, and the limits of each cgroup round `caller` that it lies
    /// outside of.
    fn equip(
        &self,
        attach_hooks: &dyn Fn(&Cgroup) -> Result<()>,
        caller: Option<&Cgroup>,
    ) -> Result<()> {
        // Asked only once it has a child, since until then the owner of its parent could replace
        // it.
        ensure!(
            self.cgroup.is_roots() || self.is_containers(),
            "a user has replaced the cgroup {}",
            self.cgroup.0.display()
        );
        caller.map_or(Ok(()), |caller| self.cgroup.copy_limits_round(caller))?;
        if self.side == Side::Home {
            return Ok(());
        }
        self.marker()?.create()?;
        attach_hooks(&self.cgroup)
    }

    pub fn remove(&self) -> Result<()> {
        if !self.is_containers() {
            self.cgroup.remove()?;
        }
        self.marker()?.remove()?;
        let link = link(&self.instance, self.run, self.side);
        fs::remove_file(&link).with_context(|| format!("cannot remove {}", link.display()))
    }
}

/// Whom a new run's cgroup goes with.
#[derive(Clone, Copy)]
pub enum Origin<'a> {
    /// The cgroup of a caller outside any run.
    Caller(&'a Cgroup),
    Parent(&'a RunCgroup),
    /// The cgroup of a container's first process.
    Container(&'a Cgroup),
}

/// The cgroups of a run and of its sub-runs.
#[derive(Clone, Debug)]
pub struct RunCgroup {
    top: TopCgroup,
    /// From the top to the run; empty for the top's own.
    path: PathBuf,
}

impl RunCgroup {
    /// Ready for a process to enter, but for its budgets.
    pub fn create(
        attach_hooks: &dyn Fn(&Cgroup) -> Result<()>,
        instance: &str,
        id: Id,
        origin: Origin,
        needs_controllers: bool,
    ) -> Result<Self> {
        let (top, path, caller) = match origin {
            Origin::Caller(caller) => (
                TopCgroup::reserve(instance, id, caller, needs_controllers)?,
                PathBuf::new(),
                Some(caller.clone()),
            ),
            Origin::Container(own) => {
                (TopCgroup::note(instance, id, own.clone(), Side::Engines)?, PathBuf::new(), None)
            }
            Origin::Parent(Self { top, path })
                if top.is_containers() || top.side == Side::Inside && needs_controllers =>
            {
                let caller = match top.side {
                    Side::Engines => top.cgroup.clone(),
                    _ => Cgroup(top.cgroup.0.with_file_name("")),
                };
                let second = TopCgroup::find(instance, top.run, Side::Beside)
                    .map_or_else(|| TopCgroup::reserve(instance, top.run, &caller, true), Ok)?;
                (second, path.join(id.to_string()), Some(caller))
            }
            Origin::Parent(Self { top, path }) => (top.clone(), path.join(id.to_string()), None),
        };
        let made = Self { top, path };
        // For a sub-run too: if systemd has just removed the top, this makes it anew, with no
        // hooks.
        let leaf = if made.top.is_containers() { Ok(()) } else { made.leaf().create() };
        let outcome = leaf.and_then(|()| made.top.equip(attach_hooks, caller.as_ref()));
        outcome.inspect_err(|_| drop(made.remove())).map(|()| made)
    }

    /// Those of a run that an earlier broker started. If they are gone, `leaf` has another id or
    /// none.
    pub fn find(instance: &str, id: Id, parent: Option<&Self>, leaf_id: u64) -> Result<Self> {
        let (run, path) = parent.map_or((id, PathBuf::new()), |parent| {
            (parent.top.run, parent.path.join(id.to_string()))
        });
        let cgroup = Cgroup::root(instance)?.child(run.to_string());
        let home = TopCgroup { run, cgroup, instance: instance.into(), side: Side::Home };
        let found = TopCgroup::both(instance, run)
            .map(|top| Self { top, path: path.clone() })
            .find(|one| one.leaf().id().ok() == Some(leaf_id));
        Ok(found.unwrap_or(Self { top: home, path }))
    }

    /// The one that holds its budgets.
    pub fn own(&self) -> Cgroup {
        self.top.cgroup.child(&self.path)
    }

    /// The one that holds its processes.
    pub fn leaf(&self) -> Cgroup {
        if self.top.is_containers() { self.own() } else { self.own().child(LEAF) }
    }

    pub fn is_containers(&self) -> bool {
        self.top.is_containers()
    }

    /// Its place in the second top, for sub-runs that need a controller.
    fn second(&self) -> Option<Cgroup> {
        let TopCgroup { instance, run, side, .. } = &self.top;
        let top =
            (*side != Side::Beside).then(|| TopCgroup::find(instance, *run, Side::Beside))??;
        Some(top.cgroup.child(&self.path))
    }

    fn parts(&self) -> impl Iterator<Item = Cgroup> {
        [self.own()].into_iter().chain(self.second())
    }

    pub fn kill(&self) -> Result<()> {
        self.own().kill().and(self.second().map_or(Ok(()), |second| second.kill()))
    }

    pub fn is_populated(&self) -> bool {
        self.parts().any(|part| part.is_populated())
    }

    pub fn processes(&self) -> Vec<u32> {
        self.parts().flat_map(|part| part.processes()).collect()
    }

    pub fn cpu_ns(&self) -> Option<u64> {
        let spent = |part: Cgroup| part.used(Budget::CpuNs);
        Some(spent(self.own())? + self.second().and_then(spent).unwrap_or(0))
    }

    pub fn remove(&self) -> Result<()> {
        self.parts().skip(self.is_containers().into()).try_for_each(|part| part.remove())?;
        let is_outermost = self.path.as_os_str().is_empty();
        TopCgroup::both(&self.top.instance, self.top.run)
            .filter(|_| is_outermost)
            .try_for_each(|top| top.remove())
    }
}

/// The instance and the run whose leaf this is, and the leaf's top.
fn read_leaf(leaf: &Cgroup) -> Option<(String, Id, Cgroup)> {
    let name = |path: &Path| Some(path.file_name()?.to_str()?.to_owned());
    let own = leaf.0.parent().filter(|_| leaf.name() == LEAF)?;
    let id_of = |path: &Path| name(path)?.parse::<Id>().ok();
    let top = own.ancestors().find(|path| id_of(path).is_none())?;
    let (top_name, cgroup) = (name(top)?, Cgroup(top.into()));
    let named = top_name.strip_prefix("beadle-")?;
    let Some((instance, run)) = named.split_once('-') else {
        return (Cgroup::root(named).ok()? == cgroup).then_some((
            named.into(),
            id_of(own)?,
            cgroup,
        ));
    };
    let run = run.parse().ok()?;
    let is_noted = TopCgroup::both(instance, run).any(|top| top.cgroup == cgroup);
    is_noted.then(|| (instance.into(), id_of(own).unwrap_or(run), cgroup))
}

/// The instance and the run that a process or thread is in.
pub fn place_of(process: impl std::fmt::Display) -> Option<(String, Id)> {
    read_leaf(&Cgroup::of(process).ok()?).map(|(instance, run, _)| (instance, run))
}

/// The run whose leaf this is, if that is one of this instance's. It need not be live.
pub fn run_in(leaf: &Cgroup, instance: &str) -> Option<Id> {
    let (found, run, top) = read_leaf(leaf)?;
    (found == instance && top.is_roots()).then_some(run)
}

//! The one seam to the kernel: hooks, maps, cgroups and the few raw system calls.
#![allow(unsafe_code)]

pub mod apart;
mod btf;
pub mod cgroup;
pub mod features;
pub mod filter;
pub mod hooks;
pub mod host;
mod maps;
pub mod mounts;
mod object;
pub mod os;
pub mod placement;
pub mod privileges;
mod programs;
pub mod ring;
pub mod seccomp;
mod shared;
pub mod unix;

use std::fs::{self, DirBuilder, File, TryLockError};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::Path;

use anyhow::{Context, Result};

use self::cgroup::Cgroup;
use self::hooks::{Group, Hooks};
pub use self::maps::{Maps, guard, sweep};
use self::placement::Top;
pub use self::shared::Shared;
use crate::places::RUNTIME;

/// One instance's hold on the kernel.
pub struct Kernel {
    instance: String,
    /// See [`Cgroup::root`].
    pub root: Cgroup,
    pub hooks: Hooks,
    pub maps: Maps,
    pub shared: Shared,
}

/// The lock that makes a process the instance's one broker. `None` if another holds it.
pub fn lock(instance: &str) -> Result<Option<File>> {
    let folder = Path::new(RUNTIME).join(instance);
    let path = folder.join("lock");
    loop {
        DirBuilder::new()
            .recursive(true)
            .mode(0o755)
            .create(&folder)
            .with_context(|| format!("cannot create {}", folder.display()))?;
        let file = File::options().create(true).append(true).mode(0o600).open(&path);
        // A broker that is leaving removes the folder.
        if file.as_ref().is_err_and(|error| error.kind() == std::io::ErrorKind::NotFound) {
            continue;
        }
        let file = file.with_context(|| format!("cannot open {}", path.display()))?;
        match file.try_lock() {
            // Its last holder may have removed it.
            Ok(()) if rustix::fs::fstat(&file)?.st_nlink == 0 => {}
            Ok(()) => return Ok(Some(file)),
            Err(TryLockError::WouldBlock) => return Ok(None),
            Err(TryLockError::Error(error)) => {
                return Err(error).with_context(|| format!("cannot lock {}", path.display()));
            }
        }
    }
}

/// Whether any run's cgroup is left, with or without a broker.
pub fn has_runs(instance: &str) -> Result<bool> {
    Ok(!Top::all(instance)?.is_empty()
        || Cgroup::root(instance).is_ok_and(|root| !root.children().is_empty()))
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
        if let Ok(Some(_lock)) = lock(other) {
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
        // The runs that are live may have the network hooks of another edition.
        for top in Top::all(instance)?.iter().filter(|top| top.cgroup.is_roots()) {
            hooks
                .attach_to(&top.cgroup)
                .or_else(|error| if top.cgroup.is_gone() { Ok(()) } else { Err(error) })?;
        }
        let instance = instance.into();
        Ok(Self { maps: Maps::open(&hooks)?, shared: Shared::open(&hooks)?, instance, root, hooks })
    }

    pub fn tops(&self) -> Result<Vec<Top>> {
        Top::all(&self.instance)
    }

    /// Freezes or thaws every run, and tries each whatever becomes of the others. The instance's own
    /// cgroup is frozen first and thawed last, so that it tells the next broker of a halt.
    pub fn freeze(&self, frozen: bool) -> Result<()> {
        let runs = || {
            let outcomes = Vec::from_iter(self.tops()?.iter().map(|top| top.cgroup.freeze(frozen)));
            outcomes.into_iter().collect::<Result<()>>()
        };
        if frozen {
            self.root.freeze(true).and(runs())
        } else {
            runs().and_then(|()| self.root.freeze(false))
        }
    }

    pub fn is_frozen(&self) -> bool {
        self.root.is_frozen() && self.tops().is_ok_and(|tops| tops.iter().all(|top| top.cgroup.is_frozen()))
    }
}

//! The one seam to the kernel: hooks, maps, cgroups and the few raw system calls.
#![allow(unsafe_code)]

pub mod apart;
mod btf;
pub mod cgroup;
pub mod features;
pub mod hooks;
pub mod host;
mod maps;
pub mod mounts;
mod object;
pub mod os;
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
pub use self::maps::{Maps, sweep};
pub use self::shared::Shared;
use crate::places::RUNTIME;

/// One instance's hold on the kernel.
pub struct Kernel {
    /// The cgroup above all of its runs.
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

/// Takes an instance out of the kernel, unless it has runs. The caller holds its lock.
pub fn unload(instance: &str) -> Result<bool> {
    if let Ok(root) = Cgroup::root(instance) {
        if !root.children().is_empty() {
            return Ok(false);
        }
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
        Ok(Self { maps: Maps::open(&hooks)?, shared: Shared::open(&hooks)?, root, hooks })
    }
}

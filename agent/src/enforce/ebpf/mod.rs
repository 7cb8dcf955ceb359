//! The eBPF enforcer: LSM and cgroup hooks, which decide by each run's lease.

mod btf;
mod confinement;
mod features;
mod handshake;
mod hooks;
pub mod host;
mod kernel;
mod loopback;
mod machine;
mod maps;
mod network;
mod object;
mod programs;
mod ring;
mod shared;
mod throttle;

use beadle_common::file::Leftover;
use std::cell::{Cell, OnceCell, RefCell};
use std::collections::HashSet;
use std::rc::Rc;
use std::sync::atomic::Ordering::SeqCst;

use anyhow::{Context, Result};
use beadle_authority::id::Id;
use beadle_authority::operation::Refusal;
use beadle_common::rate::Counter;
use beadle_common::run::{COUNTED, WATCHED, cgroup_of, slot_of};

use self::confinement::EbpfRun;
pub use self::hooks::mount_bpffs;
use self::kernel::Kernel;
pub use self::kernel::unload;
use self::network::Loopbacks;
use self::programs::{Group, OPTIONAL};
use self::ring::RecordRing;
use super::files::FileHandler;
use super::network::NetworkHandler;
use super::records::Records;
use super::{cgroup, guards};
use crate::enforce::{Confinement, Enforcer, Needs, NewRun, Pending};
use crate::events::enforcer::Kind;
use crate::events::error::{failed, spawn_blocking};
use crate::events::run::RunSpec;
use crate::sys::{clock, os};

/// Optional hooks stay this long after their last run, so that a series of runs loads them once.
const LINGER_MS: u64 = 5000;
/// A sweep reads every bucket of the tables, which costs half as much as a start does.
const SWEEP_MS: u64 = 5000;

pub struct Ebpf {
    kernel: Rc<Kernel>,
    records: RecordRing,
    loopbacks: Rc<Loopbacks>,
    /// Held while optional hooks attach or detach.
    attaching: tokio::sync::Mutex<()>,
    needs_sweep: Cell<bool>,
    swept_ms: Cell<u64>,
    files: OnceCell<Rc<dyn FileHandler>>,
    /// Those that the hooks have been told of.
    leftovers: RefCell<HashSet<Leftover>>,
}

fn groups_for(needs: Needs) -> impl Iterator<Item = Group> {
    OPTIONAL.into_iter().filter(move |group| match group {
        Group::Core => true,
        Group::Watch => needs.counts_bytes || needs.rechecks_open_files,
        Group::Count => needs.counts_bytes,
        Group::Steer => needs.listens,
    })
}

impl Ebpf {
    /// Loads the hooks, or finds them loaded. With `debug` they write a log of their own.
    pub fn open(instance: &str, guards: &guards::Tree, debug: bool) -> Result<Self> {
        let kernel = Rc::new(Kernel::open(instance, debug)?);
        maps::guard(&kernel.hooks, &guards.0).context("cannot guard Beadle's own files")?;
        kernel.throttle.start(kernel.hooks.clone())?;
        Ok(Self {
            records: RecordRing::open(&kernel.hooks)?,
            loopbacks: Loopbacks::open(&kernel)?.into(),
            kernel,
            attaching: tokio::sync::Mutex::default(),
            needs_sweep: Cell::default(),
            swept_ms: Cell::default(),
            files: OnceCell::new(),
            leftovers: RefCell::default(),
        })
    }

    fn is_needed(&self, group: Group) -> bool {
        self.kernel.runs.borrow().values().any(|run| {
            let flags = self.kernel.shared.slots[slot_of(run.tag) as usize].flags.load(SeqCst);
            let (counts_bytes, rechecks_open_files) = (flags & COUNTED != 0, flags & WATCHED != 0);
            let needs = Needs {
                counts_bytes,
                rechecks_open_files,
                listens: run.listens,
                ..Needs::default()
            };
            groups_for(needs).any(|needed| needed == group)
        })
    }

    /// They cost every process on the host a little.
    async fn detach_unneeded(&self, is_starting: &dyn Fn() -> bool) {
        let kernel = &self.kernel;
        for group in OPTIONAL {
            let (_attaching, hooks) = (self.attaching.lock().await, kernel.hooks.clone());
            if self.is_needed(group) {
                continue;
            }
            if is_starting()
                || hooks.is_attached(group)
                    && clock::boot_ms() < kernel.last_needed_ms.get() + LINGER_MS
            {
                kernel.needs_tidying.set(true);
            } else if let Err(refusal) =
                spawn_blocking(move || hooks.detach(group).map_err(failed)).await
            {
                tracing::warn!("{refusal}");
            }
        }
    }

    async fn serve_config_changes(&self) -> Result<()> {
        let mut changes = ring::config_changes(&self.kernel.hooks)?;
        // Their calls were made under an earlier broker, and have most likely given up.
        changes.skip_waiting();
        loop {
            let (change, files) = (changes.next().await?, self.files.get().cloned());
            let files = files.context("nothing decides on files")?;
            tokio::task::spawn_local(async move { files.change_config(change).await });
        }
    }

    /// Drops what ended runs left in the kernel's tables.
    async fn sweep(&self) {
        let (hooks, slots) = (self.kernel.hooks.clone(), self.kernel.shared.slots);
        // What this one keeps for a live run is left for a later one.
        let has_leftovers = self.kernel.has_leftovers.get();
        self.kernel.has_leftovers.set(has_leftovers && !self.kernel.runs.borrow().is_empty());
        let sweep = move || {
            // Compiling a large policy leaves a hundred megabytes free in the heap.
            os::trim_heap();
            if has_leftovers {
                maps::sweep(&hooks, slots).map_err(failed)?;
            }
            maps::sweep_cgroups(&hooks).map_err(failed)
        };
        match spawn_blocking(sweep).await {
            // An engine removes a container's cgroup some time after the run has ended.
            Ok(is_any_left) => self.needs_sweep.update(|needed| needed || is_any_left),
            Err(refusal) => {
                self.kernel.has_leftovers.set(true);
                tracing::warn!("{refusal}");
            }
        }
    }
}

impl Enforcer for Ebpf {
    fn kind(&self) -> Kind {
        Kind::Ebpf
    }

    fn serve_files(&self, handler: Rc<dyn FileHandler>) {
        self.files.get_or_init(|| handler);
    }

    /// One that has left the list has changed or is gone, so its entry matches nothing.
    fn set_leftovers(&self, all: &[Leftover]) {
        let known = self.leftovers.replace(all.iter().copied().collect());
        let mut new = all.iter().filter(|one| !known.contains(one)).peekable();
        if new.peek().is_some()
            && let Err(error) = maps::add_leftovers(&self.kernel.hooks, new)
        {
            tracing::warn!("{error:#}");
        }
    }

    fn rate_counters(&self) -> &'static [Counter] {
        self.kernel.shared.counters
    }

    fn run_of(&self, pid: u32) -> Option<Id> {
        let leaf = cgroup::Cgroup::of(pid).ok()?;
        // Each mediated call asks, and an id is quicker to check than a path.
        let (id, runs) = (leaf.id().ok(), self.kernel.runs.borrow());
        let live = runs.iter().find(|(_, run)| Some(cgroup_of(run.tag)) == id);
        live.map(|(run, _)| *run).or_else(|| cgroup::run_in(&leaf, &self.kernel.instance))
    }

    fn prepare(&self, needs: Needs) -> Pending<'_, Result<(), Refusal>> {
        Box::pin(async move {
            for group in groups_for(needs) {
                let (_attaching, hooks) = (self.attaching.lock().await, self.kernel.hooks.clone());
                self.kernel.needs_tidying.set(true);
                spawn_blocking(move || hooks.attach(group).map_err(failed)).await?;
            }
            Ok(())
        })
    }

    fn confine(&self, run: &NewRun) -> Result<Rc<dyn Confinement>, Refusal> {
        Ok(Rc::new(EbpfRun::create(&self.kernel, &self.loopbacks, run)?))
    }

    fn adopt(&self, id: Id, spec: &RunSpec) -> Result<Rc<dyn Confinement>> {
        Ok(Rc::new(EbpfRun::find(&self.kernel, &self.loopbacks, id, spec)?))
    }

    fn finish_adoption(&self) {
        let kernel = &self.kernel;
        kernel.maps.forget_connections();
        kernel.clear_strays();
        let adopted =
            HashSet::<u64>::from_iter(kernel.runs.borrow().values().map(|run| run.tag).chain([0]));
        for slot in
            kernel.shared.slots.iter().filter(|slot| !adopted.contains(&slot.tag.load(SeqCst)))
        {
            kernel.maps.withdraw(slot.tag.swap(0, SeqCst));
            kernel.shared.uninstall(slot, true);
        }
        kernel.needs_tidying.set(true);
    }

    fn freeze(&self, frozen: bool) -> Result<()> {
        self.kernel.freeze(frozen)
    }

    fn was_told_to_freeze(&self) -> bool {
        self.kernel.root.was_told_to_freeze()
    }

    fn is_frozen(&self) -> bool {
        self.kernel.is_frozen()
    }

    fn tidy<'a>(&'a self, is_starting: &'a dyn Fn() -> bool) -> Pending<'a, bool> {
        Box::pin(async move {
            let (kernel, had_reason) = (&self.kernel, self.kernel.needs_tidying.take());
            kernel.restore_limits();
            if had_reason {
                kernel.clear_strays();
                self.detach_unneeded(is_starting).await;
                self.needs_sweep.set(true);
            }
            if clock::boot_ms() >= self.swept_ms.get() + SWEEP_MS && self.needs_sweep.take() {
                self.swept_ms.set(clock::boot_ms());
                self.sweep().await;
            }
            // The caller has its own to tidy, which it cannot do meanwhile.
            if had_reason && is_starting() {
                kernel.needs_tidying.set(true);
            }
            had_reason
        })
    }

    fn records(&self) -> &dyn Records {
        &self.records
    }

    fn gateway_port(&self) -> u16 {
        self.loopbacks.port
    }

    fn serve_network(&self, handler: Rc<dyn NetworkHandler>) -> Pending<'_, Result<()>> {
        Box::pin(async {
            tokio::try_join!(self.loopbacks.serve(handler), self.serve_config_changes()).map(drop)
        })
    }
}

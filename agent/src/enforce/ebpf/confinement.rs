//! One run under the eBPF enforcer: its cgroup, and its slot in the memory that the hooks read.

use std::any::Any;
use std::cell::RefCell;
use std::collections::HashSet;
use std::io;
use std::net::SocketAddr;
use std::os::fd::OwnedFd;
use std::path::PathBuf;
use std::rc::Rc;
use std::sync::atomic::Ordering::SeqCst;

use anyhow::{Result, ensure};
use beadle_authority::budget::{self, Budget, Budgets};
use beadle_authority::id::Id;
use beadle_authority::operation::{Reason, Refusal};
use beadle_common::file::{Fingerprint, Permit};
use beadle_common::lease::ARENA_CELLS;
use beadle_common::run::{
    self, COUNTED, EXEC_LISTED, IS_CONTAINER, MADE_IPC, METERS, Meter, NEEDS_SWEEP, NETWORK_SHIFT,
    SLOTS, STALLED, Slot, WATCHED, cgroup_of, slot_of,
};
use rustix::process::{Pid, Resource, prlimit};

use super::kernel::{Kernel, LiveRun};
use super::loopback::Loopback;
use super::maps;
use super::network::Loopbacks;
use super::shared::Shared;
use crate::enforce::cgroup::{CONTROLLED, Cgroup, Origin, RunCgroup};
use crate::enforce::notify::{Bookmark, Listener};
use crate::enforce::{Confinement, Needs, NewRun, PathPermit, Pending};
use crate::events::error::{failed, spawn_blocking};
use crate::events::run::RunSpec;
use crate::sys::ipc;
use crate::sys::network::Namespace;
use crate::sys::os;
use crate::sys::process::{Process, shares_our_ids, start_time};
use crate::sys::{clock, privileges};

/// Past this many threads with a permit, those that have ended are looked for.
const TIDY_PERMITS_AT: usize = 512;

pub struct EbpfRun {
    kernel: Rc<Kernel>,
    id: Id,
    tag: u64,
    slot: &'static Slot,
    cgroup: RunCgroup,
    is_adopted: bool,
    /// Threads that may have a permit.
    permitted: RefCell<HashSet<u32>>,
    loopbacks: Rc<Loopbacks>,
    /// `None` for a container whose first process has ended, or once it is released.
    namespace: RefCell<Option<Namespace>>,
    loopback: RefCell<Option<Rc<Loopback>>>,
}

/// The hooks take all in a container's cgroup for the container, but for processes of the broker's
/// PID namespace.
fn require_apart(kernel: &Kernel, first: Process, cgroup: &Cgroup) -> Result<(), Refusal> {
    let cause = if shares_our_ids(first.pid).map_err(failed)? {
        "it shares the host's PID namespace; leave out --pid=host or hostPID"
    } else if cgroup.processes() != [first.pid] || kernel.maps.knows(cgroup) {
        "it has no cgroup v2 of its own; let the engine make one, as without --cgroups=disabled"
    } else {
        return Ok(());
    };
    Err(Reason::Denied.because(cause))
}

/// Those that a container's cgroup keeps.
fn limits_of(budgets: &Budgets, is_container: bool) -> Budgets {
    let kept = CONTROLLED.iter().filter(|_| is_container);
    kept.filter_map(|(budget, _)| Some((*budget, *budgets.get(budget)?))).collect()
}

/// Gives the cgroup with its budgets set, and the id of its leaf.
fn make_cgroup(
    kernel: &Kernel,
    new: &NewRun,
    parent: Option<&LiveRun>,
) -> Result<(RunCgroup, u64), Refusal> {
    let callers;
    let origin = if let Some(parent) = parent {
        Origin::Parent(&parent.cgroup)
    } else {
        callers = Cgroup::of(new.launcher.pid).map_err(failed)?;
        if !new.launcher.exists() {
            return Err(Reason::NotFound.because("the caller's process is gone"));
        }
        if new.is_container {
            require_apart(kernel, new.launcher, &callers)?;
            Origin::Container(&callers)
        } else {
            Origin::Caller(&callers)
        }
    };
    let needs_controllers = CONTROLLED.iter().any(|(budget, _)| new.budgets.contains_key(budget));
    let attach_hooks = |top: &Cgroup| kernel.hooks.attach_to(top);
    let cgroup =
        RunCgroup::create(&attach_hooks, &kernel.instance, new.id, origin, needs_controllers)
            .map_err(failed)?;
    let limit = if new.is_container { Cgroup::lower_to } else { Cgroup::keep_to };
    let leaf_id = limit(&cgroup.own(), new.budgets).and_then(|()| Ok(cgroup.leaf().id()?));
    leaf_id.inspect_err(|_| drop(cgroup.remove())).map(|leaf_id| (cgroup, leaf_id)).map_err(failed)
}

/// Makes a free slot that of a new run. Its tag comes last, since that is what marks it as taken.
fn fill(slot: &Slot, tag: u64, parent: Option<&Slot>, new: &NewRun, network: u32) {
    let depth = parent.map_or(0, |parent| parent.depth.load(SeqCst) + 1);
    for (level, place) in slot.lineage.iter().enumerate() {
        let above = parent.map_or(0, |parent| parent.lineage[level].load(SeqCst));
        place.store(if level as u64 == depth { tag } else { above }, SeqCst);
    }
    slot.depth.store(depth, SeqCst);
    slot.floor.store(
        parent.filter(|_| !new.is_tool_server).map_or(depth, |parent| parent.floor.load(SeqCst)),
        SeqCst,
    );
    slot.key.iter().for_each(|word| word.store(u64::from_ne_bytes(clock::random()), SeqCst));
    let counts = [
        &slot.produced,
        &slot.committed,
        &slot.unrecorded,
        &slot.last_notification,
        &slot.streams_known,
    ];
    counts
        .into_iter()
        .chain(slot.streams.iter().map(|stream| &stream.inode))
        .for_each(|count| count.store(0, SeqCst));
    let kind = if new.is_container { IS_CONTAINER } else { 0 };
    slot.flags.store(kind | u64::from(network) << NETWORK_SHIFT, SeqCst);
    budget::reset(&slot.meters, new.budgets);
    slot.tag.store(tag, SeqCst);
}

impl EbpfRun {
    fn register(
        kernel: &Rc<Kernel>,
        loopbacks: &Rc<Loopbacks>,
        id: Id,
        live: LiveRun,
        namespace: Option<Namespace>,
        is_adopted: bool,
    ) -> Self {
        let (tag, cgroup) = (live.tag, live.cgroup.clone());
        kernel.runs.borrow_mut().insert(id, live);
        Self {
            kernel: kernel.clone(),
            id,
            tag,
            slot: &kernel.shared.slots[slot_of(tag) as usize],
            cgroup,
            is_adopted,
            permitted: RefCell::default(),
            loopbacks: loopbacks.clone(),
            namespace: RefCell::new(namespace),
            loopback: RefCell::default(),
        }
    }

    fn is_container(&self) -> bool {
        self.slot.flags.load(SeqCst) & IS_CONTAINER != 0
    }

    /// An engine may make a cgroup anew at the same path, for another container.
    fn is_replaced(&self) -> bool {
        self.cgroup.is_containers() && self.is_removed()
    }

    pub fn create(
        kernel: &Rc<Kernel>,
        loopbacks: &Rc<Loopbacks>,
        new: &NewRun,
    ) -> Result<Self, Refusal> {
        let (slots, runs) = (kernel.shared.slots, kernel.runs.borrow());
        let gone = || Reason::NotFound.because("its parent has ended");
        let parent = new.parent.map(|parent| runs.get(&parent).ok_or_else(gone)).transpose()?;
        let free = slots.iter().position(|slot| slot.tag.load(SeqCst) == 0).ok_or_else(|| {
            Reason::Limit.because(format!("{SLOTS} runs are live, which is the limit; end some"))
        })?;
        let namespace = new.is_container.then(|| Namespace::of(new.launcher));
        let namespace = namespace.transpose().map_err(failed)?.unwrap_or_default();
        let (cgroup, leaf_id) = make_cgroup(kernel, new, parent)?;
        let tag = run::tag(leaf_id, free as u32);
        let above = parent.map(|parent| &slots[slot_of(parent.tag) as usize]);
        fill(&slots[free], tag, above, new, namespace.number());
        drop(runs);
        let limits = limits_of(new.budgets, new.is_container);
        let live = LiveRun { tag, cgroup, listens: false, limits };
        Ok(Self::register(kernel, loopbacks, new.id, live, Some(namespace), false))
    }

    pub fn find(
        kernel: &Rc<Kernel>,
        loopbacks: &Rc<Loopbacks>,
        id: Id,
        spec: &RunSpec,
    ) -> Result<Self> {
        let slot = &kernel.shared.slots[slot_of(spec.tag) as usize];
        ensure!(
            spec.boot_id == os::boot_id() && slot.tag.load(SeqCst) == spec.tag,
            "a restart of the host"
        );
        let parent = spec
            .parent_run
            .and_then(|parent| Some(kernel.runs.borrow().get(&parent)?.cgroup.clone()));
        let cgroup = RunCgroup::find(&kernel.instance, id, parent.as_ref(), cgroup_of(spec.tag))?;
        let namespace = match spec.container {
            Some(_) => Namespace::of(spec.launcher).ok(),
            None => Some(Namespace::default()),
        };
        let limits = limits_of(&spec.policy.budgets, spec.container.is_some());
        let live = LiveRun { tag: spec.tag, cgroup, listens: false, limits };
        Ok(Self::register(kernel, loopbacks, id, live, namespace, true))
    }

    /// A run cannot take the whole table of leases by starting sub-runs.
    fn require_share(&self, cells: usize) -> Result<(), Refusal> {
        if self.slot.depth.load(SeqCst) == 0 || Shared::cells_of(self.slot) != 0 {
            return Ok(());
        }
        let top = |slot: &Slot| slot.lineage[0].load(SeqCst);
        let family = self.kernel.shared.slots.iter().filter(|slot| top(slot) == top(self.slot));
        (family.map(Shared::cells_of).sum::<usize>() + cells <= ARENA_CELLS / 2).then_some(()).ok_or_else(|| {
            Reason::Limit.because("a run and its sub-runs may take half of the table of leases; end some, or use smaller policies")
        })
    }
}

impl Drop for EbpfRun {
    /// One whose adoption failed halfway is a stray from here on.
    fn drop(&mut self) {
        self.kernel.runs.borrow_mut().remove(&self.id);
    }
}

impl Confinement for EbpfRun {
    fn tag(&self) -> u64 {
        self.tag
    }

    fn meters(&self) -> &'static [Meter; METERS] {
        &self.slot.meters
    }

    fn install_lease(&self, cells: &[u32], needs: Needs) -> Result<Needs, Refusal> {
        let added = u64::from(needs.counts_bytes) * COUNTED
            + u64::from(needs.rechecks_open_files) * WATCHED
            + u64::from(needs.lists_programs) * EXEC_LISTED;
        // An earlier broker may have set more.
        let flags = self.slot.flags.fetch_or(added, SeqCst) | added;
        if let Some(run) = self.kernel.runs.borrow_mut().get_mut(&self.id) {
            run.listens = needs.listens;
        }
        self.require_share(cells.len())?;
        self.kernel.shared.install(self.slot, cells).map_err(failed)?;
        Ok(Needs {
            counts_bytes: flags & COUNTED != 0,
            rechecks_open_files: flags & WATCHED != 0,
            ..needs
        })
    }

    fn drop_lease(&self) {
        self.kernel.shared.uninstall(self.slot, true);
    }

    fn join_network(&self) -> Pending<'_, Result<()>> {
        Box::pin(async {
            if let Some(namespace) = self.network().ok().filter(|there| there.number() != 0) {
                self.loopback.replace(Some(self.loopbacks.join(namespace).await?));
            }
            Ok(())
        })
    }

    fn network(&self) -> io::Result<Namespace> {
        self.namespace.borrow().clone().ok_or_else(|| io::Error::other("the container has ended"))
    }

    fn admit(&self) -> Result<()> {
        let Kernel { maps, throttle, root, .. } = &*self.kernel;
        maps.admit(self.tag, self.is_container())?;
        // A broker of an earlier release did not note that it was holding a run back.
        if self.is_adopted && !self.is_container() {
            self.cgroup.leaf().freeze(false)?;
        }
        let is_halted = self.is_container() && root.was_told_to_freeze();
        throttle.watch(self.tag, self.slot, self.cgroup.leaf(), is_halted);
        Ok(())
    }

    fn withdraw(&self) {
        self.kernel.maps.withdraw(self.tag);
    }

    fn release(&self) {
        let kernel = &self.kernel;
        self.withdraw();
        kernel.throttle.forget(self.tag);
        let listened = kernel.runs.borrow_mut().remove(&self.id).is_some_and(|run| run.listens);
        let flags = self.slot.flags.load(SeqCst);
        if listened || flags & (COUNTED | WATCHED) != 0 {
            kernel.last_needed_ms.set(clock::boot_ms());
        }
        if flags & (COUNTED | NEEDS_SWEEP) != 0 {
            kernel.has_leftovers.set(true);
        }
        kernel.shared.uninstall(self.slot, self.has_processes());
        self.slot.tag.store(0, SeqCst);
        self.permitted.take().into_iter().for_each(|thread| drop(kernel.maps.permit(thread, &[])));
        drop((self.namespace.take(), self.loopback.take()));
        // Until its engine has removed a container's cgroup, a late `exec` could still enter it.
        let was_there = !self.cgroup.is_containers() && !self.is_removed();
        match self.cgroup.remove() {
            Ok(()) if was_there => kernel.maps.forget(self.tag),
            // The next sweep makes sure that it is nowhere.
            Ok(()) => {}
            Err(error) => tracing::warn!("{error:#}"),
        }
        kernel.needs_tidying.set(true);
    }

    fn entry_point(&self) -> PathBuf {
        self.cgroup.leaf().file("")
    }

    fn take(&self, process: Process) -> Pending<'static, Result<(), Refusal>> {
        let leaf = self.cgroup.leaf();
        Box::pin(spawn_blocking(move || {
            // A hostile caller could have let its child die, so that the id names a stranger.
            if !process.exists() {
                return Err(Reason::NotFound.because("the command's process is gone"));
            }
            // The command checks the outcome. Most have set it themselves.
            let _ = prlimit(Pid::from_raw(process.pid as i32), Resource::Core, privileges::NO_CORE);
            leaf.take(process.pid).map_err(failed)
        }))
    }

    fn kill(&self) -> Result<()> {
        if self.is_replaced() {
            return Ok(());
        }
        self.cgroup.kill().inspect_err(|_| self.withdraw())
    }

    fn processes(&self) -> Vec<u32> {
        self.cgroup.processes()
    }

    fn has_processes(&self) -> bool {
        !self.is_replaced() && self.cgroup.is_populated()
    }

    fn is_removed(&self) -> bool {
        self.cgroup.leaf().id().ok() != Some(cgroup_of(self.tag))
    }

    fn used(&self, budget: Budget) -> Option<u64> {
        match budget {
            Budget::CpuNs => self.cgroup.cpu_ns(),
            _ => self.cgroup.own().used(budget),
        }
    }

    fn limit_hits(&self, budget: Budget) -> u64 {
        self.cgroup.own().limit_hits(budget)
    }

    fn route(&self, to: SocketAddr, is_open: bool) -> Result<()> {
        self.slot.flags.fetch_or(NEEDS_SWEEP, SeqCst);
        self.kernel.maps.learn(self.tag, to, is_open)
    }

    fn listen(&self, listener: OwnedFd) -> Result<Listener, Refusal> {
        Listener::new(listener, Bookmark::Shared(&self.slot.last_notification))
    }

    fn permit(&self, thread: u32, permits: &[PathPermit]) -> Result<()> {
        let (maps, mut threads) = (&self.kernel.maps, self.permitted.borrow_mut());
        if permits.is_empty() {
            return if threads.remove(&thread) { maps.permit(thread, &[]) } else { Ok(()) };
        }
        if threads.len() >= TIDY_PERMITS_AT && threads.len().is_multiple_of(64) {
            threads.retain(|thread| {
                start_time(*thread).is_some() || maps.permit(*thread, &[]).is_err()
            });
        }
        threads.insert(thread);
        let key = self.slot.key.each_ref().map(|word| word.load(SeqCst));
        let encode = |permit: &PathPermit| Permit {
            fingerprint: Fingerprint::of(key, &permit.path),
            actions: permit.actions.iter().fold(0, |all, &action| all | 1 << action as u8),
            rights: permit.rights.bits().into(),
        };
        maps.permit(thread, &Vec::from_iter(permits.iter().map(encode)))
    }

    fn pause(&self) -> Option<Box<dyn Any>> {
        Some(Box::new(self.kernel.throttle.pause(self.slot.lineage[0].load(SeqCst))))
    }

    fn ipc_objects(&self) -> Pending<'_, Vec<ipc::Object>> {
        let (hooks, tag) = (self.kernel.hooks.clone(), self.tag);
        Box::pin(async move {
            if self.slot.flags.load(SeqCst) & MADE_IPC == 0 {
                return Vec::new();
            }
            let found = spawn_blocking(move || maps::take_ipc_objects(&hooks, tag).map_err(failed));
            found.await.inspect_err(|refusal| tracing::warn!("{refusal}")).unwrap_or_default()
        })
    }

    fn unrecorded(&self) -> u64 {
        self.slot.unrecorded.load(SeqCst)
    }

    fn acknowledge(&self, produced: u64, unrecorded: u64) {
        self.slot.committed.fetch_max(produced, SeqCst);
        self.slot.unrecorded.fetch_sub(unrecorded, SeqCst);
    }

    fn set_stalled(&self, stalled: bool) {
        if stalled {
            self.slot.flags.fetch_or(STALLED, SeqCst);
        } else {
            self.slot.flags.fetch_and(!STALLED, SeqCst);
        }
    }
}

//! One run under the Landlock enforcer, as the broker sees it.

use std::cell::{Cell, RefCell};

use std::net::SocketAddr;
use std::os::fd::OwnedFd;
use std::path::PathBuf;
use std::rc::Rc;
use std::sync::atomic::Ordering::SeqCst;

use anyhow::{Context, Result, ensure};
use base64::prelude::{BASE64_STANDARD, Engine};
use beadle_authority::budget::{self, Budget};
use beadle_authority::id::Id;
use beadle_authority::operation::{Reason, Refusal};
use beadle_common::rights::Rights;
use beadle_common::run::{METERS, Meter, SLOTS, Slot};
use rustix::process::Signal;

use super::conversation;
use super::host::CGROUP_REMEDY;
use super::protocol::Notice;
use super::registry::{Member, Registry};
use crate::enforce::cgroup::{Cgroup, LEAF, delegated};
use crate::enforce::{Confinement, Needs, NewRun, Pending, mark};
use crate::events::error::{failed, spawn_blocking};
use crate::events::run::RunSpec;
use crate::sys::ipc;
use crate::sys::os;
use crate::sys::process::Process;

pub struct LandlockRun {
    registry: Rc<Registry>,
    member: Rc<Member>,
    /// How many leases this broker has given it.
    leases: Cell<u64>,
}

fn no_cgroup(budget: Option<Budget>, cause: anyhow::Error) -> Refusal {
    let key = budget.map_or("its parent's budgets".into(), |one| format!("budgets.{}", one.name()));
    Reason::Limit.because(format!(
        "{key}: the Landlock enforcer needs a delegated cgroup for this ({cause:#}); {CGROUP_REMEDY}, or remove the budget"
    ))
}

/// An outermost run has marked itself, and a sub-run gets the next tag of its family.
fn tag_for(registry: &Registry, new: &NewRun, parent: Option<&Member>) -> Result<u64, Refusal> {
    if let Some(parent) = parent.filter(|_| !new.is_tool_server) {
        // Counted in the outermost run's slot, so that no broker gives a tag out twice.
        let outermost = registry.family(parent.tag).into_iter().next();
        let tag = outermost
            .and_then(|top| mark::tag_below(top.tag, top.slot.produced.fetch_add(1, SeqCst) + 1));
        return tag.ok_or_else(|| Reason::Limit.because("it has had too many sub-runs"));
    }
    let tag = mark::of(new.pid)
        .filter(|tag| new.pid != 0 && !registry.journals.has(mark::family_of(*tag)));
    tag.ok_or_else(|| {
        Reason::Malformed.because("the command's process is not ready for the Landlock enforcer; start it with this version's `beadle run`")
    })
}

impl LandlockRun {
    fn register(
        registry: &Rc<Registry>,
        (id, tag, launcher): (Id, u64, u32),
        parent: Option<&Member>,
        slot: &'static Slot,
        cgroup: Option<Cgroup>,
    ) -> Result<Self> {
        let kin = parent.filter(|parent| mark::family_of(parent.tag) == mark::family_of(tag));
        let member = Rc::new(Member {
            id,
            tag,
            lineage: parent
                .iter()
                .flat_map(|parent| &parent.lineage)
                .copied()
                .chain([tag])
                .collect(),
            ipc_objects: Default::default(),
            monitor: kin.map_or(launcher, |kin| kin.monitor),
            link: registry
                .journals
                .link_of(mark::family_of(tag))
                .context("cannot make a file for the run's records")?,
            slot,
            cgroup,
            orders: RefCell::default(),
        });
        slot.tag.store(tag, SeqCst);
        registry.members.borrow_mut().insert(tag, member.clone());
        member.tell_all(&registry.places);
        Ok(Self { registry: registry.clone(), member, leases: Cell::new(0) })
    }

    pub fn create(registry: &Rc<Registry>, new: &NewRun) -> Result<Self, Refusal> {
        let gone = || Reason::NotFound.because("its parent has ended");
        let parent = new.parent.map(|id| registry.member_by_id(id).ok_or_else(gone)).transpose()?;
        let tag = tag_for(registry, new, parent.as_deref())?;
        let slot =
            registry.slots.iter().find(|slot| slot.tag.load(SeqCst) == 0).ok_or_else(|| {
                Reason::Limit
                    .because(format!("{SLOTS} runs are live, which is the limit; end some"))
            })?;
        [&slot.unrecorded, &slot.produced].iter().for_each(|count| count.store(0, SeqCst));
        budget::reset(&slot.meters, new.budgets);

        registry.needs_tidying.set(true);
        let (above, needed) = (
            parent.as_ref().and_then(|one| one.cgroup.as_ref()),
            delegated::needed_for(new.budgets),
        );
        let make = || {
            delegated::create(
                &registry.cgroup_note(tag),
                new.id,
                above,
                new.launcher.pid,
                new.budgets,
            )
        };
        let cgroup = (above.is_some() || needed.is_some()).then(make).transpose();
        let cgroup = cgroup.map_err(|cause| no_cgroup(needed, cause))?;
        Self::register(registry, (new.id, tag, new.launcher.pid), parent.as_deref(), slot, cgroup)
            .map_err(failed)
    }

    pub fn find(registry: &Rc<Registry>, id: Id, spec: &RunSpec) -> Result<Self> {
        ensure!(spec.boot_id == os::boot_id(), "a restart of the host");
        let slot = registry.slots.iter().find(|slot| slot.tag.load(SeqCst) == spec.tag);
        let slot = slot
            .context("the loss of its broker's runtime folder")
            .inspect_err(|_| _ = mark::signal_all(Signal::KILL, &|tag| tag == spec.tag))?;
        let parent = spec.parent_run.and_then(|parent| registry.member_by_id(parent));
        let cgroup = delegated::find(&registry.cgroup_note(spec.tag));
        Self::register(registry, (id, spec.tag, spec.launcher.pid), parent.as_deref(), slot, cgroup)
    }

    /// Is it this run's tag, or that of one below it? One that has ended counts for its family.
    fn covers(&self, tag: u64) -> bool {
        let member =
            self.registry.member(tag).or_else(|| self.registry.family(tag).into_iter().next());
        member.is_some_and(|member| member.lineage.contains(&self.member.tag))
    }

    fn set_admitted(&self, is_admitted: bool) {
        self.member.orders.borrow_mut().is_admitted = is_admitted;
        self.member.link.tell(Notice::Admit { tag: self.member.tag, is_admitted });
    }

    fn forget(&self) {
        self.registry.members.borrow_mut().remove(&self.member.tag);
    }
}

impl Drop for LandlockRun {
    /// One whose adoption failed halfway is a stray from here on.
    fn drop(&mut self) {
        self.forget();
    }
}

impl Confinement for LandlockRun {
    fn tag(&self) -> u64 {
        self.member.tag
    }

    fn meters(&self) -> &'static [Meter; METERS] {
        &self.member.slot.meters
    }

    fn install_lease(&self, cells: &[u32], needs: Needs) -> Result<Needs, Refusal> {
        self.leases.set(self.leases.get() + 1);
        let bytes = Vec::from_iter(cells.iter().map(|cell| cell.to_le_bytes()));
        self.member.orders.borrow_mut().lease =
            Some((BASE64_STANDARD.encode(bytes.as_flattened()), needs.lists_programs));
        self.member.tell_lease();
        Ok(needs)
    }

    /// The first lease comes before the monitor is connected, and before the run has a process.
    fn settle(&self) -> Pending<'_, bool> {
        Box::pin(async {
            self.leases.get() > 1
                && self.member.link.sync().await.is_none_or(|holding| holding.contains(&self.tag()))
        })
    }

    fn note_opened(&self, path: &[u8], rights: Rights) -> Pending<'_, bool> {
        let notice = Notice::Opened { tag: self.tag(), path: path.into(), rights: rights.byte() };
        Box::pin(self.member.link.deliver(notice))
    }

    fn connect_launcher(&self) -> Result<Option<OwnedFd>> {
        ensure!(self.member.parent().is_none(), "a sub-run has no monitor of its own");
        Ok(Some(conversation::begin(&self.registry, &self.member)?))
    }

    fn drop_lease(&self) {
        self.withdraw();
    }

    fn admit(&self) -> Result<()> {
        self.set_admitted(true);
        Ok(())
    }

    fn withdraw(&self) {
        self.set_admitted(false);
    }

    fn release(&self) {
        self.member.link.tell(Notice::Release { tag: self.tag() });
        self.forget();
        self.member.slot.tag.store(0, SeqCst);
        self.registry.clear_strays();
        self.registry.needs_tidying.set(true);
    }

    fn entry_point(&self) -> PathBuf {
        PathBuf::new()
    }

    fn take(&self, process: Process) -> Pending<'static, Result<(), Refusal>> {
        let member = self.member.clone();
        Box::pin(async move {
            // Only the monitor is sure to have the same user and group.
            if member.parent().is_some() && process.exists() {
                member.link.deliver(Notice::Take { tag: member.tag, pid: process.pid }).await;
            }
            if mark::of(process.pid) != Some(member.tag) || !process.exists() {
                return Err(Reason::NotFound
                    .because("the command's process is gone, or its monitor does not answer"));
            }
            let Some(leaf) = member.cgroup.as_ref().map(|cgroup| cgroup.child(LEAF)) else {
                return Ok(());
            };
            spawn_blocking(move || leaf.take(process.pid).map_err(failed)).await
        })
    }

    fn kill(&self) -> Result<()> {
        let by_cgroup = self.member.cgroup.as_ref().map_or(Ok(()), Cgroup::kill);
        mark::signal_all(Signal::KILL, &|tag| self.covers(tag));
        by_cgroup
    }

    fn processes(&self) -> Vec<u32> {
        mark::processes(&|tag| self.covers(tag))
    }

    /// Only a run that is being ended is asked. A kill misses a process that is forked meanwhile,
    /// so this kills what it finds.
    fn has_processes(&self) -> bool {
        mark::signal_all(Signal::KILL, &|tag| self.covers(tag)) && !self.processes().is_empty()
    }

    fn is_removed(&self) -> bool {
        self.member.cgroup.as_ref().is_some_and(Cgroup::is_gone)
    }

    fn used(&self, budget: Budget) -> Option<u64> {
        self.member.cgroup.as_ref()?.used(budget)
    }

    fn limit_hits(&self, budget: Budget) -> u64 {
        self.member.cgroup.as_ref().map_or(0, |cgroup| cgroup.limit_hits(budget))
    }

    fn route(&self, to: SocketAddr, is_open: bool) -> Result<()> {
        let routes = &mut self.member.orders.borrow_mut().routes;
        if if is_open { routes.insert(to) } else { routes.remove(&to) } {
            self.member.link.tell(Notice::Route { tag: self.tag(), to, is_open });
        }
        Ok(())
    }

    fn ipc_objects(&self) -> Pending<'_, Vec<ipc::Object>> {
        Box::pin(async { self.member.ipc_objects.take().into_iter().collect() })
    }

    fn unrecorded(&self) -> u64 {
        self.member.slot.unrecorded.load(SeqCst)
    }

    fn acknowledge(&self, _: u64, unrecorded: u64) {
        self.member.slot.unrecorded.fetch_sub(unrecorded, SeqCst);
    }

    fn set_stalled(&self, stalled: bool) {
        if std::mem::replace(&mut self.member.orders.borrow_mut().is_stalled, stalled) != stalled {
            self.member.link.tell(Notice::Stalled(stalled));
        }
    }
}

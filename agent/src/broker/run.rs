//! A live run.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, HashMap, HashSet};
use std::os::fd::OwnedFd;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use beadle_authority::audit::{Op, agent_id};
use beadle_authority::budget::{Budget, Ledger};
use beadle_authority::capability::Capability;
use beadle_authority::id::Id;
use beadle_authority::policy::Effective;
use beadle_authority::scope::Scope;
use beadle_common::run::Slot;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokio::io::unix::AsyncFd;
use tokio::sync::watch;

use super::allowance::Allowance;
use crate::clock;
use crate::kernel::cgroup::Cgroup;
use crate::kernel::os::Status;
use crate::kernel::placement::RunCgroup;
use crate::net::names::Names;
use crate::protocol::{Finished, Surroundings, User};
use crate::store::rows::Row;
use crate::store::{Author, Draft};

/// A process, named so that a reused id cannot stand in for it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Process {
    pub pid: u32,
    pub start_time: u64,
}

/// The request of a run's first entry: all that the next broker needs to adopt it.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Charter {
    pub name: Option<String>,
    pub parent_run: Option<Id>,
    /// The name under which it is a tool server of that run.
    pub serves: Option<String>,
    pub program: String,
    /// SHA-256 of the salt and the command's canonical JSON.
    pub arguments_hash: String,
    pub user: User,
    #[serde(with = "hex")]
    pub public_key: [u8; 32],
    pub surroundings: Surroundings,
    pub strict: bool,
    pub policy: Effective,
    /// 0 if the command had no process yet.
    pub pid: u32,
    pub launcher: Process,
    pub boot_id: String,
    /// The Unix time of the boot, by which its tokens expire whatever happens to the clock.
    pub epoch_ms: u64,
    pub started_boot_ms: u64,
    /// See [`beadle_common::run::tag`].
    pub tag: u64,
    /// Whether its launcher holds a seccomp listener.
    pub parks_calls: bool,
}

impl Charter {
    pub fn started(&self) -> String {
        clock::format((self.epoch_ms + self.started_boot_ms) * 1_000_000)
    }
}

#[derive(Clone, Debug)]
pub enum Phase {
    Live,
    /// Its processes are being ended, and nothing new is granted.
    Closing,
    Finished(Finished),
}

pub struct Run {
    pub id: Id,
    pub charter: Charter,
    pub parent: Option<Rc<Run>>,
    pub cgroup: RunCgroup,
    pub slot: &'static Slot,
    pub ledger: Ledger<'static>,
    pub(super) scope: RefCell<Arc<Scope>>,
    /// Made by `cap.delegate`. They apply only to requests that name them.
    pub(super) delegated: RefCell<HashMap<Id, Arc<Scope>>>,
    /// Held while its scope is rebuilt, and for the outermost run while its heap changes.
    pub(super) changing: tokio::sync::Mutex<()>,
    /// Also sent, unchanged, when its capabilities change.
    pub phase: watch::Sender<Phase>,
    pub(super) ended_by: RefCell<Option<String>>,
    /// Work whose entries must be in the log before the run's last.
    pub(super) tasks: watch::Sender<usize>,
    pub(super) last_denial: RefCell<Option<Row>>,
    /// False only if the log is known to hold no denial of this run or its sub-runs.
    pub(super) has_denials: Cell<bool>,
    pub(super) listener: RefCell<Option<Rc<AsyncFd<OwnedFd>>>>,
    /// Threads that may have a permit.
    pub(super) permitted: RefCell<HashSet<u32>>,
    /// Shared with the runs above and below it.
    pub allowance: Allowance,
    pub names: RefCell<Names>,
    pub tools: crate::tools::Toolbox,
    pub authority: RefCell<Option<Rc<crate::secrets::Authority>>>,
}

/// Keeps a run's last entry waiting while it lives.
pub struct Task(pub Rc<Run>);

impl Drop for Task {
    fn drop(&mut self) {
        self.0.tasks.send_modify(|count| *count -= 1);
    }
}

impl Run {
    pub(super) fn new(
        id: Id,
        charter: Charter,
        parent: Option<Rc<Self>>,
        scope: Scope,
        slot: &'static Slot,
        cgroup: RunCgroup,
    ) -> Rc<Self> {
        let mut ledger = parent.as_ref().map_or_else(Ledger::default, |parent| parent.ledger.clone());
        ledger.0.push(&slot.meters);
        Rc::new(Self {
            allowance: parent.as_ref().map_or_else(Allowance::default, |parent| parent.allowance.clone()),
            id,
            cgroup,
            charter,
            parent,
            slot,
            ledger,
            scope: RefCell::new(Arc::new(scope)),
            delegated: RefCell::default(),
            changing: tokio::sync::Mutex::default(),
            phase: watch::Sender::new(Phase::Live),
            ended_by: RefCell::default(),
            tasks: watch::Sender::new(0),
            last_denial: RefCell::default(),
            has_denials: Cell::new(false),
            listener: RefCell::default(),
            permitted: RefCell::default(),
            names: RefCell::default(),
            tools: Default::default(),
            authority: RefCell::default(),
        })
    }

    pub fn leaf(&self) -> Cgroup {
        self.cgroup.leaf()
    }

    /// The command's process, while it lives.
    pub fn pid(&self) -> u32 {
        let is_launched = |pid: &u32| {
            Status::of(*pid).is_ok_and(|status| status.numbers("PPid") == [self.charter.launcher.pid])
        };
        match self.charter.pid {
            0 => self.leaf().processes().into_iter().find(is_launched).unwrap_or(0),
            known => known,
        }
    }

    /// This run, and then each above it.
    pub fn lineage(&self) -> impl Iterator<Item = &Self> {
        std::iter::successors(Some(self), |run| run.parent.as_deref())
    }

    /// This run, and then each that its authority came from. A tool server has its own.
    pub fn delegators(&self) -> impl Iterator<Item = &Self> {
        std::iter::successors(Some(self), |run| {
            run.parent.as_deref().filter(|_| run.charter.serves.is_none())
        })
    }

    pub fn outermost(&self) -> &Self {
        self.delegators().last().unwrap_or(self)
    }

    pub fn scope(&self) -> Arc<Scope> {
        self.scope.borrow().clone()
    }

    /// Those that it was given, and then those that it delegated to itself.
    pub fn capabilities(&self) -> Vec<Arc<Capability>> {
        let delegated = self.delegated.borrow();
        self.scope().held.iter().chain(delegated.values().flat_map(|scope| &scope.held)).cloned().collect()
    }

    pub fn author(&self) -> Author {
        Author { agent_id: agent_id(&self.charter.public_key), run_id: self.id }
    }

    pub fn draft(&self, op: Op, request: &impl Serialize, response: &impl Serialize) -> Draft {
        Draft::new(self.author(), op, request, response)
    }

    pub fn is_live(&self) -> bool {
        matches!(*self.phase.borrow(), Phase::Live)
    }

    /// Ends when the run begins to close.
    pub async fn closing(&self) {
        let _ = self.phase.subscribe().wait_for(|phase| !matches!(phase, Phase::Live)).await;
    }

    /// `None` if the run is closing or already has `most` tasks.
    pub fn task(self: &Rc<Self>, most: usize) -> Option<Task> {
        (self.is_live() && *self.tasks.borrow() < most).then(|| {
            self.tasks.send_modify(|count| *count += 1);
            Task(self.clone())
        })
    }

    pub fn task_count(&self) -> usize {
        *self.tasks.borrow()
    }

    pub(super) fn note_denial(&self, row: Row) {
        self.lineage().for_each(|run| run.has_denials.set(true));
        self.last_denial.replace(Some(row));
    }

    pub fn elapsed_ms(&self) -> u64 {
        clock::boot_ms().saturating_sub(self.charter.started_boot_ms)
    }

    /// `None` for what is only measured under a limit.
    pub fn used(&self, budget: Budget) -> Option<u64> {
        match budget {
            Budget::WallTimeMs => Some(self.elapsed_ms()),
            Budget::CpuNs => self.cgroup.cpu_ns(),
            Budget::MemoryBytes => self.cgroup.own().number("memory.current", ""),
            Budget::Processes => self.cgroup.own().number("pids.current", ""),
            Budget::FileBytes | Budget::Bytes
                if !self.ledger.is_limited(&[Budget::FileBytes, Budget::Bytes]) =>
            {
                None
            }
            _ => Some(self.slot.meters[budget as usize].used.load(SeqCst)),
        }
    }

    /// By name: the limit, the use, and what is left once the runs above are counted too.
    pub fn budgets(&self) -> BTreeMap<&'static str, Value> {
        let describe = |&budget: &Budget| {
            let left = |run: &Self| {
                Some(run.charter.policy.budgets.get(&budget)?.saturating_sub(run.used(budget).unwrap_or(0)))
            };
            let limit = self.charter.policy.budgets.get(&budget);
            (
                budget.name(),
                json!({"limit": limit, "used": self.used(budget), "remaining": self.lineage().filter_map(left).min()}),
            )
        };
        Budget::ALL.iter().map(describe).collect()
    }
}

//! A live run.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use beadle_authority::audit::{Op, agent_id};
use beadle_authority::budget::{Budget, Ledger};
use beadle_authority::capability::Capability;
use beadle_authority::id::Id;
use beadle_authority::operation::Refusal;
use beadle_authority::scope::Scope;
use serde::{Deserialize, Serialize};

use tokio::sync::watch;

use super::memory::MemoryQuota;
use crate::enforce::Confinement;
use crate::events::container::Container;
use crate::events::decision::Verdict;
use crate::events::error::{failed, spawn_blocking};
use crate::events::row::Row;
use crate::events::run::{Ending, Identity, RunSpec};
use crate::events::status::{BudgetStatus, Budgets};
use crate::store::{Author, Draft};
use crate::sys::clock;
use crate::sys::process;

#[derive(Clone, Debug)]
pub enum Phase {
    Live,
    /// Its processes are being ended, and nothing new is granted.
    Closing,
    Finished(Ending),
}

/// What a person said about a host.
#[derive(Clone, Debug, Deserialize)]
pub struct Answer {
    pub verdict: Verdict,
    pub approval: String,
    pub decided_by: Identity,
}

/// One object with the fields of two.
#[derive(Serialize)]
struct Both<A, B> {
    #[serde(flatten)]
    first: A,
    #[serde(flatten)]
    second: B,
}

pub struct Run {
    pub id: Id,
    pub spec: RunSpec,
    pub parent: Option<Rc<Run>>,
    pub confinement: Rc<dyn Confinement>,
    /// Its budgets, and those of the runs above it.
    pub ledger: Ledger<'static>,
    scope: RefCell<Arc<Scope>>,
    /// Made by `cap.delegate`. They apply only to requests that name them.
    pub delegated: RefCell<HashMap<Id, Arc<Scope>>>,
    /// Held while its scope is rebuilt, and for the outermost run while its heap changes.
    pub changing: tokio::sync::Mutex<()>,
    slow_work: tokio::sync::Mutex<()>,
    /// Also sent, unchanged, when its capabilities change.
    pub phase: watch::Sender<Phase>,
    /// What made the broker end it.
    pub ended_by: RefCell<Option<String>>,
    /// Work whose entries must be in the log before the run's last.
    tasks: watch::Sender<usize>,
    pub last_denial: RefCell<Option<Row>>,
    /// By `HOST:PORT`. Only the outermost run's are used.
    answers: RefCell<HashMap<String, Answer>>,
    /// False only if the log is known to hold no denial of this run or its sub-runs, nor anything
    /// that would have been one.
    pub has_denials: Cell<bool>,
    /// Shared with the runs above and below it.
    pub memory: MemoryQuota,
    cleanups: RefCell<Vec<Box<dyn FnOnce()>>>,
}

impl Drop for Run {
    fn drop(&mut self) {
        self.cleanups.take().into_iter().for_each(|cleanup| cleanup());
    }
}

/// Keeps a run's last entry waiting while it lives.
pub struct Task(pub Rc<Run>);

impl Drop for Task {
    fn drop(&mut self) {
        self.0.tasks.send_modify(|count| *count -= 1);
    }
}

impl Run {
    pub fn new(
        id: Id,
        spec: RunSpec,
        parent: Option<Rc<Self>>,
        scope: Scope,
        confinement: Rc<dyn Confinement>,
    ) -> Rc<Self> {
        let mut ledger =
            parent.as_ref().map_or_else(Ledger::default, |parent| parent.ledger.clone());
        ledger.0.push(confinement.meters());
        Rc::new(Self {
            memory: parent
                .as_ref()
                .map_or_else(MemoryQuota::default, |parent| parent.memory.clone()),
            id,
            spec,
            parent,
            confinement,
            ledger,
            scope: RefCell::new(Arc::new(scope)),
            delegated: RefCell::default(),
            changing: tokio::sync::Mutex::default(),
            slow_work: tokio::sync::Mutex::default(),
            phase: watch::Sender::new(Phase::Live),
            ended_by: RefCell::default(),
            tasks: watch::Sender::new(0),
            last_denial: RefCell::default(),
            answers: RefCell::default(),
            has_denials: Cell::new(false),
            cleanups: RefCell::default(),
        })
    }

    pub(super) fn on_drop(&self, cleanup: impl FnOnce() + 'static) {
        self.cleanups.borrow_mut().push(Box::new(cleanup));
    }

    /// The command's process, while it lives.
    pub fn pid(&self) -> u32 {
        let is_launched = |pid: &u32| {
            process::status(*pid).is_ok_and(|status| status.ppid as u32 == self.spec.launcher.pid)
        };
        match self.spec.pid {
            0 => self.confinement.processes().into_iter().find(is_launched).unwrap_or(0),
            known => known,
        }
    }

    /// Kills its processes, its sub-runs' too. Its launcher then finishes it.
    pub fn stop(&self, cause: &str) {
        self.ended_by.borrow_mut().get_or_insert_with(|| cause.into());
        if let Err(error) = self.confinement.kill() {
            tracing::warn!("cannot kill run {}: {error:#}", self.id);
        }
    }

    /// This run, and then each above it.
    pub fn lineage(&self) -> impl Iterator<Item = &Self> {
        std::iter::successors(Some(self), |run| run.parent.as_deref())
    }

    /// This run, and then each that its authority came from. A tool server has its own.
    pub fn delegators(&self) -> impl Iterator<Item = &Self> {
        std::iter::successors(Some(self), |run| {
            run.parent.as_deref().filter(|_| run.spec.serves.is_none())
        })
    }

    pub fn outermost(&self) -> &Self {
        self.delegators().last().unwrap_or(self)
    }

    pub fn scope(&self) -> Arc<Scope> {
        self.scope.borrow().clone()
    }

    /// A run and its sub-runs compile one policy, or parse one long body, at a time. So they cannot
    /// take all of the broker's threads.
    pub async fn turn_for_slow_work(&self) -> tokio::sync::MutexGuard<'_, ()> {
        self.outermost().slow_work.lock().await
    }

    /// Does `work` on another thread, in the run's turn. That thread goes on if the caller leaves, so the
    /// turn lasts until it is done.
    pub async fn in_turn<T: Send + 'static>(
        self: &Rc<Self>,
        work: impl FnOnce() -> Result<T, Refusal> + Send + 'static,
    ) -> Result<T, Refusal> {
        let run = self.clone();
        let working = tokio::task::spawn_local(async move {
            let _turn = run.turn_for_slow_work().await;
            spawn_blocking(work).await
        });
        working.await.map_err(failed)?
    }

    pub fn set_scope(&self, scope: Scope) {
        self.scope.replace(Arc::new(scope));
    }

    /// Those that it was given, and then those that it delegated to itself.
    pub fn capabilities(&self) -> Vec<Arc<Capability>> {
        let delegated = self.delegated.borrow();
        self.scope()
            .held
            .iter()
            .chain(delegated.values().flat_map(|scope| &scope.held))
            .cloned()
            .collect()
    }

    pub fn author(&self) -> Author {
        Author { agent_id: agent_id(&self.spec.public_key), run_id: self.id }
    }

    pub fn draft(&self, op: Op, request: &impl Serialize, response: &impl Serialize) -> Draft {
        match self.container().filter(|_| matches!(op, Op::Decision | Op::Outcome)) {
            Some(Container { labels, .. }) => {
                Draft::new(self.author(), op, request, &Both { first: response, second: labels })
            }
            None => Draft::new(self.author(), op, request, response),
        }
    }

    /// The container that it is, or that it is a tool server of.
    pub fn container(&self) -> Option<&Container> {
        self.lineage().find_map(|run| run.spec.container.as_ref())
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

    pub async fn tasks_done(&self) {
        let _ = self.tasks.subscribe().wait_for(|count| *count == 0).await;
    }

    /// A run shares its answers with its sub-runs.
    pub fn answer_about(&self, endpoint: &str) -> Option<Answer> {
        self.outermost().answers.borrow().get(endpoint).cloned()
    }

    pub fn keep_answer(&self, endpoint: String, answer: Answer) {
        self.outermost().answers.borrow_mut().insert(endpoint, answer);
    }

    /// Has a person allowed `name`, on any port?
    pub fn may_reveal(&self, name: &str) -> bool {
        self.outermost().answers.borrow().iter().any(|(endpoint, answer)| {
            answer.verdict == Verdict::Allow
                && endpoint.rsplit_once(':').is_some_and(|(host, _)| host == name)
        })
    }

    pub fn needs_summary(&self) {
        self.lineage().for_each(|run| run.has_denials.set(true));
    }

    pub fn note_denial(&self, row: Row) {
        self.needs_summary();
        self.last_denial.replace(Some(row));
    }

    pub fn elapsed_ms(&self) -> u64 {
        clock::boot_ms().saturating_sub(self.spec.started_boot_ms)
    }

    /// `None` for what is only measured under a limit.
    pub fn used(&self, budget: Budget) -> Option<u64> {
        let metered = self.confinement.meters()[budget as usize].used.load(SeqCst);
        match budget {
            Budget::WallTimeMs => Some(self.elapsed_ms()),
            Budget::CpuNs | Budget::MemoryBytes | Budget::Processes => {
                self.confinement.used(budget)
            }
            Budget::FileBytes | Budget::Bytes
                if !self.ledger.is_limited(&[Budget::FileBytes, Budget::Bytes]) =>
            {
                None
            }
            // With no price, nothing is known of the cost.
            Budget::CostNanoUsd
                if metered == 0 && !self.spec.policy.budgets.contains_key(&budget) =>
            {
                None
            }
            _ => Some(metered),
        }
    }

    /// By name: the limit, the use, and what is left once the runs above are counted too.
    pub fn budgets(&self) -> Budgets {
        let describe = |&budget: &Budget| {
            let left = |run: &Self| {
                Some(
                    run.spec
                        .policy
                        .budgets
                        .get(&budget)?
                        .saturating_sub(run.used(budget).unwrap_or(0)),
                )
            };
            let shown = |amount: Option<u64>| amount.map(|amount| budget.shown(amount));
            let status = BudgetStatus {
                limit: shown(self.spec.policy.budgets.get(&budget).copied()),
                used: Some(shown(self.used(budget))),
                remaining: Some(shown(self.lineage().filter_map(left).min())),
            };
            (budget.name().into(), status)
        };
        Budget::ALL.iter().map(describe).collect()
    }
}

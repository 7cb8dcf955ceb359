//! From the kernel's queue of records to the chain.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use anyhow::Result;
use beadle_authority::capability::Fallback;
use beadle_authority::operation::Refusal;
use tokio::time::sleep;

use super::batch::{Batch, batch};
use super::leftovers::Leftovers;
use super::would_deny::OwnNames;
use crate::decide::{Decisions, LiveRuns, PerRun, Run};
use crate::enforce::Enforcer;
use crate::enforce::records::Record;
use crate::events::error::failed;
use crate::events::metrics;
use crate::services::net::names::KnownNames;
use crate::store::{self, Draft, Log, SideEffect};
use crate::sys::os;

/// Records in one commit, at most.
const BATCH: usize = 4096;
/// How long records gather before a commit. With the commit itself, well within 100 ms.
const GATHER: Duration = Duration::from_millis(25);
const POSITION: &str = "ring position";

pub struct Recorder {
    log: Rc<Log>,
    runs: Rc<LiveRuns>,
    enforcer: Rc<dyn Enforcer>,
    names: Rc<KnownNames>,
    own_names: PerRun<OwnNames>,
    pub(super) leftovers: Leftovers,
    /// One batch is under way at a time, so that the queue is released in order.
    turn: tokio::sync::Mutex<()>,
    /// Starts each bookmark, which means nothing after a reboot.
    boot: String,
}

/// What to note once a run's batch is on disk.
struct Receipt {
    tag: u64,
    produced: u64,
    unrecorded: u64,
    allowed: u64,
    denied: u64,
}

impl Recorder {
    /// Skips what the last broker committed but died before releasing.
    pub(super) fn new(
        decisions: &Decisions,
        enforcer: Rc<dyn Enforcer>,
        names: Rc<KnownNames>,
        database: &rusqlite::Connection,
    ) -> Self {
        let boot = os::boot_id() + " ";
        let note = store::reader::note(database, POSITION).unwrap_or_default();
        if let Some(bookmark) = note.strip_prefix(&boot) {
            enforcer.records().skip_to(bookmark);
        }
        let (log, runs) = (decisions.log.clone(), decisions.runs.clone());
        let leftovers = Leftovers::new(log.clone(), enforcer.clone(), database);
        Self {
            log,
            runs,
            enforcer,
            names,
            leftovers,
            own_names: PerRun::default(),
            turn: tokio::sync::Mutex::default(),
            boot,
        }
    }

    /// Bytes that wait in the queue.
    pub fn backlog(&self) -> u64 {
        self.enforcer.records().written() - self.enforcer.records().released()
    }

    fn sort(&self, records: &[Record]) -> (Vec<Draft>, Vec<Receipt>) {
        let mut by_run = BTreeMap::<u64, (Vec<&Record>, u64)>::new();
        for run in self.runs.all() {
            if let unrecorded @ 1.. = run.confinement.unrecorded() {
                by_run.insert(run.spec.tag, (Vec::new(), unrecorded));
            }
        }
        for same in records.chunk_by(|one, next| one.header.tag == next.header.tag) {
            by_run.entry(same[0].header.tag).or_default().0.extend(same);
        }
        let part = |(tag, (records, unrecorded)): (u64, (Vec<&Record>, u64))| {
            let run = self.runs.tagged(tag);
            if let Some(run) = &run {
                records.iter().for_each(|record| self.leftovers.observe(run, record));
            }
            let audits = |run: &&Rc<Run>| {
                run.scope().held.iter().any(|one| one.grant.fallback == Some(Fallback::Audit))
            };
            let own = run.as_ref().filter(audits).map(|run| self.own_names.of(run.outermost()));
            let Batch { draft, allowed, denied } =
                batch(&records, run.as_deref(), own.as_deref(), &self.names, unrecorded);
            let produced = records.iter().map(|record| record.header.produced).max().unwrap_or(0);
            (draft, Receipt { tag, produced, unrecorded, allowed, denied })
        };
        by_run.into_iter().map(part).unzip()
    }

    /// Commits one batch. If that reaches `goal`, takes `after` along and says so.
    async fn commit_batch(
        &self,
        goal: u64,
        after: &mut Option<(Vec<Draft>, Option<SideEffect>)>,
    ) -> Result<bool, Refusal> {
        let (queue, _turn) = (self.enforcer.records(), self.turn.lock().await);
        let (mut drafts, mut receipts) = (Vec::new(), Vec::new());
        let position = queue
            .peek(BATCH, &mut |records| (drafts, receipts) = self.sort(records))
            .map_err(failed)?;
        let reached = position >= goal;
        let (more, effect) = after.take_if(|_| reached).unwrap_or_default();
        drafts.extend(more);
        if !drafts.is_empty() {
            let note = store::note(POSITION, self.boot.clone() + &queue.bookmark(position));
            let both: SideEffect = Box::new(move |database, seq| {
                note(database, seq)
                    .and_then(|()| effect.map_or(Ok(()), |effect| effect(database, seq)))
            });
            let outcome = self.log.commit_with(drafts, Some(both)).await;
            self.set_stalled(outcome.is_err());
            outcome?;
        }
        queue.release(position);
        for receipt in receipts {
            metrics::decided("kernel", "allow", receipt.allowed);
            metrics::decided("kernel", "deny", receipt.denied);
            if let Some(run) = self.runs.tagged(receipt.tag) {
                run.confinement.acknowledge(receipt.produced, receipt.unrecorded);
            }
        }
        Ok(reached)
    }

    fn set_stalled(&self, stalled: bool) {
        self.runs.all().iter().for_each(|run| run.confinement.set_stalled(stalled));
    }

    /// Commits every record written so far, and `drafts` after them in the same commit as the last.
    pub async fn flush_then(
        &self,
        drafts: Vec<Draft>,
        effect: Option<SideEffect>,
    ) -> Result<(), Refusal> {
        let (goal, mut after) = (self.enforcer.records().written(), Some((drafts, effect)));
        loop {
            let before = self.enforcer.records().released();
            if self.commit_batch(goal, &mut after).await? {
                return Ok(());
            }
            // A hook was preempted while it wrote its record.
            if self.enforcer.records().released() == before {
                sleep(Duration::from_millis(1)).await;
            }
        }
    }

    pub async fn flush(&self) -> Result<(), Refusal> {
        self.flush_then(Vec::new(), None).await
    }

    pub async fn serve(&self) -> Result<()> {
        loop {
            // The kernel wakes us only for a record that it adds to an empty queue.
            if self.backlog() == 0 {
                self.enforcer.records().wait().await?;
            }
            if self.backlog() < (BATCH * 16) as u64 {
                sleep(GATHER).await;
            }
            if self.flush().await.is_err() {
                sleep(Duration::from_millis(250)).await;
            }
        }
    }
}

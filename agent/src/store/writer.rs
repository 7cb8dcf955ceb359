//! Appends to the chain, on a thread of its own. Whatever waits goes into one commit.

use std::collections::BTreeSet;
use std::fs::File;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use beadle_authority::audit::Break;
use beadle_authority::canonical::Hash;
use beadle_authority::id::Id;
use beadle_authority::operation::{Reason, Refusal};
use ed25519_dalek::SigningKey;
use parking_lot::Mutex;
use rusqlite::{Connection, TransactionBehavior};
use tokio::sync::{oneshot, watch};

use super::chain::{Chain, Draft, Head, Position, create};
use super::reader;
use super::schema::{BUSY_TIMEOUT, can_shrink, layout};
use crate::events::error::failed;

/// How soon a checkpoint that could not finish is tried again.
const CHECKPOINT_RETRY: Duration = Duration::from_millis(100);

/// A change to the other tables that commits with the entries. It gets the last one's number.
pub type SideEffect = Box<dyn FnOnce(&Connection, u64) -> rusqlite::Result<()> + Send>;

/// Remembers a value in the same commit as the entries.
pub fn note(name: &'static str, value: String) -> SideEffect {
    Box::new(move |database, _| {
        database
            .prepare_cached("REPLACE INTO notes VALUES (?, ?)")?
            .execute((name, value))
            .map(drop)
    })
}

/// Proof that an entry is on disk. Only this module makes one, and every effect needs one.
#[derive(Clone, Copy, Debug)]
pub struct Committed {
    pub seq: u64,
    pub hash: Hash,
    _private: (),
}

#[derive(Clone, Debug, PartialEq)]
pub enum Health {
    Sound,
    /// The last commit failed; the next may not.
    Failing(String),
    /// Nothing more is written, so that the evidence stays as it is.
    Broken(Break),
}

/// What a job wants besides its entries.
#[derive(Clone, Copy, PartialEq)]
enum Maintenance {
    Nothing,
    /// Anchor the head, unless it is.
    Anchor,
    /// Empty the write-ahead log into the database.
    Checkpoint,
    /// The same, after rebuilding a database that cannot shrink.
    Rebuild,
}

struct Job {
    drafts: Vec<Draft>,
    effect: Option<SideEffect>,
    maintenance: Maintenance,
    reply: oneshot::Sender<Result<Committed, Refusal>>,
}

struct Writer {
    database: Connection,
    chain: Chain,
    /// Changes when another connection writes.
    data_version: i64,
    health: watch::Sender<Health>,
    end: watch::Sender<Position>,
    /// Why the last checkpoint did not finish, if it did not.
    checkpoint_failure: watch::Sender<Option<Refusal>>,
    /// When to try that one again.
    retry_at: Option<Instant>,
}

fn data_version(database: &Connection) -> rusqlite::Result<i64> {
    database.prepare_cached("PRAGMA data_version")?.query_one([], |row| row.get(0))
}

impl Writer {
    /// All of the jobs, or none.
    fn commit(&mut self, jobs: &mut [Job]) -> Result<Vec<Committed>> {
        let transaction =
            self.database.transaction_with_behavior(TransactionBehavior::Immediate)?;
        // Nobody else has a reason to write, so look closely if somebody did.
        let version = data_version(&transaction)?;
        let (seq, hash) = if version == self.data_version {
            transaction
                .prepare_cached("SELECT seq + 1, this_hash FROM entries ORDER BY seq DESC LIMIT 1")?
                .query_one([], |row| Ok((row.get::<_, i64>(0)? as u64, row.get(1)?)))?
        } else {
            reader::verify_tail(&transaction).map(|tail| (tail.frontier.size(), tail.head))?
        };
        let head = &self.chain.head;
        if (seq, hash) != (head.frontier.size(), head.hash) {
            let first_wrong =
                if seq == head.frontier.size() { seq - 1 } else { seq.min(head.frontier.size()) };
            return Err(
                Break::new(first_wrong, "the log's end is not what the broker wrote").into()
            );
        }

        let (mut chain, mut proofs) = (self.chain.clone(), Vec::new());
        for job in jobs {
            job.drafts.iter().try_for_each(|draft| chain.append(&transaction, draft))?;
            if job.maintenance == Maintenance::Anchor {
                chain.anchor(&transaction)?;
            }
            let seq = chain.head.frontier.size() - 1;
            job.effect.take().map_or(Ok(()), |effect| effect(&transaction, seq))?;
            proofs.push(Committed { seq, hash: chain.head.hash, _private: () });
        }
        let began = Instant::now();
        transaction.commit()?;
        crate::events::metrics::committed(began.elapsed());
        (self.chain, self.data_version) = (chain, version);
        let end = self.chain.head.position();
        self.end.send_if_modified(|known| std::mem::replace(known, end) != end);
        Ok(proofs)
    }

    /// Gives false if a reader still needs the old pages. Waiting for it would hold up every
    /// commit.
    fn empty_wal(&self) -> rusqlite::Result<bool> {
        self.database.busy_timeout(Duration::ZERO)?;
        let is_busy =
            self.database.query_one("PRAGMA wal_checkpoint(TRUNCATE)", [], |row| row.get(0));
        self.database.busy_timeout(BUSY_TIMEOUT)?;
        is_busy.map(|is_busy: bool| !is_busy)
    }

    fn checkpoint(&mut self) {
        let failure = match self.empty_wal() {
            Ok(true) => None,
            Ok(false) => Some(Reason::Conflict.because(
                "a program is reading the log; let it finish or end it (`fuser audit.db` names it)",
            )),
            Err(error) => Some(Health::Failing(error.to_string()).refusal()),
        };
        self.retry_at = failure.is_some().then(|| Instant::now() + CHECKPOINT_RETRY);
        self.checkpoint_failure.send_replace(failure);
    }

    /// Nothing commits while the file is copied, so it is left as it is while a run is live.
    fn rebuild_if_idle(&self) -> rusqlite::Result<()> {
        let is_idle =
            !self.database.prepare("SELECT 1 FROM runs WHERE ending IS NULL")?.exists([])?;
        if is_idle && !can_shrink(&self.database)? {
            self.database.execute_batch("PRAGMA auto_vacuum = INCREMENTAL; VACUUM")?;
        }
        Ok(())
    }

    /// Waits for a job, and meanwhile retries a checkpoint that could not finish.
    fn next_job(&mut self, queue: &mpsc::Receiver<Job>) -> Option<Job> {
        while let Some(retry_at) = self.retry_at {
            match retry_at
                .checked_duration_since(Instant::now())
                .map(|left| queue.recv_timeout(left))
            {
                Some(Ok(job)) => return Some(job),
                Some(Err(RecvTimeoutError::Disconnected)) => return None,
                _ if matches!(*self.health.borrow(), Health::Broken(_)) => break,
                _ => self.checkpoint(),
            }
        }
        queue.recv().ok()
    }

    fn serve(mut self, queue: &mpsc::Receiver<Job>) {
        while let Some(first) = self.next_job(queue) {
            let mut jobs = Vec::from_iter([first].into_iter().chain(queue.try_iter().take(1024)));
            let known = self.health.borrow().clone();
            let outcome = if let Health::Broken(known) = known {
                Err(known.into())
            } else {
                self.commit(&mut jobs)
            };
            let health = match &outcome {
                Ok(_) => Health::Sound,
                Err(error) => error
                    .downcast_ref()
                    .cloned()
                    .map_or_else(|| Health::Failing(error.to_string()), Health::Broken),
            };
            if matches!(health, Health::Failing(_)) {
                // A full disk may hold a write-ahead log that can be reused once it is emptied.
                let _ = self.database.execute_batch("PRAGMA wal_checkpoint(PASSIVE)");
            } else if health == Health::Sound {
                let wants = |maintenance| jobs.iter().any(|job| job.maintenance == maintenance);
                if wants(Maintenance::Rebuild)
                    && let Err(error) = self.rebuild_if_idle()
                {
                    tracing::warn!("cannot rebuild the log, so it keeps its size: {error}");
                }
                if wants(Maintenance::Rebuild) || wants(Maintenance::Checkpoint) {
                    self.checkpoint();
                }
            }
            self.health.send_if_modified(|known| {
                !matches!(known, Health::Broken(_))
                    && std::mem::replace(known, health.clone()) != health
            });
            for (index, job) in jobs.into_iter().enumerate() {
                let _ = job.reply.send(
                    outcome.as_ref().map(|proofs| proofs[index]).map_err(|_| health.refusal()),
                );
            }
        }
    }
}

impl Health {
    pub fn refusal(&self) -> Refusal {
        Reason::AuditUnavailable.because(match self {
            Self::Broken(found) => {
                format!("the log is broken ({found}); keep it as evidence, and see `beadle audit verify`")
            }
            Self::Failing(cause) => format!(
                "the log cannot be written: {cause}; free space on the state directory's disk, or repair it"
            ),
            Self::Sound => "the log is closed".into(),
        })
    }
}

/// The chain, for appending.
#[derive(Clone)]
pub struct Log {
    queue: mpsc::Sender<Job>,
    pub health: watch::Sender<Health>,
    /// Of what is on disk.
    pub(super) end: watch::Sender<Position>,
    /// The names of the cursors that are in use.
    pub(super) followers: Arc<Mutex<BTreeSet<&'static str>>>,
    checkpoint_failure: watch::Sender<Option<Refusal>>,
}

impl Log {
    /// Checks the chain from its last anchor. A broken log opens too, as [`Health::Broken`].
    pub fn open(path: &Path, key: &SigningKey) -> Result<Self> {
        let failed = || format!("cannot open the log {}", path.display());
        // Only if it is new: closing the file would drop the locks of this process's readers.
        if !path.exists() {
            File::options()
                .create(true)
                .append(true)
                .mode(0o600)
                .open(path)
                .with_context(failed)?;
        }
        let mut database = Connection::open(path).with_context(failed)?;
        let is_new = layout(&database, path)? == 0;
        if is_new {
            // SQLite takes this only before the file's first page is written.
            database.execute_batch("PRAGMA auto_vacuum = INCREMENTAL").with_context(failed)?;
        }
        // Erased arguments must not linger in free pages.
        database
            .execute_batch(
                "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA secure_delete = ON",
            )
            .with_context(failed)?;
        if is_new {
            create(&mut database, key).with_context(failed)?;
        }

        let mut chain = Chain { key: key.clone(), log_id: Id::default(), head: Head::default() };
        let health = watch::Sender::new(match reader::verify_tail(&database) {
            Ok(tail) => {
                let is_ours = tail.genesis.public_key == key.verifying_key().to_bytes();
                ensure!(
                    is_ours,
                    "the log {} was signed with another key; restore its keys.json, or move it away",
                    path.display()
                );
                chain.log_id = tail.genesis.log_id;
                chain.head =
                    Head { frontier: tail.frontier, hash: tail.head, anchored: tail.anchored };
                Health::Sound
            }
            Err(error) => Health::Broken(error.downcast().with_context(failed)?),
        });
        let (queue, jobs) = mpsc::channel();
        let checkpoint_failure = watch::Sender::new(None);
        let end = watch::Sender::new(chain.head.position());
        let log = Self {
            queue,
            health: health.clone(),
            end: end.clone(),
            followers: Arc::default(),
            checkpoint_failure: checkpoint_failure.clone(),
        };
        let data_version = data_version(&database)?;
        let writer = Writer {
            database,
            chain,
            data_version,
            health,
            end,
            checkpoint_failure,
            retry_at: None,
        };
        thread::Builder::new().name("log".into()).spawn(move || writer.serve(&jobs))?;
        Ok(log)
    }

    pub fn end(&self) -> Position {
        *self.end.borrow()
    }

    pub fn is_broken(&self) -> bool {
        matches!(*self.health.borrow(), Health::Broken(_))
    }

    /// Takes its place in the queue at once, even if the answer is never awaited.
    fn submit(
        &self,
        drafts: Vec<Draft>,
        effect: Option<SideEffect>,
        maintenance: Maintenance,
    ) -> impl Future<Output = Result<Committed, Refusal>> + use<> {
        let (reply, answer) = oneshot::channel();
        let _ = self.queue.send(Job { drafts, effect, maintenance, reply });
        async { answer.await.unwrap_or_else(|_| Err(Health::Sound.refusal())) }
    }

    pub fn commit(&self, draft: Draft) -> impl Future<Output = Result<Committed, Refusal>> + use<> {
        self.submit(vec![draft], None, Maintenance::Nothing)
    }

    pub fn commit_with(
        &self,
        drafts: Vec<Draft>,
        effect: Option<SideEffect>,
    ) -> impl Future<Output = Result<Committed, Refusal>> + use<> {
        self.submit(drafts, effect, Maintenance::Nothing)
    }

    /// Does `work` on the writer's thread, between two entries. Its failure is not the log's.
    pub(super) async fn ask<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Connection) -> Result<T> + Send + 'static,
    ) -> Result<T, Refusal> {
        let (reply, answer) = oneshot::channel();
        let effect: SideEffect = Box::new(|database, _| {
            let _ = reply.send(work(database));
            Ok(())
        });
        self.commit_with(Vec::new(), Some(effect)).await?;
        answer.await.map_err(failed)?.map_err(failed)
    }

    pub fn anchor(&self) -> impl Future<Output = Result<Committed, Refusal>> + use<> {
        self.submit(Vec::new(), None, Maintenance::Anchor)
    }

    /// Empties the write-ahead log into `audit.db`. If a reader is in the way, this does not wait
    /// for it, and the writer tries again later.
    pub fn checkpoint(&self) -> impl Future<Output = Result<Committed, Refusal>> + use<> {
        self.submit(Vec::new(), None, Maintenance::Checkpoint)
    }

    /// Waits until the last checkpoint has finished. Then nothing that was erased before it is on
    /// disk.
    pub(super) async fn checkpoint_finished(&self, patience: Duration) -> Result<(), Refusal> {
        let mut failure = self.checkpoint_failure.subscribe();
        let _ = tokio::time::timeout(patience, failure.wait_for(Option::is_none)).await;
        failure.borrow().clone().map_or(Ok(()), Err)
    }

    /// A checkpoint that first makes a log from 0.1.0 able to shrink, unless a run is live.
    pub(super) fn rebuild_if_idle(
        &self,
    ) -> impl Future<Output = Result<Committed, Refusal>> + use<> {
        self.submit(Vec::new(), None, Maintenance::Rebuild)
    }
}

//! Sends batch after batch, and moves the cursor past each that the receiver has dealt with.

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::Result;
use tokio::sync::watch;
use tokio::time::sleep;

use super::client::{Answer, Client};
use super::events::Events;
use super::otlp::LogRecord;
use super::settings::Settings;
use crate::events::status::ExportStatus;
use crate::store::Log;
use crate::store::cursors::{Follower, Position};
use crate::sys::clock;

const CURSOR: &str = "otlp";
/// A batch is full at this size, before compression.
const BATCH_BYTES: usize = 1 << 20;
const FIRST_PAUSE: Duration = Duration::from_millis(500);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);
/// How long the export rests after an answer that allows no retry.
const SUSPENSION: Duration = Duration::from_secs(60);
/// Saving the cursor takes an fsync of the log, for which runs may wait.
const SAVE_EVERY: Duration = Duration::from_secs(1);
/// After so many failures in a row, each more halves the request: its size may be the cause.
const TRIES_AT_FULL_SIZE: u32 = 4;

#[derive(Clone, Default)]
pub struct Progress {
    /// The first entry that the receiver has not dealt with.
    pub next: u64,
    pub status: ExportStatus,
}

/// Doubles with each failure. Half of it is random, so that hosts do not come back all at once.
fn backoff(failures: u32, random: u16) -> Duration {
    let full = FIRST_PAUSE.saturating_mul(1 << failures.min(16)).min(LONGEST_PAUSE);
    full / 2 + (full / 2).mul_f64(f64::from(random) / f64::from(u16::MAX))
}

/// The broker's own log hears of a problem once, and not at each try.
fn report(progress: &watch::Sender<Progress>, problem: String) {
    if progress.borrow().status.problem.as_ref() != Some(&problem) {
        tracing::warn!("export: {problem}");
    }
    progress.send_modify(|Progress { status, .. }| {
        (status.failures, status.problem) = (status.failures + 1, Some(problem));
    });
}

/// Events that are not dealt with yet.
#[derive(Default)]
struct Batch {
    records: Vec<LogRecord>,
    /// For each record: its entry, and where the cursor stands once it has arrived.
    places: Vec<(u64, Position)>,
}

struct Delivery<'a> {
    settings: &'a Settings,
    progress: &'a watch::Sender<Progress>,
    log: &'a Log,
    follower: Follower,
    saved_at: Instant,
    events: Events,
    client: Client<'a>,
    /// Events in one request. It shrinks when the receiver finds one too large.
    most: usize,
}

impl Delivery<'_> {
    fn gather(&mut self, batch: &mut Batch) -> Result<()> {
        let mut bytes = 0;
        while batch.records.len() < self.most
            && bytes < BATCH_BYTES
            && let Some(event) = self.events.next(self.follower.database())?
        {
            batch.places.push((event.seq, self.events.done()));
            let record = LogRecord::from(event);
            bytes += prost::Message::encoded_len(&record);
            batch.records.push(record);
        }
        Ok(())
    }

    /// Notes that the receiver has dealt with the events at `places`, and has rejected some.
    async fn settle(&mut self, places: &[(u64, Position)], rejected: u64, words: &str) {
        let (Some((first, _)), Some(&(last, done))) = (places.first(), places.last()) else {
            return;
        };
        let rejected = rejected.min(places.len() as u64);
        if rejected > 0 {
            tracing::warn!(
                "export: the receiver rejected {rejected} events of entries {first} to {last}: {words}; \
                 `beadle audit export --format ocsf --from {first}` prints them"
            );
        } else if !words.is_empty() {
            tracing::warn!("export: the receiver warns: {words}");
        }
        if done.entries >= self.log.end().entries || self.saved_at.elapsed() > SAVE_EVERY {
            // Then a later batch saves it, or the next broker sends these again.
            if let Err(refusal) = self.follower.save(done).await {
                tracing::warn!("export: cannot save the cursor: {refusal}");
            }
            self.saved_at = Instant::now();
        }
        self.progress.send_modify(|Progress { next, status }| {
            *next = done.entries;
            status.accepted += places.len() as u64 - rejected;
            status.rejected += rejected;
            if status.problem.take().is_some() {
                tracing::info!("export: the receiver takes events again");
            }
        });
    }

    /// Returns once the receiver has accepted or rejected all of it.
    async fn deliver(&mut self, batch: &Batch) {
        let (mut from, mut failures, mut size) = (0, 0, batch.records.len());
        while from < batch.records.len() {
            if failures >= TRIES_AT_FULL_SIZE {
                size = size.div_ceil(2);
            }
            let part = from..batch.records.len().min(from + size.min(self.most));
            let (rejected, words) = match self.client.send(&batch.records[part.clone()]).await {
                Answer::Taken { rejected, words } => (rejected, words),
                Answer::TooLarge(_) if part.len() > 1 => {
                    self.most = part.len() / 2;
                    continue;
                }
                Answer::TooLarge(words) | Answer::BadData(words) => (u64::MAX, words),
                Answer::Busy { cause, pause } => {
                    report(self.progress, cause);
                    sleep(pause.max(backoff(failures, u16::from_ne_bytes(clock::random())))).await;
                    failures = failures.saturating_add(1);
                    continue;
                }
                // OTLP would have these events dropped. But the fault is not theirs, and an expired
                // token would then cost the whole log.
                Answer::Refused(cause) => {
                    let seconds = SUSPENSION.as_secs();
                    report(self.progress, format!("{cause}; suspended for {seconds} seconds"));
                    sleep(SUSPENSION).await;
                    failures = failures.saturating_add(1);
                    continue;
                }
            };
            self.settle(&batch.places[part.clone()], rejected, &words).await;
            (from, failures) = (part.end, 0);
        }
    }

    /// Ends only if the log cannot be read.
    async fn follow(&mut self) -> Result<()> {
        loop {
            let mut batch = Batch::default();
            let gathered = self.gather(&mut batch);
            // What lies before a damaged entry still goes out.
            self.deliver(&batch).await;
            gathered?;
            if self.events.is_at_end() {
                self.most = self.settings.batch_events;
                self.follower.position = self.events.done();
                self.follower.wait().await;
                sleep(self.settings.delay).await;
            }
        }
    }
}

pub async fn run(settings: &Settings, log: &Log, path: &Path, progress: &watch::Sender<Progress>) {
    let from_cursor = async || {
        let follower = Follower::open(log, path, CURSOR).await?;
        progress.send_modify(|progress| progress.next = follower.position.entries);
        let events = Events::new(follower.database(), follower.position)?;
        let (client, most) = (Client::new(settings), settings.batch_events);
        let saved_at = Instant::now();
        Delivery { settings, progress, log, follower, saved_at, events, client, most }
            .follow()
            .await
    };
    while let Err(error) = from_cursor().await {
        report(progress, format!("cannot read the log: {error:#}"));
        sleep(LONGEST_PAUSE).await;
    }
}

#[test]
fn pauses_double_up_to_a_limit_and_vary_by_half() {
    let range = |failures| [0, u16::MAX].map(|random| backoff(failures, random).as_millis());
    let expected = [[250, 500], [500, 1000], [2000, 4000], [15_000, 30_000], [15_000, 30_000]];
    assert_eq!([0, 1, 3, 6, u32::MAX].map(range), expected);
}

//! Sends the log to the bus. The stream itself says where to go on, and takes a message only after
//! the one that it names, so no entry is lost or doubled whatever becomes of an acknowledgement.

use std::ops::ControlFlow;
use std::time::Duration;

use anyhow::{Context, Result};
use beadle_authority::fleet::{Digest, Mark, PublicKey, Shipment, Signed, Start};
use ed25519_dalek::SigningKey;
use rusqlite::Connection;
use tokio::sync::watch;
use tokio::time::{Instant, sleep, sleep_until};

use crate::fleet::bus::{Bus, Stream};
use crate::store::checker::Line;
use crate::store::cursors::{Follower, Position};
use crate::store::reader;

const SHIPMENT_BYTES: usize = 256 << 10;
/// How long lines gather after a shipment that was not full.
const LINGER: Duration = Duration::from_millis(50);
/// Each save costs the log a commit, which runs may wait behind.
const SAVE_EVERY: Duration = Duration::from_secs(1);

#[derive(Clone, Default)]
pub struct Progress {
    /// What the bus has acknowledged.
    pub shipped: Position,
    pub stuck: Option<String>,
}

pub struct Shipper {
    follower: Follower,
    key: SigningKey,
    progress: watch::Sender<Progress>,
    /// What the bus is known or believed to have, and what the stored cursor says.
    done: Position,
    saved: Position,
    next_save: Instant,
}

/// An entry's hash and its line, if the log has it.
fn entry(database: &Connection, seq: u64) -> Result<Option<(Digest, String)>> {
    let mut found = None;
    reader::entries(database, "seq = ?", [seq as i64], |entry| {
        found = Some((Digest(entry.this_hash), Line::Entry(entry).text()?));
        Ok(ControlFlow::Break(()))
    })?;
    Ok(found)
}

impl Shipper {
    pub fn new(follower: Follower, key: SigningKey, progress: watch::Sender<Progress>) -> Self {
        let done = follower.position;
        Self { follower, key, progress, done, saved: done, next_save: Instant::now() }
    }

    fn mark(&self, Position { entries, anchored }: Position) -> Result<Mark> {
        let last = entries.checked_sub(1).map(|seq| entry(self.follower.database(), seq));
        let hash = last.transpose()?.flatten().map(|(hash, _)| hash).unwrap_or_default();
        Ok(Mark { entries, anchored, hash })
    }

    /// What a reader needs, if the first line is not entry 0 and nothing was shipped before it.
    fn start(&self) -> Result<Option<Start>> {
        let Some(last) = self.done.entries.checked_sub(1).filter(|_| self.done.anchored == 0)
        else {
            return Ok(None);
        };
        let database = self.follower.database();
        let (anchor, frontier) = reader::anchor_at(database, last)?;
        Ok(Some(Start {
            genesis: entry(database, 0)?.context("the log has no entry 0")?.1,
            anchor: serde_json::to_string(&anchor)?,
            frontier: frontier.to_bytes(),
            head: self.mark(self.done)?.hash,
        }))
    }

    /// Moves to where the bus's last message of ours ends. Gives the entry that it ends with, if
    /// the log has no such entry.
    fn go_on_from(&mut self, last: Option<&[u8]>) -> Result<Option<u64>> {
        let database = self.follower.database();
        let (first, length) = (reader::first_kept(database)?, reader::length(database)?);
        let end = match last.map(|message| Shipment::open(&PublicKey::of(&self.key), message)) {
            None => Mark::default(),
            Some(Ok(sealed)) => sealed.value.end,
            // It says nothing of what the bus has, so our own cursor must.
            Some(Err(_)) => return Ok(None),
        };
        let there = Position { entries: end.entries, anchored: end.anchored };
        if end.entries == 0 || end.entries < first {
            self.done = Position { entries: first, anchored: 0 };
        } else if self.mark(there)? == end {
            self.done = there;
        } else {
            // At least one entry goes out, to carry the news.
            let entries = self.done.entries.min(length.saturating_sub(1)).max(first);
            self.done = Position { entries, anchored: entries };
            return Ok(Some(end.entries - 1));
        }
        Ok(None)
    }

    /// Reads the next lines, and moves the follower past them.
    fn gather(&mut self) -> Result<Vec<u8>> {
        let mut text = Vec::new();
        self.follower.read(|_, line, _| {
            match line {
                Line::Entry(entry) => serde_json::to_writer(&mut text, entry)?,
                Line::Text(anchor) => text.extend(anchor.as_bytes()),
            }
            text.push(b'\n');
            let is_full = text.len() >= SHIPMENT_BYTES;
            Ok(if is_full { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
        })?;
        Ok(text)
    }

    pub async fn save(&mut self) {
        self.next_save = Instant::now() + SAVE_EVERY;
        if self.saved != self.done && self.follower.save(self.done).await.is_ok() {
            self.saved = self.done;
        }
    }

    /// Ships until something fails. It may be dropped at any point, and called again.
    pub async fn ship(&mut self, bus: &Bus) -> Result<()> {
        let id = PublicKey::of(&self.key).id();
        let found = bus.last_shipment(id).await?;
        let mut disowns = self.go_on_from(found.as_ref().map(|last| &last.data[..]))?;
        let mut last = found.map_or(0, |last| last.seq);
        self.follower.position = self.done;
        if disowns.is_none() {
            self.progress.send_modify(|progress| progress.shipped = self.done);
        }
        loop {
            let began = Instant::now();
            let text = self.gather()?;
            let (before, after) = (self.mark(self.done)?, self.mark(self.follower.position)?);
            let parts = text.chunks((bus.room() / 2).max(1));
            let count = parts.len();
            for (lines, part) in parts.zip(0..) {
                let has_more = part as usize + 1 < count;
                let end = if has_more { before } else { after };
                let shipment = Shipment { part, has_more, end, start: self.start()?, disowns };
                let message = shipment.seal(&self.key, lines)?;
                let stored = bus.store_after((Stream::Log, id), last, message).await?;
                last = stored.context("the stream does not end as expected")?;
            }
            (self.done, disowns) = (self.follower.position, None);
            self.progress.send_replace(Progress { shipped: self.done, stuck: None });
            if Instant::now() >= self.next_save {
                self.save().await;
            }
            if text.len() < SHIPMENT_BYTES {
                sleep(LINGER.saturating_sub(began.elapsed())).await;
                tokio::select! {
                    () = self.follower.wait() => {}
                    () = sleep_until(self.next_save), if self.saved != self.done => {}
                }
            }
        }
    }
}

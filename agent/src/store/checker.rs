//! Runs a verifier on a thread of its own, since reading a log takes as long as hashing it.

use std::sync::mpsc;
use std::{mem, thread};

use anyhow::{Context, Result, anyhow};
use beadle_authority::audit::{Entry, Verifier};

/// Small enough to stay in the processor's cache.
const BATCH_BYTES: usize = 128 << 10;
/// Batches that may wait for the verifier.
const QUEUE: usize = 8;
/// Nothing more is read while a batch that holds this much is in memory.
const LARGE_BYTES: usize = 2 << 20;

/// A line of an export.
pub enum Line<'a> {
    Entry(&'a Entry<'a>),
    /// An anchor, or any line that has not been parsed.
    Text(&'a str),
}

impl Line<'_> {
    /// As an export has it.
    pub fn text(&self) -> Result<String> {
        match self {
            Self::Entry(entry) => serde_json::to_string(entry)
                .with_context(|| format!("entry {} is damaged", entry.seq)),
            Self::Text(line) => Ok((*line).into()),
        }
    }
}

/// A line whose text lies in its batch.
#[expect(
    clippy::large_enum_variant,
    reason = "most are entries, and a box would cost each an allocation"
)]
enum Piece {
    Entry { fields: Entry<'static>, request: usize, response: usize },
    Text(usize),
}

#[derive(Default)]
struct Batch {
    pieces: Vec<Piece>,
    text: String,
}

impl Batch {
    fn push(&mut self, line: Line) {
        let mut keep = |text: &str| {
            self.text.push_str(text);
            text.len()
        };
        self.pieces.push(match line {
            Line::Entry(entry) => Piece::Entry {
                fields: Entry { request: "".into(), response: "".into(), ..*entry },
                request: keep(&entry.request),
                response: keep(&entry.response),
            },
            Line::Text(line) => Piece::Text(keep(line)),
        });
    }

    fn is_full(&self) -> bool {
        self.text.len() + size_of_val(&self.pieces[..]) >= BATCH_BYTES
    }

    fn check(self, verifier: &mut Verifier) -> Result<()> {
        let mut rest = self.text.as_str();
        let mut next = |length| {
            let text;
            (text, rest) = rest.split_at(length);
            text
        };
        for piece in self.pieces {
            match piece {
                Piece::Entry { fields, request, response } => verifier.entry(&Entry {
                    request: next(request).into(),
                    response: next(response).into(),
                    ..fields
                })?,
                Piece::Text(length) => verifier.line(next(length))?,
            }
        }
        Ok(())
    }
}

/// Gives `verifier` each line that `read` finds. When this returns, it has seen them all.
pub fn feed(
    verifier: &mut Verifier,
    read: impl FnOnce(&mut dyn FnMut(Line) -> Result<()>) -> Result<()>,
) -> Result<()> {
    thread::scope(|scope| {
        let (sender, batches) = mpsc::sync_channel::<Batch>(QUEUE);
        let checker = thread::Builder::new()
            .spawn_scoped(scope, || batches.into_iter().try_for_each(|batch| batch.check(verifier)))
            .context("cannot start a thread to verify the log")?;
        let mut batch = Batch::default();
        let outcome = read(&mut |line| {
            batch.push(line);
            if batch.is_full() {
                // More empty batches than the queue holds get in only once the large one is done.
                let empty = if batch.text.len() >= LARGE_BYTES { QUEUE + 1 } else { 0 };
                for _ in 0..=empty {
                    sender
                        .send(mem::take(&mut batch))
                        .map_err(|_| anyhow!("the verifier has stopped"))?;
                }
            }
            Ok(())
        });
        let _ = sender.send(batch);
        drop(sender);
        // A break lies before whatever ended the reading.
        checker.join().map_err(|_| anyhow!("the verifier failed"))?.and(outcome)
    })
}

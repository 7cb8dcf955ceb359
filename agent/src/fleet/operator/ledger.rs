//! The orders, or the roster: numbered messages on the bus, with a copy beside the operator's
//! settings. With that copy the bus cannot take back what this machine has seen, and what it loses
//! can be put back.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};
use beadle_authority::fleet::{Digest, Numbered, PublicKey, Rejected, Sealed, Sequence};
use futures_util::{StreamExt, stream};

use crate::fleet::bus::{Bus, Stream};
use crate::fleet::file::Secret;

/// Requests that are under way at once.
const WINDOW: usize = 16;
/// How often another operator may get in first.
const ATTEMPTS: usize = 20;

pub struct Kept<T> {
    pub value: T,
    pub digest: Digest,
    /// One line.
    pub message: Vec<u8>,
}

pub struct Ledger<T> {
    stream: Stream,
    path: PathBuf,
    pub entries: Vec<Kept<T>>,
    pub end: Sequence,
    /// Where the bus has something else under the next number, or 0.
    in_the_way: u64,
}

/// Locks the copy, and reads its whole lines.
fn open(path: &Path) -> io::Result<(File, Vec<u8>)> {
    let mut options = File::options();
    options.read(true).append(true).create(true).mode(0o600).custom_flags(libc::O_NOFOLLOW);
    let (mut file, mut text) = (options.open(path)?, Vec::new());
    // Its signatures are not checked again.
    let about = file.metadata()?;
    if about.uid() != rustix::process::geteuid().as_raw() || about.mode() & 0o022 != 0 {
        return Err(io::Error::other("others can change it"));
    }
    file.lock()?;
    file.read_to_end(&mut text)?;
    text.truncate(text.iter().rposition(|byte| *byte == b'\n').map_or(0, |at| at + 1));
    Ok((file, text))
}

fn lines(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    text.split_inclusive(|byte| *byte == b'\n')
}

impl<T: Numbered> Ledger<T> {
    pub async fn read(bus: &Bus, stream: Stream, folder: &Path, key: PublicKey) -> Result<Self> {
        let path = folder.join(bus.names.stream(stream));
        // Whoever cannot keep a copy relies on the bus.
        let text = open(&path).map(|(_, text)| text).unwrap_or_default();
        let mut ledger =
            Self { stream, path, entries: Vec::new(), end: Sequence::new(key), in_the_way: 0 };
        for (line, number) in lines(&text).zip(1..) {
            T::reopen(line).and_then(|sealed| ledger.push(sealed, line)).with_context(|| {
                format!(
                    "{}:{number} is damaged; restore the file, or remove it",
                    ledger.path.display()
                )
            })?;
        }
        ledger.catch_up(bus).await.map(|()| ledger)
    }

    fn push(&mut self, sealed: Sealed<T>, message: &[u8]) -> Result<(), Rejected> {
        let Sealed { value, digest, .. } = self.end.advance(sealed)?;
        self.entries.push(Kept { value, digest, message: message.into() });
        Ok(())
    }

    /// A full disk must not stand in the way of a halt, so a failure is only a warning.
    fn remember(&self) {
        let write = || {
            let (mut file, text) = open(&self.path)?;
            file.set_len(text.len() as u64)?;
            let new = self.entries.iter().skip(lines(&text).count());
            file.write_all(&Vec::from_iter(new.flat_map(|kept| &kept.message).copied()))?;
            file.sync_all()
        };
        if let Err(error) = write() {
            eprintln!("beadle: warning: cannot keep a copy in {}: {error}", self.path.display());
        }
    }

    pub async fn catch_up(&mut self, bus: &Bus) -> Result<()> {
        let (of, known) = (self.stream, self.entries.len());
        let numbers = stream::iter(self.end.next_number()..);
        let mut found = numbers.map(|number| bus.last(of, number)).buffered(WINDOW);
        self.in_the_way = loop {
            let Some(next) = found.next().await.transpose()?.flatten() else { break 0 };
            match T::open(&self.end.key, &next.data).and_then(|it| self.push(it, &next.data)) {
                Ok(()) => {}
                Err(Rejected::Unsigned | Rejected::OutOfTurn(_)) => break next.seq,
                Err(rejected) => {
                    bail!("{}: {rejected}", bus.names.subject(of, self.end.next_number()))
                }
            }
        };
        if self.entries.len() > known {
            self.remember();
        }
        Ok(())
    }

    /// Puts back those of the last `count` that the bus has lost or changed. Gives how many.
    pub async fn restore(&self, bus: &Bus, count: usize) -> Result<usize> {
        let check = async |kept: &Kept<T>| {
            let number = kept.value.number();
            let is_there =
                bus.last(self.stream, number).await?.is_some_and(|it| it.data == kept.message);
            if !is_there {
                bus.store(self.stream, number, kept.message.clone()).await?;
            }
            anyhow::Ok(!is_there)
        };
        let recent = &self.entries[self.entries.len().saturating_sub(count)..];
        let (mut checks, mut restored) = (stream::iter(recent).map(check).buffered(WINDOW), 0);
        while let Some(was_lost) = checks.next().await {
            restored += usize::from(was_lost?);
        }
        Ok(restored)
    }

    /// Adds what `next` makes of the ledger as it then is, signed with the key that is in force.
    pub async fn append(
        &mut self,
        bus: &Bus,
        keys: &[Secret],
        next: impl Fn(&Self) -> Result<T>,
    ) -> Result<&Kept<T>> {
        if self.restore(bus, 1).await? > 0 {
            self.restore(bus, usize::MAX).await?;
        }
        for attempt in 1..=ATTEMPTS {
            let key = keys.iter().map(Secret::key).find(|key| PublicKey::of(key) == self.end.key);
            let key =
                key.context("this file's key has been rotated; use the file that has the new one")?;
            let message = next(self)?.seal(&key, &[])?;
            ensure!(message.len() < bus.room(), "it is too large for the bus's max_payload");
            let place = (self.stream, self.end.next_number());
            let failure = match bus.store_after(place, self.in_the_way, message.clone()).await {
                Ok(Some(_)) => None,
                Ok(None) => match self.catch_up(bus).await {
                    _ if self.end.next_number() != place.1 => continue,
                    Ok(()) if attempt < ATTEMPTS => continue,
                    outcome => Some(outcome.err().unwrap_or(anyhow!("the bus will not store it"))),
                },
                Err(error) => Some(error),
            };
            // Whatever the bus says, it has the message. So nothing else may get this number.
            self.push(T::reopen(&message)?, &message)?;
            self.remember();
            return match failure {
                None => Ok(&self.entries[self.entries.len() - 1]),
                Some(error) => Err(error.context(
                    "it stands, and goes out before the next, or with `beadle fleet init`",
                )),
            };
        }
        bail!("others keep writing to stream {}; try again", bus.names.stream(self.stream))
    }
}

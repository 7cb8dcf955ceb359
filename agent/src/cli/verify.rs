//! `beadle audit verify`.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, IsTerminal, Read};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use beadle_authority::audit::{Break, MAX_FIELDS_BYTES, SignedAnchor, Summary, Verifier};
use hex::FromHex;

use super::log;
use super::output::{self, Format, say};
use crate::events::replies::{Finding, LogVerdict};
use crate::store::checker::{self, Line};
use crate::store::keys::public_key_file;
use crate::store::reader;
use crate::sys::places::Places;

/// Over twice the largest entry: a run's 2 MiB of waiting records, with every byte of every path
/// escaped.
const MAX_LINE_BYTES: usize = 128 << 20;
/// About 170,000 anchors.
const MAX_ANCHORS_BYTES: usize = 64 << 20;

/// Why a line of an export cannot even be parsed.
#[derive(Debug, thiserror::Error)]
enum BadLine {
    #[error("it is not UTF-8; copy the export without converting it")]
    NotUtf8,
    #[error("its line is longer than {} MiB; check that this is an export, with its line ends", MAX_LINE_BYTES >> 20)]
    TooLong,
}

#[derive(Default, clap::Args)]
pub struct Options {
    /// An export to check in place of the live log, or - for standard input. Needs no root
    #[arg(long, value_name = "EXPORT")]
    file: Option<PathBuf>,
    /// A file from `beadle audit archive`, to check with the rest. Give each, the oldest first
    #[arg(long, value_name = "FILE")]
    archive: Vec<PathBuf>,
    /// The public key that must have signed it, from `beadle key`
    #[arg(long, value_name = "HEX")]
    key: Option<String>,
    /// A file of anchors from `beadle audit anchor`, which the log must reach and agree with
    #[arg(long, value_name = "FILE")]
    anchor: Option<PathBuf>,
    /// The first entry to check
    #[arg(long, value_name = "N", default_value_t = 0)]
    from: u64,
    /// The last entry to check
    #[arg(long, value_name = "M")]
    to: Option<u64>,
    #[command(flatten)]
    format: Format,
}

/// Shows how far a long check has come, on a terminal.
struct Progress {
    next: Option<Instant>,
    shown: bool,
}

impl Progress {
    fn new() -> Self {
        Self {
            next: io::stderr().is_terminal().then(|| Instant::now() + Duration::from_secs(1)),
            shown: false,
        }
    }

    fn at(&mut self, done: u64, total: u64) {
        if let Some(next) = self.next.as_mut().filter(|next| Instant::now() > **next) {
            *next = Instant::now() + Duration::from_millis(250);
            self.shown = true;
            eprint!("\rverifying: {:3}%", done * 100 / total.max(done).max(1));
        }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        if self.shown {
            eprint!("\r{:16}\r", "");
        }
    }
}

fn verifier(state: &Path, options: &Options) -> Result<Verifier> {
    ensure!(options.to.is_none_or(|to| options.from <= to), "--from must not be above --to");
    let mut verifier = Verifier::new().with_range(options.from..=options.to.unwrap_or(u64::MAX));
    let own_key = || {
        fs::read_to_string(public_key_file(&Places::find(state).ok()??))
            .ok()
            .filter(|_| options.file.is_none())
    };
    if let Some(key) = options.key.clone().or_else(own_key) {
        verifier = verifier.with_key(
            FromHex::from_hex(key.trim())
                .ok()
                .context("the key must be 64 hex digits, as `beadle key` prints")?,
        );
    }
    if let Some(path) = &options.anchor {
        let unusable = || {
            format!(
                "cannot read anchors from {}; it should hold the output of `beadle audit anchor`",
                path.display()
            )
        };
        let file = File::open(path).with_context(unusable)?;
        let text =
            io::read_to_string(file.take(MAX_ANCHORS_BYTES as u64 + 1)).with_context(unusable)?;
        ensure!(
            text.len() <= MAX_ANCHORS_BYTES,
            "cannot read anchors from {}: it is larger than {} MiB; give only the latest ones",
            path.display(),
            MAX_ANCHORS_BYTES >> 20
        );
        let saved = serde_json::Deserializer::from_str(text.trim_start_matches('\u{feff}'))
            .into_iter::<SignedAnchor>();
        let saved: Vec<_> = saved.collect::<Result<_, _>>().with_context(unusable)?;
        ensure!(!saved.is_empty(), unusable());
        verifier = saved.into_iter().fold(verifier, Verifier::with_anchor);
    }
    Ok(verifier)
}

fn feed(path: &Path, verifier: &mut Verifier) -> Result<()> {
    let unreadable = || format!("cannot read the export {}", path.display());
    let file = File::open(if path == Path::new("-") { Path::new("/dev/stdin") } else { path })
        .with_context(unreadable)?;
    let (total, mut done, mut progress) = (file.metadata()?.len(), 0, Progress::new());
    let (mut reader, mut line) = (BufReader::with_capacity(1 << 18, file), Vec::new());
    let mut turns = (0..3).cycle();
    let fed = checker::feed(verifier, |check| {
        while let length @ 1.. = (&mut reader)
            .take(MAX_LINE_BYTES as u64)
            .read_until(b'\n', &mut line)
            .with_context(unreadable)?
        {
            ensure!(length < MAX_LINE_BYTES || line.ends_with(b"\n"), BadLine::TooLong);
            let text = str::from_utf8(&line).map_err(|_| BadLine::NotUtf8)?;
            let text = if done == 0 { text.trim_start_matches('\u{feff}') } else { text };
            // Parsing takes longer than hashing, so the verifier's thread does a third of it. It
            // also gets the long lines, which it checks before it parses them.
            let parses_here = turns.next() != Some(0) && length <= MAX_FIELDS_BYTES;
            let entry = parses_here.then(|| serde_json::from_str(text).ok()).flatten();
            check(entry.as_ref().map_or(Line::Text(text), Line::Entry))?;
            done += length as u64;
            progress.at(done, total);
            line.clear();
        }
        Ok(())
    });
    fed.map_err(
        |error| if error.is::<BadLine>() { verifier.unreadable(error).into() } else { error },
    )
}

/// Also gives how many entries were left out because they are archived.
fn check(state: &Path, options: &Options) -> Result<(Summary, u64)> {
    let mut verifier = verifier(state, options)?;
    options.archive.iter().chain(&options.file).try_for_each(|file| feed(file, &mut verifier))?;
    if options.file.is_some() || !options.archive.is_empty() && verifier.position().0.size() == 0 {
        return Ok((verifier.finish()?, 0));
    }
    let (database, mut progress) = (log::open(state)?, Progress::new());
    let total = reader::length(&database).unwrap_or(0);
    let summary = reader::verify(&database, verifier, |seq| progress.at(seq, total))?;
    Ok((summary, if options.archive.is_empty() { reader::first_kept(&database)? } else { 0 }))
}

/// The verdict in words and as JSON. An error means that there is none.
pub fn verdict(state: &Path, options: &Options) -> Result<(String, LogVerdict)> {
    Ok(match check(state, options).map_err(anyhow::Error::downcast::<Break>) {
        Ok((Summary { entries, anchors, unanchored, authenticated, .. }, archived)) => {
            let left_out = if archived == 0 {
                String::new()
            } else {
                format!("; the {archived} before them are archived, and need --archive")
            };
            let verdict = if authenticated { "verified" } else { "consistent, not authenticated" };
            let line = format!(
                "{verdict}: {entries} entries, {anchors} anchors, {unanchored} entries after the last anchor{left_out}"
            );
            (line, Finding::Sound { authenticated, entries, anchors, unanchored, archived }.into())
        }
        Err(Ok(found)) => (
            format!("broken: {found}"),
            Finding::Broken { seq: found.seq, cause: found.cause }.into(),
        ),
        Err(Err(error)) => return Err(error),
    })
}

pub fn run(state: &Path, options: &Options) -> Result<u8> {
    let (line, row) = verdict(state, options)?;
    if options.format.json { output::sorted_json(&row) } else { say(line) }
        .map(|()| u8::from(!row.ok))
}

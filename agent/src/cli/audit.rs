//! `beadle audit`.

use std::ops::ControlFlow;
use std::path::Path;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use beadle_authority::audit::{Prover, SignedAnchor, leaf_hash, verify_inclusion};
use serde_json::{Value, json};

use super::log::{Source, change_log, open};
use super::output::{self, Format, cell, say};
use super::verify;
use crate::events::params::{Empty, OfRun};
use crate::events::row::Row;
use crate::launch::connect_to_broker;
use crate::store::rows::Filter;
use crate::store::{reader, runs};
use crate::sys::places::Places;

#[derive(clap::Subcommand)]
pub enum Command {
    /// List the decisions
    Show {
        /// Only this run and its sub-runs
        #[arg(long)]
        run: Option<String>,
        /// Only denials
        #[arg(long)]
        denied: bool,
        /// Keep printing as new ones come
        #[arg(long, short)]
        follow: bool,
        #[command(flatten)]
        format: Format,
    },
    /// Check the chain. Exits 1 and names the first bad entry
    Verify(verify::Options),
    /// Print every entry and anchor, one a line; or the log as OCSF events
    Export(super::export::Options),
    /// Anchor the log's end, and print the anchor, to be kept on another machine
    Anchor(Format),
    /// Print the proof that an entry is covered by the latest anchor
    Prove {
        seq: u64,
        #[command(flatten)]
        format: Format,
    },
    /// Move the oldest entries to a new file, which verifies with the rest
    Archive(super::archive::Options),
    /// List how far the log has been sent to each place that gets a copy
    Cursors(super::cursors::Options),
    /// Erase a run's command line, which is kept beside the chain
    Erase { run: String },
}

pub fn describe(row: &Row) -> String {
    let row = row.fields();
    let get = |field: &str| row.get(field).map(cell);
    let text = |field| row.get(field).and_then(|value| value.as_str()).unwrap_or_default();
    let notes = [
        "reason",
        "would_deny",
        "count",
        "from",
        "to",
        "bytes_out",
        "bytes_in",
        "error",
        "decided_by",
    ]
    .into_iter()
    .filter_map(|field| {
        let value = row.get(field).filter(|value| !value.is_null())?;
        Some(if field == "reason" {
            format!(" {}", cell(value))
        } else if field == "would_deny" {
            format!(" {field}")
        } else {
            format!(" {field}={}", cell(value.get("user").unwrap_or(value)))
        })
    });
    let actor = format!("{}[{}]", text("program"), get("pid").unwrap_or_default());
    let [time, run, verdict, op, action, target] =
        ["time", "run_id", "verdict", "op", "action", "target"].map(text);
    format!(
        "{:>5} {time:.23}Z {run:.8} {actor:16} {verdict:5} {op:11} {action:8} {target}{}",
        get("seq").unwrap_or_default(),
        notes.collect::<String>()
    )
}

fn show(state: &Path, run: Option<&str>, denied: bool, follow: bool, format: Format) -> Result<()> {
    let mut source = Source::open(state)?;
    let mut filter =
        Filter { run: run.map(|run| source.find(run)).transpose()?, denied, ..Filter::default() };
    if let (Source::File(database), Some(run)) = (&source, filter.run)
        && let Err(error) = runs::spec(database, run)
    {
        eprintln!("beadle: warning: {error}");
    }
    loop {
        let rows = source.next(&mut filter)?;
        rows.iter()
            .try_for_each(|row| if format.json { output::json(row) } else { say(describe(row)) })?;
        match (rows.is_empty(), follow) {
            (true, true) => thread::sleep(Duration::from_millis(100)),
            (true, false) => return Ok(()),
            _ => {}
        }
    }
}

fn anchor(state: &Path) -> Result<String> {
    let line = change_log(state, "audit.anchor", Empty {}, async |log| {
        log.anchor().await?;
        Ok(json!(
            reader::last_anchor(&reader::open(&Places::existing(state)?.log())?)?
                .map(|(line, _)| line)
        ))
    });
    Ok(line?.as_str().context("the log has no anchor")?.into())
}

fn prove(state: &Path, seq: u64) -> Result<Value> {
    let database = open(state)?;
    let length = reader::length(&database)?;
    ensure!(seq < length, "there is no entry {seq}; the log has {length}, counted from 0");
    let mut signed: SignedAnchor =
        serde_json::from_str(&reader::last_anchor(&database)?.context("the log has no anchor")?.0)?;
    if signed.anchor.seq < seq {
        signed = serde_json::from_str(&anchor(state)?)?;
    }
    let size = signed.anchor.seq + 1;
    let (mut prover, mut this_hash) = (Prover::new(seq, size), [0; 32]);
    let first = reader::first_kept(&database)?;
    ensure!(
        seq >= first,
        "entry {seq} is archived; `beadle audit verify --archive FILE --from {seq} --to {seq}` checks it"
    );
    if let Some(last) = first.checked_sub(1) {
        prover.skip(&reader::anchor_at(&database, last)?.1);
    }
    reader::entries(&database, "seq >= ? AND seq < ?", [first as i64, size as i64], |entry| {
        prover.push(entry.seq, &entry.this_hash);
        if entry.seq == seq {
            this_hash = entry.this_hash;
        }
        Ok(ControlFlow::Continue(()))
    })?;
    let (proof, leaf, root) = (prover.finish(), leaf_hash(&this_hash), signed.anchor.merkle_root);
    ensure!(
        verify_inclusion(&leaf, seq, size, &proof, &root),
        "the log does not match its anchor; run `beadle audit verify`"
    );
    let mut result = json!(signed);
    for (field, value) in [
        ("seq", json!(seq)),
        ("tree_size", json!(size)),
        ("this_hash", json!(hex::encode(this_hash))),
        ("leaf_hash", json!(hex::encode(leaf))),
        ("proof", proof.iter().map(hex::encode).collect()),
        ("merkle_root", json!(hex::encode(root))),
    ] {
        result[field] = value;
    }
    Ok(result)
}

pub fn run(state: &Path, command: Command) -> Result<u8> {
    match command {
        Command::Verify(options) => return verify::run(state, &options),
        Command::Show { run, denied, follow, format } => {
            show(state, run.as_deref(), denied, follow, format)?
        }
        Command::Archive(options) => super::archive::run(state, &options)?,
        Command::Cursors(options) => super::cursors::run(state, options)?,
        Command::Export(options) => super::export::run(state, &options)?,
        Command::Anchor(_) => say(anchor(state)?)?,
        Command::Prove { seq, .. } => output::json(&prove(state, seq)?)?,
        Command::Erase { run } => {
            drop(connect_to_broker(state)?.call::<Value>("run.erase", OfRun { run })?)
        }
    }
    Ok(0)
}

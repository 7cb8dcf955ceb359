//! `beadle audit export`.

use std::io::{self, BufWriter, Write};
use std::path::Path;
use std::thread;
use std::time::Duration;

use anyhow::{Result, ensure};
use rusqlite::Connection;

use super::log;
use super::output::{Format, written};
use crate::fleet::export::Events;
use crate::store::cursors::Position;
use crate::store::reader;
use crate::sys::text;

#[derive(Clone, Copy, Default, PartialEq, clap::ValueEnum)]
enum Form {
    /// Entries and anchors, which `audit verify --file` checks
    #[default]
    Chain,
    /// An OCSF event for each decision and each other entry
    Ocsf,
}

#[derive(clap::Args)]
pub struct Options {
    /// What to print
    #[arg(long = "format", value_name = "FORMAT", value_enum, default_value_t)]
    form: Form,
    /// With ocsf: keep printing as new events come
    #[arg(long, short)]
    follow: bool,
    /// With ocsf: start at this entry
    #[arg(long, value_name = "SEQ")]
    from: Option<u64>,
    #[command(flatten)]
    _json: Format,
}

fn chain(database: &Connection, out: &mut impl Write) -> Result<()> {
    let _moment = database.unchecked_transaction()?;
    let from = reader::first_kept(database).unwrap_or(0);
    reader::lines(database, (from, u64::MAX), |line| written(writeln!(out, "{}", line.text()?)))
}

fn ocsf(database: &Connection, options: &Options, out: &mut impl Write) -> Result<()> {
    let (first, length) = (reader::first_kept(database)?, reader::length(database)?);
    let from = options.from.unwrap_or(first);
    ensure!(from >= first, "entry {from} is archived; the log starts at {first}");
    ensure!(from <= length, "there is no entry {from}; the log has {length}, counted from 0");
    let mut events = Events::new(database, Position { entries: from, anchored: from })?;
    while options.follow || events.done().entries < length {
        match events.next(database)? {
            Some(event) => written(writeln!(out, "{}", text::safe_json(&event.body.to_string())))?,
            None if options.follow => {
                written(out.flush())?;
                thread::sleep(Duration::from_millis(100));
            }
            None => break,
        }
    }
    Ok(())
}

pub fn run(state: &Path, options: &Options) -> Result<()> {
    ensure!(
        options.form == Form::Ocsf || !options.follow && options.from.is_none(),
        "--follow and --from need --format ocsf"
    );
    let database = log::open(state)?;
    let mut out = BufWriter::with_capacity(1 << 16, io::stdout().lock());
    match options.form {
        Form::Chain => chain(&database, &mut out)?,
        Form::Ocsf => ocsf(&database, options, &mut out)?,
    }
    written(out.flush())
}

//! `beadle audit archive`.

use std::fs::{self, File};
use std::io::{BufWriter, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use beadle_authority::audit::Verifier;
use hex::FromHex;
use rusqlite::Connection;
use serde_json::Value;
use sha2::{Digest, Sha256};

use super::log;
use super::output::{self, Format, say};
use crate::store::archive::{self, Archived};
use crate::store::{can_shrink, cursors, reader};
use crate::sys::clock;

#[derive(clap::Args)]
pub struct Options {
    /// The file to create
    file: PathBuf,
    /// Keep this entry and all after it [default: only those of live runs, and those not sent yet]
    #[arg(long, value_name = "SEQ")]
    before: Option<u64>,
    /// Keep what is younger than this, such as 30d
    #[arg(long, value_name = "AGE")]
    older_than: Option<humantime::Duration>,
    #[command(flatten)]
    format: Format,
}

/// Gives the file's hash once it is on disk.
fn write(database: &Connection, range: (u64, u64), file: &File, path: &Path) -> Result<String> {
    let (mut out, mut hash) = (BufWriter::with_capacity(1 << 16, file), Sha256::new());
    reader::lines(database, range, |line| {
        let text = line.text()? + "\n";
        hash.update(&text);
        Ok(out.write_all(text.as_bytes())?)
    })?;
    out.flush()?;
    file.sync_all()?;
    File::open(std::path::absolute(path)?.parent().unwrap_or(Path::new("/")))?.sync_all()?;
    Ok(hex::encode(hash.finalize()))
}

pub fn run(state: &Path, options: &Options) -> Result<()> {
    let (database, path) = (log::open(state)?, &options.file);
    let turn = File::open(state)?;
    turn.try_lock().context("another `beadle audit archive` is at work; wait for it")?;
    let age_ns = options.older_than.map(|age| u64::try_from(age.as_nanos()).unwrap_or(u64::MAX));
    let until_ns = age_ns.map_or(u64::MAX, |age| clock::unix_ns().saturating_sub(age));
    let first = reader::first_kept(&database)?;
    let boundary = |before| {
        archive::boundary(&database, before, until_ns)
            .map(|last| last.filter(|last| *last >= first))
    };
    let mut last = boundary(options.before.unwrap_or(u64::MAX))?
        .context("nothing to archive: no anchor is old enough and before every live run")?;
    if let Some(cursor) = cursors::slowest(&database)?
        && cursor.position.entries <= last
    {
        last = boundary(cursor.position.entries)?
            .with_context(|| format!("nothing to archive: {}", cursor.obstacle()))?;
        eprintln!("beadle: warning: the archive stops early: {}", cursor.obstacle());
    }
    let verifier =
        Verifier::new().with_key(FromHex::from_hex(log::public_key(state)?)?).with_range(0..=last);
    reader::verify(&database, verifier, |_| ())
        .context("a broken log is evidence, and stays as it is")?;

    let file = File::options().write(true).create_new(true).mode(0o600).open(path);
    let file = file.with_context(|| {
        format!(
            "cannot create the archive {}; give a new name in a writable directory",
            path.display()
        )
    })?;
    let written =
        write(&database, (first, last), &file, path).inspect_err(|_| drop(fs::remove_file(path)));
    let sha256 = written
        .with_context(|| format!("cannot write {}; the log is unchanged", path.display()))?;
    let archived = Archived { first, last, sha256 };
    let remove =
        async |log: &_| Ok(archive::remove(log, archived.clone()).await.map(|()| Value::Null)?);
    log::change_log(state, "audit.archive", &archived, remove).with_context(|| {
        format!("{} is complete, but the log may still hold its entries; keep it", path.display())
    })?;
    // The first connection would not notice a rebuild.
    if log::open(state).is_ok_and(|database| can_shrink(&database) == Ok(false)) {
        eprintln!(
            "beadle: warning: the log will reuse the room, but cannot shrink until it is rebuilt; archive once \
             while no run is live, with free disk space of twice what the log keeps"
        );
    }
    if options.format.json {
        output::json(&archived)
    } else {
        say(format!("moved entries {first} to {last} to {}", path.display()))
    }
}

//! Reads the chain. It needs no broker, and changes nothing.

use std::ops::ControlFlow;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use beadle_authority::audit::{
    Break, Entry, Frontier, Genesis, Op, SignedAnchor, Summary, Verifier,
};
use beadle_authority::canonical::Hash;
use beadle_authority::id::Id;
use rusqlite::{Connection, OpenFlags, OptionalExtension, Params, Row};
use serde::{Deserialize, Serialize};

use super::checker::{self, Line};
use super::schema::layout;

/// The note that holds the number of the latest entry about an archive.
pub(super) const LATEST_ARCHIVE: &str = "archive entry";

pub fn open(path: &Path) -> Result<Connection> {
    let flags = OpenFlags::SQLITE_OPEN_READ_ONLY | OpenFlags::SQLITE_OPEN_NO_MUTEX;
    let database = Connection::open_with_flags(path, flags).or_else(|error| {
        // SQLite does not say why. Ask only now: closing the file drops this process's locks on it.
        let Err(cause) = std::fs::File::open(path) else { bail!(error) };
        let advice =
            if path.exists() { "use sudo" } else { "nothing has run yet, or it needs --state-dir" };
        bail!("cannot read the log {}: {cause}; {advice}", path.display())
    })?;
    if layout(&database, path)? == 0 {
        bail!("{} holds no log", path.display());
    }
    Ok(database)
}

pub(super) fn entry<'a>(row: &'a Row) -> rusqlite::Result<Entry<'a>> {
    Ok(Entry {
        seq: row.get::<_, i64>(0)? as u64,
        agent_id: Id(row.get(1)?),
        run_id: Id(row.get(2)?),
        op: row.get(3)?,
        timestamp_ns: row.get::<_, i64>(4)? as u64,
        req_hash: row.get(5)?,
        res_hash: row.get(6)?,
        prev_hash: row.get(7)?,
        this_hash: row.get(8)?,
        request: row.get_ref(9)?.as_str()?.into(),
        response: row.get_ref(10)?.as_str()?.into(),
    })
}

/// Visits the entries that an SQL condition selects, in order.
pub fn entries(
    database: &Connection,
    condition: &str,
    values: impl Params,
    mut visit: impl FnMut(&Entry) -> Result<ControlFlow<()>>,
) -> Result<()> {
    let mut statement = database
        .prepare_cached(&format!("SELECT * FROM entries WHERE {condition} ORDER BY seq"))?;
    let mut rows = statement.query(values)?;
    while let Some(row) = rows.next()? {
        if visit(&entry(row)?)?.is_break() {
            break;
        }
    }
    Ok(())
}

/// Visits the log as an export lists it: each anchor follows its entry.
pub fn lines(
    database: &Connection,
    (from, to): (u64, u64),
    mut visit: impl FnMut(Line) -> Result<()>,
) -> Result<()> {
    // Both statements are open at once, and so see the same moment.
    let range = [if from == 0 { i64::MIN } else { from as i64 }, to.min(i64::MAX as u64) as i64];
    let mut statement =
        database.prepare("SELECT seq, line FROM anchors WHERE seq BETWEEN ? AND ? ORDER BY seq")?;
    let _moment = database.is_autocommit().then(|| database.unchecked_transaction()).transpose()?;
    let mut anchors = statement
        .query_map(range, |row| Ok((row.get::<_, i64>(0)?, row.get::<_, String>(1)?)))?
        .peekable();
    entries(database, "seq BETWEEN ? AND ?", range, |entry| {
        visit(Line::Entry(entry))?;
        while let Some(anchor) = anchors
            .next_if(|anchor| anchor.as_ref().map_or(true, |(seq, _)| *seq <= entry.seq as i64))
        {
            visit(Line::Text(&anchor?.1))?;
        }
        Ok(ControlFlow::Continue(()))
    })?;
    anchors.try_for_each(|anchor| visit(Line::Text(&anchor?.1)))
}

/// Does this error say that the data is wrong, rather than that the disk is busy or failing?
fn is_damage(error: &rusqlite::Error) -> bool {
    error.sqlite_error_code().is_none_or(|code| {
        matches!(code, rusqlite::ErrorCode::DatabaseCorrupt | rusqlite::ErrorCode::Unknown)
    })
}

fn feed(
    database: &Connection,
    from: u64,
    verifier: &mut Verifier,
    mut progress: impl FnMut(u64),
) -> Result<()> {
    let fed = checker::feed(verifier, |check| {
        lines(database, (from, u64::MAX), |line| {
            if let Line::Entry(entry) = line {
                progress(entry.seq);
            }
            check(line)
        })
    });
    fed.map_err(|error| {
        if error.downcast_ref().is_some_and(is_damage) {
            verifier.unreadable(error).into()
        } else {
            error
        }
    })
}

/// A log that is wrong gives an error that holds a [`Break`].
pub fn verify(
    database: &Connection,
    mut verifier: Verifier,
    progress: impl FnMut(u64),
) -> Result<Summary> {
    let _moment = database.is_autocommit().then(|| database.unchecked_transaction()).transpose()?;
    // A verifier that has seen the archives goes on from them.
    let (mut from, first_kept) = (verifier.position().0.size(), first_kept(database)?);
    if from > 0 && from >= first_kept {
        // `audit show` prints the log's own copy of what it has not archived, so that must be the
        // same.
        if from > first_kept {
            verify(database, Verifier::new(), drop as fn(u64))?;
        }
        if sound_entry(database, from - 1, |entry| Some(entry.this_hash))? != verifier.position().1
        {
            return Err(
                Break::new(from - 1, "it is not the entry that the archive ends with").into()
            );
        }
    }
    if let Some(last) = first_kept.checked_sub(1) {
        if from == 0 {
            ensure!(
                !verifier.needs_entries_to(last),
                "entries 0 to {last} are archived; name their files with --archive"
            );
            let ((anchor, frontier), head) = (
                anchor_at(database, last)?,
                sound_entry(database, last, |entry| Some(entry.this_hash))?,
            );
            sound_entry(database, 0, |first| Some(verifier.skip(first, &anchor, frontier, head)))??;
        }
        from = from.max(last + 1);
    }
    feed(database, from, &mut verifier, progress)?;
    Ok(verifier.finish()?)
}

/// The chain's end, checked from the last anchor on.
pub struct Tail {
    pub genesis: Genesis,
    pub frontier: Frontier,
    pub head: Hash,
    /// How many entries that anchor covers.
    pub anchored: u64,
}

/// One entry, checked against its own hashes.
fn sound_entry<T>(
    database: &Connection,
    seq: u64,
    read: impl FnOnce(&Entry) -> Option<T>,
) -> Result<T, Break> {
    let found = database.query_one("SELECT * FROM entries WHERE seq = ?", [seq as i64], |row| {
        entry(row).map(|entry| {
            entry.flaw().map_or_else(|| read(&entry).ok_or("it has the wrong content"), Err)
        })
    });
    found
        .map_err(|_| "it is missing or unreadable")
        .flatten()
        .map_err(|cause| Break::new(seq, cause))
}

/// An anchor, and the tree as it was there.
pub fn anchor_at(database: &Connection, seq: u64) -> Result<(SignedAnchor, Frontier), Break> {
    let found = database.query_one(
        "SELECT line, frontier FROM anchors WHERE seq = ?",
        [seq as i64],
        |row| Ok((row.get::<_, String>(0)?, row.get::<_, Vec<u8>>(1)?)),
    );
    let parse = |(line, frontier): (String, Vec<u8>)| {
        serde_json::from_str(&line).ok().zip(Frontier::from_bytes(seq.checked_add(1)?, &frontier))
    };
    found.ok().and_then(parse).ok_or_else(|| Break::new(seq, "its anchor is missing or unreadable"))
}

pub fn last_anchor(database: &Connection) -> Result<Option<(String, Vec<u8>)>> {
    let last = database.query_one(
        "SELECT line, frontier FROM anchors ORDER BY seq DESC LIMIT 1",
        [],
        |row| Ok((row.get(0)?, row.get(1)?)),
    );
    last.optional().context("cannot read the anchors")
}

/// Entry 0, which no archive removes.
pub fn genesis(database: &Connection) -> Result<Genesis, Break> {
    sound_entry(database, 0, |entry| serde_json::from_str(&entry.request).ok())
}

pub fn verify_tail(database: &Connection) -> Result<Tail> {
    let genesis = genesis(database)?;
    let last = last_anchor(database).ok().flatten().and_then(|(line, frontier)| {
        let anchor: SignedAnchor = serde_json::from_str(&line).ok()?;
        Some((Frontier::from_bytes(anchor.anchor.seq.checked_add(1)?, &frontier)?, anchor))
    });
    let (frontier, anchor) =
        last.ok_or_else(|| Break::new(0, "the log's last anchor is missing or unreadable"))?;
    let (anchored, head) =
        (frontier.size(), sound_entry(database, anchor.anchor.seq, |entry| Some(entry.this_hash))?);
    let mut verifier = Verifier::resume(genesis.clone(), &anchor, frontier, head)?;
    feed(database, anchored, &mut verifier, |_| ())?;
    let (frontier, head) = verifier.position();
    Ok(Tail { genesis, frontier, head, anchored })
}

/// How many entries there are.
pub fn length(database: &Connection) -> Result<u64> {
    Ok(database.query_one("SELECT coalesce(max(seq) + 1, 0) FROM entries", [], |row| {
        row.get::<_, i64>(0)
    })? as u64)
}

pub fn note(database: &Connection, name: &str) -> Option<String> {
    database.query_one("SELECT value FROM notes WHERE name = ?", [name], |row| row.get(0)).ok()
}

/// The request of an entry about an archive.
#[derive(Clone, Serialize, Deserialize)]
pub struct Archived {
    pub first: u64,
    pub last: u64,
    /// Of the file.
    pub sha256: String,
}

/// The last entry that is archived. Only the chain itself can say so, or entries could go
/// unnoticed.
fn last_archived(database: &Connection) -> Result<Option<u64>> {
    let Some(seq) = note(database, LATEST_ARCHIVE).and_then(|seq| seq.parse().ok()) else {
        return Ok(None);
    };
    // A real one is signed at once.
    anchor_at(database, seq)?;
    Ok(Some(sound_entry(database, seq, |entry| {
        let archived: Archived = serde_json::from_str(&entry.request).ok()?;
        (entry.op == Op::Archive as u16 && archived.last < seq).then_some(archived.last)
    })?))
}

/// The first entry that is not archived.
pub fn first_kept(database: &Connection) -> Result<u64> {
    Ok(last_archived(database)?.map_or(0, |last| last + 1))
}

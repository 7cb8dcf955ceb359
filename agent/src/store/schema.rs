//! The tables of `audit.db`, and its version.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use rusqlite::Connection;

/// How long a statement waits for a lock that another connection holds.
pub const BUSY_TIMEOUT: Duration = Duration::from_secs(10);

/// The version of the database's layout, kept as `user_version`.
pub const LAYOUT: u32 = 1;

pub const TABLES: &str = "
    CREATE TABLE entries (
        seq INTEGER PRIMARY KEY, agent_id BLOB NOT NULL, run_id BLOB NOT NULL, op INTEGER NOT NULL,
        timestamp_ns INTEGER NOT NULL, req_hash BLOB NOT NULL, res_hash BLOB NOT NULL,
        prev_hash BLOB NOT NULL, this_hash BLOB NOT NULL, request TEXT NOT NULL, response TEXT NOT NULL);
    CREATE INDEX entries_of_run ON entries (run_id);
    -- `frontier` is the Merkle tree at the anchor, so that a start need not read the whole log.
    CREATE TABLE anchors (seq INTEGER PRIMARY KEY, line TEXT NOT NULL, frontier BLOB NOT NULL);
    -- `command` and `salt` are outside the chain, so that they can be erased.
    CREATE TABLE runs (
        seq INTEGER PRIMARY KEY, id BLOB NOT NULL UNIQUE, name TEXT, uid INTEGER NOT NULL, parent BLOB,
        command TEXT, salt BLOB, ending TEXT);
    CREATE INDEX runs_by_name ON runs (name) WHERE name IS NOT NULL;
    CREATE INDEX runs_by_parent ON runs (parent) WHERE parent IS NOT NULL;
    CREATE INDEX runs_live ON runs (seq) WHERE ending IS NULL;
    CREATE TABLE heap (
        family BLOB NOT NULL, id BLOB NOT NULL, version INTEGER NOT NULL, holders TEXT NOT NULL,
        value TEXT NOT NULL, PRIMARY KEY (family, id));
    -- Issued and not yet redeemed.
    CREATE TABLE nonces (
        run BLOB NOT NULL, id TEXT NOT NULL, lapses_ms INTEGER NOT NULL, PRIMARY KEY (run, lapses_ms, id)) WITHOUT ROWID;
    CREATE TABLE notes (name TEXT PRIMARY KEY, value TEXT NOT NULL);
";

/// The layout's version, or 0 for a new database.
pub fn layout(connection: &Connection, path: &Path) -> Result<u32> {
    connection.busy_timeout(BUSY_TIMEOUT)?;
    let version = connection.pragma_query_value(None, "user_version", |row| row.get(0));
    match version.with_context(|| format!("cannot read the log {}", path.display()))? {
        version @ 0..=LAYOUT => Ok(version),
        version => {
            bail!("the log {} has layout {version}, which needs a newer Beadle", path.display())
        }
    }
}

/// Whether free pages can be cut off the file a few at a time. Not so in a log that 0.1.0 made.
pub fn can_shrink(database: &Connection) -> rusqlite::Result<bool> {
    database.pragma_query_value(None, "auto_vacuum", |row| row.get(0))
}

//! Moving the oldest entries out of the log. It always ends at an anchor, whose tree stays.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use anyhow::Result;
use beadle_authority::audit::Op;
use beadle_authority::operation::{Reason, Refusal};
use rusqlite::{Connection, OptionalExtension};
use serde_json::json;

use super::chain::{Author, Draft};
use super::cursors;
pub use super::reader::Archived;
use super::reader::LATEST_ARCHIVE;
use super::writer::{Log, SideEffect, note};

/// Rows that one commit deletes, or pages that it gives back, so that others need not wait long.
const STEP: u32 = 500;

/// The last anchor that is before entry `before`, before any live run, and no later than
/// `until_ns`.
pub fn boundary(database: &Connection, before: u64, until_ns: u64) -> Result<Option<u64>> {
    let query = "SELECT seq FROM anchors JOIN entries USING (seq) WHERE seq > 0 AND seq < ?1 AND timestamp_ns <= ?2 \
AND seq < coalesce((SELECT min(seq) FROM runs WHERE ending IS NULL), ?1) ORDER BY seq DESC LIMIT 1";
    let bounds = [before, until_ns].map(|bound| bound.min(i64::MAX as u64) as i64);
    Ok(database
        .query_one(query, bounds, |row| row.get::<_, i64>(0))
        .optional()?
        .map(|seq| seq as u64))
}

/// Commits `step` again and again, until it finds nothing to do.
async fn repeat(
    log: &Log,
    step: impl Fn(&Connection) -> rusqlite::Result<usize> + Copy + Send + 'static,
) -> Result<(), Refusal> {
    let done = Arc::new(AtomicBool::new(false));
    while !done.load(SeqCst) {
        let done = done.clone();
        let effect: SideEffect =
            Box::new(move |database, _| step(database).map(|count| done.store(count == 0, SeqCst)));
        log.commit_with(Vec::new(), Some(effect)).await?;
    }
    Ok(())
}

/// Entry 0 and `last` stay, for the rest to start from.
fn delete_entries(database: &Connection, last: i64) -> rusqlite::Result<usize> {
    let delete = |table| {
        let some = format!("SELECT seq FROM {table} WHERE seq > 0 AND seq < ? LIMIT {STEP}");
        database.execute(&format!("DELETE FROM {table} WHERE seq IN ({some})"), [last])
    };
    Ok(delete("entries")? + delete("anchors")?)
}

/// A run stays while the log has an entry of it or of a sub-run, since rows are found through it.
/// Sub-runs start later than their parents, so the latest go first.
fn delete_runs(database: &Connection, last: i64) -> rusqlite::Result<usize> {
    let statement = "DELETE FROM runs WHERE seq IN (
        SELECT seq FROM runs AS old WHERE seq <= ?1 AND ending IS NOT NULL
        AND NOT EXISTS (SELECT 1 FROM entries WHERE run_id = old.id AND seq > ?1)
        AND NOT EXISTS (SELECT 1 FROM runs WHERE parent = old.id)
        ORDER BY seq DESC LIMIT ?2)";
    database.execute(statement, (last, STEP))
}

/// Cuts free pages off the file. The pragma gives a row for each.
fn release_pages(database: &Connection) -> rusqlite::Result<usize> {
    let mut pages = 0;
    database.pragma(None, "incremental_vacuum", STEP, |_| {
        pages += 1;
        Ok(())
    })?;
    Ok(pages)
}

/// For entries that are safe in their file. The runs that are left with no entry go with them.
/// Refuses if a cursor has not passed them.
pub async fn remove(log: &Log, archived: Archived) -> Result<(), Refusal> {
    let all_was_sent = async || {
        let slowest = log.ask(cursors::slowest).await?;
        let behind = slowest.filter(|cursor| cursor.position.entries <= archived.last);
        behind.map_or(Ok(()), |cursor| Err(Reason::Conflict.because(cursor.obstacle())))
    };
    all_was_sent().await?;
    let entry = Draft::new(Author::default(), Op::Archive, &archived, &json!({})).anchored();
    let remember: SideEffect =
        Box::new(|database, seq| note(LATEST_ARCHIVE, seq.to_string())(database, seq));
    log.commit_with(vec![entry], Some(remember)).await?;
    // A cursor may have been made meanwhile. From here on, a new one starts after the archive.
    all_was_sent().await?;
    let last = archived.last as i64;
    repeat(log, move |database| delete_entries(database, last)).await?;
    repeat(log, move |database| delete_runs(database, last)).await?;
    repeat(log, release_pages).await?;
    log.rebuild_if_idle().await.map(drop)
}

//! The nonces that are issued and not yet redeemed, for the next broker.

use std::collections::HashMap;

use anyhow::Result;
use beadle_authority::id::Id;
use rusqlite::Connection;

use super::writer::SideEffect;

/// Also drops the run's nonces that have lapsed.
pub fn issue(run: Id, id: String, now_ms: u64, lapses_ms: u64) -> SideEffect {
    Box::new(move |database, _| {
        database
            .prepare_cached("DELETE FROM nonces WHERE run = ? AND lapses_ms <= ?")?
            .execute((run.0, now_ms as i64))?;
        database
            .prepare_cached("INSERT INTO nonces VALUES (?, ?, ?)")?
            .execute((run.0, id, lapses_ms as i64))
            .map(drop)
    })
}

pub fn redeem(run: Id, id: String, lapses_ms: u64) -> SideEffect {
    Box::new(move |database, _| {
        database
            .prepare_cached("DELETE FROM nonces WHERE run = ? AND lapses_ms = ? AND id = ?")?
            .execute((run.0, lapses_ms as i64, id))
            .map(drop)
    })
}

pub fn of_run(database: &Connection, run: Id) -> Result<HashMap<String, u64>> {
    let mut statement = database.prepare("SELECT id, lapses_ms FROM nonces WHERE run = ?")?;
    Ok(statement
        .query_map([run.0], |row| Ok((row.get(0)?, row.get::<_, i64>(1)? as u64)))?
        .collect::<Result<_, _>>()?)
}

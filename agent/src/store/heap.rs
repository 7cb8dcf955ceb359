//! The heap's objects. A family is a run and all of its sub-runs.

use anyhow::Result;
use beadle_authority::id::Id;
use rusqlite::{Connection, OptionalExtension};

use super::writer::SideEffect;

pub struct Object {
    pub version: u32,
    /// The run that wrote it last, and its ancestors: those whose budgets it counts against.
    pub holders: Vec<Id>,
    /// Canonical JSON.
    pub value: String,
}

pub fn get(database: &Connection, family: Id, id: Id) -> Result<Option<Object>> {
    let mut statement = database
        .prepare_cached("SELECT version, holders, value FROM heap WHERE family = ? AND id = ?")?;
    let found = statement
        .query_one((family.0, id.0), |row| Ok((row.get(0)?, row.get::<_, String>(1)?, row.get(2)?)))
        .optional()?;
    found
        .map(|(version, holders, value)| {
            Ok(Object { version, holders: serde_json::from_str(&holders)?, value })
        })
        .transpose()
}

/// With `None`, deletes it.
pub fn put(family: Id, id: Id, object: Option<Object>) -> SideEffect {
    Box::new(move |database, _| {
        let changed = match object {
            Some(Object { version, holders, value }) => {
                let values =
                    (family.0, id.0, version, serde_json::json!(holders).to_string(), value);
                database.prepare_cached("REPLACE INTO heap VALUES (?, ?, ?, ?, ?)")?.execute(values)
            }
            None => database
                .prepare_cached("DELETE FROM heap WHERE family = ? AND id = ?")?
                .execute((family.0, id.0)),
        };
        changed.map(drop)
    })
}

/// The objects and bytes that count against `run`.
pub fn held_by(database: &Connection, run: Id) -> Result<(u64, u64)> {
    let query =
        "SELECT count(*), coalesce(sum(octet_length(value)), 0) FROM heap WHERE instr(holders, ?)";
    Ok(database.query_one(query, [run.to_string()], |row| {
        Ok((row.get::<_, i64>(0)? as u64, row.get::<_, i64>(1)? as u64))
    })?)
}

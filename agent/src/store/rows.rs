//! The log as people read it: a row per decision.

use std::ops::ControlFlow;

use anyhow::Result;
use beadle_authority::audit::{Entry, Op};
use beadle_authority::id::Id;
use rusqlite::Connection;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::reader;
use crate::clock;

/// Has at least `seq`, `time`, `run_id`, `pid`, `op`, `target`, `verdict` and `reason`.
pub type Row = Map<String, Value>;

pub fn text<'a>(row: &'a Row, field: &str) -> &'a str {
    row.get(field).and_then(Value::as_str).unwrap_or_default()
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Filter {
    /// With its sub-runs.
    pub run: Option<Id>,
    /// Only this user's runs.
    pub uid: Option<u32>,
    pub denied: bool,
    /// The first entry to look at.
    pub from: u64,
}

#[derive(Deserialize)]
struct Batch {
    records: Vec<Row>,
}

/// A series of reads in one directory is a row for each.
fn unfold(mut row: Row) -> Vec<Row> {
    let (Some(Value::Array(names)), Some(Value::Array(steps))) =
        (row.remove("names"), row.remove("after_us"))
    else {
        return vec![row];
    };
    let mut time_ns: u64 = text(&row, "time_ns").parse().unwrap_or(0);
    let one = |(name, step): (&Value, &Value)| {
        time_ns = time_ns.saturating_add(step.as_u64().unwrap_or(0).saturating_mul(1000));
        let (mut one, target) =
            (row.clone(), [text(&row, "target"), name.as_str().unwrap_or_default()].concat());
        one.extend([("target".into(), target.into()), ("time_ns".into(), time_ns.to_string().into())]);
        one
    };
    names.iter().zip(&steps).map(one).collect()
}

fn of_entry(entry: &Entry) -> Result<Vec<Row>> {
    let mut rows = if entry.op == Op::KernelRecords as u16 {
        serde_json::from_str::<Batch>(&entry.request)?.records.into_iter().flat_map(unfold).collect()
    } else {
        let mut row: Row = serde_json::from_str(&entry.request)?;
        row.extend(serde_json::from_str::<Row>(&entry.response)?);
        vec![row]
    };
    for row in &mut rows {
        let time =
            row.remove("time_ns").and_then(|time| time.as_str()?.parse().ok()).unwrap_or(entry.timestamp_ns);
        row.insert("seq".into(), entry.seq.into());
        row.insert("time".into(), clock::format(time).into());
        row.insert("run_id".into(), entry.run_id.to_string().into());
        row.entry("reason").or_insert(Value::Null);
    }
    Ok(rows)
}

/// The rows of whole entries, until there are `enough`. Moves the filter past them.
pub fn next(database: &Connection, filter: &mut Filter, enough: usize) -> Result<Vec<Row>> {
    let mut condition = format!(
        "seq >= ?1 AND op IN ({}, {}, {})",
        Op::KernelRecords as u16,
        Op::Decision as u16,
        Op::Outcome as u16
    );
    condition += if filter.run.is_some() {
        " AND run_id IN (WITH RECURSIVE family (id) AS (SELECT ?2 UNION SELECT runs.id FROM runs, family WHERE parent = family.id) \
         SELECT id FROM family)"
    } else {
        " AND ?2 IS NULL"
    };
    condition += " AND (?3 IS NULL OR (SELECT uid FROM runs WHERE id = run_id) = ?3)";
    if filter.denied {
        condition += " AND (response ->> 'denied' > 0 OR response ->> 'verdict' = 'deny')";
    }
    // `verify` does not look at what an archive has left behind.
    filter.from = filter.from.max(reader::first_kept(database).unwrap_or(0));
    let (mut rows, denied) = (Vec::new(), filter.denied);
    reader::entries(
        database,
        &condition,
        (filter.from as i64, filter.run.map(|id| id.0), filter.uid),
        |entry| {
            let parsed = of_entry(entry).map_err(|error| {
                error.context(format!("entry {} is damaged; run `beadle audit verify`", entry.seq))
            })?;
            rows.extend(parsed.into_iter().filter(|row| !denied || text(row, "verdict") == "deny"));
            filter.from = entry.seq + 1;
            Ok(if rows.len() < enough { ControlFlow::Continue(()) } else { ControlFlow::Break(()) })
        },
    )?;
    Ok(rows)
}

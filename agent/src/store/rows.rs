//! The log as people read it: a row per decision.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::ops::{ControlFlow, Range};

use anyhow::Result;
use beadle_authority::audit::{Entry, Op};
use beadle_authority::id::Id;
use rusqlite::{Connection, OptionalExtension};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{reader, runs};
use crate::events::decision::Verdict;
use crate::events::row::{Fields, Row};
use crate::sys::clock;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Filter {
    /// With its sub-runs.
    pub run: Option<Id>,
    /// Only this user's runs.
    pub uid: Option<u32>,
    pub denied: bool,
    /// Only what `run --audit` alone allowed, or with `denied` that too.
    #[serde(default)]
    pub would_deny: bool,
    /// The first entry to look at.
    pub from: u64,
}

#[derive(Deserialize)]
struct Batch {
    records: Vec<Fields>,
}

#[derive(Deserialize)]
struct Totals {
    /// A container's, for each of the batch's rows.
    #[serde(default)]
    labels: Fields,
}

/// A series of reads in one directory is a row for each.
fn unfold(mut row: Fields) -> Vec<Fields> {
    let (Some(Value::Array(names)), Some(Value::Array(steps))) =
        (row.remove("names"), row.remove("after_us"))
    else {
        return vec![row];
    };
    let text = |field| row.get(field).and_then(Value::as_str).unwrap_or_default();
    let mut time_ns: u64 = text("time_ns").parse().unwrap_or(0);
    let one = |(name, step): (&Value, &Value)| {
        time_ns = time_ns.saturating_add(step.as_u64().unwrap_or(0).saturating_mul(1000));
        let (mut one, target) =
            (row.clone(), [text("target"), name.as_str().unwrap_or_default()].concat());
        one.extend([
            ("target".into(), target.into()),
            ("time_ns".into(), time_ns.to_string().into()),
        ]);
        one
    };
    names.iter().zip(&steps).map(one).collect()
}

/// Each has at least `seq`, `time`, `run_id`, `pid`, `op`, `target`, `verdict` and `reason`.
pub fn of_entry(entry: &Entry) -> Result<Vec<Row>> {
    let mut rows = if entry.op == Op::KernelRecords as u16 {
        let mut records = serde_json::from_str::<Batch>(&entry.request)?.records;
        let Totals { labels } = serde_json::from_str(&entry.response)?;
        records.iter_mut().for_each(|record| record.extend(labels.clone()));
        records.into_iter().flat_map(unfold).collect()
    } else {
        let mut row: Fields = serde_json::from_str(&entry.request)?;
        row.extend(serde_json::from_str::<Fields>(&entry.response)?);
        vec![row]
    };
    for row in &mut rows {
        let time = row
            .remove("time_ns")
            .and_then(|time| time.as_str()?.parse().ok())
            .unwrap_or(entry.timestamp_ns);
        row.insert("seq".into(), entry.seq.into());
        row.insert("time".into(), clock::format(time).into());
        row.insert("run_id".into(), entry.run_id.to_string().into());
        row.entry("reason").or_insert(Value::Null);
    }
    Ok(rows.into_iter().map(Row::from).collect())
}

// Which runs' entries a query reads, as conditions on `?3`. Each lets SQLite go through the entries
// in order and stop at the end of a page. With a list of runs it would sort all that are left.
const ANY_RUN: &str = "?3 IS NULL";
const ONE_RUN: &str = "run_id = ?3";
const RUN_OR_SUB_RUN: &str = "?3 IN (WITH RECURSIVE above (id) AS \
    (SELECT run_id UNION SELECT parent FROM runs, above WHERE runs.id = above.id) SELECT id FROM above)";

/// A page that is being filled.
struct Page<'a> {
    database: &'a Connection,
    filter: &'a mut Filter,
    rows: Vec<Row>,
    enough: usize,
}

impl Page<'_> {
    fn is_full(&self) -> bool {
        self.rows.len() >= self.enough
    }

    /// Adds the rows in `range`, until the page is full. Moves the filter past all that it looked
    /// at.
    fn read(&mut self, range: Range<i64>, which_runs: &str, run: Option<Id>) -> Result<()> {
        let Filter { denied, would_deny, uid, .. } = *self.filter;
        let mut condition = format!(
            "seq >= ?1 AND seq < ?2 AND op IN ({}, {}, {}) AND {which_runs} \
             AND (?4 IS NULL OR (SELECT uid FROM runs WHERE id = run_id) = ?4)",
            Op::KernelRecords as u16,
            Op::Decision as u16,
            Op::Outcome as u16
        );
        if denied || would_deny {
            condition += &format!(
                " AND ({denied} AND (response ->> 'denied' > 0 OR response ->> 'verdict' = 'deny') \
                 OR {would_deny} AND response ->> 'would_deny' > 0)"
            );
        }
        let is_wanted = |row: &Row| match row.would_deny() {
            _ if !denied && !would_deny => true,
            true => would_deny,
            false => denied && row.verdict() == Some(Verdict::Deny),
        };
        let (values, mut next) =
            ((range.start, range.end, run.map(|id| id.0), uid), range.end as u64);
        reader::entries(self.database, &condition, values, |entry| {
            let parsed = of_entry(entry).map_err(|error| {
                error.context(format!("entry {} is damaged; run `beadle audit verify`", entry.seq))
            })?;
            self.rows.extend(parsed.into_iter().filter(is_wanted));
            if !self.is_full() {
                return Ok(ControlFlow::Continue(()));
            }
            next = entry.seq + 1;
            Ok(ControlFlow::Break(()))
        })?;
        self.filter.from = next;
        Ok(())
    }

    /// Merges the runs' entries from their index: reads one run until another's next entry is due.
    fn merge(&mut self, range: Range<i64>, family: &[Id]) -> Result<()> {
        let query = "SELECT seq FROM entries WHERE run_id = ? AND seq >= ? ORDER BY seq LIMIT 1";
        let mut statement = self.database.prepare_cached(query)?;
        let mut next_of = |run: Id, from: i64| {
            statement
                .query_one((run.0, from), |row| Ok(Reverse((row.get::<_, i64>(0)?, run.0))))
                .optional()
        };
        let mut due = BinaryHeap::new();
        for run in family {
            due.extend(next_of(*run, range.start)?);
        }
        while let Some(Reverse((from, run))) = due.pop() {
            let to = due.peek().map_or(range.end, |Reverse((seq, _))| *seq);
            self.read(from..to, ONE_RUN, Some(Id(run)))?;
            if self.is_full() {
                break;
            }
            due.extend(next_of(Id(run), to)?);
        }
        Ok(())
    }
}

/// The rows of whole entries, until there are `enough`. Moves the filter past the entries that it
/// looked at, whether they matched or not.
pub fn next(database: &Connection, filter: &mut Filter, enough: usize) -> Result<Vec<Row>> {
    let _snapshot =
        database.is_autocommit().then(|| database.unchecked_transaction()).transpose()?;
    // `verify` does not look at what an archive has left behind.
    let from = filter.from.max(reader::first_kept(database).unwrap_or(0));
    let end = reader::length(database)?;
    if from >= end {
        return Ok(Vec::new());
    }
    let (range, run) = (from as i64..end as i64, filter.run);
    let mut page = Page { database, filter, rows: Vec::new(), enough };
    // A merge starts with a look-up for each run, so with more runs than rows a scan costs less.
    match run.map(|run| runs::family(database, run, enough)).transpose()? {
        None => page.read(range, ANY_RUN, None)?,
        Some(None) => {
            let query = "SELECT seq FROM runs WHERE id = ?";
            let started = database.query_one(query, [run.map(|id| id.0)], |row| row.get(0))?;
            page.read(range.start.max(started)..range.end, RUN_OR_SUB_RUN, run)?
        }
        Some(Some(family)) => page.merge(range, &family)?,
    }
    Ok(page.rows)
}

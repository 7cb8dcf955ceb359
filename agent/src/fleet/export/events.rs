//! Reads the chain as OCSF events: one for each row, and one for each entry that has no rows.

use std::collections::HashMap;
use std::ops::ControlFlow;
use std::rc::Rc;
use std::time::UNIX_EPOCH;
use std::vec;

use anyhow::{Context, Result};
use beadle_authority::audit::{Entry, Op};
use beadle_authority::id::Id;
use rusqlite::Connection;
use serde::Deserialize;
use serde_json::{Value, json};

use super::classes::{self, Kind};
use crate::events::decision::Verdict;
use crate::events::row::{Fields, Row};
use crate::store::checker::Line;
use crate::store::cursors::{self, Position};
use crate::store::{reader, rows, runs};
use crate::sys::credentials::User;

const OCSF_VERSION: &str = "1.8.0";
/// A longer field is cut, so that no run can make an event that a receiver will not take.
const FIELD_BYTES: usize = 16 << 10;
/// Decoders of protobuf limit nesting, and each level of JSON takes three of theirs.
const FIELD_DEPTH: usize = 8;
const RUNS_KEPT: usize = 1024;

/// What an event calls an entry that is no decision.
const ENTRY_NAMES: &[(Op, &str)] = &[
    (Op::Genesis, "log.open"),
    (Op::BrokerStart, "broker.start"),
    (Op::BrokerStop, "broker.stop"),
    (Op::KeyRotate, "key.rotate"),
    (Op::Halt, "halt"),
    (Op::Resume, "resume"),
    (Op::Archive, "audit.archive"),
    (Op::CursorDrop, "audit.drop_cursor"),
    (Op::FleetOrder, "fleet.order"),
    (Op::FleetEnrolment, "fleet.enrol"),
    (Op::RunStart, "run.start"),
    (Op::RunEnd, "run.end"),
    (Op::RunAdopt, "run.adopt"),
    (Op::CapGrant, "cap.grant"),
    (Op::CapRevoke, "cap.revoke"),
    (Op::CapDelegate, "cap.delegate"),
    (Op::ApprovalAsked, "approval.ask"),
];

pub fn hostname() -> String {
    rustix::system::uname().nodename().to_string_lossy().into_owned()
}

pub struct Event {
    pub seq: u64,
    pub time_ns: u64,
    pub body: Value,
}

/// What the events of a run say of it, from its first entry. That may be archived.
#[derive(Default, Deserialize)]
#[serde(default)]
struct RunFacts {
    user: Option<User>,
    program: Option<String>,
    pid: u32,
    container: Row,
}

/// The entry that is being given out.
#[derive(Default)]
struct Current {
    seq: u64,
    time_ns: u64,
    run_id: Id,
    run: Rc<RunFacts>,
    /// `None` for an entry with rows.
    name: Option<String>,
    hashes: [String; 2],
    count: usize,
    rows: vec::IntoIter<Row>,
}

fn depth(value: &Value) -> usize {
    match value {
        Value::Array(items) => 1 + items.iter().map(depth).max().unwrap_or(0),
        Value::Object(fields) => 1 + fields.values().map(depth).max().unwrap_or(0),
        _ => 0,
    }
}

/// Gives whether the field had to change. A list or an object that is too much becomes text.
fn cut(field: &mut Value) -> bool {
    let mut text = match field {
        Value::String(text) if text.len() > FIELD_BYTES => std::mem::take(text),
        Value::Array(_) | Value::Object(_) => match field.to_string() {
            text if text.len() > FIELD_BYTES || depth(field) > FIELD_DEPTH => text,
            _ => return false,
        },
        _ => return false,
    };
    text.truncate(text.floor_char_boundary(FIELD_BYTES));
    *field = text.into();
    true
}

/// OCSF has no null: what is not known is left out.
pub(super) fn drop_nulls(value: &mut Value) {
    match value {
        Value::Array(items) => items.iter_mut().for_each(drop_nulls),
        Value::Object(fields) => fields.retain(|_, field| {
            drop_nulls(field);
            !field.is_null()
        }),
        _ => {}
    }
}

/// The fields of an entry that has no rows.
fn summary(entry: &Entry) -> Result<Row> {
    let parts = [serde_json::from_str(&entry.request)?, serde_json::from_str(&entry.response)?];
    let mut fields = Row::of_parts(parts).into_fields();
    // They are long, and a policy can set variables that are not for a wider audience.
    if entry.op == Op::RunStart as u16 {
        fields.remove("tokens");
        let file = fields.remove("policy").map(|policy| policy["file"].clone());
        fields.insert("policy_file".into(), file.into());
        // As rows have it, since an index wants one type for a field.
        if let Some(Value::Object(container)) = fields.remove("container") {
            fields.extend(container);
        }
    }
    fields.insert("seq".into(), entry.seq.into());
    fields.insert("run_id".into(), entry.run_id.to_string().into());
    Ok(fields.into())
}

pub struct Events {
    log_id: Id,
    hostname: String,
    runs: HashMap<Id, Rc<RunFacts>>,
    current: Current,
    /// Before and after the current entry.
    before: Position,
    after: Position,
    is_at_end: bool,
}

impl Events {
    pub fn new(database: &Connection, from: Position) -> Result<Self> {
        Ok(Self {
            log_id: reader::genesis(database)?.log_id,
            hostname: hostname(),
            runs: HashMap::new(),
            current: Current::default(),
            before: from,
            after: from,
            is_at_end: false,
        })
    }

    /// Every event before this has been given out.
    pub fn done(&self) -> Position {
        if self.current.rows.len() == 0 { self.after } else { self.before }
    }

    /// Did the last [`next`](Self::next) find nothing?
    pub fn is_at_end(&self) -> bool {
        self.is_at_end
    }

    fn open(&mut self, database: &Connection, entry: &Entry) -> Result<Current> {
        let is = |op| entry.op == op as u16;
        let has_rows = [Op::KernelRecords, Op::Decision, Op::Outcome].into_iter().any(is);
        let (mut rows, mut name) =
            (if has_rows { rows::of_entry(entry)? } else { Vec::new() }, None);
        if rows.is_empty() {
            let known = ENTRY_NAMES.iter().find(|(op, _)| is(*op));
            name =
                Some(known.map_or_else(|| format!("op.{}", entry.op), |(_, name)| (*name).into()));
            rows.push(summary(entry)?);
        }
        if self.runs.len() >= RUNS_KEPT {
            self.runs.clear();
        }
        let run = self.runs.entry(entry.run_id);
        Ok(Current {
            seq: entry.seq,
            time_ns: entry.timestamp_ns,
            run_id: entry.run_id,
            run: run
                .or_insert_with(|| {
                    Rc::new(runs::spec_as(database, entry.run_id).unwrap_or_default())
                })
                .clone(),
            name,
            hashes: [entry.prev_hash, entry.this_hash].map(hex::encode),
            count: rows.len(),
            rows: rows.into_iter(),
        })
    }

    /// `None` at the log's end. It keeps no transaction open, since that would make the
    /// write-ahead log grow for as long as a reader is slow.
    pub fn next(&mut self, database: &Connection) -> Result<Option<Event>> {
        if self.current.rows.len() == 0 {
            let mut position = self.after;
            cursors::read(database, &mut position, |line, _| {
                let Line::Entry(entry) = line else { return Ok(ControlFlow::Continue(())) };
                self.current = self.open(database, entry).with_context(|| {
                    format!("entry {} is damaged; run `beadle audit verify`", entry.seq)
                })?;
                Ok(ControlFlow::Break(()))
            })?;
            (self.before, self.after) = (self.after, position);
        }
        let row = self.current.rows.next();
        self.is_at_end = row.is_none();
        Ok(row.map(|row| self.event(row)))
    }

    fn actor(&self, row: &Row) -> Value {
        let (Current { run, run_id, name, .. }, fields) = (&self.current, row.fields());
        let session = (*run_id != Id::default()).then(|| json!({"uid": run_id}));
        // Someone outside the run acted on it.
        if let Some(person) = fields.get("by").filter(|by| by["uid"].is_u64()) {
            let user = json!({"uid": person["uid"].to_string(), "name": person["user"].as_str()});
            return json!({"user": user, "session": session});
        }
        if session.is_none() && name.is_some() {
            return json!({"app_name": "beadle"});
        }
        let (pid, program) = match fields.get("program").and_then(Value::as_str) {
            Some(program) => (row.pid(), Some(program)),
            None => (run.pid.into(), run.program.as_deref()),
        };
        let container = classes::container(row).or_else(|| classes::container(&run.container));
        // A container's run belongs to root, whoever its processes are.
        let user = run.user.as_ref().filter(|_| container.is_none());
        json!({
            "process": {"pid": pid, "name": program, "container": container},
            "user": user.map(|user| json!({"uid": user.uid.to_string(), "name": user.name})),
            "session": session,
        })
    }

    fn event(&self, row: Row) -> Event {
        let Current { seq, run_id, name, hashes: [prev_hash, this_hash], count, .. } =
            &self.current;
        let mut fields: Fields = row.into_fields();
        let is_cut = fields.values_mut().map(cut).filter(|is_cut| *is_cut).count() > 0;
        let row = Row::from(fields);
        let time = humantime::parse_rfc3339(row.text("time")).ok();
        let time = time.and_then(|time| time.duration_since(UNIX_EPOCH).ok());
        let time_ns = time.map_or(self.current.time_ns, |time| time.as_nanos() as u64);
        let (index, actor) = (count - 1 - self.current.rows.len(), self.actor(&row));
        let Kind { class, activity: (activity_id, activity_name), objects } = match name {
            Some(name) => classes::of_entry(name, &row, &actor, &self.hostname),
            None => classes::of_row(&row, &actor, &self.hostname),
        };
        let verdict = row.verdict().filter(|_| name.is_none());
        let (severity_id, severity) = match verdict {
            Some(Verdict::Deny) => (3, "Medium"),
            _ if name.as_deref() == Some("halt") => (4, "High"),
            _ if row.would_deny() => (2, "Low"),
            _ => (1, "Informational"),
        };
        let ruling = verdict.map(|verdict| match verdict {
            Verdict::Allow => (1, "Allowed", "Allowed"),
            Verdict::Deny => (2, "Denied", "Blocked"),
        });
        let message = match (name, ruling) {
            (Some(name), _) => name.clone(),
            (None, ruling) => {
                format!(
                    "{} {} {:.200}",
                    ruling.map_or("", |ruling| ruling.1),
                    row.op(),
                    row.target()
                )
            }
        };
        let said = |field| Some(row.text(field)).filter(|text| !text.is_empty());
        let has_failed = verdict == Some(Verdict::Deny)
            || said("error").is_some()
            || row.fields().get("failed") == Some(&true.into());
        let mut body = json!({
            "time": time_ns / 1_000_000,
            "category_uid": class.uid / 1000,
            "category_name": class.category,
            "class_uid": class.uid,
            "class_name": class.name,
            "activity_id": activity_id,
            "activity_name": activity_name,
            "type_uid": class.uid * 100 + activity_id,
            "severity_id": severity_id,
            "severity": severity,
            "action_id": ruling.map(|ruling| ruling.0),
            "action": ruling.map(|ruling| ruling.1),
            "disposition_id": ruling.map(|ruling| ruling.0),
            "disposition": ruling.map(|ruling| ruling.2),
            "status_id": if has_failed { 2 } else { 1 },
            "status_code": said("reason"),
            "status_detail": said("detail").or(said("error")),
            "message": message,
            "count": (row.count() > 1).then(|| row.count()),
            "device": {"type_id": 0, "hostname": self.hostname},
        });
        body["metadata"] = json!({
            "version": OCSF_VERSION,
            "profiles": ["container", "host", "security_control"],
            "product": classes::product(),
            "log_name": self.log_id,
            "sequence": seq,
            "uid": format!("{}:{seq}:{index}", self.log_id),
            "correlation_uid": (*run_id != Id::default()).then_some(run_id),
            "event_code": name.as_deref().unwrap_or(row.op()),
            "is_truncated": is_cut.then_some(true),
        });
        if let (Value::Object(body), Value::Object(objects)) = (&mut body, objects) {
            body.extend(objects);
        }
        body["actor"] = actor;
        body["unmapped"] = row.into_fields().into();
        body["unmapped"]["chain"] = json!({
            "log_id": self.log_id, "seq": seq, "index": index, "events": count,
            "prev_hash": prev_hash, "this_hash": this_hash,
        });
        drop_nulls(&mut body);
        Event { seq: *seq, time_ns, body }
    }
}

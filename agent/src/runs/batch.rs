//! One run's kernel records, as an entry of the chain.

use std::collections::HashMap;
use std::net::IpAddr;

use beadle_authority::audit::Op;
use beadle_authority::operation;
use beadle_authority::pattern::address;
use beadle_common::record::{Action, Refusal};
use beadle_common::rights::{READ, Rights};
use serde::Serialize;
use serde_json::json;

use super::would_deny::OwnNames;
use crate::decide::{Actor, Run};
use crate::enforce::records::Record;
use crate::services::net::names::KnownNames;
use crate::store::{Author, Draft};
use crate::sys::{clock, text};

/// This many first reads in a row, in one directory, share a line. Hashing a whole line for each
/// would cost more than the reads themselves.
const SERIES: usize = 8;

/// The fields are in canonical order, and all are ASCII or integers, so plain JSON is canonical.
#[derive(Default, Serialize)]
struct StoredRecord<'a> {
    action: &'static str,
    /// For each of `names`, the time since the one before.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    after_us: Vec<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    count: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    from: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    name: Option<String>,
    /// Files in the directory `target`.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    names: Vec<&'a str>,
    op: &'static str,
    pid: u32,
    program: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    reason: Option<&'static str>,
    target: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    target_hex: Option<String>,
    time_ns: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    to: Option<String>,
    verdict: &'static str,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    would_deny: bool,
}

fn target(record: &Record, action: Option<Action>, side: usize) -> (String, Option<String>) {
    let (bytes, detail) = (record.target(side), record.header.detail);
    let words = match (action, address::read(bytes)) {
        (_, Some(endpoint)) => endpoint.to_string(),
        (Some(Action::Socket), _) => format!(
            "socket(family {}, type {}, protocol {})",
            detail >> 24,
            detail >> 16 & 0xff,
            detail & 0xffff
        ),
        (Some(Action::Trace | Action::Signal | Action::Adjust), _) => format!("process {detail}"),
        (Some(action), _) if bytes.is_empty() => action.name().into(),
        _ if detail != 0 => return text::of_bytes(&["…".as_bytes(), bytes].concat()),
        _ => return text::of_bytes(bytes),
    };
    (words, None)
}

/// A line for each right, and for each name of a move that was allowed.
fn lines(
    record: &Record,
    name_of: &dyn Fn(IpAddr, u64) -> Option<String>,
    audited: Option<(&Run, &OwnNames)>,
    boot_unix_ns: u64,
) -> Vec<StoredRecord<'static>> {
    let header = &record.header;
    let (action, refused) = (Action::from_code(header.action), header.refusal != 0);
    let is_move = matches!(action, Some(Action::Rename | Action::Link));
    let sides = if refused {
        usize::from(header.refused_side)..usize::from(header.refused_side) + 1
    } else {
        0..1 + usize::from(is_move)
    };
    let mut ops = Vec::from_iter(operation::names(Rights::from_byte(header.rights)));
    ops.extend(ops.is_empty().then_some("sys"));
    let audited = audited.filter(|_| !refused);
    if let (Some((run, own)), Some(action)) = (audited, action) {
        own.note(run, action, record.target(is_move.into()));
    }
    let line = |op, side: usize| {
        let would_deny = audited.is_some_and(|(run, own)| {
            own.would_deny(run, record.target(side & 1), operation::right(op).unwrap_or_default())
        });
        let (target, target_hex) = target(record, action, side & 1);
        let other =
            |wanted| (is_move && side != wanted).then(|| text::of_bytes(record.target(wanted)).0);
        let endpoint = address::read(record.target(0)).filter(|_| action == Some(Action::Connect));
        StoredRecord {
            action: action.map_or("unknown", Action::name),
            from: other(0),
            name: endpoint.and_then(|endpoint| name_of(endpoint.ip(), header.boot_ns)),
            op,
            pid: header.pid,
            program: Actor::new(0, &header.program).program,
            reason: refused
                .then(|| Refusal::from_code(header.refusal).unwrap_or(Refusal::Unresolved).name()),
            target,
            target_hex,
            time_ns: (boot_unix_ns + header.boot_ns).to_string(),
            to: other(1),
            verdict: if refused { "deny" } else { "allow" },
            would_deny,
            ..StoredRecord::default()
        }
    };
    ops.into_iter()
        .flat_map(|op| sides.clone().map(move |side| (op, side)))
        .map(|(op, side)| line(op, side))
        .collect()
}

/// The line for the reads in one directory that `records` start with, if there are enough.
fn series<'a>(records: &[&Record<'a>], boot_unix_ns: u64) -> Option<StoredRecord<'a>> {
    let (first, path) = (records[0].header, records[0].target(0));
    let directory = &path[..=path.iter().rposition(|&byte| byte == b'/')?];
    let target = str::from_utf8(directory).ok()?.into();
    let name = |record: &&Record<'a>| {
        let header = record.header;
        let is_alike = (header.action, header.rights, header.refusal, header.detail)
            == (Action::Open as u8, READ.byte(), 0, 0)
            && (header.pid, header.program) == (first.pid, first.program);
        let name = record
            .target(0)
            .strip_prefix(directory)
            .filter(|name| is_alike && name.iter().all(|&byte| byte != b'/'))?;
        str::from_utf8(name).ok()
    };
    let names = Vec::from_iter(records.iter().map_while(name));
    if names.len() < SERIES {
        return None;
    }
    let mut clock_us = first.boot_ns / 1000;
    let step = |record: &&Record| {
        let after = (record.header.boot_ns / 1000).saturating_sub(clock_us);
        clock_us += after;
        after
    };
    let after_us = records[..names.len()].iter().map(step).collect();
    Some(StoredRecord {
        after_us,
        names,
        target,
        target_hex: None,
        ..lines(records[0], &|_, _| None, None, boot_unix_ns).pop()?
    })
}

/// What one run adds to a commit.
pub(super) struct Batch {
    pub draft: Draft,
    pub allowed: u64,
    pub denied: u64,
}

/// Opens and refusals that repeat are counted. Only a run under `--audit` has `own` names.
pub(super) fn batch(
    mut records: &[&Record],
    run: Option<&Run>,
    own: Option<&OwnNames>,
    names: &KnownNames,
    unrecorded: u64,
) -> Batch {
    let name_of = |address, boot_ns| names.at(run?, address, boot_ns);
    let boot_unix_ns = clock::unix_ns().saturating_sub(clock::boot_ns());
    let (mut all, mut firsts) =
        (Vec::<StoredRecord>::new(), HashMap::<_, std::ops::Range<usize>>::new());
    while let Some(record) = records.first() {
        if own.is_none()
            && let Some(line) = series(records, boot_unix_ns)
        {
            records = &records[line.names.len()..];
            all.push(line);
            continue;
        }
        records = &records[1..];
        let header = record.header;
        let key = (
            header.pid,
            header.action,
            header.rights,
            header.refusal,
            header.detail,
            record.target(0),
            record.target(1),
        );
        if let Some(span) = firsts.get(&key).cloned() {
            all[span]
                .iter_mut()
                .for_each(|line: &mut StoredRecord| line.count = Some(line.count.unwrap_or(1) + 1));
            continue;
        }
        let start = all.len();
        all.extend(lines(record, &name_of, run.zip(own), boot_unix_ns));
        if header.refusal != 0 || header.action == Action::Open as u8 {
            firsts.insert(key, start..all.len());
        }
    }
    if unrecorded > 0 {
        let (action, op, target) =
            ("unrecorded", "sys", "refusals for which the log had no room".into());
        let (reason, time_ns) =
            (Some(Refusal::AuditUnavailable.name()), clock::unix_ns().to_string());
        let (count, program, verdict) = (Some(unrecorded), String::new(), "deny");
        all.push(StoredRecord {
            action,
            count,
            op,
            program,
            reason,
            target,
            time_ns,
            verdict,
            ..StoredRecord::default()
        });
    }
    let total = |verdict| {
        let lines = all.iter().filter(|line| line.verdict == verdict);
        lines.map(|line| line.count.unwrap_or(line.names.len().max(1) as u64)).sum::<u64>()
    };
    let (allowed, denied) = (total("allow"), total("deny"));
    if let (Some(run), Some(serde_json::Value::Object(row))) =
        (run, all.iter().rfind(|line| line.reason.is_some()).map(|line| json!(line)))
    {
        run.note_denial(row.into());
    }
    let request = format!("{{\"records\":{}}}", serde_json::to_string(&all).unwrap_or("[]".into()));
    let mut response = json!({"allowed": allowed, "denied": denied});
    if let (Some(run), count @ 1..) = (run, all.iter().filter(|line| line.would_deny).count()) {
        response["would_deny"] = count.into();
        run.needs_summary();
    }
    if let Some(container) = run.and_then(Run::container) {
        response["labels"] = json!(container.labels);
    }
    let draft = Draft::canonical(
        run.map_or_else(Author::default, Run::author),
        Op::KernelRecords,
        request,
        response.to_string(),
    );
    Batch { draft, allowed, denied }
}

//! What the hosts' last heartbeats say.

use std::collections::HashMap;

use anyhow::Result;
use beadle_authority::fleet::{Member, Outcome, Role, Status, alias};
use serde_json::{Value, json};

use super::Which;
use crate::cli::output::Format;
use crate::fleet::operator::{Operator, silence};
use crate::sys::clock;

#[derive(clap::Args)]
pub struct Listing {
    #[command(flatten)]
    which: Which,
    #[command(flatten)]
    format: Format,
}

#[derive(clap::Subcommand)]
pub enum Command {
    /// List the hosts, and the orders that each has not confirmed
    Hosts(Listing),
    /// List the live runs
    Ps(Listing),
    /// List the requests that wait for a person
    Approvals(Listing),
    /// List the orders so far, and the hosts that have not confirmed each
    Orders(Listing),
    /// List the read-only credentials
    Readers(Format),
}

fn time(ms: u64) -> String {
    clock::format(ms.saturating_mul(1_000_000))
}

/// The recent orders that a host could not carry out.
fn failed(status: Option<&Status>) -> Vec<u64> {
    let receipts = status.into_iter().flat_map(|status| &status.receipts);
    receipts.filter(|one| one.outcome == Outcome::Failed).map(|one| one.order).collect()
}

fn host_row(operator: &Operator, host: &Member, heard: Option<&Status>) -> Value {
    let state = match heard {
        _ if host.removed_at.is_some() => "removed",
        Some(Status { stopped: true, .. }) => "stopped",
        _ if silence(host, heard, None).is_some() => "silent",
        Some(Status { halted: Some(_), .. }) => "halted",
        _ => "ok",
    };
    let status = heard.cloned().unwrap_or_default();
    let failure = status.receipts.last().filter(|last| last.outcome == Outcome::Failed);
    let failure = failure.map(|last| format!("order {} failed: {}", last.order, last.detail));
    json!({
        "host": host.name, "id": host.id, "key": host.key, "state": state,
        "last_seen": heard.map(|status| time(status.time_ms)),
        "version": heard.map(|status| &status.version),
        "halted": status.halted, "ceiling": status.ceiling, "halt_after_ms": status.halt_after_ms,
        "runs": status.runs.len(), "entries": status.entries, "shipped": status.shipped,
        "unconfirmed": operator.unconfirmed(host, heard), "failed": failed(heard),
        "trouble": status.broken.or(status.stuck).or(failure),
    })
}

/// Adds a field to a row that a host sent, which need not be an object.
pub fn with(mut row: Value, field: &str, value: impl Into<Value>) -> Value {
    row.as_object_mut().map(|fields| fields.insert(field.into(), value.into()));
    row
}

/// The rows of one list in each heartbeat. Warns of each host whose list may be wrong.
fn gather(all: &[(Member, Option<Status>)], list: fn(&Status) -> Vec<Value>) -> Vec<Value> {
    let mut rows = Vec::new();
    for (host, status) in all {
        let name = &host.name;
        if let Some(fault) = silence(host, status.as_ref(), None) {
            eprintln!("beadle: warning: {name} is silent: {}", fault.cause);
        } else if let Some(Status { left_out: count @ 1.., .. }) = status {
            eprintln!(
                "beadle: warning: {name} has {count} more runs and requests than it can report"
            );
        }
        rows.extend(status.iter().flat_map(list).map(|row| with(row, "host", name.as_str())));
    }
    rows
}

fn runs(status: &Status) -> Vec<Value> {
    let state = if status.halted.is_some() { "frozen" } else { "running" };
    status.runs.iter().map(|run| with(json!(run), "state", state)).collect()
}

fn order_rows(operator: &Operator, all: &[(Member, Option<Status>)], is_one: bool) -> Vec<Value> {
    let mut missing = HashMap::<u64, Vec<&str>>::new();
    let mut failures = missing.clone();
    for (host, status) in all {
        for number in failed(status.as_ref()) {
            failures.entry(number).or_default().push(&host.name);
        }
        for number in operator.unconfirmed(host, status.as_ref()) {
            missing.entry(number).or_default().push(&host.name);
        }
    }
    let names = HashMap::<_, _>::from_iter(
        operator.members().into_iter().map(|one| (alias(one.id), one.name)),
    );
    let wanted = operator.orders().filter(|order| !is_one || order.is_for(all[0].0.id));
    let rows = wanted.map(|order| {
        let mut row = with(json!(order), "time", time(order.time_ms));
        row["host"] = json!(order.host.and_then(|id| names.get(&id)));
        row["failed"] = json!(failures.remove(&order.number).unwrap_or_default());
        with(row, "unconfirmed", missing.remove(&order.number).unwrap_or_default())
    });
    rows.collect()
}

pub async fn heartbeats(
    operator: &Operator,
    only: Option<&str>,
) -> Result<Vec<(Member, Option<Status>)>> {
    let hosts = operator.hosts(only)?;
    let statuses = operator.statuses(&hosts).await?;
    Ok(hosts.into_iter().zip(statuses).collect())
}

pub async fn run(operator: &Operator, command: Command) -> Result<()> {
    let read = async |which: &Which| heartbeats(operator, which.host.as_deref()).await;
    match command {
        Command::Hosts(Listing { which, format }) => {
            let row =
                |(host, status): &(_, Option<Status>)| host_row(operator, host, status.as_ref());
            format.list(
                &Vec::from_iter(read(&which).await?.iter().map(row)),
                &[
                    "host",
                    "state",
                    "last_seen",
                    "runs",
                    "entries",
                    "shipped",
                    "unconfirmed",
                    "failed",
                    "trouble",
                ],
            )
        }
        Command::Ps(Listing { which, format }) => format.list(
            &gather(&read(&which).await?, runs),
            &["host", "run_id", "name", "user", "pid", "state", "program"],
        ),
        Command::Approvals(Listing { which, format }) => format.list(
            &gather(&read(&which).await?, |status| status.approvals.clone()),
            &["host", "id", "run_id", "program", "op", "target", "arguments"],
        ),
        Command::Orders(Listing { which, format }) => format.list(
            &order_rows(operator, &read(&which).await?, which.host.is_some()),
            &["number", "time", "by", "action", "host", "unconfirmed", "failed"],
        ),
        Command::Readers(format) => {
            let mut all = operator.members();
            all.retain(|one| one.role == Role::Reader && one.removed_at.is_none());
            let rows = all.iter().map(|one| json!({"name": one.name, "id": one.id}));
            format.list(&Vec::from_iter(rows), &["name", "id"])
        }
    }
}

//! Looking at runs, and ending them.

use std::path::Path;

use anyhow::Result;
use serde_json::{Value, json};

use super::output::{self, Format, cell, say};
use crate::enforce;
use crate::inspect::explain::{self, Denial};
use crate::ipc::client::Client;
use crate::launch::{connect_to_broker, own_socket};
use crate::store::{reader, runs};
use crate::sys::places::Places;

#[derive(clap::Subcommand)]
pub enum Command {
    /// List the live runs
    Ps(Format),
    /// Show a run and its budgets
    Status {
        /// An id, a prefix of one, a name, or `last`
        run: String,
        #[command(flatten)]
        format: Format,
    },
    /// End a run and its sub-runs
    Kill { run: String },
    /// Show what a run was denied, and the rule that would allow each
    Why {
        #[arg(default_value = "last")]
        run: String,
        /// Also list probes that programs do without
        #[arg(long)]
        all: bool,
        #[command(flatten)]
        format: Format,
    },
    /// Freeze every run, revoke everything, anchor the log, and refuse new runs
    Halt,
    /// End a halt. What was revoked stays revoked
    Resume,
}

fn status(row: &Value) -> Result<()> {
    for field in [
        "run_id",
        "name",
        "parent_run",
        "state",
        "status",
        "ended_by",
        "user",
        "pid",
        "started",
        "command",
    ] {
        if !row[field].is_null() {
            say(format!("{field:10}  {}", cell(&row[field])))?;
        }
    }
    let budgets = row["budgets"].as_object().into_iter().flatten();
    let shown = budgets
        .filter(|(_, budget)| !budget["limit"].is_null() || budget["used"].as_u64() > Some(0));
    say("")?;
    let rows = Vec::from_iter(shown.map(
        |(name, budget)| json!({"budget": name, "used": budget["used"], "limit": budget["limit"]}),
    ));
    Format { json: false }.list(&rows, &["budget", "used", "limit"])
}

pub fn denials(state: &Path, run: &str) -> Result<Vec<Denial>> {
    if let Some(mut client) = Client::running(state)? {
        return client.call("run.why", json!({"run": run}));
    }
    let database = reader::open(&Places::existing(state)?.log())?;
    explain::denials(&database, runs::find(&database, run, None)?)
}

/// A listing of what is live needs no broker if nothing is.
pub fn list_live(state: &Path, method: &str) -> Result<Vec<Value>> {
    let has_runs =
        Places::find(state)?.map_or(Ok(false), |places| enforce::has_runs(&places.instance))?;
    if has_runs || own_socket().is_some() {
        connect_to_broker(state)?.call(method, json!({}))
    } else {
        Ok(Vec::new())
    }
}

pub fn run(state: &Path, command: Command) -> Result<()> {
    let call = |method, params| connect_to_broker(state)?.call::<Value>(method, params);
    match command {
        Command::Ps(format) => format.list(
            &list_live(state, "run.list")?,
            &["run_id", "name", "user", "pid", "state", "command"],
        ),
        Command::Status { run, format } => {
            let row = call("run.status", json!({"run": run}))?;
            if format.json { output::json(&row) } else { status(&row) }
        }
        Command::Kill { run } => {
            say(format!("ended run {}", cell(&call("run.kill", json!({"run": run}))?["run_id"])))
        }
        Command::Why { run, all, format } => {
            let (shown, probes): (Vec<_>, Vec<_>) =
                denials(state, &run)?.into_iter().partition(|denial| all || !denial.harmless);
            if format.json {
                return shown.iter().try_for_each(output::json);
            }
            shown.iter().try_for_each(say)?;
            match (shown.len(), probes.len()) {
                (0, 0) => say("nothing was denied"),
                (_, 0) => Ok(()),
                (_, count) => say(format!("harmless probes left out: {count}; --all lists them")),
            }
        }
        Command::Halt => {
            let frozen = call("halt", json!({}))?["frozen"].as_array().map_or(0, Vec::len);
            say(format!(
                "halted: runs frozen and revoked: {frozen}; new ones are refused until `beadle resume`"
            ))
        }
        Command::Resume if call("resume", json!({}))?["was_halted"] == true => {
            say("resumed; what was revoked stays revoked")
        }
        Command::Resume => say("Beadle was not halted"),
    }
}

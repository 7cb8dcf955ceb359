//! Looking at runs, and ending them.

use std::path::Path;

use anyhow::Result;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Number;

use super::output::{self, Format, cell, say};
use crate::enforce;
use crate::events::params::{Empty, OfRun};
use crate::events::replies::{Halted, Killed, Resumed};
use crate::events::status::{BrokerStatus, ExportStatus, RunStatus};
use crate::inspect::explain::{self, Denial};
use crate::ipc::client::Client;
use crate::launch::{connect_to_broker, own_socket};
use crate::store::{reader, runs};
use crate::sys::places::Places;

#[derive(clap::Subcommand)]
pub enum Command {
    /// List the live runs
    Ps(Format),
    /// Show a run and its budgets, or with no run the broker
    Status {
        /// An id, a prefix of one, a name, or `last`
        run: Option<String>,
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

#[derive(Serialize)]
struct BudgetRow<'a> {
    budget: &'a str,
    used: Option<Number>,
    limit: Option<Number>,
}

fn export_line(broker: &BrokerStatus) -> Result<()> {
    let Some(ExportStatus { behind, rejected, problem, .. }) = &broker.export else {
        return Ok(());
    };
    let rejected = (*rejected > 0).then(|| format!("{rejected} events rejected"));
    let parts =
        [format!("{behind} entries behind")].into_iter().chain(rejected).chain(problem.clone());
    say(format!("{:10}  {}", "export", Vec::from_iter(parts).join("; ")))
}

fn broker_status(broker: &BrokerStatus) -> Result<()> {
    let row = serde_json::to_value(broker)?;
    for field in ["version", "pid", "enforcer", "halted"] {
        if !row[field].is_null() {
            say(format!("{field:10}  {}", cell(&row[field])))?;
        }
    }
    export_line(broker)
}

fn status(status: &RunStatus, broker: &BrokerStatus) -> Result<()> {
    let row = serde_json::to_value(status)?;
    for field in [
        "run_id",
        "name",
        "parent_run",
        "state",
        "status",
        "ended_by",
        "user",
        "enforcer",
        "pid",
        "started",
        "command",
    ] {
        if !row[field].is_null() {
            say(format!("{field:10}  {}", cell(&row[field])))?;
        }
    }
    export_line(broker)?;
    let rows = status.budgets.iter().map(|(budget, status)| BudgetRow {
        budget,
        used: status.used.clone().flatten(),
        limit: status.limit.clone(),
    });
    let is_used = |row: &BudgetRow| row.used.as_ref().and_then(Number::as_f64) > Some(0.0);
    let rows = Vec::from_iter(rows.filter(|row| row.limit.is_some() || is_used(row)));
    say("")?;
    Format { json: false }.list(&rows, &["budget", "used", "limit"])
}

pub fn denials(state: &Path, run: &str) -> Result<Vec<Denial>> {
    if let Some(mut client) = Client::running(state)? {
        return client.call("run.why", OfRun::new(run));
    }
    let database = reader::open(&Places::existing(state)?.log())?;
    explain::denials(&database, runs::find(&database, run, None)?)
}

/// A listing of what is live needs no broker if nothing is.
pub fn list_live<T: DeserializeOwned>(state: &Path, method: &str) -> Result<Vec<T>> {
    let holder =
        || Places::find(state)?.map_or(Ok(None), |places| enforce::holder_of_runs(&places));
    // A run cannot look, and is told why.
    if own_socket().is_some() || holder()?.is_some() {
        connect_to_broker(state)?.call(method, Empty {})
    } else {
        Ok(Vec::new())
    }
}

pub fn run(state: &Path, command: Command) -> Result<()> {
    let broker = || connect_to_broker(state);
    match command {
        Command::Ps(format) => format.list(
            &list_live::<RunStatus>(state, "run.list")?,
            &["run_id", "name", "user", "pid", "state", "command"],
        ),
        Command::Status { run, format } => {
            let mut client = broker()?;
            let broker: BrokerStatus = client.call("broker.status", Empty {})?;
            match run
                .map(|run| client.call::<RunStatus>("run.status", OfRun { run }))
                .transpose()?
            {
                Some(run) if format.json => output::sorted_json(&run),
                Some(run) => status(&run, &broker),
                None if format.json => output::sorted_json(&broker),
                None => broker_status(&broker),
            }
        }
        Command::Kill { run } => {
            let Killed { run_id } = broker()?.call("run.kill", OfRun { run })?;
            say(format!("ended run {run_id}"))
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
            let frozen = broker()?.call::<Halted>("halt", Empty {})?.frozen.len();
            say(format!(
                "halted: runs frozen and revoked: {frozen}; new ones are refused until `beadle resume`"
            ))
        }
        Command::Resume if broker()?.call::<Resumed>("resume", Empty {})?.was_halted => {
            say("resumed; what was revoked stays revoked")
        }
        Command::Resume => say("Beadle was not halted"),
    }
}

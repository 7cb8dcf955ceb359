//! Changing what a live run may do.

use std::path::Path;

use anyhow::Result;
use beadle_authority::capability::Limits;

use super::output::{self, Format, say};
use crate::events::capabilities::{CapabilityStatus, Revoked};
use crate::events::params::{GrantParams, OfId, OfRun};
use crate::launch::connect_to_broker;

#[derive(clap::Subcommand)]
pub enum Command {
    /// List, grant and revoke a live run's capabilities
    #[command(subcommand)]
    Cap(Cap),
}

#[derive(clap::Subcommand)]
pub enum Cap {
    /// List a run's capabilities
    List {
        run: String,
        #[command(flatten)]
        format: Format,
    },
    /// Add a rule to a live run, and print its capability's id. Denies still hold
    Grant {
        run: String,
        /// Such as fs.read or net.connect
        op: String,
        /// As in a policy
        pattern: String,
        #[arg(long, value_name = "MS")]
        ttl_ms: Option<u64>,
        #[arg(long, value_name = "USES")]
        rate_limit: Option<u32>,
        #[arg(long, value_name = "MS", requires = "rate_limit")]
        rate_window_ms: Option<u32>,
        /// Ask a person about each use
        #[arg(long)]
        approve: bool,
        #[command(flatten)]
        format: Format,
    },
    /// Revoke a capability and all that was delegated from it, open files and connections included
    Revoke {
        id: String,
        #[command(flatten)]
        format: Format,
    },
}

fn report_revocation(result: &Revoked) -> Result<()> {
    say(format!("revoked {} ({})", result.id, result.resource))?;
    for id in &result.cascaded {
        say(format!("revoked {id}, which was delegated from it"))?;
    }
    result.still_covered_by.iter().try_for_each(|CapabilityStatus { token, .. }| {
        say(format!("still covered, in whole or part, by {} ({})", token.id, token.resource))
    })
}

pub fn run(state: &Path, command: Command) -> Result<()> {
    let broker = || connect_to_broker(state);
    match command {
        Command::Cap(Cap::List { run, format }) => {
            let rows: Vec<CapabilityStatus> = broker()?.call("cap.list", OfRun { run })?;
            format.list(&rows, &["id", "type", "state", "methods", "resource"])
        }
        Command::Cap(Cap::Grant {
            run,
            op,
            pattern,
            ttl_ms,
            rate_limit,
            rate_window_ms,
            approve,
            format,
        }) => {
            let limits = Limits { ttl_ms, rate_limit, rate_window_ms, approve, mediate: false };
            let row: CapabilityStatus =
                broker()?.call("cap.grant", GrantParams { run, op, pattern, limits })?;
            if format.json { output::sorted_json(&row) } else { say(row.token.id) }
        }
        Command::Cap(Cap::Revoke { id, format }) => {
            let result: Revoked = broker()?.call("cap.revoke", OfId { id })?;
            if format.json { output::sorted_json(&result) } else { report_revocation(&result) }
        }
    }
}

//! `beadle approvals`, `approve` and `reject`.

mod answer;
mod prompt;
mod terminal;
mod watch;

use std::path::Path;

use anyhow::Result;

use self::answer::{Answer, answer, waiting};
use super::output::Format;
use crate::events::question::Question;

#[derive(clap::Subcommand)]
pub enum Command {
    /// List the requests that wait for a person
    Approvals {
        /// Show each as it comes, and answer it with one key
        #[arg(long, conflicts_with = "json")]
        watch: bool,
        #[command(flatten)]
        format: Format,
    },
    /// Let a waiting request go ahead
    Approve(Answer),
    /// Refuse a waiting request
    Reject(Answer),
}

pub fn run(state: &Path, command: Command) -> Result<()> {
    let name = |Question { access, .. }: &Question| format!("{} {}", access.op(), access.target());
    match command {
        Command::Approvals { watch: true, .. } => watch::run(state),
        Command::Approvals { format, .. } => {
            format.list(&waiting(state)?, &["id", "run_id", "program", "op", "target", "arguments"])
        }
        Command::Approve(which) => answer(state, which, true, name),
        Command::Reject(which) => answer(state, which, false, name),
    }
}

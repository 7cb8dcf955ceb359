//! `beadle fleet`.

mod listings;
mod logs;
mod orders;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use super::output::{self, say};
use crate::fleet::host;
use crate::fleet::operator::{self, Operator, Setup};

#[derive(clap::Args)]
pub struct Options {
    /// The operator.json that `init` wrote, or a reader's file
    #[arg(long, global = true, env = "BEADLE_FLEET_CONFIG", value_name = "FILE")]
    config: Option<PathBuf>,
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Make a fleet's keys and streams. Run again, it keeps the keys and mends the streams
    Init(Setup),
    /// Print a new host's settings, for `beadle daemon --fleet FILE`
    Enroll {
        host: String,
        /// How often it reports. After four times this, it counts as silent
        #[arg(long, value_name = "TIME", default_value = "5s", value_parser = milliseconds)]
        heartbeat: u64,
        /// Have it halt itself after so long without contact
        #[arg(long, value_name = "TIME", value_parser = milliseconds)]
        halt_after: Option<u64>,
    },
    /// Print a file for --config that can read everything, and change nothing
    Reader { name: String },
    /// Shut a host or a reader out
    Remove { host: String },
    #[command(flatten)]
    Listings(listings::Command),
    #[command(flatten)]
    Logs(logs::Command),
    #[command(flatten)]
    Orders(orders::Command),
    /// On a host whose broker is stopped: forget its enrolment
    Leave,
}

#[derive(clap::Args)]
struct Which {
    /// Only this host
    #[arg(long)]
    host: Option<String>,
}

fn milliseconds(text: &str) -> Result<u64, String> {
    let ms = humantime::parse_duration(text).ok().map(|time| time.as_millis());
    let usable = ms.filter(|ms| (1000..=366 * 86_400_000).contains(ms));
    usable.map(|ms| ms as u64).ok_or("give a time from 1s to 1year, such as 30s or 5m".into())
}

impl Options {
    /// Whether status 1 is an answer, so that a failure to answer needs another.
    pub fn is_check(&self) -> bool {
        matches!(self.command, Command::Logs(logs::Command::Verify { .. }))
    }
}

async fn execute(state: &Path, Options { config, command }: Options) -> Result<u8> {
    let open = async || {
        let missing = "this needs --config DIR/operator.json, which `beadle fleet init` writes";
        Operator::open(config.as_deref().context(missing)?).await
    };
    match command {
        Command::Init(setup) => say(operator::init(&setup).await?)?,
        Command::Enroll { host, heartbeat, halt_after } => {
            output::json(&open().await?.enroll(&host, heartbeat, halt_after).await?)?
        }
        Command::Reader { name } => output::json(&open().await?.add_reader(&name).await?)?,
        Command::Remove { host } => say(if open().await?.remove(&host).await? {
            format!("removed {host}; the servers refuse its credential")
        } else {
            format!(
                "removed {host}; the server has no accounts to refuse it, so what it sends is ignored"
            )
        })?,
        Command::Listings(command) => listings::run(&open().await?, command).await?,
        Command::Logs(command) => return logs::run(&open().await?, command).await,
        Command::Orders(command) => return orders::run(&mut open().await?, command).await,
        Command::Leave => {
            if let Some(error) = host::leave(state).await? {
                eprintln!("beadle: warning: the log has no entry about this: {error:#}");
            }
            say(
                "left the fleet; a halt stays until `beadle resume`, and what is not shipped until \
                 `beadle audit cursors --drop fleet`",
            )?
        }
    }
    Ok(0)
}

pub fn run(state: &Path, options: Options) -> Result<u8> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let outcome = runtime.block_on(execute(state, options));
    // A look-up of a name may still be waiting.
    runtime.shutdown_background();
    outcome
}

//! Giving orders, and saying who has confirmed.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use beadle_authority::fleet::{Action, MAX_CEILING_BYTES, Outcome, request_hash};
use serde_json::json;

use super::listings::heartbeats;
use super::{Which, milliseconds};
use crate::cli::output::{self, Format, say};
use crate::fleet::operator::{Answer, Operator, now_ms};
use crate::runs::ceiling;
use crate::sys::policy_file;

#[derive(clap::Args)]
pub struct Waiting {
    /// How long to wait for confirmations. The order stands all the same
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = milliseconds)]
    timeout: u64,
    #[command(flatten)]
    format: Format,
}

#[derive(clap::Args)]
pub struct Sending {
    #[command(flatten)]
    which: Which,
    #[command(flatten)]
    waiting: Waiting,
}

#[derive(clap::Subcommand)]
pub enum Command {
    /// Freeze every run, revoke everything, and refuse new runs
    Halt(Sending),
    /// End the fleet's halt. A host's own halt stays
    Resume(Sending),
    /// End a run and its sub-runs
    Kill {
        /// A name, or at least four digits of an id
        #[arg(value_parser = reference)]
        run: String,
        #[command(flatten)]
        sending: Sending,
    },
    /// Revoke a capability and all that was delegated from it
    Revoke {
        /// At least four digits of its id
        #[arg(value_parser = reference)]
        capability: String,
        #[command(flatten)]
        sending: Sending,
    },
    /// Let a waiting request go ahead
    Approve {
        id: String,
        /// The host ignores the approval after this long
        #[arg(long, value_name = "TIME", default_value = "1m", value_parser = milliseconds)]
        expires: u64,
        #[command(flatten)]
        sending: Sending,
    },
    /// Refuse a waiting request
    Reject {
        id: String,
        #[command(flatten)]
        sending: Sending,
    },
    /// Put new runs under a policy, besides each host's own ceiling
    Ceiling {
        #[arg(required_unless_present = "clear")]
        file: Option<PathBuf>,
        /// Take the fleet's ceiling away
        #[arg(long, conflicts_with = "file")]
        clear: bool,
        #[command(flatten)]
        sending: Sending,
    },
    /// Have hosts halt themselves after so long without contact
    HaltAfter {
        #[arg(required_unless_present = "never", value_parser = milliseconds)]
        time: Option<u64>,
        /// Let them go on without contact
        #[arg(long, conflicts_with = "time")]
        never: bool,
        #[command(flatten)]
        sending: Sending,
    },
    /// Replace the key that signs orders
    Rotate(Waiting),
}

fn reference(text: &str) -> Result<String, &'static str> {
    (1..=256).contains(&text.len()).then(|| text.into()).ok_or("give 1 to 256 characters")
}

fn read_ceiling(path: &Path) -> Result<String> {
    let name = path.to_string_lossy();
    let bytes = policy_file::read(path).with_context(|| format!("cannot read {name}"))?.bytes;
    ensure!(
        bytes.len() <= MAX_CEILING_BYTES,
        "{name} is larger than {} KiB; use globs in place of long lists",
        MAX_CEILING_BYTES >> 10
    );
    // What no host could apply would stop every run.
    ceiling::resolve(
        ceiling::parse_fleets(&name, &bytes)?,
        Some("/home/user".into()),
        "/tmp/run",
        None,
    )?;
    String::from_utf8(bytes).with_context(|| format!("{name} is not UTF-8"))
}

/// The order that answers a request, which `which` is made to name the host of. Without an expiry
/// it is a rejection.
async fn answer(
    operator: &Operator,
    approval: String,
    expires: Option<u64>,
    which: &mut Which,
) -> Result<Action> {
    let all = heartbeats(operator, which.host.as_deref()).await?;
    let found = Vec::from_iter(all.iter().filter_map(|(host, status)| {
        Some((host, status.as_ref()?.approvals.iter().find(|one| one["id"] == *approval)?))
    }));
    let (host, question) = match found[..] {
        [one] => one,
        [] => bail!("no request {approval:?} waits; see `beadle fleet approvals`"),
        _ => bail!("several hosts have a request {approval:?}; choose one with --host"),
    };
    which.host = Some(host.id.to_string());
    let request = request_hash(question)?;
    Ok(match expires {
        Some(ms) => Action::Approve { approval, request, expires_ms: now_ms() + ms },
        None => Action::Reject { approval, request },
    })
}

/// Gives the exit status.
fn report(number: u64, answers: &[Answer], format: Format) -> Result<u8> {
    let count = |outcome| {
        answers
            .iter()
            .filter(|one| one.receipt.as_ref().is_some_and(|it| it.outcome == outcome))
            .count()
    };
    let (done, confirmed) = (count(Outcome::Done), count(Outcome::Done) + count(Outcome::NoMatch));
    for Answer { host, receipt } in answers {
        let (name, outcome) = (&host.name, receipt.as_ref().map(|receipt| receipt.outcome));
        let detail = receipt.as_ref().map_or("", |receipt| &receipt.detail);
        if format.json {
            output::json(&json!({
                "order": number, "host": name, "outcome": outcome, "detail": detail,
                "confirmed": outcome.is_some_and(|outcome| outcome != Outcome::Failed),
                "seq": receipt.as_ref().and_then(|receipt| receipt.seq),
            }))?;
            continue;
        }
        say(match outcome {
            Some(Outcome::Done) => format!("{name}: confirmed: {detail}"),
            Some(Outcome::NoMatch) => format!("{name}: confirmed: nothing here matches"),
            Some(Outcome::Failed) => format!("{name}: FAILED: {detail}"),
            None => format!("{name}: NOT CONFIRMED; it gets the order when it is next in contact"),
        })?;
    }
    if !format.json {
        say(format!("order {number}: confirmed by {confirmed} of {} hosts", answers.len()))?;
    }
    ensure!(
        done > 0 || confirmed == 0 || confirmed < answers.len(),
        "no host has what the order names; see `beadle fleet ps`, `show` or `approvals`"
    );
    Ok(u8::from(confirmed < answers.len()))
}

pub async fn run(operator: &mut Operator, command: Command) -> Result<u8> {
    let (action, Sending { which, waiting }) = match command {
        Command::Halt(sending) => (Action::Halt, sending),
        Command::Resume(sending) => (Action::Resume, sending),
        Command::Kill { run, sending } => (Action::Kill { run }, sending),
        Command::Revoke { capability, sending } => (Action::Revoke { capability }, sending),
        Command::Approve { id, expires, mut sending } => {
            (answer(operator, id, Some(expires), &mut sending.which).await?, sending)
        }
        Command::Reject { id, mut sending } => {
            (answer(operator, id, None, &mut sending.which).await?, sending)
        }
        Command::Ceiling { file, sending, .. } => {
            (Action::Ceiling { policy: file.as_deref().map(read_ceiling).transpose()? }, sending)
        }
        Command::HaltAfter { time, sending, .. } => (Action::HaltAfter { ms: time }, sending),
        Command::Rotate(Waiting { timeout, format }) => {
            let (number, answers) = operator.rotate(Duration::from_millis(timeout)).await?;
            return report(number, &answers, format);
        }
    };
    let patience = Duration::from_millis(waiting.timeout);
    let (number, answers) = operator.give(action, which.host.as_deref(), patience).await?;
    report(number, &answers, waiting.format)
}

//! Reading and checking the hosts' logs, from the stream alone.

use std::collections::HashSet;
use std::io::{self, BufWriter, Write};
use std::time::Duration;

use anyhow::Result;
use beadle_authority::audit::{Entry, Op};
use beadle_authority::fleet::{Fault, Member, Role, Status, Witness};
use beadle_authority::id::Id;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::listings::{heartbeats, with};
use super::{Which, milliseconds};
use crate::cli::audit::describe;
use crate::cli::output::{self, Format, say, written};
use crate::events::decision::Verdict;
use crate::fleet::operator::{Operator, silence};
use crate::store::rows;
use crate::sys::text;

#[derive(clap::Args)]
pub struct Show {
    #[command(flatten)]
    which: Which,
    /// Only runs with this name or whose id starts so, and their sub-runs
    #[arg(long)]
    run: Option<String>,
    /// Only denials
    #[arg(long)]
    denied: bool,
    /// Keep printing as new ones come
    #[arg(long, short)]
    follow: bool,
    #[command(flatten)]
    format: Format,
}

#[derive(clap::Subcommand)]
pub enum Command {
    /// List the decisions
    Show(Show),
    /// Check each host's chain. Exits 1 and names each that rewrote, forked or cut it, or went silent
    Verify {
        #[command(flatten)]
        which: Which,
        /// How old a host's last heartbeat may be [default: four times its --heartbeat]
        #[arg(long, value_name = "TIME", value_parser = milliseconds)]
        silent_after: Option<u64>,
        #[command(flatten)]
        format: Format,
    },
    /// Print a host's entries and anchors, as `audit export` does there
    Export {
        #[arg(long)]
        host: String,
    },
}

/// The hosts' chains, as far as they have been read.
struct Chains {
    hosts: Vec<Member>,
    witnesses: Vec<Witness>,
    read_to: u64,
    has_warned: HashSet<usize>,
}

impl Chains {
    fn new(hosts: Vec<Member>) -> Self {
        let witnesses = hosts.iter().map(|host| Witness::new(host.key)).collect();
        Self { hosts, witnesses, read_to: 0, has_warned: HashSet::new() }
    }

    /// Visits each line that is new and sound, with its entry unless it is an anchor.
    async fn read(
        &mut self,
        operator: &Operator,
        mut visit: impl FnMut(&Member, &str, Option<&Entry>) -> Result<()>,
    ) -> Result<()> {
        let Self { hosts, witnesses, read_to, .. } = self;
        let take = |at: usize, message: &[u8]| {
            let mut outcome = Ok(());
            witnesses[at].take(message, |line, entry| {
                if outcome.is_ok() {
                    outcome = visit(&hosts[at], line, entry);
                }
            });
            outcome
        };
        *read_to = operator.read_logs(hosts, *read_to, take).await?;
        Ok(())
    }

    /// Says once of each host that its log is not whole. Gives the exit status.
    fn warn(&mut self) -> u8 {
        for (at, witness) in self.witnesses.iter().enumerate() {
            if let Some(fault) = witness.fault().filter(|_| self.has_warned.insert(at)) {
                let (name, cause) = (&self.hosts[at].name, text::safe(&fault.cause));
                eprintln!("beadle: the log of {name} may lack something here: {cause}");
            }
        }
        u8::from(!self.has_warned.is_empty())
    }
}

/// The runs that `--run` means, on each host.
struct Family<'a> {
    reference: &'a str,
    runs: HashSet<(Id, Id)>,
}

impl Family<'_> {
    fn has(&mut self, host: Id, entry: &Entry) -> bool {
        #[derive(Deserialize)]
        struct Start {
            name: Option<String>,
            parent_run: Option<Id>,
        }
        let is_meant = |Start { name, parent_run }| {
            name.as_deref() == Some(self.reference)
                || parent_run.is_some_and(|parent| self.runs.contains(&(host, parent)))
        };
        if entry.run_id.to_string().starts_with(self.reference)
            || entry.op == Op::RunStart as u16
                && serde_json::from_str(&entry.request).is_ok_and(is_meant)
        {
            self.runs.insert((host, entry.run_id));
        }
        self.runs.contains(&(host, entry.run_id))
    }
}

async fn show(
    operator: &Operator,
    Show { which, run, denied, follow, format }: Show,
) -> Result<u8> {
    // What a host did stays on record when it is removed.
    let mut chains = Chains::new(match which.host {
        Some(name) => operator.hosts(Some(&name))?,
        None => operator.members().into_iter().filter(|one| one.role == Role::Host).collect(),
    });
    let width = chains.hosts.iter().map(|host| host.name.len()).max().unwrap_or(0);
    let mut family = run.as_deref().map(|reference| Family { reference, runs: HashSet::new() });
    let mut print = |host: &Member, _: &str, entry: Option<&Entry>| {
        let is_wanted =
            |entry: &&Entry| family.as_mut().is_none_or(|runs| runs.has(host.id, entry));
        let with_rows = [Op::KernelRecords, Op::Decision, Op::Outcome].map(|op| op as u16);
        let Some(entry) = entry.filter(is_wanted).filter(|it| with_rows.contains(&it.op)) else {
            return Ok(());
        };
        // One host's nonsense must not hide the others' rows.
        let Ok(rows) = rows::of_entry(entry) else {
            eprintln!("beadle: warning: entry {} of {} holds no rows", entry.seq, host.name);
            return Ok(());
        };
        let mut rows = rows.iter().filter(|row| !denied || row.verdict() == Some(Verdict::Deny));
        rows.try_for_each(|row| match format.json {
            true => output::json(&with(json!(row), "host", host.name.as_str())),
            false => say(format!("{:width$} {}", host.name, describe(row))),
        })
    };
    loop {
        chains.read(operator, &mut print).await?;
        let status = chains.warn();
        if !follow {
            return Ok(status);
        }
        tokio::time::sleep(Duration::from_millis(250)).await;
    }
}

#[derive(Serialize)]
struct Finding<'a> {
    host: &'a str,
    ok: bool,
    entries: u64,
    /// Archived before the host shipped any, and so not checked.
    archived: u64,
    unanchored: u64,
    doubled: u64,
    #[serde(flatten)]
    fault: Option<Fault>,
}

async fn verify(
    operator: &Operator,
    which: Which,
    limit_ms: Option<u64>,
    format: Format,
) -> Result<u8> {
    // The heartbeats come first, so that the stream must have all that they say was shipped.
    let all = heartbeats(operator, which.host.as_deref()).await?;
    let silences = all.iter().map(|(host, status)| silence(host, status.as_ref(), limit_ms));
    let silences = Vec::from_iter(silences);
    let mut chains = Chains::new(all.iter().map(|(host, _)| host.clone()).collect());
    chains.read(operator, |_, _, _| Ok(())).await?;
    let mut findings = Vec::new();
    for (((host, status), silence), witness) in all.iter().zip(silences).zip(&chains.witnesses) {
        let fault = match host.removed_at {
            Some(_) => witness.judge(Some(&Status { shipped: host.shipped, ..Status::default() })),
            None => witness.judge(status.as_ref()).or(silence),
        };
        findings.push(Finding {
            host: &host.name,
            ok: fault.is_none(),
            entries: witness.entries() - witness.first,
            archived: witness.first,
            unanchored: witness.entries() - witness.anchored,
            doubled: witness.doubled,
            fault,
        });
    }
    let sound = findings.iter().filter(|finding| finding.ok).count();
    if format.json {
        findings.iter().try_for_each(output::json)?;
    } else {
        for Finding { host, fault, archived, .. } in &findings {
            if let Some(Fault { kind, cause }) = fault {
                say(format!("{host}: {}: {cause}", output::cell(&json!(kind))))?;
            } else if *archived > 0 {
                say(format!(
                    "note: the first {archived} entries of {host} are only in its archives"
                ))?;
            }
        }
        let entries: u64 = findings.iter().map(|finding| finding.entries).sum();
        say(format!("hosts verified: {sound} of {}; entries: {entries}", findings.len()))?;
    }
    Ok(u8::from(sound < findings.len()))
}

pub async fn run(operator: &Operator, command: Command) -> Result<u8> {
    match command {
        Command::Show(options) => show(operator, options).await,
        Command::Verify { which, silent_after, format } => {
            verify(operator, which, silent_after, format).await
        }
        Command::Export { host } => {
            let (mut chains, mut out) =
                (Chains::new(operator.hosts(Some(&host))?), BufWriter::new(io::stdout()));
            // An entry's hash is over its canonical form, which these escapes do not change.
            chains
                .read(operator, |_, line, _| written(writeln!(out, "{}", text::safe_json(line))))
                .await?;
            written(out.flush()).map(|()| chains.warn())
        }
    }
}

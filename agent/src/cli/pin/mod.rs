//! `beadle tools pin`: shows what a policy's servers say of their tools, and keeps its hashes there.

mod listing;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::process;

use anyhow::{Context, Result, ensure};
use beadle_authority::operation::advise;
use beadle_authority::policy::{self, Policy};
use serde_json::json;

use super::output::{self, Format, say};
use super::policy_file;
use crate::events::enforcer::Kind;
use crate::launch::{self, PolicyFlags, own_socket};
use crate::services::tools::json::Json;
use crate::services::tools::pins;
use crate::sys;

type Pins = BTreeMap<String, String>;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Show each new or changed tool of a policy's servers, and write its hash into the policy
    Pin {
        policy: PathBuf,
        /// Only these servers [default: all that the file itself names]
        #[arg(value_name = "SERVER")]
        servers: Vec<String>,
        /// Start the servers as this user [default: the one who called, or who called sudo]
        #[arg(long, value_name = "USER")]
        user: Option<String>,
        #[command(flatten)]
        format: Format,
    },
    /// What `pin` talks to: a run that holds only one server, with no pins and all of its tools
    #[command(hide = true)]
    Open {
        policy: PathBuf,
        server: String,
        #[arg(long)]
        user: Option<String>,
    },
}

/// The server is confined and logged as in any run, and its token stays in the broker.
fn open(state: &Path, enforcer: Option<Kind>, flags: PolicyFlags, server: &str) -> Result<u8> {
    let command = vec![std::env::current_exe()?.into(), "mcp".into(), "--".into(), server.into()];
    let options = launch::Options { flags, enforcer, command, ..Default::default() };
    let ran = launch::run_under(state, &options, |setting, _| {
        let (whole, rules) = (setting.written()?, json!({"tools": [format!("{server}/*")]}));
        let mut own = Policy::parse(&whole.file, rules.to_string().as_bytes())?;
        (own.proxy, own.needs_ebpf, own.inputs) = (whole.proxy, whole.needs_ebpf, whole.inputs);
        (own.services.servers, own.services.wasm) = (whole.services.servers, whole.services.wasm);
        own.services.servers.retain(|name, _| name == server);
        own.services.servers.values_mut().for_each(|server| server.pin = None);
        Ok(own.resolve(&setting.context())?)
    });
    ran.map(|ran| ran.status)
}

/// A model reads these characters, and a person would not see them.
fn reveal(text: &str) -> String {
    let is_hidden =
        |c| matches!(c, '\u{fe00}'..='\u{fe0f}' | '\u{feff}' | '\u{e0000}'..='\u{e0fff}');
    text.chars()
        .map(|c| if is_hidden(c) { c.escape_unicode().to_string() } else { c.into() })
        .collect()
}

/// A line for each tool, and the whole definition of one that needs a review.
fn show(server: &str, tools: &[Json], old: &Pins, new: &Pins, format: Format) -> Result<()> {
    let listed = tools.iter().filter_map(|tool| Some((tool["name"].as_str()?, Some(tool))));
    let gone = old.keys().filter(|name| !new.contains_key(*name)).map(|name| (name.as_str(), None));
    for (name, definition) in listed.chain(gone) {
        let change = match (old.get(name), new.get(name)) {
            (None, _) => "new",
            (_, None) => "removed",
            (old, new) if old == new => "unchanged",
            _ => "changed",
        };
        if format.json {
            let (pin, definition) = (new.get(name), definition.map(Json::to_value));
            output::json(
                &json!({"server": server, "tool": name, "change": change, "pin": pin, "definition": definition}),
            )?;
            continue;
        }
        say(reveal(&format!("{server}/{name}: {change}")))?;
        let members = definition.filter(|_| change != "unchanged").map_or(&[][..], Json::members);
        for (key, value) in members.iter().filter(|(key, _)| key.as_str() != "name") {
            say(reveal(&format!("    {}: {value:#}", key.as_str())))?;
        }
    }
    Ok(())
}

fn pins_of(tools: &[Json]) -> Result<Pins> {
    let mut all = Pins::new();
    for tool in tools {
        let (name, hash) = (tool["name"].as_str().unwrap_or_default(), pins::hash(tool));
        let is_alone = all.insert(name.into(), hash.clone()).is_none_or(|other| other == hash);
        ensure!(is_alone, "it defines the tool {name:.80?} in two ways");
    }
    Ok(all)
}

fn pin(
    file: &Path,
    chosen: &[String],
    opener: impl Fn(&str) -> process::Command,
    format: Format,
) -> Result<()> {
    ensure!(own_socket().is_none(), "`beadle tools pin` does not work inside a run");
    let name = file.to_string_lossy();
    let read = sys::policy_file::read_regular(file);
    let read = read.with_context(|| format!("cannot read the policy {name}"))?;
    let servers = Policy::parse(&name, &read.bytes)?.services.servers;
    ensure!(
        !servers.is_empty(),
        "{name} has no tools.servers of its own; pin each server in the file that names it"
    );
    for server in chosen {
        let advice = || advise(server, servers.keys().map(String::as_str));
        ensure!(servers.contains_key(server), "{name} has no server {server:?}; {}", advice());
    }
    let mut found = Vec::new();
    for (server, old) in servers.iter().filter(|it| chosen.is_empty() || chosen.contains(it.0)) {
        let failed = || format!("nothing is pinned: cannot list the tools of {server}");
        let tools = listing::tools_of(&mut opener(server)).with_context(failed)?;
        let new = pins_of(&tools).with_context(failed)?;
        show(server, &tools, &old.pin.clone().unwrap_or_default(), &new, format)?;
        found.push((server, new));
    }
    policy_file::rewrite(file, |name, bytes| {
        let set = |bytes: Vec<u8>, (server, new): &(&String, Pins)| {
            policy::set_pins(name, &bytes, server, new)
        };
        found.iter().try_fold(bytes.to_vec(), set)
    })
    .with_context(|| format!("cannot write the pins into {name}"))?;
    let count: usize = found.iter().map(|(_, new)| new.len()).sum();
    if format.json { Ok(()) } else { say(format!("{name}: {count} pinned")) }
}

pub fn run(state: &Path, enforcer: Option<Kind>, command: Command) -> Result<u8> {
    match command {
        Command::Open { policy, server, user } => {
            let flags = PolicyFlags { policy: Some(policy), user, ..PolicyFlags::default() };
            open(state, enforcer, flags, &server)
        }
        Command::Pin { policy, servers, user, format } => {
            let binary = std::env::current_exe().context("cannot find the beadle binary")?;
            let opener = |server: &str| {
                let mut command = process::Command::new(&binary);
                command.arg("--state-dir").arg(state).args(["tools", "open"]);
                command.args(enforcer.map(|kind| format!("--enforcer={}", kind.name())));
                command.args(user.iter().map(|user| format!("--user={user}")));
                command.arg("--").arg(&policy).arg(server);
                command
            };
            pin(&policy, &servers, opener, format).map(|()| 0)
        }
    }
}

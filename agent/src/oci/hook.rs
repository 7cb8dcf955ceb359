//! The hook by which a runtime has the broker begin a run. Nothing of the container's has run yet.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, Read, Write};
use std::path::Path;

use anyhow::{Context, Result};
use beadle_authority::id::Id;
use serde::Deserialize;
use serde_json::{Value, json};

use super::spec::{field, list, remove_variables};
use crate::events::container::{BEGIN, Begin};
use crate::ipc::client::Client;
use crate::sys::places::SHARE;

pub const FLAG: &str = "--hook";
/// In the hook's own environment: the variables that Beadle has given the container.
const GIVEN: &str = "BEADLE_GIVEN=";
/// It repeats the container's annotations.
const MAX_STATE_BYTES: u64 = 16 << 20;

#[derive(Deserialize)]
struct State {
    pid: u32,
}

fn hooks_of(config: &mut Value) -> Result<&mut Vec<Value>> {
    list(field(config, "hooks")?, "createRuntime")
}

/// It comes last, after those that set up the container's network.
pub fn add(
    config: &mut Value,
    binary: &Path,
    socket: &Path,
    run: Id,
    given: &[&str],
) -> Result<()> {
    let arguments = json!(["beadle", "oci", FLAG, socket.to_string_lossy(), run]);
    let environment = [GIVEN.to_owned() + &given.join(" ")];
    hooks_of(config)?
        .push(json!({"path": binary.to_string_lossy(), "args": arguments, "env": environment}));
    Ok(())
}

/// A bundle can be started more than once. Takes out what the last start has added.
pub fn undo(config: &mut Value) -> Result<()> {
    let earlier = Vec::from_iter(hooks_of(config)?.extract_if(.., |hook| hook["args"][2] == FLAG));
    for given in earlier.iter().filter_map(|hook| hook["env"][0].as_str()?.strip_prefix(GIVEN)) {
        remove_variables(field(config, "process")?, |name| {
            given.split(' ').any(|one| one == name)
        })?;
    }
    let is_ours = |mount: &Value| {
        mount["destination"].as_str().is_some_and(|it| Path::new(it).starts_with(SHARE))
    };
    list(config, "mounts")?.retain(|mount| !is_ours(mount));
    Ok(())
}

pub fn run(socket: &Path, run: &OsStr) -> Result<()> {
    let run_id = run.to_string_lossy().parse().ok().context("the hook is given no run's id")?;
    let state = io::BufReader::new(io::stdin().take(MAX_STATE_BYTES));
    let State { pid } =
        serde_json::from_reader(state).context("cannot read the container's state")?;
    let mut broker =
        Client::connect(socket)?.context("the broker has stopped; start `beadle daemon`")?;
    broker
        .call::<Value>(BEGIN, Begin { run_id, pid })
        .context("cannot confine the container")
        .map(drop)
}

/// runc passes on what a hook says. crun sends it to `/dev/null`, so there this uses crun's own stream.
pub fn say(message: &str) {
    eprintln!("{message}");
    if std::fs::read_link("/proc/self/fd/2").is_ok_and(|path| path == Path::new("/dev/null")) {
        let stream = format!("/proc/{}/fd/2", std::os::unix::process::parent_id());
        let _ =
            File::options().append(true).open(stream).and_then(|mut it| writeln!(it, "{message}"));
    }
}

//! Finding the broker, and starting one when there is none.

use std::io::Read;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};
use std::{env, thread};

use anyhow::{Context, Result, bail};

use crate::enforce;
use crate::ipc::client::{Client, PATIENCE};
use crate::ipc::wire::SOCKET_VARIABLE;
use crate::sys::os::is_root;
use crate::sys::places::Places;

/// The run's own socket, if this process is in a run. MCP clients clear the environment of what
/// they start, so the kernel is asked too.
pub fn own_socket() -> Option<PathBuf> {
    let by_kernel = || {
        enforce::run_of_this_process()
            .map(|(instance, run)| Places { state: PathBuf::new(), instance }.run_socket(run))
    };
    env::var_os(SOCKET_VARIABLE).map(PathBuf::from).or_else(by_kernel)
}

/// Starts a broker that leaves when idle. It closes its standard error once it serves, or has
/// found that another does; anything written there is why it failed.
fn start_broker(state: &Path) -> Result<()> {
    let mut command = Command::new(env::current_exe().context("cannot find the beadle binary")?);
    command
        .arg("--state-dir")
        .arg(std::path::absolute(state)?)
        .args(["daemon", "--on-demand"])
        .current_dir("/");
    let mut broker = command
        .stdin(Stdio::null())
        .stdout(Stdio::null())
        .stderr(Stdio::piped())
        .spawn()
        .context("cannot start a broker")?;
    let mut complaint = String::new();
    broker
        .stderr
        .take()
        .context("the broker has no standard error")?
        .read_to_string(&mut complaint)?;
    if !complaint.is_empty() {
        broker.wait()?;
        bail!("{}", complaint.trim().trim_start_matches("beadle: "));
    }
    Ok(())
}

/// The broker of `state`. Root starts one if need be.
pub fn connect_to_broker(state: &Path) -> Result<Client> {
    if own_socket().is_some() {
        bail!("this command cannot be used inside a run; use it from outside");
    }
    let deadline = Instant::now() + PATIENCE;
    let mut pause = Duration::ZERO;
    loop {
        if let Some(client) = Client::running(state)? {
            return Ok(client);
        }
        if !is_root() {
            bail!(
                "no broker serves {}, and starting one needs root; use sudo, or start `beadle daemon` as root",
                state.display()
            );
        }
        if Instant::now() > deadline {
            bail!("the broker of {} does not answer; see broker.log there", state.display());
        }
        thread::sleep(pause);
        pause = Duration::from_millis(200);
        start_broker(state)?;
    }
}

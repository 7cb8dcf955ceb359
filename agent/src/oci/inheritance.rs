//! What a container's processes inherit through their runtime: the limit on core dumps, the filter
//! that every run has, and for a policy with mediated files the one that parks calls.

use std::fs::File;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use beadle_authority::id::Id;
use beadle_authority::operation::Refusal;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::process::{Pid, Resource, WaitOptions, setrlimit, waitpid};
use serde_json::Value;

use crate::enforce::notify;
use crate::events::container::{ATTACH, Attach};
use crate::ipc::client::Client;
use crate::ipc::wire::Inbox;
use crate::sys::{filter, os, privileges, seccomp, unix};

/// Between two looks for a new broker.
const RETRY: Duration = Duration::from_millis(100);

/// Hands the listener to each broker in turn, until no process is left under its filter. If nobody
/// held it, its calls would fail for good once a broker stops.
fn keep(listener: &OwnedFd, socket: &Path, run_id: Id) -> Result<()> {
    let params = serde_json::to_string(&Attach { run_id })?;
    loop {
        let mut broker = Client::connect(socket).ok().flatten();
        match broker
            .as_mut()
            .map(|it| it.call_with::<Value>(ATTACH, &params, Some(listener.as_fd())))
        {
            Some(Err(error)) if error.is::<Refusal>() => return Err(error),
            Some(Err(_)) => broker = None,
            _ => {}
        }
        // The broker says nothing unasked, so anything from it is its end.
        let mut sources = vec![PollFd::new(listener, PollFlags::empty())];
        sources.extend(broker.iter().map(|broker| PollFd::new(broker, PollFlags::IN)));
        let pause = Timespec::try_from(RETRY).ok().filter(|_| broker.is_none());
        while poll(&mut sources, pause.as_ref()) == Err(rustix::io::Errno::INTR) {}
        if sources[0].revents().contains(PollFlags::HUP) {
            return Ok(());
        }
    }
}

/// The keeper must hold none of the engine's streams, whose end the engine waits for.
fn become_keeper(channel: UnixStream, socket: &Path, run: Id) -> Result<()> {
    let null = File::options().write(true).open("/dev/null")?;
    rustix::process::setsid()?;
    rustix::stdio::dup2_stdin(channel)?;
    rustix::stdio::dup2_stdout(&null)?;
    rustix::stdio::dup2_stderr(null)?;
    std::env::set_current_dir("/")?;
    os::close_from(3, false)?;
    let mut inbox = Inbox::default();
    inbox.receive(rustix::stdio::stdin())?;
    keep(&inbox.descriptor.context("no listener came")?, socket, run)
}

fn park_calls(socket: &Path, run: Id) -> Result<()> {
    let (ours, theirs) = UnixStream::pair()?;
    // Before the filter is there, and twice, so that it is no child of the runtime.
    let Some(child) = os::fork()? else {
        let is_keeper = matches!(os::fork(), Ok(None));
        os::exit_at_once(u8::from(is_keeper && become_keeper(theirs, socket, run).is_err()))
    };
    drop(theirs);
    waitpid(Pid::from_raw(child), WaitOptions::empty())?;
    unix::send(&ours, b"\n", Some(seccomp::park(&notify::parked())?.as_fd()))?;
    Ok(())
}

/// `socket` is the broker's.
pub fn pass_on(socket: &Path, run: Id, is_mediated: bool) -> Result<()> {
    let _ = setrlimit(Resource::Core, privileges::NO_CORE);
    ensure!(
        privileges::dumps_no_core(),
        "cannot set the limit on core dumps to 1; the engine must run as root"
    );
    filter::install_for_runtime()
        .context("cannot filter system calls; the engine must run as root")?;
    if is_mediated { park_calls(socket, run).context("cannot set up mediation") } else { Ok(()) }
}

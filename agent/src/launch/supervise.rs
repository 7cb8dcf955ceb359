//! Waiting for the command, so that signals and job control work as if Beadle were not there.

use serde::Deserialize;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use beadle_authority::id::Id;
use beadle_authority::operation::Refusal;
use beadle_authority::policy::Effective;
use nix::sys::signal::{self, SigSet, Signal};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::process::{WaitOptions, wait};
use serde_json::Value;

use super::broker::{connect_or_start, may_start_broker, own_socket};
use super::child::Child;
use super::signals::Signals;
use crate::enforce::landlock::{self, Monitor};
use crate::events::enforcer::Kind;
use crate::events::params::OfLauncher;
use crate::events::requests::{Finished, Start, Started};
use crate::events::status::BrokerStatus;
use crate::ipc::client::Client;
use crate::sys::{clock, text};

/// How long a dead broker's place is left free, for systemd or an operator to fill.
const RESTART_AFTER_MS: u64 = 10_000;
const RETRY: Duration = Duration::from_millis(100);

/// Stops as the command has, so that the shell sees its job stop.
fn stop_too(number: i32) -> Result<()> {
    let signal = Signal::try_from(number)?;
    signal::raise(signal)?;
    SigSet::from(signal).thread_unblock()?;
    Ok(SigSet::from(signal).thread_block()?)
}

/// The command's status as a shell gives it, once it has ended.
fn reap(child: &Child, monitor: Option<&Monitor>) -> Result<Option<u8>> {
    // With a monitor, the run's orphans are this process's children too.
    while let Some((pid, status)) = wait(WaitOptions::NOHANG | WaitOptions::UNTRACED)? {
        match status.stopping_signal() {
            _ if pid != child.pid => {}
            // It has made this process its tracer, and so could choose any signal.
            Some(signal)
                if ![libc::SIGSTOP, libc::SIGTSTP, libc::SIGTTIN, libc::SIGTTOU]
                    .contains(&signal) =>
            {
                child.kill()
            }
            Some(_) if monitor.is_some_and(Monitor::must_go_on) => {}
            Some(signal) => {
                let _between_answers = monitor.map(Monitor::pause);
                stop_too(signal)?
            }
            None => {
                return Ok(status
                    .exit_status()
                    .or(status.terminating_signal().map(|signal| 128 + signal))
                    .map(|status| status as u8));
            }
        }
    }
    Ok(None)
}

/// The launcher's connection to the broker, which may die and be replaced.
pub struct BrokerLink {
    state: PathBuf,
    client: Option<Client>,
    pub kind: Kind,
    pub monitor: Option<Monitor>,
}

impl BrokerLink {
    /// Says in one line if the run gets Landlock, and nobody has asked for that.
    pub fn open(state: &Path, asked: Option<Kind>, is_tool_server: bool) -> Result<Self> {
        let link =
            |client, kind| Self { state: state.into(), client: Some(client), kind, monitor: None };
        if let Some(socket) = own_socket() {
            let kind = if landlock::confines_this_process() { Kind::Landlock } else { Kind::Ebpf };
            ensure!(
                asked != Some(Kind::Ebpf) || kind == Kind::Ebpf,
                "--enforcer ebpf: a sub-run has its parent's enforcer, which is Landlock; leave the flag out"
            );
            return Ok(link(Client::inside(&socket)?, kind));
        }
        let client = connect_or_start(state, asked)?;
        let BrokerStatus { enforcer, fallback, on_demand, .. } =
            BrokerStatus::deserialize(&client.status)?;
        ensure!(
            asked.is_none_or(|asked| asked == enforcer),
            "--enforcer: the broker of {} uses the {} enforcer; end it with `beadle stop`, or use another --state-dir",
            state.display(),
            enforcer.name()
        );
        if enforcer == Kind::Landlock
            && asked.is_none()
            && !is_tool_server
            && (on_demand || fallback.is_some())
        {
            eprintln!("beadle: {}", text::safe(&landlock::notice(fallback.as_deref())));
        }
        Ok(link(client, enforcer))
    }

    /// A broker can outlive an upgrade.
    pub fn require_understood(&self, policy: &Effective) -> Result<()> {
        let status = self.client.as_ref().map(|client| BrokerStatus::deserialize(&client.status));
        ensure!(
            policy.grants.iter().all(|grant| grant.fallback.is_none())
                || !matches!(status, Some(Ok(BrokerStatus { can_ask: false, .. }))),
            "net.ask, --ask and --audit: the broker is of an earlier version; restart it"
        );
        ensure!(
            policy.services.servers.values().all(|one| one.pin.is_none() && one.url.is_none())
                || !matches!(status, Some(Ok(BrokerStatus { can_pin: false, .. }))),
            "tools.servers: the broker is too old for `pin` and `url`; restart it"
        );
        Ok(())
    }

    /// Hands the broker the listener, or joins it to the monitor.
    pub fn attach(&mut self, run: Id, listener: Option<&OwnedFd>) -> Result<()> {
        let is_needed = listener.is_some() || self.monitor.is_some();
        let Some(client) = self.client.as_mut().filter(|_| is_needed) else { return Ok(()) };
        let params = serde_json::to_string(&OfLauncher { run_id: run, status: None })?;
        client.call_with::<Value>("run.attach", &params, listener.map(AsFd::as_fd))?;
        // No descriptor comes for a run that has ended.
        if let Some((monitor, socket)) = self.monitor.as_ref().zip(client.take_descriptor().ok()) {
            monitor.follow(socket.into());
        }
        Ok(())
    }

    pub fn start(&mut self, start: &Start, listener: Option<BorrowedFd>) -> Result<Started> {
        self.client.as_mut().context("the broker is gone")?.call_with(
            "run.start",
            &serde_json::to_string(start)?,
            listener,
        )
    }

    /// Looks for a new broker, and attaches the run to it. With `insist` it starts one, if it may.
    fn reconnect(&mut self, run: Id, listener: Option<&OwnedFd>, insist: bool) -> Result<()> {
        self.client = match own_socket() {
            Some(socket) => Client::connect(&socket)?,
            None if insist && may_start_broker(&self.state) => {
                Some(connect_or_start(&self.state, Some(self.kind))?)
            }
            None => Client::running(&self.state)?,
        };
        self.attach(run, listener)
    }

    fn finish(&mut self, run: Id, status: u8) -> Result<Finished> {
        let deadline = clock::boot_ms() + RESTART_AFTER_MS;
        loop {
            let answer = self.client.take().map(|mut client| {
                client.call("run.finish", OfLauncher { run_id: run, status: Some(status) })
            });
            match answer {
                Some(Err(error)) if !error.is::<Refusal>() && clock::boot_ms() < deadline => {}
                Some(answer) => return answer,
                None => anyhow::ensure!(
                    clock::boot_ms() < deadline,
                    "no broker is running; its records wait for the next"
                ),
            }
            // Nothing is left for a new broker to attach to.
            self.monitor = None;
            self.reconnect(run, None, true)?;
            if self.client.is_none() {
                std::thread::sleep(RETRY);
            }
        }
    }

    /// Gives the command's status, once its last records are on disk.
    pub fn supervise(
        &mut self,
        child: &Child,
        run: Id,
        listener: Option<&OwnedFd>,
        signals: &Signals,
        wall_time_ms: Option<u64>,
    ) -> Result<(u8, Finished)> {
        let deadline =
            wall_time_ms.map_or(u64::MAX, |limit| clock::boot_ms().saturating_add(limit));
        let mut restart_at = u64::MAX;
        let status = loop {
            signals.pass_on(child.pid)?;
            if let Some(status) = reap(child, self.monitor.as_ref())? {
                break status;
            }
            let Some(client) = &self.client else {
                let _ = poll(
                    &mut [PollFd::new(&signals.queue, PollFlags::IN)],
                    Timespec::try_from(RETRY).ok().as_ref(),
                );
                let insist = clock::boot_ms() >= restart_at;
                if self.reconnect(run, listener, insist).is_err() {
                    restart_at = clock::boot_ms() + RESTART_AFTER_MS;
                }
                // With no broker to be had, the time limit is this process's to keep.
                if self.client.is_none() && clock::boot_ms() >= deadline {
                    child.kill();
                }
                continue;
            };
            // The broker says nothing unasked, so anything here is its end.
            let mut sources =
                [PollFd::new(&signals.queue, PollFlags::IN), PollFd::new(client, PollFlags::IN)];
            if poll(&mut sources, None).is_ok() && !sources[1].revents().is_empty() {
                (self.client, restart_at) =
                    (None, deadline.min(clock::boot_ms() + RESTART_AFTER_MS));
            }
        };
        self.monitor.iter().for_each(Monitor::end_run);
        let finished = self.finish(run, status).with_context(|| {
            format!("the command exited with {status}, but its run could not be closed")
        })?;
        Ok((status, finished))
    }
}

//! Waiting for the command, so that signals and job control work as if Beadle were not there.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};
use beadle_authority::id::Id;
use beadle_authority::operation::Refusal;
use nix::sys::signal::{self, SigSet, Signal};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::process::{WaitOptions, waitpid};
use serde_json::Value;

use super::broker::{connect_to_broker, own_socket};
use super::child::Child;
use super::signals::Signals;
use crate::events::params::OfLauncher;
use crate::events::requests::{Finished, Start, Started};
use crate::ipc::client::Client;
use crate::sys::{clock, os};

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
fn reap(child: &Child) -> Result<Option<u8>> {
    while let Some((_, status)) =
        waitpid(Some(child.pid), WaitOptions::NOHANG | WaitOptions::UNTRACED)?
    {
        match status.stopping_signal() {
            Some(signal) => stop_too(signal)?,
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
}

impl BrokerLink {
    pub fn open(state: &Path) -> Result<Self> {
        let client = own_socket()
            .map_or_else(|| connect_to_broker(state), |socket| Client::inside(&socket))?;
        Ok(Self { state: state.into(), client: Some(client) })
    }

    pub fn start(&mut self, start: &Start, listener: Option<BorrowedFd>) -> Result<Started> {
        self.client.as_mut().context("the broker is gone")?.call_with(
            "run.start",
            &serde_json::to_string(start)?,
            listener,
        )
    }

    /// Looks for a new broker, and hands it the listener. Root starts one if `insist`.
    fn reconnect(&mut self, run: Id, listener: Option<&OwnedFd>, insist: bool) -> Result<()> {
        self.client = match own_socket() {
            Some(socket) => Client::connect(&socket)?,
            None if insist && os::is_root() => Some(connect_to_broker(&self.state)?),
            None => Client::running(&self.state)?,
        };
        if let Some(client) = self.client.as_mut().filter(|_| listener.is_some()) {
            client.call_with::<Value>(
                "run.attach",
                &serde_json::to_string(&OfLauncher { run_id: run, status: None })?,
                listener.map(AsFd::as_fd),
            )?;
        }
        Ok(())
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
                    "no broker is running; its records wait in the kernel for the next"
                ),
            }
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
            if let Some(status) = reap(child)? {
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
        let finished = self.finish(run, status).with_context(|| {
            format!("the command exited with {status}, but its run could not be closed")
        })?;
        Ok((status, finished))
    }
}

//! The monitor: threads of `beadle run` that answer the calls of its run and of the sub-runs.
//!
//! They are the run's ancestor, so they may read its memory, and they have its user and no
//! capability, so what they do for it is what it could have done unconfined.

mod about;
mod attributes;
mod call;
mod doors;
mod exec;
mod family;
mod holdings;
mod ioctl;
mod ipc;
mod journal;
mod judge;
mod kept;
mod lease;
mod leftovers;
mod lookup;
mod memory;
mod mounts;
mod names;
mod net;
mod notices;
mod object;
mod open;
mod own_rules;
mod owned;
mod run;
mod serve;
mod special;
mod table;
mod threads;
mod uplink;

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};
use std::{io, thread};

use anyhow::{Context, Result, anyhow, ensure};
use beadle_authority::policy::Effective;
use rustix::fs::Mode;
use rustix::process::{self, Resource, Rlimit, Signal, WaitOptions};

use self::family::Family;
use self::mounts::Mounts;
use self::notices::Connection;
use super::{floor, protocol};
use crate::enforce::mark;
use crate::sys::credentials::{self, User};
use crate::sys::places::Places;
use crate::sys::{filter, seccomp};

/// A killed process can be stuck in the kernel. After this it is left to the broker.
const DYING: Duration = Duration::from_secs(2);

pub fn confines_this_process() -> bool {
    mark::of(0).is_some()
}

/// Confines this process, which must have one thread. `hand_over` passes its listener to the
/// launcher; a sub-run shares its parent's.
pub fn enter(
    policy: &Effective,
    hand_over: impl FnOnce(Option<BorrowedFd>) -> io::Result<()> + Send,
) -> Result<()> {
    floor::restrict(policy)?;
    if confines_this_process() {
        return Ok(hand_over(None)?);
    }
    floor::prove()?;
    mark::set(std::process::id(), mark::first_tag(), 0).context(
        "cannot mark the run's processes; start `beadle run` where `ulimit -Hx` is unlimited",
    )?;
    // Passing a descriptor is a parked call, so it takes a thread that has no filter.
    thread::scope(|scope| {
        let (send, made) = mpsc::channel::<OwnedFd>();
        let courier = thread::Builder::new().spawn_scoped(scope, move || {
            made.recv().map_or(Ok(()), |listener| hand_over(Some(listener.as_fd())))
        })?;
        send.send(filter::install_rules(&table::rules()).context(
            "cannot park the run's calls; if another sandbox or WSL2 has a seccomp listener here, \
             run outside it, or use the eBPF enforcer",
        )?)?;
        Ok(courier.join().map_err(|_| anyhow!("cannot pass the listener on"))??)
    })
}

pub struct Monitor {
    family: Arc<Family>,
    connections: mpsc::Sender<Connection>,
    frozen_marker: PathBuf,
    /// This process's own, which the threads change.
    umask: Mode,
}

impl Monitor {
    /// It must come before the command's process is forked.
    pub fn prepare(user: &User) -> Result<()> {
        let is_own =
            (user.uid, user.gid) == (process::geteuid().as_raw(), process::getegid().as_raw());
        ensure!(
            is_own || credentials::can_inspect_others(),
            "--user: the Landlock enforcer needs CAP_SYS_PTRACE for this; start `beadle run` as that user"
        );
        // Orphans then stay its descendants, which Yama demands.
        process::set_child_subreaper(Some(process::getpid()))
            .context("cannot adopt the run's orphans")
    }

    /// `command` is the process that has made `listener`.
    pub fn start(listener: OwnedFd, command: u32, user: User, state: &Path) -> Result<Self> {
        let most = process::getrlimit(Resource::Nofile).maximum;
        let _ = process::setrlimit(Resource::Nofile, Rlimit { current: most, maximum: most });
        let umask = process::umask(Mode::from(0o077));
        seccomp::wake_on_one_cpu(listener.as_fd());
        let (places, tag) =
            (Places::existing(state)?, mark::of(command).context("the command's process is gone")?);
        let mounts =
            Mounts::new(places.state.clone()).context("cannot read the table of mounts")?;
        let family = Arc::new(Family::new(listener, mark::family_of(tag), mounts)?);

        let ((connections, incoming), (tell, started)) = (mpsc::channel(), mpsc::channel());
        let theirs = family.clone();
        thread::Builder::new().name("monitor".into()).spawn(move || {
            let begun = credentials::become_user(&user).and_then(|()| serve::start(&theirs));
            let _ = tell.send(begun);
            incoming.into_iter().for_each(|connection| notices::follow(&theirs, connection));
        })?;
        started.recv()?.context("cannot start the run's monitor")?;
        Ok(Self { family, connections, frozen_marker: protocol::frozen_marker(&places), umask })
    }

    /// Returns once this broker has told it all, or is lost.
    pub fn follow(&self, socket: UnixStream) {
        let (ready, heard) = mpsc::channel();
        let _ = self.connections.send(Connection { socket, ready });
        let _ = heard.recv();
    }

    /// Has a halt, or the run itself, stopped the command? Neither could undo that with no monitor.
    pub fn must_go_on(&self) -> bool {
        self.family.stops_command.swap(false, SeqCst) || self.frozen_marker.exists()
    }

    /// While this is held no descriptor is being handed over, which a stop would cut short.
    pub fn pause(&self) -> impl Sized {
        self.family.giving.write()
    }

    /// Kills what is left of the run. A process that forks and ends leaves this one a child to wait
    /// for, so a pass that finds nothing has missed nothing.
    pub fn end_run(&self) {
        let (began, is_ours) = (Instant::now(), |tag| self.family.has(tag));
        let has_children = || loop {
            match process::wait(WaitOptions::NOHANG) {
                Ok(Some(_)) => {}
                outcome => break outcome.is_ok(),
            }
        };
        while has_children() && began.elapsed() < DYING {
            if !mark::signal_all(Signal::KILL, &is_ours) {
                break;
            }
            thread::sleep(began.elapsed() / 16);
        }
        // So that the broker sees the end of each connection.
        self.family.kept.clear();
        notices::report_unrecorded(&self.family);
        process::umask(self.umask);
    }
}

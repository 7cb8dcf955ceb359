//! The process that becomes the command. It executes nothing until the broker has confined it.

use std::ffi::OsString;
use std::io::{ErrorKind, Read, Write};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, bail, ensure};
use nix::unistd::{setgroups, setresgid, setresuid};
use rustix::process::{Pid, Resource, Signal, WaitOptions, kill_process, setrlimit, waitpid};
use rustix::thread::{self, CapabilitiesSecureBits as Secure, CapabilitySet, CapabilitySets};

use super::broker::own_socket;
use super::environment::Variables;
use super::signals::Signals;
use super::{Account, FAILED, Job, clients, trust};
use crate::enforce::{self, landlock, notify};
use crate::events::enforcer::Kind;
use crate::events::requests::Started;
use crate::ipc::wire::Inbox;
use crate::sys::{filter, os, privileges, seccomp, text, unix};

const CANNOT_EXECUTE: u8 = 126;
const NOT_FOUND: u8 = 127;

pub struct Child {
    pub pid: Pid,
    /// For its parked calls.
    pub listener: Option<OwnedFd>,
    /// There until it is released.
    channel: Option<UnixStream>,
}

fn drop_privileges(account: &Account) -> Result<()> {
    if thread::capabilities(None)?.effective.contains(CapabilitySet::SETPCAP) {
        // Without these, uid 0 would get its capabilities back at `exec`.
        thread::set_capabilities_secure_bits(
            Secure::NO_ROOT
                | Secure::NO_ROOT_LOCKED
                | Secure::NO_CAP_AMBIENT_RAISE
                | Secure::NO_CAP_AMBIENT_RAISE_LOCKED,
        )?;
        privileges::bound(CapabilitySet::empty())?;
    }
    if let Some(groups) = &account.groups {
        setgroups(groups)?;
    }
    setresgid(account.gid, account.gid, account.gid)?;
    setresuid(account.uid, account.uid, account.uid)?;
    let none = CapabilitySet::empty();
    thread::set_capabilities(
        None,
        CapabilitySets { effective: none, permitted: none, inheritable: none },
    )?;
    Ok(thread::set_no_new_privs(true)?)
}

/// Finds a program as a shell does. `execvp` would report a PATH entry that this user cannot search
/// as the program being refused.
fn locate(program: &OsString, environment: &Variables) -> Option<PathBuf> {
    if program.as_encoded_bytes().contains(&b'/') {
        return Some(program.into());
    }
    let path =
        environment.get(std::ffi::OsStr::new("PATH")).cloned().or_else(|| std::env::var_os("PATH"));
    let found = Vec::from_iter(
        std::env::split_paths(&path.unwrap_or("/usr/bin:/bin".into()))
            .map(|folder| Path::new(".").join(folder).join(program))
            .filter(|file| file.is_file()),
    );
    found
        .iter()
        .find(|file| rustix::fs::access(*file, rustix::fs::Access::EXEC_OK).is_ok())
        .or(found.first())
        .cloned()
}

/// Gives whether no core can be dumped. Once confined, it may be unable to find that out.
fn prepare(job: &Job) -> Result<bool> {
    // Raising it from 0 takes a capability. The broker does that for a launcher that has none.
    let _ = setrlimit(Resource::Core, privileges::NO_CORE);
    drop_privileges(&job.account).context("cannot drop privileges")?;
    filter::install()
        .context("cannot filter system calls; the kernel needs CONFIG_SECCOMP_FILTER")?;
    if job.start.serves.is_some() {
        // The broker, which started this launcher, does without them.
        let _ = thread::disable_transparent_huge_pages(false);
        // Only now, so that it gets no further than its user could.
        let cwd = &job.start.surroundings.cwd;
        std::env::set_current_dir(cwd).with_context(|| format!("cannot change to {cwd}"))?;
    }
    os::close_from(3, true).context("cannot close descriptors")?;
    // A sub-run keeps the limit that its parent was started with.
    Ok(own_socket().is_some() || privileges::dumps_no_core())
}

/// Waits until the broker has moved this process into its run. `None` if the launcher failed, which
/// has said why.
fn await_confinement(mut channel: UnixStream, job: &Job, kind: Kind) -> Result<Option<Started>> {
    let hand_over = |listener: Option<BorrowedFd>| unix::send(&channel, b"\n", listener).map(drop);
    match kind {
        Kind::Ebpf => hand_over(park_mediated_calls(job)?.as_ref().map(AsFd::as_fd))?,
        Kind::Landlock => landlock::enter(&job.start.policy, hand_over)?,
    }
    let mut word = Vec::new();
    channel.read_to_end(&mut word)?;
    Ok(serde_json::from_slice(&word).ok())
}

fn park_mediated_calls(job: &Job) -> Result<Option<OwnedFd>> {
    let listener = match job
        .start
        .policy
        .is_mediated()
        .then(|| seccomp::park(&notify::parked()))
        .transpose()
    {
        // A parent run's listener serves this one too. The broker checks that it is one.
        Err(error) if error.raw_os_error() == Some(libc::EBUSY) => None,
        other => {
            other.context("cannot set up mediation; the kernel needs CONFIG_SECCOMP_FILTER")?
        }
    };
    Ok(listener)
}

/// Returns only if the command was not executed.
fn execute(job: &Job, started: Started, signals: &Signals, dumps_no_core: bool) -> Result<u8> {
    ensure!(
        dumps_no_core || privileges::dumps_no_core(),
        "cannot set the limit on core dumps to 1; start `beadle run` where `ulimit -Hc` is not 0"
    );
    let (command, mut environment) = (&job.command, job.environment.clone());
    for name in super::environment::withheld(&job.passed, &started) {
        environment.remove(name);
    }
    if let Some(certificate) = &started.certificate {
        trust::install(certificate, job.tmpdir.path(), &mut environment)?;
    }
    for (name, value) in started.environment {
        let name = std::ffi::OsString::from(name);
        if !(job.chosen.contains(&name) && environment.contains_key(&name)) {
            environment.insert(name, value.into());
        }
    }
    clients::write_settings(&job.start.policy, &environment);

    let name = text::safe(&command[0].to_string_lossy()).into_owned();
    let Some(program) = locate(&command[0], &environment) else {
        eprintln!("beadle: {name}: command not found");
        return Ok(NOT_FOUND);
    };
    let mut process = Command::new(program);
    process.arg0(&command[0]).args(&command[1..]).env_clear().envs(environment);
    signals.restore()?;
    let error = process.exec();
    eprintln!("beadle: cannot execute {name}: {error}");
    Ok(if error.kind() == ErrorKind::NotFound { NOT_FOUND } else { CANNOT_EXECUTE })
}

fn leave(outcome: Result<u8>) -> ! {
    let status = outcome.unwrap_or_else(|error| {
        eprintln!("beadle: {error:#}");
        FAILED
    });
    os::exit_at_once(status)
}

fn child_id(pid: i32) -> Result<Pid> {
    Pid::from_raw(pid).context("the fork gave no process id")
}

impl Child {
    /// Starts the command inside its run. Only root may; it saves the 10 ms or so that a move waits
    /// for.
    pub fn spawn(job: &Job, started: Started, signals: &Signals) -> Result<Self> {
        match enforce::fork_into(&started.entry_point)? {
            None => leave(prepare(job).and_then(|core| execute(job, started, signals, core))),
            Some(pid) => Ok(Self { pid: child_id(pid)?, listener: None, channel: None }),
        }
    }

    /// Starts a process that waits for [`Self::release`].
    pub fn fork(job: &Job, kind: Kind, signals: &Signals) -> Result<Self> {
        let (ours, theirs) = UnixStream::pair()?;
        let Some(pid) = os::fork().context("cannot fork")?.map(child_id).transpose()? else {
            drop(ours);
            leave(prepare(job).and_then(|core| {
                let started = await_confinement(theirs, job, kind)?;
                started.map_or(Ok(FAILED), |started| execute(job, started, signals, core))
            }))
        };
        drop(theirs);
        let mut inbox = Inbox::default();
        let ready = inbox.receive(&ours);
        let child = Self { pid, listener: inbox.descriptor, channel: Some(ours) };
        if ready? == 0 {
            bail!("the command's process could not be prepared");
        }
        Ok(child)
    }

    pub fn kill(&self) {
        let _ = kill_process(self.pid, Signal::KILL);
    }

    /// Lets it execute.
    pub fn release(&mut self, started: &Started) -> Result<()> {
        // It may be dead already, ended by a budget of 0; its status then says so.
        let _ = self
            .channel
            .take()
            .context("the command was released twice")?
            .write_all(&serde_json::to_vec(started)?);
        Ok(())
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        if self.channel.is_some() {
            self.kill();
            let _ = waitpid(Some(self.pid), WaitOptions::empty());
        }
    }
}

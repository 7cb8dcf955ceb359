//! A run and its sub-runs, which share one monitor.

use std::collections::HashMap;
use std::io;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use beadle_common::record::Refusal;
use parking_lot::{Mutex, RwLock};
use rustix::fs::{Mode, OFlags};
use rustix::io::{Errno, Result};

use super::about::FileId;
use super::holdings::{Entered, Made};
use super::journal::{Entry, Journal};
use super::kept::Kept;
use super::mounts::Mounts;
use super::own_rules::OwnRules;
use super::owned::Owned;
use super::run::Run;
use super::threads::Threads;
use super::uplink::Uplink;
use crate::enforce::landlock::protocol::Actor;
use crate::enforce::mark;

pub struct Family {
    pub listener: OwnedFd,
    /// See [`mark::family_of`].
    id: u64,
    pub runs: RwLock<HashMap<u64, Arc<Run>>>,
    pub journal: Journal,
    pub uplink: Uplink,
    pub mounts: Mounts,
    pub owned: Owned,
    pub entered: Entered,
    pub ipc: Made,
    pub threads: Threads,
    pub kept: Kept,
    pub own_rules: OwnRules,
    /// The monitor's umask. Whoever makes a name shares this lock, and whoever needs names to stand
    /// still takes it alone.
    pub names: RwLock<Option<u32>>,
    /// Shared while a descriptor is handed over. A file that the monitor still has open for writing
    /// would fail to execute.
    pub giving: RwLock<()>,
    /// Processes whose `execve` has been let go on, each with the thread that called it.
    pub executing: Mutex<HashMap<u32, u32>>,
    /// Some of its processes may share their descriptors, as threads do.
    pub shares_descriptors: AtomicBool,
    /// Another of its processes has sent the command a signal that stops it.
    pub stops_command: AtomicBool,
    /// The monitor's own folder of descriptors in `/proc`.
    pub descriptors: Arc<OwnedFd>,
    /// Beadle's, which each run starts out as.
    pub binary: FileId,
}

impl Family {
    pub fn new(listener: OwnedFd, id: u64, mounts: Mounts) -> io::Result<Self> {
        let binary = rustix::fs::stat("/proc/self/exe")?;
        let descriptors =
            rustix::fs::open("/proc/self/fd", OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?;
        Ok(Self {
            listener,
            id,
            mounts,
            runs: RwLock::default(),
            journal: Journal::default(),
            uplink: Uplink::default(),
            owned: Owned::default(),
            entered: Entered::default(),
            ipc: Made::default(),
            threads: Threads::default(),
            kept: Kept::new(),
            own_rules: OwnRules::default(),
            names: RwLock::default(),
            giving: RwLock::default(),
            executing: Mutex::default(),
            shares_descriptors: AtomicBool::default(),
            stops_command: AtomicBool::default(),
            descriptors: descriptors.into(),
            binary: (binary.st_dev, binary.st_ino),
        })
    }

    pub fn run(&self, tag: u64) -> Option<Arc<Run>> {
        self.runs.read().get(&tag).cloned()
    }

    pub fn has(&self, tag: u64) -> bool {
        self.id == mark::family_of(tag)
    }

    pub fn processes(&self) -> Vec<u32> {
        mark::bearers(&|tag| self.has(tag))
    }

    /// Is the process or thread in `run`, or in one of its sub-runs?
    pub fn contains(&self, run: &Run, pid: u32) -> bool {
        let theirs = mark::of(pid).filter(|_| pid != 0).and_then(|tag| self.run(tag));
        theirs.is_some_and(|theirs| theirs.lineage().any(|above| above.tag == run.tag))
    }

    /// Records a decision and gives its outcome. What cannot be recorded is not allowed.
    pub fn conclude(&self, run: &Run, actor: Actor, entry: Entry) -> Result<()> {
        match (self.journal.append(run, actor, &entry, &self.uplink), entry.refusal) {
            (true, None) => Ok(()),
            (_, Some(Refusal::Denied)) => Err(Errno::PERM),
            _ => Err(Errno::ACCESS),
        }
    }
}

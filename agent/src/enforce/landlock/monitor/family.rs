//! A run and its sub-runs, which share one monitor.

use std::collections::{HashMap, HashSet};
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use beadle_common::record::Refusal;
use parking_lot::{Mutex, RwLock};
use rustix::io::{Errno, Result};
use rustix::process::Signal;

use super::journal::{Entry, Journal};
use super::mounts::Mounts;
use super::owned::Owned;
use super::run::Run;
use super::uplink::Uplink;
use crate::enforce::landlock::mark;
use crate::enforce::landlock::protocol::Actor;
use crate::sys::process;

pub struct Family {
    pub listener: OwnedFd,
    pub runs: RwLock<HashMap<u64, Arc<Run>>>,
    /// See [`mark::family_of`]. It is known once the broker has named the first run.
    pub id: std::sync::OnceLock<u64>,
    pub journal: Journal,
    pub uplink: Uplink,
    pub mounts: Mounts,
    pub owned: Owned,
    /// The monitor's umask. Whoever makes or removes a name shares this lock, and whoever needs
    /// names to stand still takes it alone.
    pub names: RwLock<Option<u32>>,
    /// Shared while the monitor holds a file open for writing, which would make it fail to execute.
    pub writing: RwLock<()>,
    pub is_frozen: AtomicBool,
    /// The processes that the freeze has stopped.
    stopped: Mutex<HashSet<u32>>,
}

impl Family {
    pub fn new(listener: OwnedFd, mounts: Mounts) -> Self {
        Self {
            listener,
            mounts,
            runs: RwLock::default(),
            id: Default::default(),
            journal: Journal::default(),
            uplink: Uplink::default(),
            owned: Owned::default(),
            names: RwLock::default(),
            writing: RwLock::default(),
            is_frozen: AtomicBool::default(),
            stopped: Mutex::default(),
        }
    }

    pub fn run(&self, tag: u64) -> Option<Arc<Run>> {
        self.runs.read().get(&tag).cloned()
    }

    pub fn has(&self, tag: u64) -> bool {
        self.id.get() == Some(&mark::family_of(tag))
    }

    pub fn processes(&self) -> Vec<u32> {
        mark::processes(&|tag| self.has(tag))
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

    /// While frozen, stops whatever runs; anyone outside can wake a process. Otherwise wakes what
    /// it has stopped.
    pub fn keep_frozen(&self) {
        let (mut stopped, is_ours) = (self.stopped.lock(), |tag| self.has(tag));
        if !self.is_frozen.load(SeqCst) {
            return stopped.drain().for_each(|pid| _ = mark::signal(pid, Signal::CONT, &is_ours));
        }
        let is_running =
            |pid: &u32| process::status(*pid).is_ok_and(|status| !status.state.starts_with('T'));
        let mut tried = HashSet::new();
        loop {
            let running = self.processes().into_iter().filter(is_running);
            let new = Vec::from_iter(running.filter(|pid| tried.insert(*pid)));
            if new.is_empty() {
                return;
            }
            stopped.extend(new.into_iter().filter(|pid| mark::signal(*pid, Signal::STOP, &is_ours)));
        }
    }
}

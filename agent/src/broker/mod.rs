//! The broker: it mints capabilities, decides every brokered request, and writes the log.
//!
//! All of its state lives on one thread. Only the log's writer and blocking work run elsewhere.

mod adopt;
pub mod allowance;
mod approvals;
mod attachments;
mod batch;
#[cfg(feature = "bench")]
pub mod bench;
mod calls;
mod capabilities;
mod control;
mod conversation;
pub mod daemon;
mod end;
mod files;
mod grants;
pub mod guards;
mod halt;
mod heap;
mod mediate;
pub mod pipeline;
mod program;
mod records;
pub mod run;
pub mod socket;
mod start;
pub mod succession;
pub mod syscalls;
mod templates;
mod throttle;
mod upkeep;

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, HashSet};
use std::ops::Deref;
use std::rc::Rc;
use std::time::Duration;

use beadle_authority::id::Id;
use beadle_authority::operation::{Reason, Refusal};
use beadle_authority::scope::Moment;
use beadle_common::rate::Counter;
use rusqlite::Connection;
use tokio::sync::Notify;

use self::run::Run;
use crate::clock;
use crate::kernel::Kernel;
use crate::net::Network;
use crate::places::Places;
use crate::store::Log;
use crate::store::keys::Keys;

pub type Answer<T = serde_json::Value> = Result<T, Refusal>;

/// The part of the broker that decides. It needs no hook, and so no root.
pub struct Arbiter {
    pub log: Log,
    pub keys: RefCell<Keys>,
    counters: &'static [Counter],
    /// Of live runs' capabilities.
    revoked: RefCell<HashSet<Id>>,
    runs: RefCell<BTreeMap<Id, Rc<Run>>>,
    /// Why new runs are refused.
    halted: RefCell<Option<String>>,
    approvals: approvals::Approvals,
}

/// The arbiter, joined to the kernel and the network.
pub struct Broker {
    arbiter: Arbiter,
    pub places: Places,
    pub kernel: Kernel,
    guards: guards::Tree,
    /// For reading only.
    pub database: Connection,
    pub network: Network,
    records: records::Pump,
    throttle: throttle::Throttle,
    /// Held while optional hooks attach or detach.
    attaching: tokio::sync::Mutex<()>,
    /// Connections to the control socket.
    clients: Cell<usize>,
    /// Capabilities are being made that no run holds yet.
    minting: Cell<usize>,
    /// Revocations and halts that wait for the disk.
    unwritten: Cell<usize>,
    last_active_ms: Cell<u64>,
    /// When the last run that needed optional hooks ended.
    last_needed_ms: Cell<u64>,
    /// A run has ended since the last sweep.
    untidy: Cell<bool>,
    on_demand: bool,
    stop: Notify,
}

/// A fault of the broker's own is a refusal too.
pub fn failed(error: impl Into<anyhow::Error>) -> Refusal {
    let error = error.into();
    error.downcast_ref().cloned().unwrap_or_else(|| Reason::Failed.because(format!("{error:#}")))
}

/// Does slow work off the broker's thread.
pub async fn aside<T: Send + 'static>(work: impl FnOnce() -> Answer<T> + Send + 'static) -> Answer<T> {
    tokio::task::spawn_blocking(work).await.map_err(failed)?
}

/// Counts itself for as long as it lives.
pub struct Tally<'a>(&'a Cell<usize>, usize);

impl<'a> Tally<'a> {
    pub fn new(count: &'a Cell<usize>, amount: usize) -> Self {
        count.set(count.get() + amount);
        Self(count, amount)
    }
}

impl Drop for Tally<'_> {
    fn drop(&mut self) {
        self.0.set(self.0.get() - self.1);
    }
}

impl Broker {
    fn minting(&self) -> Tally<'_> {
        Tally::new(&self.minting, 1)
    }
}

impl Deref for Broker {
    type Target = Arbiter;

    fn deref(&self) -> &Arbiter {
        &self.arbiter
    }
}

impl Arbiter {
    fn new(
        log: Log,
        keys: Keys,
        counters: &'static [Counter],
        halted: Option<String>,
        patience: Duration,
    ) -> Self {
        let (keys, halted, approvals) =
            (RefCell::new(keys), RefCell::new(halted), approvals::Approvals::new(patience));
        Self { log, keys, counters, revoked: RefCell::default(), runs: RefCell::default(), halted, approvals }
    }

    pub fn run(&self, id: Id) -> Option<Rc<Run>> {
        self.runs.borrow().get(&id).cloned()
    }

    pub fn runs(&self) -> Vec<Rc<Run>> {
        self.runs.borrow().values().cloned().collect()
    }

    pub fn run_tagged(&self, tag: u64) -> Option<Rc<Run>> {
        self.runs.borrow().values().find(|run| run.charter.tag == tag).cloned()
    }

    /// Checks something of `run` against the keys, revocations and time of this moment.
    pub fn at_moment<T>(&self, run: &Run, check: impl FnOnce(&Moment) -> T) -> T {
        let (keys, revoked) = (self.keys.borrow(), self.revoked.borrow());
        let counters = self.counters;
        check(&Moment {
            keys: &keys.mac,
            revoked: &revoked,
            counters,
            boot_ms: clock::boot_ms(),
            epoch_ms: run.charter.epoch_ms,
        })
    }
}

//! The Landlock enforcer, which needs no privilege.
//!
//! Landlock lets a run do nothing but execute. A seccomp filter parks each call that names a path or
//! an address, and the [`Monitor`], which is threads of `beadle run`, judges it by the run's lease
//! and makes it on the run's behalf. This file is the broker's side.

mod confinement;
mod conversation;
mod floor;
pub mod host;
mod journals;
mod link;
mod monitor;
mod protocol;
mod registry;

use beadle_common::file::Leftover;
use std::fs::{self, File};
use std::rc::Rc;
use std::sync::atomic::Ordering::SeqCst;

use anyhow::{Context, Result};
use beadle_authority::capability::Grant;
use beadle_authority::id::Id;
use beadle_authority::operation::Refusal;
use beadle_authority::policy::Effective;
use beadle_common::rate::Counter;
use rustix::process::Signal;

use self::confinement::LandlockRun;
pub use self::journals::has_runs;
pub use self::monitor::{Monitor, confines_this_process, enter};
pub use self::protocol::OWN_SOCKET;
use self::protocol::{CALLER_PREFIX, GATEWAY_PORT, frozen_marker};
use self::registry::Registry;
use super::files::FileHandler;
use super::mark;
use super::network::NetworkHandler;
use super::records::Records;
use crate::enforce::{Confinement, Enforcer, Needs, NewRun, Pending};
use crate::events::enforcer::Kind;
use crate::events::run::RunSpec;
use crate::sys::places::Places;
use crate::sys::process;
use crate::sys::unix::Connection;

/// The one line that says that eBPF is not used, and why.
pub fn notice(cause: Option<&str>) -> String {
    let cause = cause.map(|cause| format!(" ({cause})")).unwrap_or_default();
    format!("using the Landlock enforcer, not eBPF{cause}; `beadle doctor` says what differs")
}

pub struct Landlock(Rc<Registry>);

impl Landlock {
    pub fn open(places: &Places) -> Result<Self> {
        let registry = Registry::open(places)
            .with_context(|| format!("cannot use {}", protocol::folder(places).display()))?;
        Ok(Self(Rc::new(registry)))
    }

    /// Also of a run that was not adopted, as under a broken log.
    fn is_ours(&self, tag: u64) -> bool {
        self.0.journals.has(mark::family_of(tag))
    }

    fn running_processes(&self) -> Vec<u32> {
        let is_running = |pid: &u32| {
            process::status(*pid).is_ok_and(|status| !status.state.starts_with(['T', 't']))
        };
        mark::processes(&|tag| self.is_ours(tag)).into_iter().filter(is_running).collect()
    }
}

impl Enforcer for Landlock {
    fn kind(&self) -> Kind {
        Kind::Landlock
    }

    fn require_keepable(
        &self,
        policy: &Effective,
        grants: &mut dyn Iterator<Item = &Grant>,
    ) -> Result<(), Refusal> {
        host::require_keepable(policy, grants)
    }

    fn takes_back_open_files(&self) -> bool {
        false
    }

    /// A run connects only through its monitor, which names the process in its socket's own name.
    fn caller_of(&self, connection: &Connection, peer: u32) -> Option<u32> {
        let name =
            String::from_utf8(connection.peer_name().unwrap_or_default()).unwrap_or_default();
        let Some(rest) = name.strip_prefix(CALLER_PREFIX) else {
            return mark::of(peer).is_none_or(|tag| !self.is_ours(tag)).then_some(peer);
        };
        let pid = rest.split('-').next()?.parse().ok()?;
        (self.0.member(mark::of(pid)?)?.monitor == peer).then_some(pid)
    }

    fn serve_files(&self, handler: Rc<dyn FileHandler>) {
        self.0.files.get_or_init(|| handler);
    }

    fn set_leftovers(&self, all: &[Leftover]) {
        self.0.leftovers.replace(all.iter().copied().collect());
    }

    fn rate_counters(&self) -> &'static [Counter] {
        self.0.counters
    }

    fn run_of(&self, pid: u32) -> Option<Id> {
        Some(self.0.member(mark::of(pid).filter(|_| pid != 0)?)?.id)
    }

    fn prepare(&self, _: Needs) -> Pending<'_, Result<(), Refusal>> {
        Box::pin(async { Ok(()) })
    }

    fn confine(&self, run: &NewRun) -> Result<Rc<dyn Confinement>, Refusal> {
        Ok(Rc::new(LandlockRun::create(&self.0, run)?))
    }

    fn adopt(&self, id: Id, spec: &RunSpec) -> Result<Rc<dyn Confinement>> {
        Ok(Rc::new(LandlockRun::find(&self.0, id, spec)?))
    }

    fn finish_adoption(&self) {
        for slot in self.0.slots {
            let tag = slot.tag.load(SeqCst);
            if tag != 0 && self.0.member(tag).is_none() {
                mark::signal_all(Signal::KILL, &|theirs| theirs == tag);
                slot.tag.store(0, SeqCst);
            }
        }
        self.0.needs_tidying.set(true);
    }

    /// Nothing is thawed: a halt has revoked what the runs hold open, so `resume` ends them.
    fn freeze(&self, frozen: bool) -> Result<()> {
        let marker = frozen_marker(&self.0.places);
        self.0.is_frozen.set(frozen);
        if !frozen {
            let _ = fs::remove_file(marker);
            return Ok(());
        }
        let marked =
            File::create(&marker).with_context(|| format!("cannot create {}", marker.display()));
        mark::signal_all(Signal::STOP, &|tag| self.is_ours(tag));
        marked.map(drop)
    }

    fn was_told_to_freeze(&self) -> bool {
        self.0.is_frozen.get()
    }

    fn is_frozen(&self) -> bool {
        self.running_processes().is_empty()
    }

    fn tidy<'a>(&'a self, is_starting: &'a dyn Fn() -> bool) -> Pending<'a, bool> {
        // A timer, or anyone outside, can wake a process that a halt has stopped.
        if self.was_told_to_freeze() && !self.is_frozen() {
            mark::signal_all(Signal::STOP, &|tag| self.is_ours(tag));
        }
        let had_reason = self.0.needs_tidying.take();
        if had_reason && (!self.0.clear_strays() || is_starting()) {
            self.0.needs_tidying.set(true);
        }
        Box::pin(async move { had_reason })
    }

    fn records(&self) -> &dyn Records {
        &self.0.journals
    }

    fn gateway_port(&self) -> u16 {
        GATEWAY_PORT
    }

    fn serve_network(&self, handler: Rc<dyn NetworkHandler>) -> Pending<'_, Result<()>> {
        self.0.network.get_or_init(|| handler);
        Box::pin(std::future::pending())
    }
}

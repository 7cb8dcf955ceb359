//! An enforcer that confines nothing and notes what it is told. It lets the layers above be tested,
//! and their decisions be timed, with no root. Enforcement itself is tested on real kernels, in
//! `vm-tests`.
#![cfg_attr(not(test), allow(dead_code))]

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;

use std::path::PathBuf;
use std::rc::Rc;

use anyhow::{Context, Result};
use beadle_authority::budget::{self, Budget};
use beadle_authority::id::Id;
use beadle_authority::operation::{Reason, Refusal};
use beadle_common::rate::Counter;
use beadle_common::run::{METERS, Meter};

use super::network::NetworkHandler;
use crate::events::enforcer::Kind;

use super::records::{Record, Records};
use crate::enforce::{Confinement, Enforcer, Needs, NewRun, Pending};
use crate::events::run::RunSpec;
use crate::sys::process::Process;

/// Stands for the kernel, so one of these can serve several brokers in turn.
#[derive(Default)]
pub struct Fake {
    pub runs: RefCell<HashMap<Id, Rc<FakeRun>>>,
    pub frozen: Cell<bool>,
}

pub struct FakeRun {
    tag: u64,
    meters: &'static [Meter; METERS],
    /// Empty if it grants nothing.
    pub lease: RefCell<Vec<u32>>,
    pub needs: Cell<Needs>,
    pub refuses_leases: Cell<bool>,
    pub cpu_ns: Cell<Option<u64>>,
    pub is_admitted: Cell<bool>,
    pub is_killed: Cell<bool>,
    pub is_released: Cell<bool>,
}

impl Enforcer for Fake {
    fn kind(&self) -> Kind {
        Kind::Ebpf
    }

    fn rate_counters(&self) -> &'static [Counter] {
        &[]
    }

    fn run_of(&self, _: u32) -> Option<Id> {
        None
    }

    fn prepare(&self, _: Needs) -> Pending<'_, Result<(), Refusal>> {
        Box::pin(async { Ok(()) })
    }

    fn confine(&self, new: &NewRun) -> Result<Rc<dyn Confinement>, Refusal> {
        let run = Rc::new(FakeRun {
            tag: self.runs.borrow().len() as u64 + 1,
            meters: Box::leak(Box::default()),
            lease: RefCell::default(),
            needs: Cell::default(),
            refuses_leases: Cell::default(),
            cpu_ns: Cell::new(Some(0)),
            is_admitted: Cell::default(),
            is_killed: Cell::default(),
            is_released: Cell::default(),
        });
        budget::reset(run.meters, new.budgets);
        self.runs.borrow_mut().insert(new.id, run.clone());
        Ok(run)
    }

    fn adopt(&self, id: Id, _: &RunSpec) -> Result<Rc<dyn Confinement>> {
        Ok(self.runs.borrow().get(&id).context("a restart of the host")?.clone())
    }

    fn finish_adoption(&self) {}

    fn freeze(&self, frozen: bool) -> Result<()> {
        self.frozen.set(frozen);
        Ok(())
    }

    fn was_told_to_freeze(&self) -> bool {
        self.frozen.get()
    }

    fn is_frozen(&self) -> bool {
        self.frozen.get()
    }

    fn tidy<'a>(&'a self, _: &'a dyn Fn() -> bool) -> Pending<'a, bool> {
        Box::pin(async { false })
    }

    fn records(&self) -> &dyn Records {
        self
    }

    fn gateway_port(&self) -> u16 {
        0
    }

    fn serve_network(&self, _: Rc<dyn NetworkHandler>) -> Pending<'_, Result<()>> {
        Box::pin(std::future::pending())
    }
}

/// It makes no decision of its own, so its queue is always empty.
impl Records for Fake {
    fn bookmark(&self, _: u64) -> String {
        String::new()
    }

    fn skip_to(&self, _: &str) {}

    fn released(&self) -> u64 {
        0
    }

    fn written(&self) -> u64 {
        0
    }

    fn release(&self, _: u64) {}

    fn peek(&self, _: usize, look: &mut dyn FnMut(&[Record])) -> Result<u64> {
        look(&[]);
        Ok(0)
    }

    fn wait(&self) -> Pending<'_, io::Result<()>> {
        Box::pin(std::future::pending())
    }
}

impl Confinement for FakeRun {
    fn tag(&self) -> u64 {
        self.tag
    }

    fn meters(&self) -> &'static [Meter; METERS] {
        self.meters
    }

    fn install_lease(&self, cells: &[u32], needs: Needs) -> Result<Needs, Refusal> {
        if self.refuses_leases.get() {
            return Err(Reason::Limit.because("the table of leases is full"));
        }
        self.lease.replace(cells.into());
        self.needs.set(needs);
        Ok(needs)
    }

    fn drop_lease(&self) {
        self.lease.take();
    }

    fn admit(&self) -> Result<()> {
        self.is_admitted.set(true);
        Ok(())
    }

    fn withdraw(&self) {
        self.is_admitted.set(false);
    }

    fn release(&self) {
        self.is_released.set(true);
    }

    fn entry_point(&self) -> PathBuf {
        PathBuf::new()
    }

    fn take(&self, _: Process) -> Pending<'static, Result<(), Refusal>> {
        Box::pin(async { Err(Reason::Failed.because("this enforcer confines no process")) })
    }

    fn kill(&self) -> Result<()> {
        self.is_killed.set(true);
        Ok(())
    }

    fn processes(&self) -> Vec<u32> {
        Vec::new()
    }

    fn has_processes(&self) -> bool {
        false
    }

    fn is_removed(&self) -> bool {
        false
    }

    fn used(&self, budget: Budget) -> Option<u64> {
        self.cpu_ns.get().filter(|_| budget == Budget::CpuNs)
    }

    fn limit_hits(&self, _: Budget) -> u64 {
        0
    }

    fn route(&self, _: SocketAddr, _: bool) -> Result<()> {
        Ok(())
    }

    fn unrecorded(&self) -> u64 {
        0
    }

    fn acknowledge(&self, _: u64, _: u64) {}

    fn set_stalled(&self, _: bool) {}
}

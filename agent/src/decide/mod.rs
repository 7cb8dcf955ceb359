//! Deciding a run's requests: live runs and their capabilities, approvals, and the one pipeline.
//!
//! All of this state lives on the broker's one thread.

mod approvals;
mod caller;
mod capabilities;
mod halt;
mod live_runs;
mod memory;
mod per_run;
mod permission;
mod pipeline;
mod refusals;
mod request;
mod run;

use std::rc::Rc;
use std::time::Duration;

use beadle_common::rate::Counter;

pub use self::approvals::Approvals;
pub use self::caller::{Caller, GROUP};
pub use self::capabilities::Capabilities;
pub use self::halt::HaltState;
pub use self::live_runs::LiveRuns;
pub use self::memory::{MemoryQuota, MemoryShare, parsed_size};
pub use self::per_run::PerRun;
pub use self::permission::{Destination, Permission};
pub use self::pipeline::Pipeline;
pub use self::request::{Actor, Named, Request};
pub use self::run::{Answer, Phase, Run, Task};
use crate::store::Log;
use crate::store::keys::Keys;

/// The parts of this layer, joined. A service keeps a handle on those that it uses.
pub struct Decisions {
    pub log: Rc<Log>,
    pub runs: Rc<LiveRuns>,
    pub capabilities: Rc<Capabilities>,
    pub approvals: Rc<Approvals>,
    pub halt: Rc<HaltState>,
    pub pipeline: Rc<Pipeline>,
}

impl Decisions {
    pub fn new(
        log: Log,
        keys: Keys,
        rate_counters: &'static [Counter],
        approval_timeout: Duration,
    ) -> Self {
        let (log, runs, halt) =
            (Rc::new(log), Rc::<LiveRuns>::default(), Rc::<HaltState>::default());
        let capabilities = Rc::new(Capabilities::new(keys, rate_counters, runs.clone()));
        let approvals = Rc::new(Approvals::new(log.clone(), approval_timeout));
        let pipeline = Rc::new(Pipeline::new(
            log.clone(),
            capabilities.clone(),
            approvals.clone(),
            halt.clone(),
        ));
        Self { log, runs, capabilities, approvals, halt, pipeline }
    }
}

//! The life of runs: start, grants, revocation, end, adoption by the next broker, and halts.

mod adopt;
mod batch;
mod by_order;
pub mod ceiling;
mod end;
mod grants;
mod halt;
mod leases;
mod leftovers;
pub mod log_check;
mod recorder;
mod requirements;
mod retries;
mod revoke;
mod start;
pub mod templates;
#[cfg(test)]
mod tests;
mod would_deny;

pub use self::adopt::adopt_runs;
pub use self::end::Supervisor;
pub use self::grants::Grants;
pub use self::halt::Halter;
use std::cell::Cell;
use std::rc::Rc;

use rusqlite::Connection;

use self::leases::Leases;
pub use self::recorder::Recorder;
use self::retries::Retries;
pub use self::revoke::Revoker;
pub use self::start::{Accepted, RunEnvironment, RunServices, Starter};
use crate::decide::Decisions;
use crate::enforce::Enforcer;
use crate::services::net::names::KnownNames;
use crate::sys::count::Count;
use crate::sys::places::Places;

/// The parts of this layer, joined.
pub struct Lifecycle {
    pub starter: Rc<Starter>,
    pub supervisor: Rc<Supervisor>,
    pub grants: Rc<Grants>,
    pub revoker: Rc<Revoker>,
    pub halter: Rc<Halter>,
    pub recorder: Rc<Recorder>,
    /// Revocations and halts that are in effect, and wait for the disk.
    pub unwritten: Count,
}

impl Lifecycle {
    pub fn new(
        decisions: &Decisions,
        enforcer: &Rc<dyn Enforcer>,
        places: &Places,
        names: &Rc<KnownNames>,
        database: &Connection,
    ) -> Self {
        let Decisions { log, runs, capabilities, approvals, halt, pipeline } = decisions;
        let retries = Retries { log: log.clone(), unwritten: Count::default() };
        let leases = Rc::new(Leases {
            places: places.clone(),
            capabilities: capabilities.clone(),
            enforcer: enforcer.clone(),
        });
        let recorder = Rc::new(Recorder::new(decisions, enforcer.clone(), names.clone(), database));
        let supervisor = Rc::new(Supervisor {
            places: places.clone(),
            log: log.clone(),
            runs: runs.clone(),
            pipeline: pipeline.clone(),
            recorder: recorder.clone(),
        });
        let starter = Rc::new(Starter {
            log: log.clone(),
            runs: runs.clone(),
            halt: halt.clone(),
            capabilities: capabilities.clone(),
            pipeline: pipeline.clone(),
            enforcer: enforcer.clone(),
            leases: leases.clone(),
            names: names.clone(),
            supervisor: supervisor.clone(),
        });
        let grants = Rc::new(Grants {
            log: log.clone(),
            halt: halt.clone(),
            capabilities: capabilities.clone(),
            pipeline: pipeline.clone(),
            leases: leases.clone(),
            names: names.clone(),
        });
        let revoker = Rc::new(Revoker {
            log: log.clone(),
            runs: runs.clone(),
            capabilities: capabilities.clone(),
            leases,
            retries: retries.clone(),
        });
        let halter = Rc::new(Halter {
            places: places.clone(),
            log: log.clone(),
            runs: runs.clone(),
            state: halt.clone(),
            capabilities: capabilities.clone(),
            approvals: approvals.clone(),
            enforcer: enforcer.clone(),
            revoker: revoker.clone(),
            recorder: recorder.clone(),
            retries: retries.clone(),
            begun: Cell::default(),
            under_way: Count::default(),
            marking: Rc::default(),
        });
        Self {
            starter,
            supervisor,
            grants,
            revoker,
            halter,
            recorder,
            unwritten: retries.unwritten,
        }
    }
}

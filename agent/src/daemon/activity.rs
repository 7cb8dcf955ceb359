//! When a broker that was started on demand may leave.

use std::cell::Cell;

use crate::decide::LiveRuns;
use crate::sys::clock;
use crate::sys::count::Count;

const IDLE_MS: u64 = 10_000;

/// What keeps a broker from being idle, besides its runs.
pub struct Activity {
    /// Root's connections to the control socket.
    pub clients: Count,
    last_client_ms: Cell<u64>,
    /// For `beadle stop`, and for a broker that takes over.
    pub stop: tokio::sync::Notify,
    pub is_on_demand: bool,
}

impl Activity {
    pub fn new(is_on_demand: bool) -> Self {
        Self {
            clients: Count::default(),
            last_client_ms: Cell::default(),
            stop: Default::default(),
            is_on_demand,
        }
    }

    pub fn note_client(&self) {
        self.last_client_ms.set(clock::boot_ms());
    }

    pub fn may_leave(&self, runs: &LiveRuns) -> bool {
        let last_ms = self.last_client_ms.get().max(runs.last_removal_ms());
        self.is_on_demand
            && runs.count() + self.clients.get() == 0
            && clock::boot_ms() > last_ms + IDLE_MS
    }
}

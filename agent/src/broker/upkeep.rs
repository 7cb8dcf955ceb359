//! Tidying after runs and failed writes, off the critical path, and leaving when idle.

use std::time::Duration;

use beadle_authority::operation::Refusal;

use super::{Answer, Broker, Tally, aside, failed};
use crate::kernel::hooks::OPTIONAL;
use crate::kernel::os;
use crate::store::Health;
use crate::{clock, kernel};

const PERIOD: Duration = Duration::from_millis(500);
/// A sweep reads every bucket of the tables, which costs half as much as a start does.
const SWEEP_MS: u64 = 5000;
/// Optional hooks stay this long after their last run, so that a series of runs loads them once.
const LINGER_MS: u64 = 5000;
const IDLE_MS: u64 = 10_000;

impl Broker {
    async fn sweep(&'static self) {
        let (hooks, slots) = (&self.kernel.hooks, self.kernel.shared.slots);
        let sweep = move || {
            // Compiling a large policy leaves a hundred megabytes free in the heap.
            os::trim_heap();
            kernel::sweep(hooks, slots).map_err(failed)
        };
        if let Err(refusal) = aside(sweep).await {
            tracing::warn!("{refusal}");
        }
    }

    async fn tidy(&'static self) {
        let hooks = &self.kernel.hooks;
        for run in self.runs().iter().filter(|run| run.ended_by.borrow().is_some()) {
            self.untidy.set(run.cgroup.kill().is_err() || self.untidy.get());
        }
        self.clear_strays();
        if self.minting.get() == 0 {
            self.forget_dead_capabilities();
        }
        for group in OPTIONAL {
            let _attaching = self.attaching.lock().await;
            if self.minting.get() > 0 || self.runs().iter().any(|run| run.needs(group)) {
                continue;
            }
            if hooks.is_attached(group) && clock::boot_ms() < self.last_needed_ms.get() + LINGER_MS {
                self.untidy.set(true);
            } else if let Err(refusal) = aside(move || hooks.detach(group).map_err(failed)).await {
                tracing::warn!("{refusal}");
            }
        }
        self.untidy.set(self.untidy.get() || self.minting.get() > 0);
    }

    /// For what has taken effect, but could not be written: repeats `write` until the disk takes it.
    pub(super) fn write_later(
        &'static self,
        refusal: Refusal,
        write: impl AsyncFn() -> Answer<()> + 'static,
    ) -> Refusal {
        if self.log_is_broken() {
            return refusal;
        }
        let unwritten = Tally::new(&self.unwritten, 1);
        tokio::task::spawn_local(async move {
            while write().await.is_err() && !self.log_is_broken() {
                tokio::time::sleep(PERIOD).await;
            }
            drop(unwritten);
        });
        refusal.reason.because(format!(
            "it is in effect, and this broker will go on trying to store it: {}",
            refusal.detail
        ))
    }

    fn log_is_broken(&self) -> bool {
        matches!(*self.log.health.borrow(), Health::Broken(_))
    }

    /// Ends when a broker that was started on demand has been idle for a while.
    pub(super) async fn keep_up(&'static self) {
        let (mut swept_ms, mut unswept) = (0, false);
        loop {
            tokio::time::sleep(PERIOD).await;
            // Under a broken log the runs were not adopted, and they are evidence too.
            if !self.log_is_broken() && self.untidy.take() {
                unswept = true;
                self.tidy().await;
            }
            if unswept && clock::boot_ms() >= swept_ms + SWEEP_MS {
                (swept_ms, unswept) = (clock::boot_ms(), false);
                self.sweep().await;
            }
            let is_idle = self.runs.borrow().is_empty()
                && self.clients.get() + self.minting.get() + self.unwritten.get() == 0;
            if self.on_demand && is_idle && clock::boot_ms() > self.last_active_ms.get() + IDLE_MS {
                return;
            }
        }
    }
}

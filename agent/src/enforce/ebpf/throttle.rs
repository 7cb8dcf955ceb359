//! Freezes a run that makes records faster than the log takes them, until it has caught up, and
//! one that the broker has paused.
//!
//! It has a thread of its own, since it must act exactly when the broker's is busy.

use std::collections::HashMap;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex, PoisonError};
use std::thread;
use std::time::Duration;

use anyhow::Result;
use beadle_common::record::{RING_BYTES, SLOW_DOWN_BYTES};
use beadle_common::run::{HELD_BACK, IS_CONTAINER, STALLED, Slot};
use rustix::event::{PollFd, PollFlags, poll};

use super::hooks::Hooks;
use super::ring::open_records;
use crate::enforce::cgroup::Cgroup;

/// The fastest run fills its share of the ring in some tens of milliseconds.
const PERIOD: Duration = Duration::from_millis(4);
/// When the ring as a whole is filling, a run is frozen for this much already.
const CROWDED_BYTES: u64 = 4096;

struct Watched {
    slot: &'static Slot,
    leaf: Cgroup,
    is_behind: bool,
    pauses: usize,
    frozen: bool,
    is_halted: bool,
}

impl Watched {
    fn apply(&mut self) {
        let freeze = self.is_behind || self.pauses > 0;
        let is_container = self.slot.flags.load(SeqCst) & IS_CONTAINER != 0;
        // A container has one cgroup, which a halt and its engine's `pause` freeze too.
        if freeze == self.frozen
            || is_container && (self.is_halted || freeze && self.leaf.was_told_to_freeze())
        {
            return;
        }
        self.slot.flags.fetch_or(HELD_BACK, SeqCst);
        if self.leaf.freeze(freeze).is_ok() {
            self.frozen = freeze;
        }
        if !self.frozen {
            self.slot.flags.fetch_and(!HELD_BACK, SeqCst);
        }
    }
}

/// Lets the runs with these tags go on when it is dropped.
pub struct Pause(Throttle, Vec<u64>);

impl Drop for Pause {
    fn drop(&mut self) {
        self.0.change(|all| {
            for (_, run) in all.iter_mut().filter(|(tag, _)| self.1.contains(tag)) {
                run.pauses -= 1;
                run.apply();
            }
        });
    }
}

#[derive(Clone, Default)]
pub struct Throttle(Arc<Mutex<HashMap<u64, Watched>>>);

impl Throttle {
    fn change<T>(&self, change: impl FnOnce(&mut HashMap<u64, Watched>) -> T) -> T {
        change(&mut self.0.lock().unwrap_or_else(PoisonError::into_inner))
    }

    /// Thaws the run if the last broker was holding it back.
    pub fn watch(&self, tag: u64, slot: &'static Slot, leaf: Cgroup, is_halted: bool) {
        let frozen = slot.flags.load(SeqCst) & HELD_BACK != 0;
        let mut run = Watched { slot, leaf, is_behind: false, pauses: 0, frozen, is_halted };
        run.apply();
        self.change(|all| all.insert(tag, run));
    }

    pub fn set_halted(&self, is_halted: bool) {
        self.change(|all| all.values_mut().for_each(|run| run.is_halted = is_halted));
    }

    pub fn forget(&self, tag: u64) {
        self.change(|all| all.remove(&tag));
    }

    /// Freezes the outermost run `top`, and all below it.
    pub fn pause(&self, top: u64) -> Pause {
        let stop = |(tag, run): (&u64, &mut Watched)| {
            run.pauses += 1;
            run.apply();
            *tag
        };
        let tags = self.change(|all| {
            all.iter_mut()
                .filter(|(_, run)| run.slot.lineage[0].load(SeqCst) == top)
                .map(stop)
                .collect()
        });
        Pause(self.clone(), tags)
    }

    /// Gives whether any run is frozen.
    fn adjust(&self, backlog: u64) -> bool {
        let most = if backlog > RING_BYTES as u64 / 4 { CROWDED_BYTES } else { SLOW_DOWN_BYTES };
        self.change(|all| {
            for run in all.values_mut() {
                let waiting =
                    run.slot.produced.load(SeqCst).saturating_sub(run.slot.committed.load(SeqCst));
                // With the log down, a run must see its refusals rather than hang.
                run.is_behind =
                    waiting > most && backlog > 0 && run.slot.flags.load(SeqCst) & STALLED == 0;
                run.apply();
            }
            all.values().any(|run| run.frozen && !run.is_halted)
        })
    }

    pub fn start(&self, hooks: Arc<Hooks>) -> Result<()> {
        let throttle = self.clone();
        let watch = move || -> Result<()> {
            // It must get the CPU from the very runs that it holds back.
            let _ = rustix::process::setpriority_process(Some(rustix::thread::gettid()), -15);
            let ring = open_records(&hooks)?;
            loop {
                if !throttle.adjust(ring.backlog()) {
                    let _ = poll(&mut [PollFd::new(&ring, PollFlags::IN)], None);
                }
                thread::sleep(PERIOD);
            }
        };
        thread::Builder::new().name("throttle".into()).spawn(move || {
            watch().unwrap_or_else(|error: anyhow::Error| tracing::error!("{error:#}"))
        })?;
        Ok(())
    }
}

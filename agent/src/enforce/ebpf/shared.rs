//! The memory that the broker shares with the hooks: slots, rate counters and leases.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::os::fd::AsFd;
use std::sync::atomic::Ordering::SeqCst;

use anyhow::{Context, Result};
use aya::maps::MapData;
use beadle_common::lease::ARENA_CELLS;
use beadle_common::rate::{COUNTERS, Counter};
use beadle_common::run::{SLOTS, Slot};

use super::hooks::Hooks;
use crate::sys::bpf::memory::{share, with_words};
use crate::sys::clock;

/// A hook that began before a lease was replaced may still read it. None runs for this long.
const QUARANTINE_MS: u64 = 30_000;

/// The cells of the arena that one lease has.
struct Allocation {
    cells: usize,
    /// When a replaced lease may be overwritten.
    free_at_ms: Option<u64>,
}

pub struct Shared {
    pub slots: &'static [Slot],
    pub counters: &'static [Counter],
    arena: MapData,
    /// By first cell.
    taken: RefCell<BTreeMap<usize, Allocation>>,
}

fn range_of(lease: u64) -> (usize, usize) {
    (lease as u32 as usize, (lease >> 32) as usize)
}

impl Shared {
    pub(super) fn open(hooks: &Hooks) -> Result<Self> {
        let slots: &[Slot] = share(hooks.map_data("SLOTS")?.fd().as_fd(), SLOTS)?;
        let counters = share(hooks.map_data("COUNTERS")?.fd().as_fd(), COUNTERS)?;
        let leases = slots
            .iter()
            .map(|slot| range_of(slot.lease.load(SeqCst)))
            .filter(|(_, cells)| *cells != 0);
        let mut taken = BTreeMap::from_iter(
            leases.map(|(first, cells)| (first, Allocation { cells, free_at_ms: None })),
        );
        // Cell 0 onwards stays zero, which is a lease that grants nothing.
        taken.insert(0, Allocation { cells: 1024, free_at_ms: None });
        Ok(Self { slots, counters, arena: hooks.map_data("ARENA")?, taken: RefCell::new(taken) })
    }

    fn allocate(&self, cells: usize) -> Option<usize> {
        let (mut taken, now) = (self.taken.borrow_mut(), clock::boot_ms());
        taken.retain(|_, allocation| allocation.free_at_ms.is_none_or(|at| at > now));
        let mut first = 0;
        for (&start, allocation) in taken.iter() {
            if start - first >= cells {
                break;
            }
            first = start + allocation.cells;
        }
        (first + cells <= ARENA_CELLS)
            .then(|| taken.insert(first, Allocation { cells, free_at_ms: None }))
            .map(|_| first)
    }

    /// The size of a slot's lease.
    pub fn cells_of(slot: &Slot) -> usize {
        range_of(slot.lease.load(SeqCst)).1
    }

    /// Replaces a slot's lease in one step. One that is the same stays, so that adopting runs takes
    /// no room.
    pub fn install(&self, slot: &Slot, cells: &[u32]) -> Result<()> {
        let (arena, (first, count)) = (self.arena.fd().as_fd(), range_of(slot.lease.load(SeqCst)));
        if count == cells.len() && with_words(arena, first, count, |present| present == cells)? {
            return Ok(());
        }
        let first = self.allocate(cells.len()).context(
            "the kernel's table of leases is full; end some runs, or use smaller policies",
        )?;
        // No hook reads those cells yet.
        with_words(arena, first, cells.len(), |room| room.copy_from_slice(cells))?;
        self.replace(slot, first as u64 | (cells.len() as u64) << 32, QUARANTINE_MS);
        Ok(())
    }

    /// Leaves a slot with the lease that grants nothing. `in_use` says whether its run still has
    /// processes.
    pub fn uninstall(&self, slot: &Slot, in_use: bool) {
        self.replace(slot, 0, if in_use { QUARANTINE_MS } else { 0 });
    }

    /// The old lease's cells are free `after_ms` from now.
    fn replace(&self, slot: &Slot, new: u64, after_ms: u64) {
        let lease = slot.lease.swap(new, SeqCst);
        // In this order, so that a hook that sees the new key also sees the new lease.
        slot.cache_key.store(u64::from_ne_bytes(clock::random()), SeqCst);
        if let Some(allocation) =
            self.taken.borrow_mut().get_mut(&range_of(lease).0).filter(|_| lease != 0)
        {
            allocation.free_at_ms = Some(clock::boot_ms() + after_ms);
        }
    }
}

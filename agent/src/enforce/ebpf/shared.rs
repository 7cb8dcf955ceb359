//! The memory that the broker shares with the hooks: slots, rate counters and leases.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::atomic::Ordering::SeqCst;

use anyhow::{Context, Result};
use aya::maps::MapData;
use beadle_common::lease::ARENA_CELLS;
use beadle_common::rate::{COUNTERS, Counter};
use beadle_common::run::{SLOTS, Slot};
use rustix::mm::{MapFlags, ProtFlags, mmap, munmap};

use super::hooks::Hooks;
use crate::sys::clock;

/// A hook that began before a lease was replaced may still read it. None runs for this long.
const QUARANTINE_MS: u64 = 30_000;

/// Part of a map, in this process's memory.
pub(super) struct Mapping {
    pub start: *mut u8,
    length: usize,
}

impl Mapping {
    pub fn new(map: BorrowedFd, offset: usize, length: usize, writable: bool) -> Result<Self> {
        let access = if writable { ProtFlags::READ | ProtFlags::WRITE } else { ProtFlags::READ };
        // SAFETY: a new mapping at an address of the kernel's choice disturbs nothing.
        let start = unsafe {
            mmap(std::ptr::null_mut(), length, access, MapFlags::SHARED, map, offset as u64)
        };
        Ok(Self { start: start.context("cannot map a kernel table")?.cast(), length })
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: the range is this mapping's, and whatever borrowed from it is gone.
        let _ = unsafe { munmap(self.start.cast(), self.length) };
    }
}

/// # Safety
/// `T` must consist of atomics only, since the kernel changes it too.
unsafe fn share<T>(map: &MapData, count: usize) -> Result<&'static [T]> {
    let mapping = std::mem::ManuallyDrop::new(Mapping::new(
        map.fd().as_fd(),
        0,
        count * size_of::<T>(),
        true,
    )?);
    // SAFETY: the mapping is page-aligned, has `count` elements, and is never unmapped.
    Ok(unsafe { std::slice::from_raw_parts(mapping.start.cast(), count) })
}

/// A stretch of the arena.
struct Stretch {
    cells: usize,
    /// When a replaced lease may be overwritten.
    free_at_ms: Option<u64>,
}

pub struct Shared {
    pub slots: &'static [Slot],
    pub counters: &'static [Counter],
    arena: MapData,
    /// By first cell.
    taken: RefCell<BTreeMap<usize, Stretch>>,
}

fn stretch_of(lease: u64) -> (usize, usize) {
    (lease as u32 as usize, (lease >> 32) as usize)
}

impl Shared {
    pub(super) fn open(hooks: &Hooks) -> Result<Self> {
        // SAFETY: `Slot` is made of atomics.
        let slots: &[Slot] = unsafe { share(&hooks.map_data("SLOTS")?, SLOTS) }?;
        // SAFETY: so is `Counter`.
        let counters = unsafe { share(&hooks.map_data("COUNTERS")?, COUNTERS) }?;
        let leases = slots
            .iter()
            .map(|slot| stretch_of(slot.lease.load(SeqCst)))
            .filter(|(_, cells)| *cells != 0);
        let mut taken = BTreeMap::from_iter(
            leases.map(|(first, cells)| (first, Stretch { cells, free_at_ms: None })),
        );
        // Cell 0 onwards stays zero, which is a lease that grants nothing.
        taken.insert(0, Stretch { cells: 1024, free_at_ms: None });
        Ok(Self { slots, counters, arena: hooks.map_data("ARENA")?, taken: RefCell::new(taken) })
    }

    fn allocate(&self, cells: usize) -> Option<usize> {
        let (mut taken, now) = (self.taken.borrow_mut(), clock::boot_ms());
        taken.retain(|_, stretch| stretch.free_at_ms.is_none_or(|at| at > now));
        let mut first = 0;
        for (&start, stretch) in taken.iter() {
            if start - first >= cells {
                break;
            }
            first = start + stretch.cells;
        }
        (first + cells <= ARENA_CELLS)
            .then(|| taken.insert(first, Stretch { cells, free_at_ms: None }))
            .map(|_| first)
    }

    /// Mapped only for one use, so that the arena does not count as the broker's memory.
    fn map_cells(&self, first: usize, count: usize) -> Result<(Mapping, *mut u32)> {
        let skipped = first * 4 % rustix::param::page_size();
        let mapping =
            Mapping::new(self.arena.fd().as_fd(), first * 4 - skipped, skipped + count * 4, true)?;
        let start = mapping.start.wrapping_add(skipped).cast();
        Ok((mapping, start))
    }

    /// The size of a slot's lease.
    pub fn cells_of(slot: &Slot) -> usize {
        stretch_of(slot.lease.load(SeqCst)).1
    }

    /// Replaces a slot's lease in one step. One that is the same stays, so that adopting runs takes
    /// no room.
    pub fn install(&self, slot: &Slot, cells: &[u32]) -> Result<()> {
        if let (first, count) = stretch_of(slot.lease.load(SeqCst))
            && count == cells.len()
        {
            let (_mapping, start) = self.map_cells(first, count)?;
            // SAFETY: `count` cells are mapped there, and only this thread writes to the arena.
            if unsafe { std::slice::from_raw_parts(start, count) } == cells {
                return Ok(());
            }
        }
        let first = self.allocate(cells.len()).context(
            "the kernel's table of leases is full; end some runs, or use smaller policies",
        )?;
        let (_mapping, start) = self.map_cells(first, cells.len())?;
        // SAFETY: the mapping has room for `cells`, and no hook reads that stretch yet.
        unsafe { start.copy_from_nonoverlapping(cells.as_ptr(), cells.len()) };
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
        if let Some(stretch) =
            self.taken.borrow_mut().get_mut(&stretch_of(lease).0).filter(|_| lease != 0)
        {
            stretch.free_at_ms = Some(clock::boot_ms() + after_ms);
        }
    }
}

//! A reader of a BPF ring buffer that leaves each item in place until it is released. aya's reader
//! releases an item as it is read.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::atomic::Ordering::{Acquire, SeqCst};
use std::sync::atomic::{AtomicU32, AtomicU64};

use anyhow::Result;
use beadle_common::record::{RING_BYTES, padded};
use rustix::param::page_size;

use super::memory::Mapping;

/// Each item is in a frame, which starts with its length and these two flags.
const BUSY: u32 = 1 << 31;
const DISCARDED: u32 = 1 << 30;
const FRAME_HEADER: usize = 8;

/// How far a ring has been written and read. Alone it maps no item, since each mapping of them
/// counts as this process's memory.
pub struct Positions {
    descriptor: OwnedFd,
    consumer: Mapping,
    /// The producer's page. In a [`Ring`] the items follow it.
    producer: Mapping,
}

impl Positions {
    pub fn open(map: BorrowedFd) -> Result<Self> {
        Self::with_items(map, 0)
    }

    fn with_items(map: BorrowedFd, bytes: usize) -> Result<Self> {
        Ok(Self {
            descriptor: map.try_clone_to_owned()?,
            consumer: Mapping::new(map, 0, page_size(), true)?,
            producer: Mapping::new(map, page_size(), page_size() + bytes, false)?,
        })
    }

    fn position(mapping: &Mapping) -> &AtomicU64 {
        // SAFETY: each of the two pages starts with an aligned position, which the kernel accesses
        // atomically.
        unsafe { AtomicU64::from_ptr(mapping.start.cast()) }
    }

    pub fn released(&self) -> u64 {
        Self::position(&self.consumer).load(SeqCst)
    }

    pub fn written(&self) -> u64 {
        Self::position(&self.producer).load(Acquire)
    }

    /// Bytes that wait.
    pub fn backlog(&self) -> u64 {
        self.written().saturating_sub(self.released())
    }
}

impl AsFd for Positions {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.descriptor.as_fd()
    }
}

/// A ring of `RING_BYTES`.
pub struct Ring(Positions);

impl Ring {
    pub fn open(map: BorrowedFd) -> Result<Self> {
        // The kernel shows the ring's start again after its end, so that no item wraps.
        Positions::with_items(map, RING_BYTES + 4 * page_size()).map(Self)
    }

    pub fn positions(&self) -> &Positions {
        &self.0
    }

    /// Gives the room before `position` back to the kernel.
    pub fn release(&self, position: u64) {
        Positions::position(&self.0.consumer).store(position, SeqCst);
    }

    /// Up to `most` waiting items, and the position after them. They must not be used once they
    /// are released.
    pub fn peek(&self, most: usize) -> (Vec<&[u8]>, u64) {
        let (mut position, end, mut items) = (self.0.released(), self.0.written(), Vec::new());
        let start = self.0.producer.start.wrapping_add(page_size());
        while position < end && items.len() < most {
            let frame = start.wrapping_add(position as usize % RING_BYTES);
            // SAFETY: frames are aligned, and the kernel stores their length word atomically.
            let word = unsafe { AtomicU32::from_ptr(frame.cast()) }.load(Acquire);
            if word & BUSY != 0 {
                break;
            }
            let length = (word & !DISCARDED) as usize;
            if word & DISCARDED == 0 {
                // SAFETY: a finished item does not change until it is released, and none is longer
                // than the four pages that are mapped past the ring's end.
                items.push(unsafe { std::slice::from_raw_parts(frame.add(FRAME_HEADER), length) });
            }
            position += (FRAME_HEADER + padded(length)) as u64;
        }
        (items, position)
    }
}

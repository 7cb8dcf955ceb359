//! A reader of a BPF ring buffer that leaves each item in place until it is released. aya's reader
//! releases an item as it is read.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicU32, AtomicU64};

use anyhow::Result;
use aya::maps::MapData;
use beadle_common::record::padded;
use rustix::param::page_size;

use super::memory::Mapping;

/// Each item is in a frame, which starts with its length and these two flags.
const BUSY: u32 = 1 << 31;
const DISCARDED: u32 = 1 << 30;
const FRAME_HEADER: usize = 8;
/// The most that is mapped at once. Far more than the longest item.
const WINDOW_BYTES: u64 = 512 << 10;

/// A ring whose items are mapped only while they are read, since a mapping takes
/// time for each page and counts as this process's memory.
pub struct Ring {
    descriptor: OwnedFd,
    bytes: usize,
    consumer: Mapping,
    producer: Mapping,
}

impl Ring {
    pub fn open(map: &MapData) -> Result<Self> {
        let (bytes, map) = (map.info()?.max_entries() as usize, map.fd().as_fd());
        Ok(Self {
            bytes,
            descriptor: map.try_clone_to_owned()?,
            consumer: Mapping::new(map, 0, page_size(), true)?,
            producer: Mapping::new(map, page_size(), page_size(), false)?,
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

    /// Not merely `Acquire`: it must follow a release, or the kernel's wake-up could be missed.
    pub fn written(&self) -> u64 {
        Self::position(&self.producer).load(SeqCst)
    }

    /// Bytes that wait.
    pub fn backlog(&self) -> u64 {
        self.written().saturating_sub(self.released())
    }

    /// Gives the room before `position` back to the kernel.
    pub fn release(&self, position: u64) {
        Self::position(&self.consumer).store(position, SeqCst);
    }

    /// Shows up to `most` waiting items to `look`, which must release none. Gives the position
    /// after them.
    pub fn peek(&self, most: usize, look: impl FnOnce(Vec<&[u8]>)) -> Result<u64> {
        let first = self.released();
        let waiting = self.written().saturating_sub(first).min(WINDOW_BYTES) as usize;
        if waiting == 0 {
            look(Vec::new());
            return Ok(first);
        }
        // The items follow the two pages of positions. The kernel shows them twice in a row, so
        // that none wraps.
        let (offset, skipped) =
            (2 * page_size() + first as usize % self.bytes, first as usize % page_size());
        let window = Mapping::new(self.as_fd(), offset - skipped, skipped + waiting, false)?;
        let (mut read, mut items) = (0, Vec::new());
        while read < waiting && items.len() < most {
            let frame = window.start.wrapping_add(skipped + read);
            // SAFETY: frames are aligned, this one starts in the window, and the kernel stores its
            // length word atomically.
            let word = unsafe { AtomicU32::from_ptr(frame.cast()) }.load(SeqCst);
            let length = (word & !DISCARDED) as usize;
            let end = read + FRAME_HEADER + padded(length);
            if word & BUSY != 0 || end > waiting {
                break;
            }
            if word & DISCARDED == 0 {
                // SAFETY: the item ends in the window, and does not change until it is released.
                items.push(unsafe { std::slice::from_raw_parts(frame.add(FRAME_HEADER), length) });
            }
            read = end;
        }
        look(items);
        Ok(first + read as u64)
    }
}

impl AsFd for Ring {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.descriptor.as_fd()
    }
}

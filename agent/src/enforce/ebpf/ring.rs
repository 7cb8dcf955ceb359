//! The two rings from the hooks.
//!
//! Records leave their ring only once they are on disk, so that a broker's death loses none. aya's
//! reader releases each item as it is read, hence a reader of our own for them.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::atomic::Ordering::{Acquire, SeqCst};
use std::sync::atomic::{AtomicU32, AtomicU64};

use anyhow::Result;
use aya::maps::{MapData, RingBuf};
use beadle_common::net::HeldSyn;
use beadle_common::record::{Header, RING_BYTES, padded};
use tokio::io::unix::AsyncFd;

use super::hooks::Hooks;
use super::shared::Mapping;
use crate::enforce::Pending;
use crate::enforce::records::{Record, Records};
use crate::sys::os;

const BUSY: u32 = 1 << 31;
const DISCARDED: u32 = 1 << 30;
const FRAME: usize = 8;

/// # Safety
/// Any bytes must be a valid `T`.
unsafe fn read<T>(bytes: &[u8]) -> Option<T> {
    // SAFETY: there are enough bytes, and the caller vouches for their meaning.
    (bytes.len() >= size_of::<T>()).then(|| unsafe { bytes.as_ptr().cast::<T>().read_unaligned() })
}

struct Ring {
    descriptor: OwnedFd,
    /// Tells this ring from those before a reboot or an unload.
    id: u32,
    consumer: Mapping,
    /// The producer's page, the data, and its start again, so that no record wraps.
    producer: Mapping,
    page: usize,
}

/// How full the ring is. It maps no record, since each mapping of them counts as the broker's
/// memory.
pub struct Gauge(Ring);

impl Gauge {
    pub fn open(hooks: &Hooks) -> Result<Self> {
        Ring::map(hooks, 0).map(Self)
    }

    pub fn backlog(&self) -> u64 {
        self.0.written().saturating_sub(self.0.released())
    }
}

impl AsFd for Gauge {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl Ring {
    fn map(hooks: &Hooks, data_bytes: usize) -> Result<Self> {
        let (map, page) = (hooks.map_data("RECORDS")?, rustix::param::page_size());
        let descriptor = map.fd().as_fd().try_clone_to_owned()?;
        let consumer = Mapping::new(descriptor.as_fd(), 0, page, true)?;
        let producer = Mapping::new(descriptor.as_fd(), page, page + data_bytes, false)?;
        Ok(Self { descriptor, id: map.info()?.id(), consumer, producer, page })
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
}

pub struct RecordRing {
    ring: Ring,
    ready: AsyncFd<OwnedFd>,
}

impl RecordRing {
    pub fn open(hooks: &Hooks) -> Result<Self> {
        let ring = Ring::map(hooks, RING_BYTES + 4 * rustix::param::page_size())?;
        Ok(Self { ready: os::watch(ring.descriptor.try_clone()?)?, ring })
    }
}

impl Records for RecordRing {
    fn id(&self) -> u32 {
        self.ring.id
    }

    fn released(&self) -> u64 {
        self.ring.released()
    }

    fn written(&self) -> u64 {
        self.ring.written()
    }

    fn wait(&self) -> Pending<'_, io::Result<()>> {
        Box::pin(async { self.ready.readable().await.map(|mut ready| ready.clear_ready()) })
    }

    fn release(&self, position: u64) {
        Ring::position(&self.ring.consumer).store(position, SeqCst);
    }

    fn peek(&self, most: usize, look: &mut dyn FnMut(&[Record])) -> u64 {
        let (mut position, end, mut records) = (self.released(), self.written(), Vec::new());
        while position < end && records.len() < most {
            let frame = self
                .ring
                .producer
                .start
                .wrapping_add(self.ring.page + position as usize % RING_BYTES);
            // SAFETY: frames are aligned, and the kernel stores their length word atomically.
            let word = unsafe { AtomicU32::from_ptr(frame.cast()) }.load(Acquire);
            if word & BUSY != 0 {
                break;
            }
            let length = (word & !DISCARDED) as usize;
            // SAFETY: a finished record does not change until it is released, and none is longer
            // than the four pages that are mapped past the ring's end.
            let bytes = unsafe { std::slice::from_raw_parts(frame.add(FRAME), length) };
            if let Some((header, text)) =
                bytes.split_at_checked(size_of::<Header>()).filter(|_| word & DISCARDED == 0)
            {
                // SAFETY: a header is integers only, and a frame's content is aligned to eight
                // bytes.
                records.push(Record { header: unsafe { &*header.as_ptr().cast() }, text });
            }
            position += (FRAME + padded(length)) as u64;
        }
        look(&records);
        position
    }
}

impl AsFd for Ring {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.descriptor.as_fd()
    }
}

/// The first packets that wait for a decision.
pub struct HeldSyns {
    ring: RingBuf<MapData>,
    ready: AsyncFd<OwnedFd>,
}

impl HeldSyns {
    pub fn open(hooks: &Hooks) -> Result<Self> {
        let ring: RingBuf<MapData> = hooks.map("HELD")?;
        Ok(Self { ready: os::watch(ring.as_fd().try_clone_to_owned()?)?, ring })
    }

    pub async fn next(&mut self) -> io::Result<HeldSyn> {
        loop {
            let mut ready = self.ready.readable().await?;
            // SAFETY: a held packet is integers only.
            let syn = self.ring.next().map(|item| unsafe { read(&item) });
            match syn {
                Some(Some(syn)) => return Ok(syn),
                Some(None) => {}
                None => ready.clear_ready(),
            }
        }
    }
}

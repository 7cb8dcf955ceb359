//! The rings from the hooks.

use beadle_common::record::Header;
use std::collections::VecDeque;
use std::io;
use std::os::fd::{AsFd, OwnedFd};

use anyhow::Result;
use beadle_common::net::HeldSyn;
use tokio::io::unix::AsyncFd;

use super::hooks::Hooks;
use crate::enforce::Pending;
use crate::enforce::files::{ConfigChange, Waiter};
use crate::enforce::network::Sender;
use crate::enforce::records::{Record, Records};
use crate::sys::bpf::memory::split_value;
use crate::sys::bpf::ring::Ring;
use crate::sys::os;

const RECORDS: &str = "RECORDS";

/// For telling how full the ring of records is.
pub fn open_records(hooks: &Hooks) -> Result<Ring> {
    Ring::open(&hooks.map_data(RECORDS)?)
}

/// Records leave it only once they are on disk, so that a broker's death loses none.
pub struct RecordRing {
    ring: Ring,
    id: u32,
    ready: AsyncFd<OwnedFd>,
}

impl RecordRing {
    pub fn open(hooks: &Hooks) -> Result<Self> {
        let map = hooks.map_data(RECORDS)?;
        Ok(Self {
            ring: Ring::open(&map)?,
            id: map.info()?.id(),
            ready: os::watch(map.fd().as_fd().try_clone_to_owned()?)?,
        })
    }
}

impl Records for RecordRing {
    fn bookmark(&self, position: u64) -> String {
        format!("{} {position}", self.id)
    }

    fn skip_to(&self, bookmark: &str) {
        let position =
            bookmark.strip_prefix(&format!("{} ", self.id)).and_then(|rest| rest.parse().ok());
        if let Some(position) =
            position.filter(|at| (self.released()..=self.written()).contains(at))
        {
            self.release(position);
        }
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
        self.ring.release(position);
    }

    fn peek(&self, most: usize, look: &mut dyn FnMut(&[Record])) -> Result<u64> {
        self.ring.peek(most, |items| {
            let records = items.into_iter().filter_map(split_value);
            look(&Vec::from_iter(records.map(|(header, text)| Record { header, text })));
        })
    }
}

/// A ring of things that wait for a decision.
pub struct Queue<T> {
    ring: Ring,
    ready: AsyncFd<OwnedFd>,
    read: fn(&[u8]) -> Option<T>,
    taken: VecDeque<T>,
}

impl<T> Queue<T> {
    pub fn open(hooks: &Hooks, name: &str, read: fn(&[u8]) -> Option<T>) -> Result<Self> {
        let ring = Ring::open(&hooks.map_data(name)?)?;
        let ready = os::watch(ring.as_fd().try_clone_to_owned()?)?;
        Ok(Self { ring, ready, read, taken: VecDeque::new() })
    }

    pub fn skip_waiting(&self) {
        self.ring.release(self.ring.written());
    }

    pub async fn next(&mut self) -> Result<T> {
        loop {
            if let Some(item) = self.taken.pop_front() {
                return Ok(item);
            }
            let mut ready = self.ready.readable().await?;
            let position = self.ring.peek(usize::MAX, |items| {
                self.taken.extend(items.into_iter().filter_map(self.read));
            })?;
            // The kernel wakes us only for an item that it finishes at the released position.
            if position == self.ring.released() {
                ready.clear_ready();
            }
            self.ring.release(position);
        }
    }
}

/// The first packets of connections.
pub fn held_syns(hooks: &Hooks) -> Result<Queue<HeldSyn>> {
    Queue::open(hooks, "HELD", |item| Some(*split_value::<HeldSyn>(item)?.0))
}

pub fn config_changes(hooks: &Hooks) -> Result<Queue<ConfigChange>> {
    Queue::open(hooks, "CONFIGS", |item| {
        let (header, text) = split_value::<Header>(item)?;
        let sender = Sender { tag: header.tag, pid: header.pid, program: header.program };
        let path = Record { header, text }.target(1).into();
        Some(ConfigChange {
            sender,
            path,
            waiter: Some(Waiter { thread: header.detail, asked_ns: header.boot_ns }),
        })
    })
}

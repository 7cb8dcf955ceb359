//! System calls that seccomp has parked until the broker has decided, and the paths that they name.

mod calls;
pub(super) mod program;
mod view;

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::FileExt;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use beadle_authority::operation::{Reason, Refusal};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

pub use self::calls::{PathUse, Plan, parked};
pub use self::view::View;
use crate::events::error::failed;
pub use crate::sys::seccomp::Parked;
use crate::sys::{os, seccomp, unix};

/// Calls that a dead broker may have left parked: notifications are numbered in sequence.
const ABANDONED: u64 = 16_384;

/// Keeps the id of the last call that any broker took from a listener.
pub enum Bookmark {
    Shared(&'static AtomicU64),
    /// In memory. A container has a listener for each `exec`.
    File(File),
}

impl Bookmark {
    fn get(&self) -> u64 {
        let mut bytes = [0; 8];
        match self {
            Self::Shared(id) => id.load(SeqCst),
            Self::File(file) => {
                file.read_exact_at(&mut bytes, 0).map_or(0, |()| u64::from_ne_bytes(bytes))
            }
        }
    }

    fn set(&self, to: u64) {
        match self {
            Self::Shared(id) => id.store(to, SeqCst),
            Self::File(file) => drop(file.write_all_at(&to.to_ne_bytes(), 0)),
        }
    }
}

/// Where the parked calls of a run and its sub-runs arrive.
pub struct Listener {
    descriptor: AsyncFd<OwnedFd>,
    last_taken: Bookmark,
}

impl Listener {
    pub fn new(descriptor: OwnedFd, last_taken: Bookmark) -> Result<Self, Refusal> {
        if !unix::is_seccomp_listener(&descriptor) {
            return Err(Reason::Malformed.because("the descriptor is not a new seccomp listener"));
        }
        // Without a permit, the hooks refuse those of them that are mediated.
        let last = last_taken.get();
        for back in (0..ABANDONED).filter(|_| last != 0) {
            seccomp::answer(descriptor.as_fd(), last.wrapping_add(64).wrapping_sub(back), Ok(()));
        }
        Ok(Self { descriptor: os::watch(descriptor).map_err(failed)?, last_taken })
    }

    /// `None` once no process is left that could make one.
    pub async fn next(&self) -> io::Result<Option<Parked>> {
        let parked = self
            .descriptor
            .async_io(Interest::READABLE, |ready| seccomp::receive(ready.as_fd()))
            .await?;
        Ok(parked.inspect(|parked| self.last_taken.set(parked.id)))
    }

    /// Does the call still wait? If so, its thread id has not been reused.
    pub fn is_waiting(&self, parked: &Parked) -> bool {
        seccomp::is_waiting(self.descriptor.as_fd(), parked.id)
    }

    /// Lets the call go on to the hooks, or fails it with an error number.
    pub fn answer(&self, parked: &Parked, outcome: Result<(), i32>) {
        seccomp::answer(self.descriptor.as_fd(), parked.id, outcome);
    }
}

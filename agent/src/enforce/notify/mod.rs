//! System calls that seccomp has parked until the broker has decided, and the paths that they name.

mod calls;
pub(super) mod program;
mod view;

use std::io;
use std::os::fd::{AsFd, OwnedFd};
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

/// Where the parked calls of a run and its sub-runs arrive.
pub struct Listener {
    descriptor: AsyncFd<OwnedFd>,
    /// The id of the last call that any broker took.
    last_taken: &'static AtomicU64,
}

impl Listener {
    pub(super) fn new(
        descriptor: OwnedFd,
        last_taken: &'static AtomicU64,
    ) -> Result<Self, Refusal> {
        if !unix::is_seccomp_listener(&descriptor) {
            return Err(Reason::Malformed.because("the descriptor is not a new seccomp listener"));
        }
        // Without a permit, the hooks refuse those of them that are mediated.
        let last = last_taken.load(SeqCst);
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
        Ok(parked.inspect(|parked| self.last_taken.store(parked.id, SeqCst)))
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

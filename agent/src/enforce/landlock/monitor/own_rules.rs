//! Landlock rules that a program in a run sets for itself.
//!
//! The kernel does not hold what the monitor does for a process to that process's rules. So each
//! set has a thread under the same rules, which does it. A process carries the set's number in its
//! mark, so the rules of one thread hold for all of its process.

use std::collections::{HashMap, HashSet};
use std::os::fd::{AsFd, OwnedFd};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::mpsc::{self, Sender};
use std::thread;

use parking_lot::Mutex;
use rustix::io::{Errno, Result};

use crate::sys::os;

/// Sets that a family may have in use.
const MOST: usize = 1024;
/// After so many new ones, those that no process has are ended.
const TIDY_EVERY: u64 = 64;

type Job = Box<dyn FnOnce() + Send>;

#[derive(Default)]
pub struct OwnRules {
    by_number: Mutex<HashMap<u64, Sender<Job>>>,
    last: AtomicU64,
}

impl OwnRules {
    /// Does `work` under the set `number`. 0 is no set.
    pub fn within<T: Send + 'static>(
        &self,
        number: u64,
        work: impl FnOnce() -> Result<T> + Send + 'static,
    ) -> Result<T> {
        if number == 0 {
            return work();
        }
        let (jobs, (tell, outcome)) =
            (self.by_number.lock().get(&number).cloned(), mpsc::channel());
        let _ = jobs.map(|jobs| jobs.send(Box::new(move || drop(tell.send(work())))));
        outcome.recv().unwrap_or(Err(Errno::ACCESS))
    }

    /// Gives the number of a set that has `rules` on top of the set `under`.
    pub fn add(
        &self,
        under: u64,
        rules: OwnedFd,
        in_use: impl FnOnce() -> HashSet<u64>,
    ) -> Result<u64> {
        let number = self.last.fetch_add(1, SeqCst) + 1;
        if number.is_multiple_of(TIDY_EVERY) {
            let used = in_use();
            // The latest may not be in a mark yet.
            self.by_number
                .lock()
                .retain(|known, _| used.contains(known) || known + TIDY_EVERY > number);
        }
        if self.by_number.lock().len() >= MOST {
            return Err(Errno::TOOBIG);
        }
        let ((jobs, queue), (tell, applied)) = (mpsc::channel::<Job>(), mpsc::channel());
        let serve = move || {
            let outcome = os::restrict_this_thread(rules.as_fd());
            let _ = tell.send(outcome);
            queue.into_iter().take_while(|_| outcome.is_ok()).for_each(|job| job());
        };
        self.within(under, || {
            thread::Builder::new().spawn(serve).map(drop).map_err(|_| Errno::NOMEM)
        })?;
        applied.recv().unwrap_or(Err(Errno::NOMEM))?;
        self.by_number.lock().insert(number, jobs);
        Ok(number)
    }
}

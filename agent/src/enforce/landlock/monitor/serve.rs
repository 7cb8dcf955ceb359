//! The monitor's threads. One takes calls, since waking several for each would cost more than the
//! call. When it has to wait, or turns out to, it leaves that task to a new one.

use std::os::fd::AsFd;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;
use std::{io, thread};

use rustix::event::PollFlags;
use rustix::io::Errno;

use super::call::{Call, Done, GLANCE, Reply, is_ready};
use super::family::Family;
use super::{exec, notices, table};
use crate::enforce::mark;
use crate::sys::seccomp::{self, Parked};

/// How often the keeper looks round while no calls come.
const IDLE: Duration = Duration::from_millis(250);

struct Desk {
    family: Arc<Family>,
    /// The number of the thread that takes calls.
    turn: AtomicU64,
    /// How many calls were taken, and which of them that thread is busy with, or 0.
    taken: AtomicU64,
    busy_with: AtomicU64,
}

fn handle(family: &Arc<Family>, parked: Parked, step_aside: &dyn Fn()) -> Reply {
    let (tag, own_rules) = mark::both(parked.thread).map_err(|_| Errno::ACCESS)?;
    let run = family.run(tag).filter(|run| run.is_admitted.load(SeqCst)).ok_or(Errno::ACCESS)?;
    let (caller, actor) = family.threads.find(parked.thread)?;
    let call = Call { family, run, parked, caller, actor, own_rules, step_aside };
    exec::require_allowed_program(&call)?;
    table::answer(&call)
}

impl Desk {
    /// Starts the thread that comes after the one of `turn`, unless there is one.
    fn pass_on(self: &Arc<Self>, turn: u64) -> io::Result<()> {
        if self.turn.compare_exchange(turn, turn + 1, SeqCst, SeqCst).is_err() {
            return Ok(());
        }
        self.busy_with.store(0, SeqCst);
        let desk = self.clone();
        let started =
            thread::Builder::new().name("monitor".into()).spawn(move || desk.take_calls(turn + 1));
        started.map(drop).inspect_err(|_| self.turn.store(turn, SeqCst))
    }

    fn take_calls(self: Arc<Self>, turn: u64) {
        let (listener, step_aside) = (self.family.listener.as_fd(), || drop(self.pass_on(turn)));
        while self.turn.load(SeqCst) <= turn
            && let Ok(Some(parked)) = seccomp::wait_for_call(listener)
        {
            let number = self.taken.fetch_add(1, SeqCst) + 1;
            // One that was just replaced takes a last call, which must not hide its successor's.
            if self.turn.load(SeqCst) == turn {
                self.busy_with.store(number, SeqCst);
            }
            let reply =
                catch_unwind(AssertUnwindSafe(|| handle(&self.family, parked, &step_aside)));
            match reply.unwrap_or(Err(Errno::ACCESS)) {
                Ok(Done::Answered) => {}
                Ok(Done::Value(result)) => seccomp::answer_in_place(listener, parked.id, result),
                Ok(Done::Continue) => seccomp::answer(listener, parked.id, Ok(())),
                Err(errno) => seccomp::answer(listener, parked.id, Err(errno.raw_os_error())),
            }
            let _ = self.busy_with.compare_exchange(number, 0, SeqCst, SeqCst);
        }
    }

    /// What no call brings about.
    fn keep(self: Arc<Self>) {
        let (family, mut pause, mut last_taken, mut last_busy) = (&self.family, GLANCE, 0, 0);
        loop {
            if is_ready(&family.mounts.table, PollFlags::PRI, pause) {
                family.mounts.review();
            }
            let (taken, busy_with) = (self.taken.load(SeqCst), self.busy_with.load(SeqCst));
            if busy_with != 0 && busy_with == last_busy {
                let _ = self.pass_on(self.turn.load(SeqCst));
            }
            exec::review(family);
            notices::report_unrecorded(family);
            let may_close_more =
                family.kept.needs_search() && family.kept.search(|| family.processes());
            pause =
                if taken != last_taken || may_close_more { GLANCE } else { IDLE.min(2 * pause) };
            (last_taken, last_busy) = (taken, busy_with);
        }
    }
}

pub fn start(family: &Arc<Family>) -> io::Result<()> {
    let zero = || AtomicU64::new(0);
    let desk =
        Arc::new(Desk { family: family.clone(), turn: zero(), taken: zero(), busy_with: zero() });
    desk.pass_on(0)?;
    thread::Builder::new().name("keeper".into()).spawn(|| desk.keep()).map(drop)
}

//! Threads with a descriptor table of their own, for files that someone else chose.
//!
//! Closing such a file can wait for as long as its owner likes. Some of those waits, as for a FUSE
//! server or a pipe's lock, are not ended by any signal. A thread that is stuck here holds nothing
//! of the broker's, and no child of the broker inherits what it holds.

use std::os::fd::{AsRawFd, OwnedFd, RawFd};
use std::path::Path;
use std::sync::mpsc::{self, Receiver, Sender, SyncSender};
use std::sync::{Mutex, PoisonError};
use std::time::Duration;
use std::{io, thread};

use nix::sys::signal::SigSet;
use rustix::process::{Pid, PidfdFlags, PidfdGetfdFlags, getpid, pidfd_getfd, pidfd_open};

/// Fetches descriptors from the main thread's table into this thread's.
pub struct Fetcher(OwnedFd);

impl Fetcher {
    pub fn copy(&self, descriptor: RawFd) -> io::Result<OwnedFd> {
        Ok(pidfd_getfd(&self.0, descriptor, PidfdGetfdFlags::empty())?)
    }
}

fn leave_table() -> io::Result<Fetcher> {
    // The runtime's signal handlers write to a descriptor that this thread will not have.
    SigSet::all().thread_block()?;
    // SAFETY: only this thread's new table is emptied, and the thread owns no descriptor yet.
    let status =
        unsafe { libc::syscall(libc::SYS_close_range, 0, u32::MAX, libc::CLOSE_RANGE_UNSHARE) };
    if status != 0 {
        return Err(io::Error::last_os_error());
    }
    Ok(Fetcher(pidfd_open(getpid(), PidfdFlags::empty())?))
}

/// It closes what is left in its table by exiting, since the kernel lets no socket linger then.
#[derive(Clone, Copy)]
pub struct Thread(Pid);

impl Thread {
    /// Runs `work` on a thread whose table starts empty.
    ///
    /// Descriptor numbers mean something else there. So `work` must not capture or hand out a
    /// descriptor, print, or wake a task.
    pub fn spawn(work: impl FnOnce(Fetcher) + Send + 'static) -> io::Result<Self> {
        let (tell, started) = mpsc::channel();
        thread::Builder::new().name("isolated".into()).spawn(move || match leave_table() {
            Ok(fetcher) => {
                let _ = tell.send(Ok(Self(rustix::thread::gettid())));
                work(fetcher)
            }
            Err(error) => drop(tell.send(Err(error))),
        })?;
        started.recv().map_err(io::Error::other)?
    }

    /// Has it closed all of its files? Joining it would not tell: that returns a step earlier.
    pub fn is_gone(self) -> bool {
        !Path::new(&format!("/proc/self/task/{}", self.0.as_raw_pid())).exists()
    }
}

/// A descriptor for the collector. `step` has no buffer, so each send on it waits for the giver.
struct Handover {
    descriptor: RawFd,
    step: SyncSender<()>,
}

/// How long a collector waits between looks at the one before it, and before it exits.
const PAUSE: Duration = Duration::from_millis(100);

/// Gathers descriptors until the collector before it is gone, and then exits. So behind one that is
/// stuck, a single thread gathers a whole table.
fn collect(fetcher: Fetcher, handovers: Receiver<Handover>, previous: Option<Thread>) {
    loop {
        if let Ok(Handover { descriptor, step }) = handovers.recv_timeout(PAUSE) {
            let Ok(copy) = fetcher.copy(descriptor) else { break };
            std::mem::forget(copy);
            // The first says that the copy is made. The second waits until the original is closed.
            let _ = (step.send(()), step.send(()));
        }
        if previous.is_none_or(Thread::is_gone) {
            break;
        }
    }
    drop(handovers);
    // So that a flood starts few threads, and a child that was just forked has let go of its
    // copies.
    thread::sleep(PAUSE);
}

struct Collector {
    handovers: Sender<Handover>,
    thread: Thread,
}

impl Collector {
    fn start(previous: Option<Thread>) -> io::Result<Self> {
        let (handovers, queue) = mpsc::channel();
        Ok(Self {
            handovers,
            thread: Thread::spawn(move |fetcher| collect(fetcher, queue, previous))?,
        })
    }

    /// Gives the descriptor back if this collector takes no more.
    fn take(&self, descriptor: OwnedFd) -> Option<OwnedFd> {
        let (step, steps) = mpsc::sync_channel(0);
        let _ = self.handovers.send(Handover { descriptor: descriptor.as_raw_fd(), step });
        if steps.recv().is_err() {
            return Some(descriptor);
        }
        drop(descriptor);
        None
    }
}

/// Closes a socket, and leaves it to another thread to release the files in its queue.
pub fn discard(socket: OwnedFd) {
    static COLLECTOR: Mutex<Option<Collector>> = Mutex::new(None);
    let mut current = COLLECTOR.lock().unwrap_or_else(PoisonError::into_inner);
    let mut left = Some(socket);
    if let Some(collector) = &*current {
        left = left.and_then(|socket| collector.take(socket));
    }
    if left.is_some()
        && let Ok(next) = Collector::start(current.as_ref().map(|last| last.thread))
    {
        left = left.and_then(|socket| current.insert(next).take(socket));
    }
    if let Some(socket) = left {
        tracing::warn!(
            "cannot start a thread to close a connection, so it stays open; raise the broker's task limit"
        );
        std::mem::forget(socket);
    }
}

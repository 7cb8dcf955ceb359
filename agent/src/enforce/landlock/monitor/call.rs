//! A parked system call: its arguments, and the ways to answer it.
//!
//! Whatever is read from the caller is a copy, and only that copy is judged and acted on.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::mpsc::RecvTimeoutError;
use std::time::{Duration, Instant};

use beadle_common::file::PATH_MAX;
use beadle_common::record::{Action, Refusal};
use beadle_common::rights::Rights;

use parking_lot::RwLockWriteGuard;
use procfs_core::process::Status;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::fs::{AtFlags, Mode, OFlags, openat};
use rustix::io::{Errno, Result};
use rustix::path::DecInt;
use rustix::process::{Pid, PidfdFlags, PidfdGetfdFlags, pidfd_getfd, pidfd_open};

use super::family::Family;
use super::journal::Entry;
use super::kept::{CAN_BORROW, key_of};
use super::memory;
use super::run::Run;
use super::threads::Thread;
use super::uplink::Asked;
use crate::enforce::landlock::protocol::{Actor, Answer};
use crate::sys::credentials::inspecting;
use crate::sys::process;
use crate::sys::seccomp::{self, Parked};

/// The smallest. Every larger page ends where one of these does.
const PAGE: u64 = 4096;
/// Most paths are shorter, and copying a whole page would double the cost of reading one.
const USUAL_PATH: usize = 256;
/// How often a call that waits looks whether its thread has a signal.
pub const GLANCE: Duration = Duration::from_millis(20);
/// The kernel's own "run the handler, then restart the call or fail it with `EINTR`".
const RESTART: Errno = Errno::from_raw_os_error(512);

/// `SIGCHLD`, in a set of signals.
const CHILD_ENDED: u64 = 1 << (libc::SIGCHLD - 1);

pub enum Done {
    Value(i64),
    /// The kernel makes the call itself. Only where nothing that another thread can still change
    /// decides the outcome.
    Continue,
    Answered,
}

pub type Reply = Result<Done>;

pub fn succeed<T>(_: T) -> Done {
    Done::Value(0)
}

pub fn errno(error: std::io::Error) -> Errno {
    Errno::from_io_error(&error).unwrap_or(Errno::IO)
}

pub struct Call<'a> {
    pub family: &'a Arc<Family>,
    pub run: Arc<Run>,
    pub parked: Parked,
    pub caller: Arc<Thread>,
    pub actor: Actor,
    /// The number of the Landlock rules that its process has set itself, or 0.
    pub own_rules: u64,
    /// Has another thread take the next calls, since this one is about to wait.
    pub step_aside: &'a dyn Fn(),
}

impl Call<'_> {
    pub fn word(&self, argument: usize) -> u64 {
        self.parked.arguments[argument]
    }

    pub fn int(&self, argument: usize) -> i32 {
        self.word(argument) as i32
    }

    /// While this holds, the thread's id has not been used again.
    pub fn require_waiting(&self) -> Result<()> {
        let is_waiting = seccomp::is_waiting(self.family.listener.as_fd(), self.parked.id);
        is_waiting.then_some(()).ok_or(Errno::SRCH)
    }

    pub fn process(&self) -> u32 {
        self.caller.process
    }

    /// Can nothing but the caller change what its descriptors stand for?
    pub fn is_alone(&self) -> bool {
        // The folder of threads has a link for each.
        let threads = rustix::fs::statat(&self.caller.folder, "task", AtFlags::empty());
        threads.is_ok_and(|folder| folder.st_nlink == 3)
            && !self.family.shares_descriptors.load(SeqCst)
    }

    /// The mode of a descriptor's link says what it is open for.
    pub fn is_open_for_writing(&self, number: i32) -> bool {
        let link = inspecting(|| {
            rustix::fs::statat(
                &self.caller.folder,
                format!("fd/{number}"),
                AtFlags::SYMLINK_NOFOLLOW,
            )
        });
        link.is_ok_and(|link| link.st_mode & 0o200 != 0)
    }

    /// Does something to a file for the caller, within any Landlock rules of the caller's own.
    pub fn act<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.family.own_rules.within(self.own_rules, work)
    }

    /// Opens a file that is open as a path.
    pub fn reopen(&self, file: &OwnedFd, flags: OFlags) -> Result<OwnedFd> {
        let (folder, name) = (self.family.descriptors.clone(), DecInt::from_fd(file));
        self.act(move || {
            openat(&*folder, name, flags | OFlags::CLOEXEC | OFlags::NOCTTY, Mode::empty())
        })
    }

    /// A copy of one of the caller's descriptors. In a container, only of a socket or a watcher.
    pub fn borrow(&self, number: i32) -> Result<OwnedFd> {
        /// `PIDFD_THREAD`, of Linux 6.9. A process whose first thread has ended needs it.
        const THREAD: PidfdFlags = PidfdFlags::from_bits_retain(libc::O_EXCL as u32);
        let open = |id: u32, flags| pidfd_open(Pid::from_raw(id as i32).ok_or(Errno::SRCH)?, flags);
        let file = if *CAN_BORROW {
            let owner = open(self.parked.thread, THREAD)
                .or_else(|_| open(self.process(), PidfdFlags::empty()))?;
            inspecting(|| pidfd_getfd(&owner, number, PidfdGetfdFlags::empty()))?
        } else {
            let copy =
                key_of(self.parked.thread, number).and_then(|key| self.family.kept.copy_of(key));
            copy.ok_or_else(|| self.descriptor(number).map_or(Errno::BADF, |_| Errno::NOTSOCK))?
        };
        self.require_waiting().map(|()| file)
    }

    fn read_into(&self, address: u64, bytes: &mut [u8]) -> Result<()> {
        match memory::read(self.parked.thread, address, bytes) {
            Err(Errno::PERM) => self.conclude(Entry::new(
                Action::Read,
                Rights::empty(),
                b"(the memory of a process that cannot be inspected)",
                Some(Refusal::Unresolved),
            )),
            other => other,
        }
    }

    /// `N` words of 64 bits.
    pub fn words<const N: usize>(&self, address: u64) -> Result<[u64; N]> {
        let bytes = self.bytes(address, 8 * N)?;
        Ok(std::array::from_fn(|at| u64::from_ne_bytes(bytes.as_chunks().0[at])))
    }

    /// The caller must have bounded `length`.
    pub fn bytes(&self, address: u64, length: usize) -> Result<Vec<u8>> {
        let mut bytes = vec![0; length];
        self.read_into(address, &mut bytes).and(self.require_waiting()).map(|()| bytes)
    }

    pub fn array<const N: usize>(&self, address: u64) -> Result<[u8; N]> {
        let mut bytes = [0; N];
        self.read_into(address, &mut bytes).and(self.require_waiting()).map(|()| bytes)
    }

    /// The text that an argument points to.
    pub fn text(&self, argument: usize) -> Result<Vec<u8>> {
        let mut text = Vec::new();
        while text.len() < PATH_MAX {
            let (known, at) = (text.len(), self.word(argument).wrapping_add(text.len() as u64));
            let most = if known == 0 { USUAL_PATH } else { PATH_MAX - known };
            text.resize(known + most.min((PAGE - at % PAGE) as usize), 0);
            self.read_into(at, &mut text[known..])?;
            if let Some(end) = text[known..].iter().position(|&byte| byte == 0) {
                text.truncate(known + end);
                return self.require_waiting().map(|()| text);
            }
        }
        Err(Errno::NAMETOOLONG)
    }

    pub fn write(&self, address: u64, bytes: &[u8]) -> Result<()> {
        self.require_waiting()?;
        memory::write(self.parked.thread, address, bytes)
    }

    /// The file behind one of the caller's descriptors, or its directory, open as a path only.
    pub fn descriptor(&self, number: i32) -> Result<OwnedFd> {
        let link = match number {
            libc::AT_FDCWD => "cwd".into(),
            _ => format!("fd/{number}"),
        };
        let file = inspecting(|| {
            openat(&self.caller.folder, &link, OFlags::PATH | OFlags::CLOEXEC, Mode::empty())
        });
        self.require_waiting()?;
        file.map_err(|error| if error == Errno::NOENT { Errno::BADF } else { error })
    }

    /// A run's last records are read once it has no process, so a later one must have no effect.
    pub fn conclude(&self, entry: Entry) -> Result<()> {
        self.family.conclude(&self.run, self.actor, entry).and_then(|()| self.require_waiting())
    }

    /// Refuses something that no policy can grant. `detail` is a process, or 0.
    pub fn forbid<T>(&self, action: Action, detail: u32) -> Result<T> {
        let entry = Entry::new(action, Rights::empty(), b"", Some(Refusal::Denied));
        self.conclude(Entry { detail, ..entry }).and(Err(Errno::PERM))
    }

    /// Makes a name under the caller's umask, which all of the monitor's threads share.
    pub fn creating<T>(&self, create: impl FnOnce() -> Result<T>) -> Result<T> {
        let (umask, shared) = (self.umask()?, self.family.names.read());
        if *shared == Some(umask) {
            return create();
        }
        drop(shared);
        let _shared = RwLockWriteGuard::downgrade(self.hold_names(umask));
        create()
    }

    pub fn umask(&self) -> Result<u32> {
        process::umask(self.parked.thread).ok_or(Errno::SRCH)
    }

    /// Keeps the family from changing any name, and sets the umask.
    pub fn hold_names(&self, umask: u32) -> RwLockWriteGuard<'_, Option<u32>> {
        let mut alone = self.family.names.write();
        rustix::process::umask(Mode::from(*alone.insert(umask)));
        alone
    }

    /// Fails the call now, though there is more to do for it.
    pub fn fail_early(&self, error: Errno) -> Done {
        (self.step_aside)();
        seccomp::answer(self.family.listener.as_fd(), self.parked.id, Err(error.raw_os_error()));
        Done::Answered
    }

    /// Gives the caller a copy of `file` as the call's result.
    pub fn give(&self, file: OwnedFd, closes_on_exec: bool) -> Reply {
        let _giving = self.family.giving.read();
        // Bound again, so that it is closed before the lock is free.
        let given = file;
        seccomp::add_descriptor(
            self.family.listener.as_fd(),
            self.parked.id,
            given.as_fd(),
            closes_on_exec,
            true,
        )
        .map(|_| Done::Answered)
        .map_err(errno)
    }

    /// Gives the caller a copy of `file`, and says under which number.
    pub fn add(&self, file: BorrowedFd, closes_on_exec: bool) -> Result<i32> {
        seccomp::add_descriptor(
            self.family.listener.as_fd(),
            self.parked.id,
            file,
            closes_on_exec,
            false,
        )
        .map_err(errno)
    }

    /// Only a fatal signal ends a parked call, so the monitor ends it for any other.
    fn require_no_signal(&self) -> Result<()> {
        let status = process::status(self.parked.thread).map_err(errno)?;
        self.require_waiting()?;
        let (own, shared) = (status.sigpnd & !status.sigblk, status.shdpnd & !status.sigblk);
        // The kernel restarts only the thread that has the signal. It prefers the first.
        let is_first = status.tgid == status.pid;
        let is_stopped = |first: Status| first.state.starts_with('T');
        match (own, shared) {
            // A process stops only once each of its threads has.
            (0, 0) if !is_first && process::status(self.process()).is_ok_and(is_stopped) => {
                Err(RESTART)
            }
            (0, 0) => Ok(()),
            (1.., _) => Err(RESTART),
            _ if status.threads == 1 => Err(RESTART),
            _ if is_first && shared != CHILD_ENDED => Err(RESTART),
            // That one goes to the thread that forked, which has had time to take it if it is another.
            _ if is_first && self.is_still_pending(shared, 5) => Err(RESTART),
            _ if !is_first && self.is_still_pending(shared, 2) => Err(Errno::INTR),
            _ => Ok(()),
        }
    }

    fn is_still_pending(&self, signals: u64, glances: u32) -> bool {
        std::thread::sleep(glances * GLANCE);
        process::status(self.parked.thread).is_ok_and(|status| status.shdpnd & signals != 0)
    }

    /// Repeats `attempt`, which may take the time that it is given, until it has an outcome. Fails
    /// with `EAGAIN` after `limit`.
    pub fn wait<T>(
        &self,
        limit: Option<Duration>,
        mut attempt: impl FnMut(Duration) -> Result<Option<T>>,
    ) -> Result<T> {
        let (began, mut patience) = (Instant::now(), Duration::ZERO);
        loop {
            if let Some(outcome) = attempt(patience)? {
                return Ok(outcome);
            }
            let left = limit.map_or(GLANCE, |limit| limit.saturating_sub(began.elapsed()));
            if left.is_zero() {
                return Err(Errno::AGAIN);
            }
            (self.step_aside)();
            if !patience.is_zero() {
                self.require_no_signal()?;
            }
            patience = left.min(GLANCE);
        }
    }

    /// `None` if the broker was lost. Without `is_interruptible`, only the caller's end ends it.
    pub fn await_answer(
        &self,
        asked: &Asked,
        limit: Option<Duration>,
        is_interruptible: bool,
    ) -> Result<Option<Answer>> {
        let hear = |patience| match asked.answer.recv_timeout(patience) {
            Ok(answer) => Ok(Some(Some(answer))),
            Err(RecvTimeoutError::Timeout) => Ok(None),
            Err(RecvTimeoutError::Disconnected) => Ok(Some(None)),
        };
        loop {
            match self.wait(limit, hear) {
                Err(RESTART | Errno::INTR) if !is_interruptible => {}
                outcome => return outcome,
            }
        }
    }
}

/// Has `file` one of `events`, or an error, within `patience`?
pub fn is_ready(file: impl AsFd, events: PollFlags, patience: Duration) -> bool {
    let patience = Timespec::try_from(patience).ok();
    poll(&mut [PollFd::new(&file, events)], patience.as_ref()).is_ok_and(|count| count > 0)
}

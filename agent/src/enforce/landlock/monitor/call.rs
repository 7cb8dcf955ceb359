//! A parked system call: its arguments, and the ways to answer it.
//!
//! Whatever is read from the caller is a copy, and only that copy is judged and acted on.

use std::fs::File;
use std::io::{IoSlice, IoSliceMut};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::sync::mpsc::RecvTimeoutError;
use std::time::{Duration, Instant};

use beadle_common::file::PATH_MAX;
use beadle_common::record::{Action, Refusal};
use beadle_common::rights::Rights;
use nix::sys::uio::{RemoteIoVec, process_vm_readv, process_vm_writev};
use parking_lot::RwLockWriteGuard;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::fs::{Mode, OFlags};
use rustix::io::{Errno, Result};

use super::family::Family;
use super::journal::Entry;
use super::run::Run;
use super::uplink::Asked;
use crate::enforce::landlock::protocol::{Actor, Answer};
use crate::sys::process::{self, process_of};
use crate::sys::seccomp::{self, Parked};

const PAGE: u64 = 4096;
/// Most paths are shorter, and copying a whole page would double the cost of reading one.
const USUAL_PATH: usize = 256;
/// How often a call that waits looks whether its thread has a signal.
pub const GLANCE: Duration = Duration::from_millis(20);
/// The kernel's own "run the handler, then restart the call or fail it with `EINTR`".
const RESTART: Errno = Errno::from_raw_os_error(512);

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
    pub family: &'a Family,
    pub run: Arc<Run>,
    pub parked: Parked,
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

    fn thread(&self) -> nix::unistd::Pid {
        nix::unistd::Pid::from_raw(self.parked.thread as i32)
    }

    pub fn process(&self) -> u32 {
        process_of(self.parked.thread).unwrap_or(self.parked.thread)
    }

    /// `name` in the thread's folder of `/proc`.
    pub fn proc(&self, name: impl std::fmt::Display) -> String {
        format!("/proc/{}/{name}", self.parked.thread)
    }

    pub fn actor(&self) -> Actor {
        let mut program = [0; 16];
        if let Ok(name) = File::open(self.proc("comm"))
            && let Ok(length @ 1..) = rustix::io::read(name, &mut program)
        {
            program[length - 1] = 0;
        }
        Actor { pid: self.process(), program }
    }

    fn read_into(&self, address: u64, bytes: &mut [u8]) -> Result<()> {
        let (remote, len) = (address as usize, bytes.len());
        let from = [RemoteIoVec { base: remote, len }];
        match process_vm_readv(self.thread(), &mut [IoSliceMut::new(bytes)], &from) {
            Ok(count) if count == len => Ok(()),
            Err(nix::Error::EPERM) => self.conclude(Entry::new(
                Action::Read,
                Rights::empty(),
                b"(the memory of a process that cannot be inspected)",
                Some(Refusal::Unresolved),
            )),
            _ => Err(Errno::FAULT),
        }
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
        let to = [RemoteIoVec { base: address as usize, len: bytes.len() }];
        let count = process_vm_writev(self.thread(), &[IoSlice::new(bytes)], &to);
        (count == Ok(bytes.len())).then_some(()).ok_or(Errno::FAULT)
    }

    /// The file behind one of the caller's descriptors, or its directory, open as a path only.
    pub fn descriptor(&self, number: i32) -> Result<OwnedFd> {
        let link = match number {
            libc::AT_FDCWD => self.proc("cwd"),
            _ => self.proc(format_args!("fd/{number}")),
        };
        let file = rustix::fs::open(link, OFlags::PATH | OFlags::CLOEXEC, Mode::empty());
        self.require_waiting()?;
        file.map_err(|error| if error == Errno::NOENT { Errno::BADF } else { error })
    }

    pub fn conclude(&self, entry: Entry) -> Result<()> {
        self.family.conclude(&self.run, self.actor(), entry)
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

    /// Gives the caller a copy of `file` as the call's result.
    pub fn give(&self, file: OwnedFd, closes_on_exec: bool) -> Reply {
        let listener = self.family.listener.as_fd();
        seccomp::answer_with(listener, self.parked.id, file.as_fd(), closes_on_exec)
            .map(|()| Done::Answered)
            .map_err(errno)
    }

    /// Gives the caller a copy of `file`, at the lowest free number unless `at` says which.
    pub fn add(&self, file: BorrowedFd, at: Option<i32>, closes_on_exec: bool) -> Result<i32> {
        seccomp::add(self.family.listener.as_fd(), self.parked.id, file, at, closes_on_exec)
            .map_err(errno)
    }

    /// Only a fatal signal ends a parked call, so the monitor ends it for any other.
    fn require_no_signal(&self) -> Result<()> {
        let status = process::status(self.parked.thread).map_err(errno)?;
        self.require_waiting()?;
        let (own, shared) = (status.sigpnd & !status.sigblk, status.shdpnd & !status.sigblk);
        // The kernel restarts only the thread that has the signal. It prefers the first.
        let is_first = status.tgid == status.pid;
        match (own, shared) {
            (0, 0) => Ok(()),
            (1.., _) => Err(RESTART),
            _ if status.threads == 1 => Err(RESTART),
            _ if is_first || self.is_still_pending(shared) => Err(Errno::INTR),
            _ => Ok(()),
        }
    }

    fn is_still_pending(&self, signals: u64) -> bool {
        std::thread::sleep(GLANCE);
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

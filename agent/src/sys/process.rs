//! Other processes, as `/proc` shows them.

use std::{fs, io};

use serde::{Deserialize, Serialize};

/// A process, named so that a reused id cannot stand in for it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Process {
    pub pid: u32,
    pub start_time: u64,
}

impl Process {
    /// With a start time of 0 if there is no such process.
    pub fn of(pid: u32) -> Self {
        Self { pid, start_time: start_time(pid).unwrap_or(0) }
    }

    /// Does its id still name it? A process that has ended keeps its id until its parent has waited
    /// for it.
    pub fn exists(&self) -> bool {
        start_time(self.pid) == Some(self.start_time)
    }

    pub fn has_ended(&self) -> bool {
        let is_zombie = |status: Status| {
            status.field("State").starts_with('Z') && status.field("Threads") == "1"
        };
        !self.exists() || Status::of(self.pid).is_ok_and(is_zombie)
    }
}

/// What `/proc` says of a process.
pub struct Status(String);

impl Status {
    pub fn of(pid: u32) -> io::Result<Self> {
        fs::read(format!("/proc/{pid}/status"))
            .map(|bytes| Self(String::from_utf8_lossy(&bytes).into_owned()))
    }

    pub fn field(&self, name: &str) -> &str {
        self.0
            .lines()
            .find_map(|line| line.strip_prefix(name)?.strip_prefix(':'))
            .unwrap_or_default()
            .trim()
    }

    pub fn numbers(&self, name: &str) -> Vec<u32> {
        self.field(name).split_whitespace().filter_map(|number| number.parse().ok()).collect()
    }
}

/// The process that a thread belongs to.
pub fn process_of(thread: u32) -> Option<u32> {
    // SAFETY: signal 0 sends nothing. The call finds only a process's first thread, far quicker
    // than `/proc` does.
    let is_first = unsafe { libc::syscall(libc::SYS_tgkill, thread, thread, 0) } == 0;
    if is_first { Some(thread) } else { Status::of(thread).ok()?.numbers("Tgid").pop() }
}

/// When a process began, in clock ticks since boot. With its id, this names it for good.
pub fn start_time(pid: u32) -> Option<u64> {
    let stat = fs::read(format!("/proc/{pid}/stat")).ok()?;
    String::from_utf8_lossy(&stat).rsplit_once(')')?.1.split_whitespace().nth(19)?.parse().ok()
}

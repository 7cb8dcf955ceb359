//! Other processes, as `/proc` shows them.

use std::{fs, io};

use procfs_core::FromRead;
use procfs_core::process::{Stat, Status};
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
        let is_zombie = |status: Status| status.state.starts_with('Z') && status.threads == 1;
        !self.exists() || status(self.pid).is_ok_and(is_zombie)
    }
}

/// What `/proc` says of a process.
pub fn status(pid: u32) -> io::Result<Status> {
    let bytes = fs::read(format!("/proc/{pid}/status"))?;
    // The parser takes only UTF-8, and a process's name may be any bytes.
    Status::from_read(String::from_utf8_lossy(&bytes).as_bytes()).map_err(io::Error::other)
}

/// The process that a thread belongs to.
pub fn process_of(thread: u32) -> Option<u32> {
    // SAFETY: signal 0 sends nothing. The call finds only a process's first thread, far quicker
    // than `/proc` does.
    let is_first = unsafe { libc::syscall(libc::SYS_tgkill, thread, thread, 0) } == 0;
    if is_first { Some(thread) } else { Some(status(thread).ok()?.tgid as u32) }
}

/// When a process began, in clock ticks since boot. With its id, this names it for good.
pub fn start_time(pid: u32) -> Option<u64> {
    let stat = fs::read(format!("/proc/{pid}/stat")).ok()?;
    Some(Stat::from_read(&stat[..]).ok()?.starttime)
}

#[test]
fn a_name_of_any_bytes_hides_nothing() {
    let check = || {
        let thread = rustix::thread::gettid().as_raw_pid() as u32;
        let began = start_time(thread).unwrap();
        for name in [c"\xff\xfe) Z (", c"a\nTgid:\t1", c"\r:", c""] {
            rustix::thread::set_name(name).unwrap();
            assert_eq!(status(thread).unwrap().pid as u32, thread);
            assert_eq!(process_of(thread), Some(std::process::id()));
            assert_eq!(start_time(thread), Some(began));
        }
    };
    std::thread::spawn(check).join().unwrap();
}

//! Other processes, as `/proc` shows them.

use rustix::process::Resource;
use std::fs::{self, File};
use std::io::{self, Read};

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

/// The soft and the hard limit of a process or thread. 0 is this process.
pub fn limit(pid: u32, resource: Resource) -> io::Result<(u64, u64)> {
    let mut limit = libc::rlimit64 { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: with no new limit given, the call only writes one `rlimit64`.
    match unsafe { libc::prlimit64(pid as i32, resource as _, std::ptr::null(), &raw mut limit) } {
        0 => Ok((limit.rlim_cur, limit.rlim_max)),
        _ => Err(io::Error::last_os_error()),
    }
}

/// The hard limit on file locks. Only root learns it of another user's process.
pub fn lock_limit(pid: u32) -> Option<u64> {
    match limit(pid, Resource::Locks) {
        // The call is refused even if only the group differs.
        Err(error) if error.kind() == io::ErrorKind::PermissionDenied && signal(pid, 0).is_ok() => {
        }
        found => return Some(found.ok()?.1),
    }
    let limits = fs::read_to_string(format!("/proc/{pid}/limits")).ok()?;
    let both = limits.lines().find_map(|line| line.strip_prefix("Max file locks"))?;
    Some(both.split_whitespace().nth(1)?.parse().unwrap_or(libc::RLIM64_INFINITY))
}

/// Any signal by its number. 0 sends none, and only asks whether one could be sent.
pub fn signal(pid: u32, number: i32) -> io::Result<()> {
    // SAFETY: the call touches no memory.
    let status = unsafe { libc::kill(pid.clamp(1, i32::MAX as u32) as i32, number) };
    if status == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

/// Has no process or thread this id?
pub fn is_unused(pid: u32) -> bool {
    signal(pid, 0).is_err_and(|error| error.raw_os_error() == Some(libc::ESRCH))
}

/// Far quicker than [`status`].
pub fn umask(thread: u32) -> Option<u32> {
    // It is the second line. The first is the name, in which a line's end is escaped.
    let mut start = [0; 256];
    let count = File::open(format!("/proc/{thread}/status")).ok()?.read(&mut start).ok()?;
    let line = start[..count].split(|&byte| byte == b'\n').nth(1)?;
    u32::from_str_radix(str::from_utf8(line.strip_prefix(b"Umask:\t")?).ok()?, 8).ok()
}

/// When a process began, in clock ticks since boot. With its id, this names it for good.
pub fn start_time(pid: u32) -> Option<u64> {
    Some(stat(pid)?.starttime)
}

fn stat(pid: u32) -> Option<Stat> {
    Stat::from_read(&fs::read(format!("/proc/{pid}/stat")).ok()?[..]).ok()
}

/// The major and minor numbers of its controlling terminal.
pub fn terminal(pid: u32) -> Option<(u32, u32)> {
    let (major, minor) = stat(pid).filter(|stat| stat.tty_nr != 0)?.tty_nr();
    Some((major as u32, minor as u32))
}

/// Is it in our own PID namespace, and not in one below?
pub fn shares_our_ids(pid: u32) -> io::Result<bool> {
    Ok(fs::read_link(format!("/proc/{pid}/ns/pid"))? == fs::read_link("/proc/self/ns/pid")?)
}

/// Has a container's runtime forked this thread's process into the container, where it has yet to
/// execute? The hooks tell by the same signs.
pub fn is_entering(thread: u32) -> bool {
    const PF_FORKNOEXEC: u32 = 0x40;
    process_of(thread).and_then(stat).is_some_and(|stat| {
        stat.flags & PF_FORKNOEXEC != 0 && shares_our_ids(stat.ppid as u32).unwrap_or(false)
    })
}

pub fn group_of(pid: u32) -> Option<i32> {
    Some(stat(pid)?.pgrp)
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
            assert_eq!(umask(thread), status(thread).unwrap().umask);
        }
    };
    std::thread::spawn(check).join().unwrap();
}

//! What the monitor knows of a family's sockets, and how it gets hold of one.
//!
//! It borrows a caller's descriptor with `pidfd_getfd`. Container profiles refuse that, and then the
//! monitor makes each socket and watcher itself, and keeps a copy until the run has closed its own.

use std::collections::HashMap;
use std::fs;
use std::net::SocketAddr;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustix::fs::{MemfdFlags, fstat, inotify, memfd_create};
use rustix::io::{Errno, Result};
use rustix::net::SocketType;
use rustix::process::{PidfdFlags, PidfdGetfdFlags, getpid, pidfd_getfd, pidfd_open};

use crate::sys::credentials::inspecting;

/// Sets the key of a watcher apart from a socket's inode number.
const WATCHER: u64 = 1 << 63;

/// How long one that was sent is kept for its receiver.
const IN_FLIGHT: Duration = Duration::from_secs(10);

pub static CAN_BORROW: LazyLock<bool> = LazyLock::new(|| {
    let own = pidfd_open(getpid(), PidfdFlags::empty());
    own.and_then(|own| pidfd_getfd(&own, own.as_raw_fd(), PidfdGetfdFlags::empty())).is_ok()
});

#[derive(Default)]
pub struct Known {
    /// The run that bound it, or 0.
    pub tag: u64,
    /// The peer that the program is shown in place of the real one.
    pub shown: Option<SocketAddr>,
    /// It has sent queries, whose answers must seem to come from the server.
    pub asks_dns: bool,
    /// Its `connect` waits for the broker.
    pub is_pending: bool,
    /// Of a unix socket: its path, or `@` and its abstract name; and its type.
    pub name: Option<(Vec<u8>, SocketType)>,
    copy: Option<OwnedFd>,
    /// All watchers share an inode, so each watches a file of its own, by which it is known.
    _watched: Option<OwnedFd>,
    /// The last search did not find it. One search can miss a descriptor that is on the move.
    was_missed: bool,
    /// Who has sent it over a socket, and when. Until another has it, no search can find it.
    sent: Option<(u32, Instant)>,
}

pub struct Kept {
    by_key: Mutex<HashMap<u64, Known>>,
    /// With this many, a search is due even though no copy keeps anything open.
    search_at: Mutex<usize>,
    /// The last set of Landlock rules that each process has made.
    pub rule_sets: Mutex<HashMap<u32, OwnedFd>>,
}

/// The key of a descriptor, by its folder in `/proc`.
pub fn key_of(pid: u32, number: impl std::fmt::Display) -> Option<u64> {
    let link =
        inspecting(|| rustix::fs::readlink(format!("/proc/{pid}/fd/{number}"), Vec::new())).ok()?;
    let link = link.to_str().ok()?;
    if link != "anon_inode:inotify" {
        return link.strip_prefix("socket:[")?.strip_suffix(']')?.parse().ok();
    }
    let watches = fs::read_to_string(format!("/proc/{pid}/fdinfo/{number}")).ok()?;
    let inode = watches.lines().find_map(|line| line.strip_prefix("inotify wd:1 ino:"))?;
    Some(u64::from_str_radix(inode.split(' ').next()?, 16).ok()? | WATCHER)
}

/// The keys of what these processes have open, each with who has.
pub fn held_by(processes: Vec<u32>) -> HashMap<u64, Vec<u32>> {
    let mut held = HashMap::<u64, Vec<u32>>::new();
    for pid in processes {
        let entries = fs::read_dir(format!("/proc/{pid}/fd")).into_iter().flatten().flatten();
        let keys = entries.filter_map(|entry| key_of(pid, entry.file_name().display()));
        keys.for_each(|key| held.entry(key).or_default().push(pid));
    }
    held
}

impl Kept {
    pub fn new() -> Self {
        Self { by_key: Mutex::default(), search_at: Mutex::new(1024), rule_sets: Mutex::default() }
    }

    pub fn change<T>(&self, key: u64, change: impl FnOnce(&mut Known) -> T) -> T {
        change(self.by_key.lock().entry(key).or_default())
    }

    pub fn look<T>(&self, key: u64, look: impl FnOnce(&Known) -> Option<T>) -> Option<T> {
        self.by_key.lock().get(&key).and_then(look)
    }

    pub fn find(&self, fits: impl Fn(&Known) -> bool) -> Vec<u64> {
        self.by_key.lock().iter().filter(|(_, known)| fits(known)).map(|(key, _)| *key).collect()
    }

    pub fn copy_of(&self, key: u64) -> Option<OwnedFd> {
        self.look(key, |known| known.copy.as_ref()?.try_clone().ok())
    }

    /// For a socket that the run is about to get.
    pub fn keep(&self, socket: impl AsFd) -> Result<()> {
        if !*CAN_BORROW {
            let (key, copy) = (fstat(&socket)?.st_ino, rustix::io::fcntl_dupfd_cloexec(socket, 0)?);
            self.change(key, |known| known.copy = Some(copy));
        }
        Ok(())
    }

    pub fn keep_watcher(&self, watcher: &OwnedFd) -> Result<()> {
        let watched = memfd_create("watcher", MemfdFlags::CLOEXEC)?;
        let path = format!("/proc/self/fd/{}", watched.as_raw_fd());
        inotify::add_watch(watcher, path, inotify::WatchFlags::MOVE_SELF)?;
        let (key, copy) =
            (fstat(&watched)?.st_ino | WATCHER, watcher.try_clone().map_err(|_| Errno::MFILE)?);
        self.change(key, |known| (known.copy, known._watched) = (Some(copy), Some(watched)));
        Ok(())
    }

    pub fn note_sent(&self, key: u64, sender: u32) {
        self.change(key, |known| known.sent = Some((sender, Instant::now())));
    }

    pub fn needs_search(&self) -> bool {
        self.by_key.lock().len() >= if *CAN_BORROW { *self.search_at.lock() } else { 1 }
    }

    /// Forgets what two searches in a row have not found. Gives whether another may forget more.
    pub fn search(&self, processes: impl FnOnce() -> Vec<u32>) -> bool {
        let before = Vec::from_iter(self.by_key.lock().keys().copied());
        let (held, mut closed) = (held_by(processes()), Vec::new());
        let mut all = self.by_key.lock();
        for key in before {
            let Some(known) = all.get_mut(&key) else { continue };
            let holders = held.get(&key).map_or(&[][..], Vec::as_slice);
            known.sent.take_if(|(sender, at)| {
                at.elapsed() > IN_FLIGHT || holders.iter().any(|pid| pid != sender)
            });
            let is_missed = holders.is_empty() && known.sent.is_none();
            if std::mem::replace(&mut known.was_missed, is_missed) && is_missed {
                closed.extend(all.remove(&key));
            }
        }
        let missed = all.values().filter(|known| known.was_missed).count();
        *self.search_at.lock() = 2 * (all.len() - missed) + 1024;
        // Closing a socket can wait.
        drop(all);
        missed > 0
    }

    pub fn clear(&self) {
        let _closed_outside_the_lock = std::mem::take(&mut *self.by_key.lock());
    }
}

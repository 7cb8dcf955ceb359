//! What the monitor knows of one run.

use std::collections::{HashMap, HashSet};
use std::net::SocketAddr;
use std::os::fd::OwnedFd;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, OnceLock};

use beadle_common::record::Action;
use beadle_common::rights::{READ, Rights, WRITE};
use parking_lot::{Mutex, RwLock};

use super::about::FileId;
use super::lease::Lease;
use crate::enforce::landlock::protocol::Actor;

/// Bytes of paths that a run remembers. Past this a first read is recorded again.
const MAX_HISTORY_BYTES: usize = 32 << 20;

/// What became of one path so far.
#[derive(Default)]
struct Seen {
    /// A bit for each action that is recorded only once, and was.
    recorded: u64,
    /// The run may still hold it open for these.
    given: Rights,
}

#[derive(Default)]
struct History {
    paths: HashMap<Box<[u8]>, Seen>,
    bytes: usize,
    has_forgotten: bool,
}

impl History {
    fn entry(&mut self, path: &[u8]) -> &mut Seen {
        if self.bytes > MAX_HISTORY_BYTES {
            *self = Self { has_forgotten: true, ..Self::default() };
        }
        self.paths.entry(path.into()).or_insert_with(|| {
            self.bytes += path.len() + size_of::<(Box<[u8]>, Seen)>();
            Seen::default()
        })
    }
}

/// A socket on loopback that takes the queries for one server.
pub struct Resolver {
    pub address: SocketAddr,
    /// Who sends from each port. Anyone else on the host is ignored.
    pub askers: Mutex<HashMap<u16, Actor>>,
}

#[derive(Default)]
pub struct Run {
    pub tag: u64,
    pub parent: Option<Arc<Run>>,
    /// Its own socket to the broker.
    pub socket: PathBuf,
    lease: RwLock<Arc<Lease>>,
    pub is_admitted: AtomicBool,
    /// Addresses that it was given for names. Port 0 is any port.
    pub routes: Mutex<HashSet<SocketAddr>>,
    /// Refusals for which there was no room for a record, and of which the broker does not know.
    pub unrecorded: AtomicU64,
    /// Its command's standard streams, and what each is open for.
    streams: OnceLock<Vec<(FileId, Rights)>>,
    history: Mutex<History>,
    /// It was given a file by a capability that is now revoked.
    pub holds_revoked: AtomicBool,
    /// The programs that it was allowed to execute.
    pub programs: Mutex<HashSet<FileId>>,
    /// The unix sockets that it has made in the file system. A handle keeps each number its own.
    pub sockets: Mutex<HashMap<FileId, OwnedFd>>,
    /// Its connections to its own listeners that are not yet accepted, by the ports of both ends.
    pub own_clients: Mutex<HashSet<(u16, u16)>>,
    /// For each DNS server that it has asked: what stands in for it.
    pub resolvers: Mutex<HashMap<SocketAddr, Arc<Resolver>>>,
}

impl Run {
    pub fn new(tag: u64, parent: Option<Arc<Self>>, socket: PathBuf) -> Self {
        Self { tag, parent, socket, ..Self::default() }
    }

    /// This run, and then each above it.
    pub fn lineage(&self) -> impl Iterator<Item = &Self> {
        std::iter::successors(Some(self), |run| run.parent.as_deref())
    }

    pub fn lease(&self) -> Arc<Lease> {
        self.lease.read().clone()
    }

    pub fn set_lease(&self, lease: Lease) {
        let (lease, history) = (Arc::new(lease), self.history.lock());
        let before = std::mem::replace(&mut *self.lease.write(), lease.clone());

        // A grant makes the automaton anew, and a revocation changes only what its states mean.
        let may_have_lost = history.has_forgotten && before.cells != lease.cells;
        if may_have_lost
            || history.paths.iter().any(|(path, seen)| is_taken(&before, &lease, path, seen.given))
        {
            self.holds_revoked.store(true, SeqCst);
        }
    }

    /// Notes that it gets `path` open, as `decided` allowed. False if that was revoked meanwhile.
    pub fn give(&self, path: &[u8], rights: Rights, decided: &Arc<Lease>) -> bool {
        let mut history = self.history.lock();
        let now = self.lease();
        if !Arc::ptr_eq(decided, &now) && is_taken(decided, &now, path, rights) {
            return false;
        }
        if !history.paths.get(path).is_some_and(|seen| seen.given.contains(rights)) {
            history.entry(path).given |= rights;
        }
        true
    }

    pub fn has_recorded(&self, action: Action, path: &[u8]) -> bool {
        self.history
            .lock()
            .paths
            .get(path)
            .is_some_and(|seen| seen.recorded >> action as u8 & 1 != 0)
    }

    pub fn note_recorded(&self, action: Action, path: &[u8]) {
        self.history.lock().entry(path).recorded |= 1 << action as u8;
    }

    /// `beadle run` keeps the inodes alive, so their numbers are not used again.
    pub fn note_streams(&self, pid: u32) {
        let stream = |number: u8| {
            let link = PathBuf::from(format!("/proc/{pid}/fd/{number}"));
            // The link's mode says what the descriptor is open for.
            let (file, mode) = (link.metadata().ok()?, link.symlink_metadata().ok()?.mode());
            let rights = [(0o400, READ), (0o200, WRITE)].into_iter();
            let rights = rights.filter(|(bit, _)| mode & bit != 0).map(|(_, right)| right);
            Some(((file.dev(), file.ino()), rights.collect()))
        };
        self.streams.get_or_init(|| (0..3).filter_map(stream).collect());
    }

    /// Did it inherit this file as a standard stream, open for `need`?
    pub fn has_stream(&self, file: FileId, need: Rights) -> bool {
        let same = self.streams.get().into_iter().flatten().filter(|(id, _)| *id == file);
        same.map(|(_, rights)| *rights).collect::<Rights>().contains(need)
    }
}

/// Does `after` lack any of `rights` that `before` gave on `path`?
fn is_taken(before: &Lease, after: &Lease, path: &[u8], rights: Rights) -> bool {
    let granted = |lease: &Lease| {
        let standing = lease.evaluate(path);
        standing.live | Rights::from_byte(standing.class.owned)
    };
    !rights.is_empty() && (granted(before) - granted(after)).intersects(rights)
}

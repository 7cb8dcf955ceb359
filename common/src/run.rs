//! A run's slot: the memory that the hooks and the broker share, and that outlives a broker.

use core::sync::atomic::AtomicU64;

/// Runs that can be live at once. A power of two.
pub const SLOTS: usize = 1024;
/// A run and its ancestors, at most.
pub const MAX_DEPTH: usize = 6;

/// Reads and writes are charged to `FILE_BYTES` and `BYTES`.
pub const COUNTED: u64 = 1;
/// A grant may end early, so reads and writes of open files are checked again.
pub const WATCHED: u64 = 1 << 1;
/// The policy lists its programs, so a file with no name is not one.
pub const EXEC_LISTED: u64 = 1 << 2;
/// The log cannot be written, so nothing that needs a record is allowed.
pub const STALLED: u64 = 1 << 3;
/// It has had an entry in a table of own files or of routes, which only a sweep removes.
pub const NEEDS_SWEEP: u64 = 1 << 4;
/// It, or a run below it, has made a System V object.
pub const MADE_IPC: u64 = 1 << 5;
/// It has begun to use a directory that an earlier run left.
pub const USES_LEFTOVERS: u64 = 1 << 6;
/// It is a container, whose processes may hold some capabilities.
pub const IS_CONTAINER: u64 = 1 << 7;
/// The broker has frozen this container for a moment, which its engine's `pause` does not set.
pub const HELD_BACK: u64 = 1 << 8;
/// The flags' upper half is the inode number of its network namespace, or 0 for the broker's.
pub const NETWORK_SHIFT: u32 = 32;

/// Added to a container's slot in the table of cgroups. That puts it out of range, so no other run
/// pays for a test of it, and hooks that know no containers refuse it everything.
pub const CONTAINER_SLOT: u32 = 1 << 16;

/// Indexes into [`Slot::meters`] of the two budgets that the kernel charges.
pub const FILE_BYTES: usize = 0;
pub const BYTES: usize = 1;
pub const METERS: usize = 16;

#[derive(Debug, Default)]
#[repr(C)]
pub struct Meter {
    pub limit: AtomicU64,
    /// Settled use plus open reservations.
    pub used: AtomicU64,
}

/// A file that the command inherited as descriptor 0, 1 or 2.
#[derive(Debug, Default)]
#[repr(C)]
pub struct Stream {
    /// The inode's address, with the descriptor's `READ` and `WRITE` rights in the low bits.
    pub inode: AtomicU64,
    pub number: AtomicU64,
}

#[derive(Debug, Default)]
#[repr(C)]
pub struct Slot {
    /// See [`tag`]. 0 when the slot is free.
    pub tag: AtomicU64,
    /// The lease's first cell in the arena, and above bit 32 its length.
    pub lease: AtomicU64,
    /// Random, and new after each change of `lease`, so that no cached verdict outlives one.
    pub cache_key: AtomicU64,
    pub flags: AtomicU64,
    pub depth: AtomicU64,
    /// Tags from the outermost run down to this one, then zeros.
    pub lineage: [AtomicU64; MAX_DEPTH],
    /// The depth of the outermost run that it is part of. A tool server is charged to the runs
    /// above it, but they have no say over its processes or files.
    pub floor: AtomicU64,
    /// Keys [`crate::file::Fingerprint`].
    pub key: [AtomicU64; 3],
    /// Bytes of records ever written, and ever committed.
    pub produced: AtomicU64,
    pub committed: AtomicU64,
    /// Refusals for which there was no room for a record.
    pub unrecorded: AtomicU64,
    /// The last seccomp notification that a broker took.
    pub last_notification: AtomicU64,
    pub streams_known: AtomicU64,
    pub streams: [Stream; 3],
    pub meters: [Meter; METERS],
}

/// Names a run in the kernel. Cgroup ids are never reused before a reboot.
pub const fn tag(cgroup_id: u64, slot: u32) -> u64 {
    cgroup_id << 16 | slot as u64
}

pub const fn slot_of(tag: u64) -> u32 {
    (tag & (SLOTS as u64 - 1)) as u32
}

pub const fn cgroup_of(tag: u64) -> u64 {
    tag >> 16
}

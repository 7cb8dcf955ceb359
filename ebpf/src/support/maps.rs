//! Every map. The broker pins them by name, so they outlive it.

use core::sync::atomic::AtomicU64;

use aya_ebpf::bindings::{BPF_F_MMAPABLE, BPF_F_NO_PREALLOC};
use aya_ebpf::btf_maps::{Array, CgroupArray, HashMap, LruHashMap, RingBuf, SkStorage, SockHash};
use aya_ebpf::macros::btf_map;
use beadle_common::file::{InodeKey, IpcObject, Leftover, Makers, PERMITS_PER_CALL, Permit};
use beadle_common::guard::{Node, Step};
use beadle_common::lease::ARENA_CELLS;
use beadle_common::net::{HeldSyn, Learned, Origin, QueryKey, RelayKey, Relayed, Steered};
use beadle_common::rate::{self, Counter};
use beadle_common::record::{Header, RING_BYTES};
use beadle_common::run::{self, Slot};

use super::address::Socket;
use super::budget::{Reservation, SHORT_READ_COUNTERS};
use super::cache::Cache;
use super::scratch::{POOL, Scratch};

const SHARED: usize = BPF_F_MMAPABLE as usize;
const ON_DEMAND: usize = BPF_F_NO_PREALLOC as usize;

/// The instance's own cgroup, below which a task with no run may do nothing.
#[btf_map]
pub static ROOT: CgroupArray<1> = CgroupArray::new();
/// From a cgroup's id to its slot, for as long as the cgroup exists.
#[btf_map]
pub static RUNS: HashMap<u64, u32, { run::SLOTS }> = HashMap::new();
#[btf_map]
pub static SLOTS: Array<Slot, { run::SLOTS }, SHARED> = Array::new();
#[btf_map]
pub static ARENA: Array<[u32; ARENA_CELLS], 1, SHARED> = Array::new();
#[btf_map]
pub static COUNTERS: Array<Counter, { rate::COUNTERS }, SHARED> = Array::new();
#[btf_map]
pub static BUFFERS: Array<Scratch, POOL> = Array::new();
#[btf_map]
pub static RECORDS: RingBuf<Header, RING_BYTES> = RingBuf::new();

#[btf_map]
pub static CACHE: Array<Cache, 1> = Array::new();
#[btf_map]
pub static OWNED: HashMap<InodeKey, Makers, 524_288, ON_DEMAND> = HashMap::new();
/// Filled by the broker. An entry that is pushed out only closes its file.
#[btf_map]
pub static LEFTOVERS: LruHashMap<Leftover, u8, 4096> = LruHashMap::new();
/// By run and inode: a leftover that the run has begun to replace, and its time of change then.
#[btf_map]
pub static REPLACING: LruHashMap<[u64; 3], u64, 4096> = LruHashMap::new();
/// By the object's address.
#[btf_map]
pub static IPC: HashMap<u64, IpcObject, 8192, ON_DEMAND> = HashMap::new();
/// Renames onto a git config, for the broker to check.
#[btf_map]
pub static CONFIGS: RingBuf<Header, { 1 << 16 }> = RingBuf::new();
/// By the kernel's id of a thread: the dentry that it may rename only once the broker agrees, its
/// run, and when it asked.
#[btf_map]
pub static UNCHECKED: HashMap<u32, [u64; 3], 1024, ON_DEMAND> = HashMap::new();
/// By thread.
#[btf_map]
pub static PERMITS: HashMap<u32, [Permit; PERMITS_PER_CALL], 16_384, ON_DEMAND> = HashMap::new();
/// The tree of Beadle's own files.
#[btf_map]
pub static GUARDS: HashMap<Step, Node, 1024, ON_DEMAND> = HashMap::new();

/// By task, whose id can change within `execve`.
#[btf_map]
pub static RESERVATIONS: HashMap<u64, Reservation, 8192> = HashMap::new();
/// By a hash of an inode's address: the reads under way that reserved less than they asked for.
#[btf_map]
pub static SHORT_READS: Array<AtomicU64, SHORT_READ_COUNTERS> = Array::new();
/// Not 0 once `rw_verify_area` is known to be a function of its own in this kernel.
#[btf_map]
pub static HAS_FRAMES: Array<AtomicU64, 1> = Array::new();
/// By outermost run and inode: how much of a mapped file has been charged, and the run that last
/// paid.
#[btf_map]
pub static MAPPED: HashMap<[u64; 3], [u64; 2], 65_536, ON_DEMAND> = HashMap::new();

/// The broker's port on both loopback addresses, in network byte order.
#[btf_map]
pub static PORT: Array<u32, 1> = Array::new();
#[btf_map]
pub static SOCKETS: SkStorage<Socket> = SkStorage::new();
#[btf_map]
pub static HELD: RingBuf<HeldSyn, { 1 << 20 }> = RingBuf::new();
#[btf_map]
pub static LEARNED: HashMap<Learned, u8, 131_072, ON_DEMAND> = HashMap::new();
#[btf_map]
pub static ASKERS: LruHashMap<QueryKey, Origin, 8192> = LruHashMap::new();
#[btf_map]
pub static RELAYS: HashMap<RelayKey, Relayed, 32_768, ON_DEMAND> = HashMap::new();
/// For each admitted outside client, the broker's listener in that network namespace.
#[btf_map]
pub static STEERING: SockHash<Steered, 8192> = SockHash::new();

/// An entry of a map, whose memory the kernel keeps valid until the program returns.
#[inline(always)]
pub fn entry<T>(pointer: Option<*mut T>) -> Option<&'static mut T> {
    // SAFETY: the pointer comes from a map lookup, and the verifier bounds each access through it.
    pointer.map(|pointer| unsafe { &mut *pointer })
}

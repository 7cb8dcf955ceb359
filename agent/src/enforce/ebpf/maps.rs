//! The maps that the broker changes entry by entry.

use std::cell::RefCell;
use std::collections::{BTreeMap, HashSet};
use std::net::SocketAddr;
use std::os::fd::AsRawFd;
use std::sync::atomic::Ordering::SeqCst;

use anyhow::{Context, Result};
use aya::maps::{Array, HashMap, MapData, SockHash};
use beadle_common::file::{InodeKey, IpcObject, Leftover, Makers, PERMITS_PER_CALL, Permit};
use beadle_common::guard::{Node, Step};
use beadle_common::net::{Learned, Origin, QueryKey, RelayKey, Relayed, Steered};
use beadle_common::run;

use super::hooks::Hooks;
use crate::enforce::cgroup;
use crate::sys::bpf::memory::Raw;
use crate::sys::ipc;

/// Stands for the slot of a run that has ended. The hooks would take a process in a cgroup with no
/// entry for an outsider, so this stays for as long as the cgroup does.
const ENDED: u32 = u32::MAX;

type Table<K, V> = RefCell<HashMap<MapData, Raw<K>, Raw<V>>>;

pub struct Maps {
    runs: Table<u64, u32>,
    permits: Table<u32, [Permit; PERMITS_PER_CALL]>,
    learned: Table<Learned, u8>,
    queries: Table<QueryKey, Origin>,
    relayed: Table<RelayKey, Relayed>,
    steered: RefCell<SockHash<MapData, Raw<Steered>>>,
    port: RefCell<Array<MapData, u32>>,
}

/// Sets an entry, or with `None` removes it.
fn put<K: Copy + 'static, V: Copy + 'static>(
    table: &Table<K, V>,
    key: K,
    value: Option<V>,
) -> Result<()> {
    match value {
        Some(value) => {
            table.borrow_mut().insert(Raw(key), Raw(value), 0).context("a kernel table is full")
        }
        None => {
            let _ = table.borrow_mut().remove(&Raw(key));
            Ok(())
        }
    }
}

fn retain<K: Copy + 'static, V: Copy + 'static>(
    table: &Table<K, V>,
    keep: impl Fn(&K, &V) -> bool,
) {
    let stale = Vec::from_iter(
        table.borrow().iter().flatten().filter(|(key, value)| !keep(&key.0, &value.0)),
    );
    stale.iter().for_each(|(key, _)| drop(put(table, key.0, None)));
}

/// Drops what ended runs left behind. It reads every entry, so it is for a thread of its own.
pub fn sweep(hooks: &Hooks, slots: &[run::Slot]) -> Result<()> {
    let is_live = |tag| tag != 0 && slots[run::slot_of(tag) as usize].tag.load(SeqCst) == tag;
    retain(&RefCell::new(hooks.map("OWNED")?), |_: &InodeKey, makers: &Makers| {
        makers.iter().copied().any(is_live)
    });
    retain(&RefCell::new(hooks.map("MAPPED")?), |key: &[u64; 3], _: &[u64; 2]| is_live(key[0]));
    retain(&RefCell::new(hooks.map("LEARNED")?), |key: &Learned, _: &u8| is_live(key.tag));
    retain(&RefCell::new(hooks.map("UNCHECKED")?), |_: &u32, rename: &[u64; 3]| is_live(rename[1]));
    Ok(())
}

pub fn add_leftovers<'a>(hooks: &Hooks, mut new: impl Iterator<Item = &'a Leftover>) -> Result<()> {
    let table: Table<Leftover, u8> = RefCell::new(hooks.map("LEFTOVERS")?);
    new.try_for_each(|one| put(&table, *one, Some(1)))
}

/// Forgets the System V objects of the run `tag`, and gives those that are still there.
pub fn take_ipc_objects(hooks: &Hooks, tag: u64) -> Result<Vec<ipc::Object>> {
    // The hooks note the id of each that is asked about.
    let there =
        HashSet::<ipc::Object>::from_iter(ipc::Kind::ALL.into_iter().flat_map(ipc::Kind::all));
    let (table, made) = (RefCell::new(hooks.map("IPC")?), RefCell::new(Vec::new()));
    retain(&table, |_: &u64, one: &IpcObject| {
        let is_runs = one.makers.contains(&tag);
        let kind = ipc::Kind::ALL.get(one.kind as usize);
        if let Some(&kind) = kind.filter(|_| is_runs && one.seen_by == std::process::id()) {
            made.borrow_mut().push(ipc::Object { kind, id: one.id as i32 });
        }
        !is_runs
    });
    Ok(made.take().into_iter().filter(|one| there.contains(one)).collect())
}

/// Drops the entries of ended runs whose cgroups are gone. Gives whether any is left.
pub fn sweep_cgroups(hooks: &Hooks) -> Result<bool> {
    let runs: Table<u64, u32> = RefCell::new(hooks.map("RUNS")?);
    let ended = HashSet::from_iter(
        runs.borrow().iter().flatten().filter(|(_, slot)| slot.0 == ENDED).map(|(id, _)| id.0),
    );
    if ended.is_empty() {
        return Ok(false);
    }
    let left = cgroup::existing(&ended)?;
    ended.difference(&left).try_for_each(|id| put(&runs, *id, None))?;
    Ok(!left.is_empty())
}

/// Replaces the tree of Beadle's own files. What is in both is never missing.
pub fn guard(hooks: &Hooks, tree: &BTreeMap<Step, Node>) -> Result<()> {
    let table: Table<Step, Node> = RefCell::new(hooks.map("GUARDS")?);
    tree.iter().try_for_each(|(step, node)| put(&table, *step, Some(*node)))?;
    retain(&table, |step, _| tree.contains_key(step));
    Ok(())
}

impl Maps {
    pub(super) fn open(hooks: &Hooks) -> Result<Self> {
        Ok(Self {
            runs: RefCell::new(hooks.map("RUNS")?),
            permits: RefCell::new(hooks.map("PERMITS")?),
            learned: RefCell::new(hooks.map("LEARNED")?),
            queries: RefCell::new(hooks.map("ASKERS")?),
            relayed: RefCell::new(hooks.map("RELAYS")?),
            steered: RefCell::new(hooks.map("STEERING")?),
            port: RefCell::new(hooks.map("PORT")?),
        })
    }

    /// A hook can miss an entry while it is replaced, so one that is right is left alone.
    fn set_slot(&self, tag: u64, slot: u32) -> Result<()> {
        let id = run::cgroup_of(tag);
        let is_set = self.runs.borrow().get(&Raw(id), 0).is_ok_and(|now| now.0 == slot);
        if is_set { Ok(()) } else { put(&self.runs, id, Some(slot)) }
    }

    /// No process may enter the cgroup before this, nor may a container's execute its code.
    pub fn admit(&self, tag: u64, is_container: bool) -> Result<()> {
        self.set_slot(tag, run::slot_of(tag) | if is_container { run::CONTAINER_SLOT } else { 0 })
    }

    /// Is the cgroup that of a run, live or ended?
    pub fn knows(&self, cgroup: &cgroup::Cgroup) -> bool {
        cgroup.id().is_ok_and(|id| self.runs.borrow().get(&Raw(id), 0).is_ok())
    }

    /// From now on the hooks refuse the cgroup everything. Replacing an entry takes no room, so
    /// this can fail only for a cgroup that was never admitted, and so is empty.
    pub fn withdraw(&self, tag: u64) {
        let _ = self.set_slot(tag, ENDED);
    }

    /// Only once the cgroup is removed.
    pub fn forget(&self, tag: u64) {
        let _ = put(&self.runs, run::cgroup_of(tag), None);
    }

    /// Drops what stood for the last broker's connections and parked calls.
    pub fn forget_connections(&self) {
        retain(&self.relayed, |_, _| false);
        retain(&self.permits, |_, _| false);
    }

    /// Replaces a thread's permits.
    pub fn permit(&self, thread: u32, permits: &[Permit]) -> Result<()> {
        let padded = std::array::from_fn(|at| permits.get(at).copied().unwrap_or_default());
        put(&self.permits, thread, (!permits.is_empty()).then_some(padded))
    }

    /// Port 0 is any port.
    pub fn learn(&self, tag: u64, to: SocketAddr, known: bool) -> Result<()> {
        put(&self.learned, Learned { tag, to: to.into(), zero: 0 }, known.then_some(1))
    }

    /// Who sent this datagram. Each note serves once, so that nobody else can reuse it.
    pub fn take_query(&self, network: u32, source_port: u16, datagram: &[u8]) -> Option<Origin> {
        let key = QueryKey {
            network,
            source_port: source_port.to_be(),
            dns_id: u16::from_ne_bytes(*datagram.first_chunk()?),
        };
        let origin = self.queries.borrow().get(&Raw(key), 0).ok()?.0;
        put(&self.queries, key, None).ok().map(|()| origin)
    }

    /// Lets the broker's socket at `ours` reach the listener of run `tag` in the name of `peer`.
    pub fn relay(&self, ours: RelayKey, towards: Option<(u64, SocketAddr)>) -> Result<()> {
        put(
            &self.relayed,
            ours,
            towards.map(|(tag, peer)| Relayed { tag, peer: peer.into(), zero: 0 }),
        )
    }

    /// Hands a connection to the broker's `listener`. The entry goes when that is closed.
    pub fn steer(&self, connection: Steered, listener: &impl AsRawFd) -> Result<()> {
        const IF_ABSENT: u64 = 1;
        let added =
            self.steered.borrow_mut().insert(Raw(connection), listener.as_raw_fd(), IF_ABSENT);
        added.context("cannot take over the connection")
    }

    pub fn stop_steering(&self, connection: Steered) {
        let _ = self.steered.borrow_mut().remove(&Raw(connection));
    }

    /// The last broker's port, or 0.
    pub fn port(&self) -> u16 {
        u16::from_be(self.port.borrow().get(&0, 0).unwrap_or(0) as u16)
    }

    pub fn set_port(&self, port: u16) -> Result<()> {
        Ok(self.port.borrow_mut().set(0, u32::from(port.to_be()), 0)?)
    }
}

//! What the broker knows of its runs, and the files in which their counts outlive it.

use beadle_common::file::Leftover;
use std::cell::{Cell, OnceCell, RefCell};
use std::collections::{BTreeMap, HashSet};
use std::fs::{self, DirBuilder, File};
use std::net::SocketAddr;
use std::os::fd::AsFd;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use anyhow::Result;
use beadle_authority::id::Id;
use beadle_common::rate::{COUNTERS, Counter};
use beadle_common::run::{SLOTS, Slot};

use super::journals::Journals;
use super::link::Link;
use super::protocol::{self, Notice};
use crate::enforce::cgroup::{Cgroup, delegated};
use crate::enforce::files::FileHandler;
use crate::enforce::mark;
use crate::enforce::network::NetworkHandler;
use crate::sys::bpf::memory::{Atomics, share};
use crate::sys::ipc;
use crate::sys::places::Places;

const CGROUP_ENDING: &str = ".cgroup";

/// What a monitor must be told of a run, as it stands.
#[derive(Default)]
pub struct Orders {
    /// The cells, and whether it lists its programs.
    pub lease: Option<(String, bool)>,
    pub routes: HashSet<SocketAddr>,
    pub is_admitted: bool,
    pub is_stalled: bool,
}

pub struct Member {
    pub id: Id,
    pub tag: u64,
    /// The tags of the runs above it, and its own last. A tool server has a family of its own.
    pub lineage: Vec<u64>,
    /// The process whose threads answer its calls.
    pub monitor: u32,
    pub link: Rc<Link>,
    pub slot: &'static Slot,
    pub cgroup: Option<Cgroup>,
    pub orders: RefCell<Orders>,
    /// For an outermost run: the System V objects of its family.
    pub ipc_objects: RefCell<HashSet<ipc::Object>>,
}

impl Member {
    /// The run above it in its own family.
    pub fn parent(&self) -> Option<u64> {
        let above = self.lineage.iter().rev().nth(1).copied();
        above.filter(|above| mark::family_of(*above) == mark::family_of(self.tag))
    }

    pub fn tell_lease(&self) {
        if let Some((cells, lists_programs)) = self.orders.borrow().lease.clone() {
            self.link.tell(Notice::Lease { tag: self.tag, cells, lists_programs });
        }
    }

    pub fn tell_all(&self, places: &Places) {
        let (tag, link, orders) = (self.tag, &self.link, self.orders.borrow());
        link.tell(Notice::Run { tag, parent: self.parent(), socket: places.run_socket(self.id) });
        self.tell_lease();
        orders
            .routes
            .iter()
            .for_each(|&to| _ = link.tell(Notice::Route { tag, to, is_open: true }));
        link.tell(Notice::Stalled(orders.is_stalled));
        link.tell(Notice::Admit { tag, is_admitted: orders.is_admitted });
    }
}

pub struct Registry {
    pub places: Places,
    pub slots: &'static [Slot],
    pub counters: &'static [Counter],
    pub journals: Journals,
    /// By tag.
    pub members: RefCell<BTreeMap<u64, Rc<Member>>>,
    pub files: OnceCell<Rc<dyn FileHandler>>,
    pub network: OnceCell<Rc<dyn NetworkHandler>>,
    pub is_frozen: Cell<bool>,
    pub leftovers: RefCell<HashSet<Leftover>>,
    pub needs_tidying: Cell<bool>,
}

fn table<T: Atomics>(path: &Path, count: usize) -> Result<&'static [T]> {
    let file = File::options().read(true).write(true).create(true).truncate(false).open(path)?;
    // With its room taken now, a full disk cannot make a later write to it fault.
    let size = (count * size_of::<T>()) as u64;
    rustix::fs::fallocate(&file, rustix::fs::FallocateFlags::empty(), 0, size).or_else(
        |error| {
            if error == rustix::io::Errno::OPNOTSUPP {
                file.set_len(size)
            } else {
                Err(error.into())
            }
        },
    )?;
    share(file.as_fd(), count)
}

impl Registry {
    pub fn open(places: &Places) -> Result<Self> {
        let folder = protocol::folder(places);
        DirBuilder::new().recursive(true).mode(0o711).create(&folder)?;
        Ok(Self {
            places: places.clone(),
            slots: table(&folder.join("slots"), SLOTS)?,
            counters: table(&folder.join("counters"), COUNTERS)?,
            journals: Journals::open(&folder)?,
            members: RefCell::default(),
            files: OnceCell::new(),
            leftovers: RefCell::default(),
            network: OnceCell::new(),
            is_frozen: Cell::new(protocol::frozen_marker(places).exists()),
            needs_tidying: Cell::new(false),
        })
    }

    pub fn member(&self, tag: u64) -> Option<Rc<Member>> {
        self.members.borrow().get(&tag).cloned()
    }

    pub fn member_by_id(&self, id: Id) -> Option<Rc<Member>> {
        self.members.borrow().values().find(|member| member.id == id).cloned()
    }

    /// The live runs of the family that `tag` is in. Each comes before its sub-runs.
    pub fn family(&self, tag: u64) -> Vec<Rc<Member>> {
        let members = self.members.borrow();
        members
            .range(mark::tags_of(mark::family_of(tag)))
            .rev()
            .map(|(_, one)| one.clone())
            .collect()
    }

    pub fn has_family(&self, tag: u64) -> bool {
        self.members.borrow().range(mark::tags_of(mark::family_of(tag))).next().is_some()
    }

    pub fn cgroup_note(&self, tag: u64) -> PathBuf {
        protocol::folder(&self.places).join(format!("{tag}{CGROUP_ENDING}"))
    }

    /// Removes what belongs to no run. False if some of it must stay for now.
    pub fn clear_strays(&self) -> bool {
        let entries = fs::read_dir(protocol::folder(&self.places)).into_iter().flatten().flatten();
        let noted = entries
            .filter_map(|one| one.file_name().to_str()?.strip_suffix(CGROUP_ENDING)?.parse().ok());
        let strays =
            noted.filter(|tag| self.member(*tag).is_none()).map(|tag| self.cgroup_note(tag));
        let left =
            strays.inspect(|note| delegated::remove(note)).filter(|note| note.is_symlink()).count();
        self.journals.remove_ended(|family| self.has_family(*mark::tags_of(family).start()))
            && left == 0
    }
}

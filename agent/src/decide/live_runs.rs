//! The runs that have begun and whose last entry is not yet in the log.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, HashMap};
use std::rc::Rc;

use beadle_authority::id::Id;

use super::run::Run;
use crate::sys::clock;

#[derive(Default)]
pub struct LiveRuns {
    by_id: RefCell<BTreeMap<Id, Rc<Run>>>,
    by_tag: RefCell<HashMap<u64, Rc<Run>>>,
    last_removal_ms: Cell<u64>,
}

impl LiveRuns {
    pub fn get(&self, id: Id) -> Option<Rc<Run>> {
        self.by_id.borrow().get(&id).cloned()
    }

    /// See [`crate::enforce::Confinement::tag`].
    pub fn tagged(&self, tag: u64) -> Option<Rc<Run>> {
        self.by_tag.borrow().get(&tag).cloned()
    }

    pub fn all(&self) -> Vec<Rc<Run>> {
        self.by_id.borrow().values().cloned().collect()
    }

    pub fn count(&self) -> usize {
        self.by_id.borrow().len()
    }

    pub fn insert(&self, run: &Rc<Run>) {
        self.by_id.borrow_mut().insert(run.id, run.clone());
        self.by_tag.borrow_mut().insert(run.spec.tag, run.clone());
    }

    pub fn remove(&self, run: &Run) {
        self.by_id.borrow_mut().remove(&run.id);
        self.by_tag.borrow_mut().remove(&run.spec.tag);
        self.last_removal_ms.set(clock::boot_ms());
    }

    /// When the last run ended, in milliseconds since boot.
    pub fn last_removal_ms(&self) -> u64 {
        self.last_removal_ms.get()
    }
}

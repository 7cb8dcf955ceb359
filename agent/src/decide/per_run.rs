//! What a service keeps for each run.

use std::cell::RefCell;
use std::collections::HashMap;
use std::rc::Rc;

use beadle_authority::id::Id;

use super::run::Run;

/// A run's entry is made when it is first asked for, and goes with the run.
#[derive(Default)]
pub struct PerRun<T>(Rc<RefCell<HashMap<Id, Rc<T>>>>);

impl<T: Default + 'static> PerRun<T> {
    pub fn of(&self, run: &Run) -> Rc<T> {
        let create = || {
            let (all, id) = (self.0.clone(), run.id);
            run.on_drop(move || {
                // Dropped after the borrow, since it may hold the last handle on another run.
                let entry = all.borrow_mut().remove(&id);
                drop(entry);
            });
            Rc::default()
        };
        self.0.borrow_mut().entry(run.id).or_insert_with(create).clone()
    }
}

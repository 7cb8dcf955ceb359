//! Counting what is under way.

use std::cell::Cell;
use std::rc::Rc;

/// Clones share one number.
#[derive(Clone, Default)]
pub struct Count(Rc<Cell<usize>>);

/// Has added to a [`Count`], and subtracts again on drop.
pub struct CountGuard(Count, usize);

impl Count {
    pub fn get(&self) -> usize {
        self.0.get()
    }

    pub fn add(&self, amount: usize) -> CountGuard {
        self.0.set(self.get() + amount);
        CountGuard(self.clone(), amount)
    }
}

impl Drop for CountGuard {
    fn drop(&mut self) {
        let Self(count, amount) = self;
        count.0.set(count.get() - *amount);
    }
}

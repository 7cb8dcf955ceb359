//! What a family's runs have come to own outside their rules: System V objects, and directories that
//! an earlier run left.

use std::collections::{HashMap, HashSet};

use parking_lot::Mutex;

use super::about::FileId;
use crate::sys::ipc::Object;

/// Each object with the run that made it, and those above.
pub type Made = Mutex<HashMap<Object, Vec<u64>>>;

/// A run's tag, a directory, and its birth.
type Visit = (u64, FileId, Option<(i64, u32)>);

/// The leftover directories that runs have begun to change.
#[derive(Default)]
pub struct Entered(pub Mutex<HashSet<Visit>>);

impl Entered {
    /// Then a file of a run's own may have no marked directory above it.
    pub fn has_any(&self) -> bool {
        !self.0.lock().is_empty()
    }
}

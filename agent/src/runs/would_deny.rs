//! Which of the kernel's records only `run --audit` has allowed. The lease does not say.

use std::cell::RefCell;
use std::collections::HashSet;

use beadle_authority::capability::Fallback;
use beadle_authority::pattern::Subject;
use beadle_common::record::Action;
use beadle_common::rights::{CLAIM, Rights};

use crate::decide::Run;

/// Past this many, a run's own files count as another's.
const MOST: usize = 65_536;

/// The names that a run and its sub-runs made in a shared folder. `base` covers only those.
#[derive(Default)]
pub struct OwnNames(RefCell<HashSet<Vec<u8>>>);

impl OwnNames {
    fn cover(&self, path: &[u8]) -> bool {
        let ends = (1..path.len()).filter(|&at| path[at] == b'/').chain([path.len()]);
        let names = self.0.borrow();
        // `--audit` opens no terminal, and `#` starts what the kernel calls an unnamed file.
        path.starts_with(b"/dev/pts/")
            || path.rsplit(|&byte| byte == b'/').next().is_some_and(|name| name.starts_with(b"#"))
            || ends.into_iter().any(|end| names.contains(&path[..end]))
    }

    /// For an allowed `action` on `path`, which is the new name if it has two.
    pub fn note(&self, run: &Run, action: Action, path: &[u8]) {
        use Action::{Create, Link, Mkdir, Mknod, Rename, Symlink};
        if matches!(action, Create | Mkdir | Mknod | Symlink | Rename | Link)
            && run.scope().owned(&Subject::path(path)).contains(CLAIM)
            && self.0.borrow().len() < MOST
        {
            self.0.borrow_mut().insert(path.into());
        }
    }

    pub fn would_deny(&self, run: &Run, path: &[u8], right: Rights) -> bool {
        run.scope().fallback(&Subject::path(path), right, self.cover(path)) == Some(Fallback::Audit)
    }
}

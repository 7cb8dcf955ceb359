//! What runs made themselves in shared directories, and the terminals that they opened.

use std::collections::HashMap;
use std::os::fd::OwnedFd;

use parking_lot::Mutex;
use rustix::fs::{fstat, lstat};

use super::run::{FileId, Run};

struct Mark {
    /// Keeps the inode's number from being used again.
    file: OwnedFd,
    /// The run that made it, and those above.
    makers: Vec<u64>,
}

impl Mark {
    fn is_there(&self) -> bool {
        fstat(&self.file).is_ok_and(|about| about.st_nlink != 0)
    }
}

#[derive(Default)]
pub struct Owned(Mutex<HashMap<FileId, Mark>>);

impl Owned {
    /// `file` must be open as a path only.
    pub fn mark(&self, run: &Run, file: OwnedFd) {
        if let Ok(about) = fstat(&file) {
            let makers = run.lineage().map(|run| run.tag).collect();
            self.0.lock().insert((about.st_dev, about.st_ino), Mark { file, makers });
        }
    }

    /// Did the run make this file, or a directory above it?
    pub fn holds(&self, run: &Run, file: Option<FileId>, path: &[u8]) -> bool {
        let above = (1..path.len())
            .filter(|&at| path[at] == b'/')
            .filter_map(|end| lstat(&path[..end]).ok().map(|about| (about.st_dev, about.st_ino)));
        // Terminals get the numbers of closed ones whoever holds those.
        let is_runs = |mark: &Mark| mark.makers.contains(&run.tag) && mark.is_there();
        file.into_iter().chain(above).any(|id| self.0.lock().get(&id).is_some_and(is_runs))
    }

    /// Lets go of one that may have been deleted, so that its space is freed.
    pub fn review(&self, file: FileId) {
        let mut marks = self.0.lock();
        if marks.get(&file).is_some_and(|mark| !mark.is_there()) {
            marks.remove(&file);
        }
    }
}

//! What runs made themselves in shared directories, and the terminals that they opened.

use std::collections::HashMap;
use std::os::fd::OwnedFd;

use parking_lot::Mutex;
use rustix::fs::CWD;

use super::about::{About, FileId};
use super::run::Run;

/// After so many new marks, those of deleted files that have outlasted as many are forgotten.
const TIDY_EVERY: u64 = 1 << 14;

struct Mark {
    /// Keeps the inode's number from being used again. A file with no name is let go, so that its
    /// space is freed, and is known by its birth.
    file: Option<OwnedFd>,
    born: Option<(i64, u32)>,
    /// The run that made it, and those above.
    makers: Vec<u64>,
    number: u64,
}

impl Mark {
    fn has_name(&self) -> bool {
        self.file
            .as_ref()
            .is_some_and(|file| About::of(file, b"").is_ok_and(|about| about.has_name))
    }

    /// Terminals get the numbers of closed ones whoever holds those, and have no birth.
    fn is_of(&self, file: &About) -> bool {
        self.has_name() || !file.has_name && self.born.is_some() && self.born == file.born
    }
}

#[derive(Default)]
pub struct Owned(Mutex<(HashMap<FileId, Mark>, u64)>);

impl Owned {
    /// `file` must be open as a path only.
    pub fn mark(&self, run: &Run, file: OwnedFd) {
        let Ok(about) = About::of(&file, b"") else { return };
        let (marks, count) = &mut *self.0.lock();
        *count += 1;
        if count.is_multiple_of(TIDY_EVERY) {
            marks.retain(|_, mark| mark.number + TIDY_EVERY > *count || mark.has_name());
        }
        let (makers, file) =
            (run.lineage().map(|run| run.tag).collect(), about.has_name.then_some(file));
        marks.insert(about.id, Mark { file, born: about.born, makers, number: *count });
    }

    /// Did the run make this file, or a directory above it?
    pub fn holds(&self, run: &Run, file: Option<About>, path: &[u8]) -> bool {
        let above = (1..path.len())
            .filter(|&at| path[at] == b'/')
            .filter_map(|end| About::of(CWD, &path[..end]).ok());
        // The path of a deleted file may by now lead through a later directory.
        let was_above = |folder: &About| {
            file.is_none_or(|file| {
                file.has_name || folder.born.is_some() && folder.born <= file.born
            })
        };
        let is_runs = |about: About| {
            self.0
                .lock()
                .0
                .get(&about.id)
                .is_some_and(|mark| mark.makers.contains(&run.tag) && mark.is_of(&about))
        };
        file.into_iter().chain(above.filter(was_above)).any(is_runs)
    }

    /// For one that may have been deleted.
    pub fn review(&self, file: FileId) {
        if let Some(mark) = self.0.lock().0.get_mut(&file).filter(|mark| !mark.has_name()) {
            mark.file = None;
        }
    }
}

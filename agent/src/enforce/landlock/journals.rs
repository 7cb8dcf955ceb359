//! The monitors' files of records, one for each family, read as one queue.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, VecDeque};
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::atomic::{Ordering, fence};

use anyhow::Result;
use beadle_common::record::{Header, REFUSE_BYTES, padded};
use rustix::fs::{FallocateFlags, fallocate};
use tokio::sync::Notify;

use super::link::Link;
use super::protocol::{self, FIRST_RECORD, Notice};
use crate::enforce::records::{Record, Records};
use crate::enforce::{Pending, mark};
use crate::sys::bpf::memory::read_value;
use crate::sys::places::Places;

const ENDING: &str = ".records";
/// Room is given back in pieces of this size.
const HOLE: u64 = 1 << 20;

fn families_in(folder: &Path) -> impl Iterator<Item = u64> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    entries.filter_map(|entry| entry.file_name().to_str()?.strip_suffix(ENDING)?.parse().ok())
}

/// Whether any run is left, with or without a broker.
pub fn has_runs(places: &Places) -> bool {
    families_in(&protocol::folder(places)).next().is_some()
}

struct Journal {
    file: Rc<File>,
    link: Rc<Link>,
    /// Offsets: the end of what is in the queue, and of what is in the log.
    read: u64,
    committed: u64,
}

impl Journal {
    fn commit(&mut self, offset: u64) {
        // If this fails, the bookmark still keeps the next broker from reading them twice.
        let _ = self.file.write_all_at(&offset.to_le_bytes(), 0);
        if offset / HOLE > self.committed / HOLE {
            let how = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
            let _ = fallocate(&*self.file, how, FIRST_RECORD, offset - FIRST_RECORD);
        }
        (self.committed, self.read) = (offset, self.read.max(offset));
        self.link.tell(Notice::Committed(offset));
    }

    /// The whole records that were added, each with the offset after it.
    fn pull(&mut self) -> io::Result<Vec<(Header, Vec<u8>, u64)>> {
        let end = self.file.metadata()?.len().min(self.committed.saturating_add(2 * REFUSE_BYTES));
        // Older kernels have no barrier between reading a file's size and its bytes.
        fence(Ordering::Acquire);
        let mut bytes = vec![0; end.saturating_sub(self.read) as usize];
        self.file.read_exact_at(&mut bytes, self.read)?;
        let (mut rest, mut records) = (&bytes[..], Vec::new());
        while let Some((header, after)) = read_value::<Header>(rest)
            && let length = header.lengths.iter().map(|&length| padded(length.into())).sum()
            && let Some((text, next)) = after.split_at_checked(length)
        {
            self.read += (rest.len() - next.len()) as u64;
            records.push((header, text.into(), self.read));
            rest = next;
        }
        Ok(records)
    }
}

struct Waiting {
    header: Header,
    text: Vec<u8>,
    /// Where it ends: in its file, and in the queue.
    offset: u64,
    position: u64,
}

pub struct Journals {
    folder: PathBuf,
    by_family: RefCell<BTreeMap<u64, Journal>>,
    queue: RefCell<VecDeque<Waiting>>,
    released: Cell<u64>,
    pub arrivals: Notify,
}

impl Journals {
    /// With all that the last broker left.
    pub fn open(folder: &Path) -> io::Result<Self> {
        let journals = Self {
            folder: folder.into(),
            by_family: RefCell::default(),
            queue: RefCell::default(),
            released: Cell::new(0),
            arrivals: Notify::new(),
        };
        families_in(folder).try_for_each(|family| journals.link_of(family).map(drop))?;
        Ok(journals)
    }

    fn path_of(&self, family: u64) -> PathBuf {
        self.folder.join(format!("{family}{ENDING}"))
    }

    pub fn has(&self, family: u64) -> bool {
        self.by_family.borrow().contains_key(&family)
    }

    /// Makes the family's file if it has none.
    pub fn link_of(&self, family: u64) -> io::Result<Rc<Link>> {
        if let Some(known) = self.by_family.borrow().get(&family) {
            return Ok(known.link.clone());
        }
        let mut how = File::options();
        let file =
            how.read(true).write(true).create(true).mode(0o600).open(self.path_of(family))?;
        let mut start = [0; 8];
        if file.read_exact_at(&mut start, 0).is_err() {
            file.set_len(FIRST_RECORD)?;
        }
        let (committed, link) =
            (u64::from_le_bytes(start).max(FIRST_RECORD), Rc::<Link>::default());
        let journal = Journal { file: file.into(), link: link.clone(), read: committed, committed };
        self.by_family.borrow_mut().insert(family, journal);
        Ok(link)
    }

    /// The first words to a monitor.
    pub fn greet(&self, family: u64, live: Vec<u64>) {
        if let Some(journal) = self.by_family.borrow().get(&family) {
            journal.link.tell_with(Notice::Hello(live), Some(journal.file.clone()));
            journal.link.tell(Notice::Committed(journal.committed));
        }
    }

    /// Removes the files of families that have ended. False if one still has records for the log.
    pub fn remove_ended(&self, is_live: impl Fn(u64) -> bool) -> bool {
        self.written();
        let (mut journals, queue) = (self.by_family.borrow_mut(), self.queue.borrow());
        let waits = |family| queue.iter().any(|one| mark::family_of(one.header.tag) == family);
        journals.retain(|&family, _| {
            is_live(family)
                || waits(family)
                || fs::remove_file(self.path_of(family)).is_err() && self.path_of(family).exists()
        });
        journals.keys().all(|&family| is_live(family))
    }

    /// For each family, where its records up to `position` end.
    fn offsets(&self, position: u64) -> BTreeMap<u64, u64> {
        let queue = self.queue.borrow();
        let before = queue.iter().take_while(|one| one.position <= position);
        before.map(|one| (mark::family_of(one.header.tag), one.offset)).collect()
    }

    fn commit(&self, offsets: BTreeMap<u64, u64>) {
        for (family, offset) in offsets {
            let mut journals = self.by_family.borrow_mut();
            if let Some(journal) = journals.get_mut(&family).filter(|one| one.committed < offset) {
                journal.commit(offset);
            }
        }
    }
}

impl Records for Journals {
    fn bookmark(&self, position: u64) -> String {
        serde_json::to_string(&self.offsets(position)).unwrap_or_default()
    }

    fn skip_to(&self, bookmark: &str) {
        self.commit(serde_json::from_str(bookmark).unwrap_or_default());
    }

    fn released(&self) -> u64 {
        self.released.get()
    }

    fn written(&self) -> u64 {
        let mut queue = self.queue.borrow_mut();
        let mut position = queue.back().map_or(self.released(), |last| last.position);
        for (&family, journal) in self.by_family.borrow_mut().iter_mut() {
            // A monitor is its user's, and speaks for no other family.
            let records = journal.pull().unwrap_or_default().into_iter();
            for (header, text, offset) in records.filter(|one| mark::family_of(one.0.tag) == family)
            {
                position += (size_of::<Header>() + text.len()) as u64;
                queue.push_back(Waiting { header, text, offset, position });
                self.arrivals.notify_one();
            }
        }
        position
    }

    fn release(&self, position: u64) {
        self.commit(self.offsets(position));
        let mut queue = self.queue.borrow_mut();
        let count = queue.partition_point(|one| one.position <= position);
        queue.drain(..count);
        self.released.set(position);
    }

    fn peek(&self, most: usize, look: &mut dyn FnMut(&[Record])) -> Result<u64> {
        let queue = self.queue.borrow();
        let first = || queue.iter().take(most);
        look(&Vec::from_iter(first().map(|one| Record { header: &one.header, text: &one.text })));
        Ok(first().next_back().map_or(self.released(), |last| last.position))
    }

    fn wait(&self) -> Pending<'_, io::Result<()>> {
        Box::pin(async {
            self.arrivals.notified().await;
            Ok(())
        })
    }
}

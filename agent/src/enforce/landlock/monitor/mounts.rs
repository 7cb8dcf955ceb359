//! Mounts that were made after the run began, and so are not in its lease's guards.

use std::collections::HashSet;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use beadle_common::rights::Rights;
use parking_lot::RwLock;
use rustix::fs::{AtFlags, CWD, StatxFlags, statx};

use crate::enforce::guards;

const TABLE: &str = "/proc/self/mountinfo";

pub struct Mounts {
    state: PathBuf,
    /// Has `POLLPRI` when the table has changed.
    pub table: File,
    /// The table's lines at the start.
    lines: Vec<String>,
    /// The ids of those mounts that are still as they were.
    original: RwLock<HashSet<u64>>,
}

fn lines() -> io::Result<Vec<String>> {
    // Up to the mount point. The options after it change nothing that a guard knows.
    let place = |line: &str| Vec::from_iter(line.split(' ').take(5)).join(" ");
    Ok(String::from_utf8_lossy(&fs::read(TABLE)?).lines().map(place).collect())
}

fn id_of(line: &str) -> Option<u64> {
    line.split(' ').next()?.parse().ok()
}

impl Mounts {
    pub fn new(state: PathBuf) -> io::Result<Self> {
        let (table, lines) = (File::open(TABLE)?, lines()?);
        // In a chroot, the table may not list the mount that holds the root.
        let root = statx(CWD, "/", AtFlags::empty(), StatxFlags::MNT_ID)?.stx_mnt_id;
        let original =
            RwLock::new(lines.iter().filter_map(|line| id_of(line)).chain([root]).collect());
        Ok(Self { state, table, lines, original })
    }

    /// The id of a mount that has gone is used again.
    pub fn review(&self) {
        let now = HashSet::<String>::from_iter(lines().unwrap_or_default());
        let mut original = self.original.write();
        for id in
            self.lines.iter().filter(|line| !now.contains(*line)).filter_map(|line| id_of(line))
        {
            original.remove(&id);
        }
    }

    pub fn is_original(&self, mount: u64) -> bool {
        self.original.read().contains(&mount)
    }

    /// What is sealed at `path` on a later mount. `None` if that is no mount of ours, so that the
    /// path means nothing here.
    pub fn sealed_on(&self, mount: u64, path: &[u8]) -> Option<Rights> {
        lines().ok()?.iter().find(|line| id_of(line) == Some(mount))?;
        let guards = guards::Tree::of(&self.state).ok()?;
        guards.sealed_on(std::process::id(), OsStr::from_bytes(path).as_ref()).ok()
    }
}

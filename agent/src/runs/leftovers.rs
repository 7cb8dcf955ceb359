//! What runs leave in `/tmp` and `/dev/shm`. A later run of the same user may replace such a file
//! while it is unchanged, so that a command with a fixed name there works more than once.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::time::Duration;

use beadle_authority::pattern::Subject;
use beadle_common::file::Leftover;
use beadle_common::record::Action;
use beadle_common::rights::{Rights, WRITE};
use rustix::fs::{CWD, FileType, Mode, OFlags, ResolveFlags, Stat, fstat, openat2};
use serde::{Deserialize, Serialize};

use crate::decide::{PerRun, Run};
use crate::enforce::Enforcer;
use crate::enforce::records::Record;
use crate::events::error::{failed, spawn_blocking};
use crate::store::{self, Log};
use crate::sys::credentials::as_user;
use crate::sys::{clock, os};

/// The note in `audit.db`. Its name holds the version of its form.
const NOTE: &str = "leftovers 1";
/// For all users together, and for one run. The oldest are forgotten.
const MOST: usize = 2048;
/// A file's time of change moves on in steps of at most this.
const CLOCK_STEP: Duration = Duration::from_millis(11);

#[derive(Clone, Serialize, Deserialize)]
struct Noted {
    path: PathBuf,
    user: u32,
    number: u64,
    changed_ns: u64,
}

/// The paths that a run has changed, each with whether it made what is there.
type Touched = BTreeMap<PathBuf, bool>;

pub struct Leftovers {
    log: Rc<Log>,
    enforcer: Rc<dyn Enforcer>,
    /// The oldest first.
    noted: RefCell<Vec<Noted>>,
    touched: PerRun<RefCell<Touched>>,
}

/// A path that the run can write only if the file is its own.
fn claimed<'a>(run: &Run, target: &'a [u8]) -> Option<&'a Path> {
    let is_shared = target.starts_with(b"/tmp/") || target.starts_with(b"/dev/shm/");
    let path = Path::new(str::from_utf8(target).ok().filter(|_| is_shared)?);
    (!run.outermost().scope().reach(&Subject::path(target)).contains(WRITE)).then_some(path)
}

/// The run may have put a link on the way. A file with another name is not only a leftover.
fn look_at(path: &Path) -> Option<Stat> {
    let how = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    let about =
        fstat(openat2(CWD, path, how, Mode::empty(), ResolveFlags::NO_SYMLINKS).ok()?).ok()?;
    (about.st_nlink == 1 || FileType::from_raw_mode(about.st_mode).is_dir()).then_some(about)
}

fn take_below(touched: &mut Touched, top: &Path) -> Vec<(PathBuf, bool)> {
    let below = touched.range(top.to_owned()..).take_while(|(path, _)| path.starts_with(top));
    let paths = Vec::from_iter(below.map(|(path, _)| path.clone()));
    paths.iter().filter_map(|path| touched.remove_entry(path)).collect()
}

impl Leftovers {
    pub fn new(log: Rc<Log>, enforcer: Rc<dyn Enforcer>, database: &rusqlite::Connection) -> Self {
        let stored =
            store::reader::note(database, NOTE).and_then(|text| serde_json::from_str(&text).ok());
        let this = Self {
            log,
            enforcer,
            noted: RefCell::new(stored.unwrap_or_default()),
            touched: PerRun::default(),
        };
        this.tell_enforcer();
        this
    }

    fn tell_enforcer(&self) {
        let as_key = |one: &Noted| Leftover {
            number: one.number,
            changed_ns: one.changed_ns,
            user: one.user.into(),
        };
        self.enforcer.set_leftovers(&Vec::from_iter(self.noted.borrow().iter().map(as_key)));
    }

    /// Follows what a run does by its records.
    pub fn observe(&self, run: &Run, record: &Record) {
        let header = record.header;
        // A container's `/tmp` is not the host's.
        let is_write = Rights::from_byte(header.rights).contains(WRITE);
        if header.refusal != 0 || !is_write || run.spec.container.is_some() {
            return;
        }
        let paths = [0, 1].map(|side| claimed(run, record.target(side)));
        if paths == [None; 2] {
            return;
        }
        let touched = self.touched.of(run.outermost());
        let touched = &mut *touched.borrow_mut();
        let mut changes = Vec::new();
        match (Action::from_code(header.action), paths) {
            (Some(Action::Unlink | Action::Rmdir), [Some(path), _]) => drop(touched.remove(path)),
            (Some(Action::Rename), [from, to]) => {
                let moved = from.map_or(Vec::new(), |from| take_below(touched, from));
                let renamed =
                    |(path, _): &(PathBuf, bool)| Some(to?.join(path.strip_prefix(from?).ok()?));
                changes.extend(
                    moved
                        .iter()
                        .filter_map(renamed)
                        .map(|path| (path.components().collect(), true)),
                );
                changes.extend(to.map(|to| (to.to_owned(), true)));
            }
            (Some(Action::Link), [_, to]) => changes.extend(to.map(|to| (to.to_owned(), true))),
            (
                Some(Action::Create | Action::Mkdir | Action::Mknod | Action::Symlink),
                [Some(path), _],
            ) => changes.push((path.to_owned(), true)),
            (_, [path, _]) => changes.extend(path.map(|path| (path.to_owned(), false))),
        }
        let changes_names = header.action != Action::Open as u8;
        let folders =
            paths.into_iter().flatten().filter(|_| changes_names).filter_map(Path::parent);
        for (path, is_made) in folders.map(|folder| (folder.to_owned(), false)).chain(changes) {
            if touched.len() < MOST {
                *touched.entry(path).or_default() |= is_made;
            }
        }
    }

    /// For a run that has ended, once its last records are read.
    pub async fn note(&self, run: &Run) {
        let (touched, user) = (self.touched.of(run).take(), run.spec.user.clone());
        if touched.is_empty() {
            return;
        }
        let (uid, look) =
            (user.uid, |(path, is_made): (PathBuf, bool)| (look_at(&path), path, is_made));
        let found = spawn_blocking(move || {
            as_user(&user, || Ok(Vec::from_iter(touched.into_iter().map(look)))).map_err(failed)
        });
        let (found, mut noted) = (found.await.unwrap_or_default(), self.noted.take());
        let mut before = BTreeMap::new();
        let paths = std::collections::BTreeSet::from_iter(found.iter().map(|(_, path, _)| path));
        before.extend(
            noted
                .extract_if(.., |one| one.user == uid && paths.contains(&one.path))
                .map(|one| (one.path, one.number)),
        );
        let (had, mut newest_ns) = (noted.len(), 0);
        for (about, path, is_made) in found {
            // What it only wrote to may be a file that its caller passed to it.
            let is_runs = |about: &Stat| {
                about.st_uid == uid && (is_made || before.get(&path) == Some(&about.st_ino))
            };
            if let Some(about) = about.filter(is_runs) {
                let changed_ns = os::changed_ns(&about);
                newest_ns = newest_ns.max(changed_ns);
                noted.push(Noted { path, user: uid, number: about.st_ino, changed_ns });
            }
        }
        let has_changed = noted.len() > had || !before.is_empty();
        noted.drain(..noted.len().saturating_sub(MOST));
        self.noted.replace(noted);
        if !has_changed {
            return;
        }
        self.tell_enforcer();
        let text = serde_json::to_string(&*self.noted.borrow()).unwrap_or_default();
        let _ = self.log.commit_with(Vec::new(), Some(store::note(NOTE, text))).await;
        // So that a change just after the run's end shows.
        let age = Duration::from_nanos(clock::unix_ns().saturating_sub(newest_ns));
        tokio::time::sleep(CLOCK_STEP.saturating_sub(age)).await;
    }
}

//! Changes to a git config that the `git` profile keeps read-only. The broker reads git's lock file
//! once, checks it, and puts a copy of its own in place, which no run has ever had open.

use beadle_authority::scope::Scope;
use std::cell::RefCell;
use std::collections::{BTreeSet, HashMap};
use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Component, Path, PathBuf};
use std::rc::Rc;

use beadle_authority::git::change::{self, Accepted, Refused, Section};
use beadle_authority::git::config::{self, MAX_BYTES};
use beadle_authority::operation::{DENY_RULE, Reason, Refusal};
use beadle_authority::pattern::Subject;
use beadle_common::record::Action;
use beadle_common::rights::{Rights, WRITE};
use rustix::fs::{self, AtFlags, CWD, Mode, OFlags, ResolveFlags};

use crate::decide::{Actor, Decisions, PerRun, Permission, Pipeline, Request, Run};
use crate::enforce::PathPermit;
use crate::enforce::files::{ConfigChange, Waiter};
use crate::events::decision::Details;
use crate::events::error::{failed, spawn_blocking};
use crate::sys::credentials::as_user;
use crate::sys::{clock, os};

const LOCK: &str = "config.lock";
/// The source of the rules that give way to a checked change.
const PROFILE_RULE: &str = "profile git: fs.readonly";
/// New remotes and tracked branches in one run.
const MAX_BEGUN: usize = 4096;

/// A change that has passed the check.
struct Checked {
    folder: OwnedFd,
    /// While this is open, no writer gets at git's file.
    lock: File,
    text: Vec<u8>,
    mode: Mode,
    accepted: Accepted,
}

fn refuse(cause: String) -> Refusal {
    Reason::Denied.because(format!("{cause}; run that step outside"))
}

/// A run may have put a pipe or a link there.
fn open(folder: &OwnedFd, name: &str) -> io::Result<File> {
    let flags = OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::NOCTTY | OFlags::CLOEXEC;
    let file = File::from(fs::openat(folder, name, flags, Mode::empty())?);
    let about = file.metadata()?;
    if !about.is_file() || about.len() > MAX_BYTES {
        return Err(io::Error::other(format!("{name} is not a file of at most {MAX_BYTES} bytes")));
    }
    Ok(file)
}

fn read(file: &File) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    file.take(MAX_BYTES).read_to_end(&mut bytes).map(|_| bytes)
}

/// Bytes that are not UTF-8 must stay apart, so then each counts as one character.
fn as_texts(both: [&[u8]; 2]) -> [String; 2] {
    match both.map(str::from_utf8) {
        [Ok(old), Ok(new)] => [old.into(), new.into()],
        _ => both.map(|bytes| bytes.iter().copied().map(char::from).collect()),
    }
}

/// Is `tree`, seen from `folder`, a submodule of the project that has `repository`? git writes there.
fn is_submodule_of(repository: &Path, folder: &Path, tree: &str) -> bool {
    let top = repository.ancestors().find(|above| above.ends_with(".git")).and_then(Path::parent);
    let Ok(tree) = folder.join(tree).canonicalize() else { return false };
    top.and_then(|top| tree.strip_prefix(top).ok()).is_some_and(|below| {
        below.components().next().is_some()
            && !below.components().any(|name| name == Component::Normal(".git".as_ref()))
    })
}

/// git finds out whether modes are kept by changing that of its config, which a run may not. So a
/// submodule gets its project's answer.
fn with_true_filemode(repository: &Path, text: Vec<u8>) -> Vec<u8> {
    let outer = fs::open(repository, OFlags::PATH | OFlags::CLOEXEC, Mode::empty());
    let outer = outer.map_err(io::Error::from).and_then(|folder| read(&open(&folder, "config")?));
    let settings = config::parse(&String::from_utf8_lossy(&outer.unwrap_or_default()));
    let keeps_modes = settings.iter().any(|it| it.key() == "core.filemode" && it.value == "true");
    match str::from_utf8(&text) {
        Ok(text) if keeps_modes => {
            text.replace("\tfilemode = false\n", "\tfilemode = true\n").into()
        }
        _ => text,
    }
}

/// Nothing here takes the directory's lock, which git's thread may hold. With `stays_a_moment`,
/// git's own file will be the config until the copy is there.
fn check(
    repository: &Path,
    place: &Path,
    begun: &BTreeSet<Section>,
    stays_a_moment: bool,
) -> io::Result<Result<Checked, Refused>> {
    let how = OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC;
    let folder = fs::openat2(CWD, place, how, Mode::empty(), ResolveFlags::NO_SYMLINKS)?;
    let lock = open(&folder, LOCK)?;
    if stays_a_moment {
        let cause = |error| io::Error::other(format!("{LOCK} may still be written to: {error}"));
        os::hold_off_writers(lock.as_fd()).map_err(cause)?;
        if lock.metadata()?.nlink() != 1 {
            return Err(io::Error::other(format!("{LOCK} has a second name")));
        }
    }
    let (mut text, is_submodule) = (read(&lock)?, place != repository);
    let (old, mode) = match open(&folder, "config") {
        Err(error) if is_submodule && error.kind() == io::ErrorKind::NotFound => {
            (Vec::new(), lock.metadata()?.mode() & 0o664)
        }
        found => found.and_then(|old| Ok((read(&old)?, old.metadata()?.mode() & 0o777)))?,
    };
    let (stays, [before, new]) =
        (|tree: &str| is_submodule_of(repository, place, tree), as_texts([&old, &text]));
    let submodule = is_submodule.then_some::<&dyn Fn(&str) -> bool>(&stays);
    let outcome = change::check(&change::File { text: &before, submodule, begun }, &new);
    Ok(outcome.map(|accepted| {
        if accepted.keeps_old {
            text = old;
        } else if accepted.keys.iter().any(|key| key == "core.filemode") {
            text = with_true_filemode(repository, std::mem::take(&mut text));
        }
        Checked { folder, lock, text, mode: mode.into(), accepted }
    }))
}

impl Checked {
    /// The profile keeps runs from the copy's first name too. Making that name waits for the
    /// directory's lock, and so for git's rename.
    fn write_copy(self, removes_lock: bool) -> io::Result<()> {
        let (folder, name) =
            (&self.folder, format!("config.checked-{}", hex::encode(clock::random::<8>())));
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        let mut copy = File::from(fs::openat(folder, &name, flags, Mode::RUSR | Mode::WUSR)?);
        let written = copy.write_all(&self.text).and_then(|()| {
            fs::fchmod(&copy, self.mode)?;
            Ok(fs::renameat(folder, &name, folder, "config")?)
        });
        written.inspect_err(|_| _ = fs::unlinkat(folder, &name, AtFlags::empty()))?;
        if removes_lock {
            fs::unlinkat(folder, LOCK, AtFlags::empty())?;
        }
        Ok(())
    }
}

/// Would the config be protected without the profile too? That holds, like any other deny, and so
/// does the ceiling.
fn has_other_deny(scope: &Scope, path: &[u8]) -> Result<bool, Refusal> {
    let others = scope.restrictions.iter().filter(|one| one.key != PROFILE_RULE).cloned();
    let without = Scope::new(scope.run, Vec::new(), Vec::new(), others.collect(), None)?;
    let subject = Subject::path(path);
    scope.headroom(&subject).require(WRITE, false)?;
    Ok(without.denied(&subject).contains(WRITE))
}

/// The run's repository, if `path` is one of its configs.
fn repository_of(run: &Run, path: &[u8]) -> Option<PathBuf> {
    let file = Path::new(OsStr::from_bytes(path));
    let repository = run.spec.policy.repository.as_ref()?;
    let below = file.strip_prefix(repository).ok()?;
    let is_config = below == Path::new("config")
        || below.starts_with("modules") && below.ends_with("config") && below.iter().count() > 2;
    // A sub-run's launcher is not to be believed.
    let is_granted =
        run.delegators().all(|one| one.spec.policy.repository.as_ref() == Some(repository));
    (is_config && is_granted).then(|| repository.into())
}

pub struct GitConfigs {
    pipeline: Rc<Pipeline>,
    /// By the directory of each config.
    begun: PerRun<RefCell<HashMap<PathBuf, BTreeSet<Section>>>>,
}

impl GitConfigs {
    pub fn new(decisions: &Decisions) -> Self {
        Self { pipeline: decisions.pipeline.clone(), begun: PerRun::default() }
    }

    async fn check(&self, run: &Rc<Run>, change: &ConfigChange) -> Result<Checked, Refusal> {
        let repository =
            repository_of(run, &change.path).ok_or(Reason::Denied.because(DENY_RULE))?;
        let place = Path::new(OsStr::from_bytes(&change.path)).with_file_name("");
        let (all, user, stays) =
            (self.begun.of(run), run.spec.user.clone(), change.waiter.is_some());
        let (begun, folder) =
            (all.borrow().get(&place).cloned().unwrap_or_default(), place.clone());
        let (scope, path) = (run.scope(), change.path.clone());
        let checked = run.in_turn(move || {
            if has_other_deny(&scope, &path)? {
                return Err(Reason::Denied.because(DENY_RULE));
            }
            as_user(&user, || check(&repository, &folder, &begun, stays)).map_err(|error| {
                refuse(format!("cannot check the change to git's config: {error}"))
            })
        });
        let checked = checked.await?.map_err(|refused| {
            refuse(match refused {
                Refused::Form => "this config is not as git writes one".into(),
                Refused::Key(key) => format!(
                    "a run may not make this change to {key}, since git obeys it outside any run"
                ),
            })
        })?;
        let mut all = all.borrow_mut();
        if !checked.accepted.begun.is_empty()
            && all.values().map(BTreeSet::len).sum::<usize>() < MAX_BEGUN
        {
            all.entry(place).or_default().extend(checked.accepted.begun.iter().cloned());
        }
        Ok(checked)
    }

    async fn decide(
        &self,
        run: &Rc<Run>,
        change: &ConfigChange,
    ) -> Result<(Permission, Checked), Refusal> {
        let (actor, path) = (Actor::new(change.sender.pid, &change.sender.program), &change.path);
        // The right to write the lock file stands for the change.
        let lock = Subject::path(&[path, &b".lock"[..]].concat());
        let is_decided = run.scope().mediated(&lock).contains(WRITE);
        let mut request = Request::new(WRITE, lock, Action::Configure.name(), path, &actor);
        if is_decided {
            request.subjects.clear();
        }
        let checked = match self.check(run, change).await {
            Ok(checked) => checked,
            Err(refusal) => return Err(self.pipeline.refuse(run, request, refusal).await),
        };
        let keys =
            checked.accepted.keys.iter().map(|key| key.chars().take(200).collect()).collect();
        Ok((self.pipeline.decide(run, request.with(Details::Config { keys })).await?, checked))
    }

    async fn apply(
        run: &Run,
        _: &Permission,
        checked: Checked,
        waiter: Option<Waiter>,
    ) -> Result<(), Refusal> {
        if let Some(waiter) = waiter {
            let inode = checked.lock.metadata().map_err(failed)?.ino();
            answer(run, waiter, inode, WRITE).map_err(failed)?;
        }
        let user = run.spec.user.clone();
        let write = move || as_user(&user, || checked.write_copy(waiter.is_none())).map_err(failed);
        // git's own file is in place by then, and the run must not get at it again.
        spawn_blocking(write).await.inspect_err(|refusal| {
            if waiter.is_some() {
                run.stop(&format!("a failure to write git's config ({refusal})"));
            }
        })
    }

    /// Gives whether the change was made.
    pub async fn change(&self, run: &Rc<Run>, change: ConfigChange) -> bool {
        // Or git's next change would take the directory's lock before the copy is there.
        let _paused = run.confinement.pause();
        let make = async {
            let _task = run.task(usize::MAX)?;
            let (permission, checked) = self.decide(run, &change).await.ok()?;
            Self::apply(run, &permission, checked, change.waiter).await.ok()
        };
        let outcome = make.await.is_some();
        if let (false, Some(waiter)) = (outcome, change.waiter) {
            let _ = answer(run, waiter, 0, Rights::empty());
        }
        outcome
    }
}

/// The permit names an inode in place of a path. One with no rights is a refusal.
fn answer(run: &Run, waiter: Waiter, inode: u64, rights: Rights) -> anyhow::Result<()> {
    let path = [inode, waiter.asked_ns].map(u64::to_le_bytes).concat();
    let permit = PathPermit { path, actions: vec![Action::Configure], rights };
    run.confinement.permit(waiter.thread, &[permit])
}

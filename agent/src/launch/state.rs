//! The folders behind `${STATE}`, one for each project, in `XDG_STATE_HOME` or the user's home:
//!
//! ```text
//! ~/.local/state/beadle-projects/HASH/project.json    which project it is; no run can open this
//! ~/.local/state/beadle-projects/HASH/PART/           a profile's `${STATE}`, or the policy's
//! ```
//!
//! All of this is done as the run's user, never as root for them.

use std::collections::BTreeSet;
use std::fs::{self, DirBuilder};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::surroundings::unlock;
use super::user::Account;
use crate::sys::clock;
use crate::sys::places::{PROJECTS_DIR, PROJECTS_NAME, resolve_existing};

const LABEL: &str = "project.json";
const VERSION: u32 = 1;

#[derive(Serialize, Deserialize)]
struct Label {
    version: u32,
    root: String,
}

pub struct Project {
    pub root: String,
    /// It has no link in it, and may not exist yet.
    pub folder: String,
}

/// One `${STATE}`, as `beadle state list` shows it.
#[derive(Serialize)]
pub struct Part {
    pub project: String,
    pub profile: String,
    pub bytes: u64,
    pub path: String,
    #[serde(skip)]
    pub is_empty: bool,
}

/// The user's home, and the folder of all their projects.
fn places(account: &Account) -> Result<(PathBuf, PathBuf)> {
    let remedy = "set HOME to a directory of that user's";
    let fault = || format!("cannot keep ${{STATE}} for {}", account.name);
    let home = account.home.as_ref().and_then(|home| Path::new(home).canonicalize().ok());
    let home =
        home.with_context(|| format!("{}: there is no home directory; {remedy}", fault()))?;
    ensure!(
        fs::metadata(&home).is_ok_and(|about| about.uid() == account.uid.as_raw()),
        "{}: {} belongs to someone else; {remedy}",
        fault(),
        home.display()
    );
    // The variable is the caller's, and sudo may have passed on another user's.
    let is_theirs = |folder: &PathBuf| {
        let nearest = folder.ancestors().find_map(|above| fs::metadata(above).ok());
        folder.is_absolute() && nearest.is_some_and(|about| about.uid() == account.uid.as_raw())
    };
    let chosen = std::env::var_os("XDG_STATE_HOME").map(PathBuf::from).filter(is_theirs);
    let projects =
        resolve_existing(&chosen.map_or(home.join(PROJECTS_DIR), |at| at.join(PROJECTS_NAME)));
    Ok((home, projects))
}

/// The nearest work tree, or else `cwd`. A `.git` in a home or in a shared folder such as `/tmp`
/// would join projects that have nothing to do with each other.
fn root_of<'a>(cwd: &'a Path, home: &Path) -> &'a Path {
    let is_shared = |folder: &Path| {
        home.starts_with(folder)
            || fs::metadata(folder).is_ok_and(|about| about.mode() & 0o002 != 0)
    };
    cwd.ancestors()
        .take_while(|folder| !is_shared(folder))
        .find(|folder| folder.join(".git").symlink_metadata().is_ok())
        .unwrap_or(cwd)
}

/// A run may have left a link or a file in place of its directory.
fn make_directory(path: &Path) -> io::Result<()> {
    match path.symlink_metadata() {
        Ok(about) if about.is_dir() => return Ok(()),
        Ok(_) => fs::remove_file(path)?,
        Err(_) => {}
    }
    DirBuilder::new().recursive(true).mode(0o700).create(path)
}

fn entries(folder: &Path) -> impl Iterator<Item = fs::DirEntry> + use<> {
    fs::read_dir(folder).into_iter().flatten().flatten()
}

fn directories(folder: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    entries(folder)
        .filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_dir()))
        .map(|entry| entry.path())
}

/// What the files below `folder` take on the disk.
fn size_of(folder: &Path) -> u64 {
    let (mut waiting, mut bytes) = (vec![folder.to_owned()], 0);
    while let Some(folder) = waiting.pop() {
        for entry in entries(&folder) {
            let Ok(about) = entry.metadata() else { continue };
            bytes += about.blocks() * 512;
            waiting.extend(about.is_dir().then(|| entry.path()));
        }
    }
    bytes
}

impl Project {
    /// The project that the absolute path `directory` belongs to.
    pub fn at(directory: &str, account: &Account) -> Result<Self> {
        account.acting(|| {
            let (home, projects) = places(account)?;
            let root = root_of(Path::new(directory), &home).to_string_lossy().into_owned();
            let folder = projects.join(hex::encode(&Sha256::digest(&root)[..12]));
            let folder = folder.to_str().with_context(|| {
                format!(
                    "cannot keep ${{STATE}} in {}: it is not UTF-8; rename it",
                    folder.display()
                )
            })?;
            Ok(Self { root, folder: folder.into() })
        })
    }

    /// All that have a folder. One whose label is lost or too new has the root `?`.
    pub fn all(account: &Account) -> Result<Vec<Self>> {
        let read = |folder: PathBuf| {
            let bytes = fs::read(folder.join(LABEL)).unwrap_or_default();
            let label = serde_json::from_slice::<Label>(&bytes).ok();
            let root = label.filter(|label| label.version == VERSION).map(|label| label.root);
            Self { root: root.unwrap_or("?".into()), folder: folder.to_string_lossy().into() }
        };
        account.acting(|| Ok(directories(&places(account)?.1).map(read).collect()))
    }

    pub(super) fn create(&self, parts: &BTreeSet<String>, account: &Account) -> Result<()> {
        if parts.is_empty() {
            return Ok(());
        }
        let folder = Path::new(&self.folder);
        let create = || {
            make_directory(folder)?;
            if !folder.join(LABEL).exists() {
                let label = Label { version: VERSION, root: self.root.clone() };
                let draft = folder.join(clock::random_id().to_string());
                fs::write(&draft, serde_json::to_vec(&label)?)?;
                fs::rename(draft, folder.join(LABEL))?;
            }
            Ok(parts.iter().try_for_each(|part| make_directory(&folder.join(part)))?)
        };
        account.acting(create).with_context(|| {
            format!(
                "cannot create ${{STATE}} in {}, where {} must be able to write",
                self.folder, account.name
            )
        })
    }

    pub fn parts(&self, account: &Account) -> Result<Vec<Part>> {
        let describe = |path: PathBuf| Part {
            project: self.root.clone(),
            profile: path.file_name().unwrap_or_default().to_string_lossy().into(),
            bytes: size_of(&path),
            is_empty: entries(&path).next().is_none(),
            path: path.to_string_lossy().into(),
        };
        account.acting(|| Ok(directories(Path::new(&self.folder)).map(describe).collect()))
    }
}

/// Removes a project's folder, or one part. Gives whether it was there.
pub fn remove(path: &str, account: &Account) -> Result<bool> {
    let remove = || match fs::remove_dir_all(path) {
        Ok(()) => Ok(true),
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(false),
        Err(_) => {
            Ok(unlock(Path::new(path)).and_then(|()| fs::remove_dir_all(path)).map(|()| true)?)
        }
    };
    account
        .acting(remove)
        .with_context(|| format!("cannot remove {path}; end the runs that use it, and try again"))
}

//! Where a run starts, and its policy resolved there.

use std::env;
use std::fs::{self, DirBuilder};
use std::io;
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result};
use beadle_authority::policy::{self, Context, Effective, Policy};

use super::Account;
use super::broker::own_socket;
use super::{clients, git};
use crate::events::run::Surroundings;
use crate::sys::host_files::HostFiles;
use crate::sys::places::TMPDIR_PREFIX;
use crate::sys::{clock, os, policy_file};

fn as_text(path: PathBuf) -> Result<String> {
    path.into_os_string()
        .into_string()
        .ok()
        .context("a policy cannot name a path that is not UTF-8; rename it")
}

fn resolved(path: impl AsRef<Path>) -> Option<String> {
    as_text(path.as_ref().canonicalize().ok()?).ok()
}

/// Everything that a policy's meaning depends on.
#[derive(Clone)]
pub struct Setting {
    pub surroundings: Surroundings,
    pub(super) file: Option<PathBuf>,
}

impl Setting {
    pub fn new(account: &Account, tmpdir: &str, file: Option<&Path>) -> Result<Self> {
        let cwd = env::current_dir()
            .context("cannot find the current directory; change to one that exists")?;
        let home = account.home.as_ref().map(|home| resolved(home).unwrap_or(home.clone()));
        Ok(Self {
            surroundings: Surroundings { cwd: as_text(cwd)?, home, tmpdir: tmpdir.into() },
            file: file.map(Path::to_owned),
        })
    }

    /// That of an earlier run, with the policy in `file`.
    pub fn of_run(surroundings: Surroundings, file: Option<PathBuf>) -> Self {
        Self { surroundings, file }
    }

    pub fn context(&self) -> Context<'static> {
        let Surroundings { cwd, home, tmpdir } = self.surroundings.clone();
        Context {
            binary: env::current_exe().ok().and_then(resolved),
            policy_file: self
                .file
                .as_ref()
                .filter(|file| file.is_file())
                .and_then(|file| as_text(Path::new(&cwd).join(file)).ok()),
            repository: git::find_repository(&cwd, home.as_deref()),
            files: Some(&HostFiles),
            cwd,
            home,
            tmpdir,
            ..Context::default()
        }
    }

    pub fn written(&self) -> Result<Policy> {
        self.written_in(&self.context())
    }

    /// The same, for a caller that has the context already.
    pub(super) fn written_in(&self, context: &Context) -> Result<Policy> {
        let Some(file) = &self.file else {
            let below_home =
                fs::read_dir("/home").into_iter().flatten().flatten().map(|entry| entry.path());
            let homes = Vec::from_iter(
                below_home
                    .chain(["/root".into(), "/home/*".into()])
                    .filter_map(|home| resolved(&home).or(as_text(home).ok())),
            );
            let mut workspace = policy::workspace(context, &homes)?;
            // A sub-run is refused if it asks for more than its parent has.
            if own_socket().is_none() {
                workspace.open_work_tree(context);
            }
            return Ok(workspace);
        };
        let first = policy_file::read(file)
            .with_context(|| format!("cannot read the policy {}", file.display()))?;
        let open = |path: &str| {
            policy_file::read_regular(Path::new(path)).map_err(|error| {
                format!(
                    "cannot read {path:.300}: {error}; a relative path starts at this file's folder"
                )
            })
        };
        Ok(Policy::load(&file.to_string_lossy(), first, self.surroundings.home.as_deref(), &open)?)
    }

    pub fn policy(&self) -> Result<Effective> {
        resolve(&self.written()?, &self.context())
    }
}

/// The policy, with what git's settings and the coding agents add to it.
pub(super) fn resolve(written: &Policy, context: &Context) -> Result<Effective> {
    let repository = context.repository.as_ref().filter(|_| written.names_origin());
    let context = &Context { origin: repository.and_then(git::find_origin), ..context.clone() };
    let mut policy = written.resolve(context)?;
    // The `git` profile guards these itself. Without it, a run could choose the next one's origin.
    if let Some(found) = repository.filter(|_| !policy.has_profile("git")) {
        for file in [format!("{}/config", found.common)].iter().chain(&found.pointer) {
            policy.protect("the project's origin", file, false, context);
        }
    }
    git::apply_settings(&mut policy, context)?;
    clients::apply_places(&mut policy, context);
    clients::add_providers(&mut policy);
    Ok(policy)
}

/// The run's private `TMPDIR`. A sub-run's lies within its parent's.
pub struct Tmpdir(String);

/// Removes the directory when dropped.
pub struct TmpdirGuard(String);

impl Tmpdir {
    pub fn choose() -> Result<Self> {
        let name = hex::encode(clock::random::<8>());
        Ok(Self(match own_socket() {
            Some(_) => format!(
                "{}/run-{name}",
                resolved(env::temp_dir()).context("TMPDIR does not exist")?
            ),
            None => format!("{TMPDIR_PREFIX}{name}"),
        }))
    }

    pub fn path(&self) -> &str {
        &self.0
    }

    pub fn create(&self, account: &Account) -> Result<TmpdirGuard> {
        DirBuilder::new()
            .mode(0o700)
            .create(&self.0)
            .with_context(|| format!("cannot create the run's TMPDIR {}", self.0))?;
        let created = TmpdirGuard(self.0.clone());
        if account.groups.is_some() {
            std::os::unix::fs::lchown(
                &self.0,
                Some(account.uid.as_raw()),
                Some(account.gid.as_raw()),
            )?;
        }
        Ok(created)
    }
}

/// Some tools make their caches read-only.
pub(super) fn unlock(directory: &Path) -> io::Result<()> {
    fs::set_permissions(directory, fs::Permissions::from_mode(0o700))?;
    fs::read_dir(directory)?
        .flatten()
        .filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_dir()))
        .try_for_each(|entry| unlock(&entry.path()))
}

impl Drop for TmpdirGuard {
    fn drop(&mut self) {
        // Root needs no unlocking, and must not follow names that another user controls.
        if fs::remove_dir_all(&self.0).is_err()
            && !os::is_root()
            && unlock(Path::new(&self.0)).is_ok()
        {
            let _ = fs::remove_dir_all(&self.0);
        }
    }
}

//! Finds the repository of a directory. An earlier run may have written any `.git` in its reach.

use beadle_authority::git::config;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Component, Path, PathBuf};

use beadle_authority::policy::Repository;

use super::file;
use crate::inspect::folders::is_shared;
use crate::inspect::sensitive::is_credential_store;

fn first_line(path: &Path) -> Option<String> {
    file::read(path)?.lines().next().map(String::from)
}

fn holds_objects(directory: &Path) -> bool {
    directory.join("HEAD").is_file() && directory.join("objects").is_dir()
}

/// The main repository, if `own` is its record of the linked work tree that has `dot_git`.
fn of_linked_tree(own: &Path, dot_git: &Path) -> Option<PathBuf> {
    let common = own.parent().filter(|parent| parent.ends_with("worktrees"))?.parent()?;
    let named = own.join(first_line(&own.join("gitdir"))?).canonicalize().ok()?;
    (named == dot_git && holds_objects(common)).then(|| common.into())
}

/// `own`, if it is the repository of a submodule at `top`. No link is followed on the way there,
/// since the way leads through a work tree.
fn of_submodule(own: &Path, top: &Path) -> Option<PathBuf> {
    let settings = config::parse(&file::read(own.join("config"))?);
    let tree = settings.iter().rfind(|it| it.section == "core" && it.name == "worktree")?;
    let mut named = own.to_owned();
    for step in Path::new(&tree.value).components() {
        match step {
            Component::ParentDir => drop(named.pop()),
            step => named.push(step),
        }
    }
    (named == top && holds_objects(own)).then(|| own.into())
}

/// Not a home or a folder of many programs. Nor one such as `/tmp`, which any run can make look
/// like a repository.
fn may_open(folder: &Path, home: Option<&str>) -> bool {
    folder.to_str().is_some_and(|name| !is_shared(name, home) && !is_credential_store(name))
        && folder.metadata().is_ok_and(|about| about.mode() & 0o002 == 0)
}

/// A `.git` file counts only if the repository that it leads to names this work tree too.
fn at(top: &Path, home: Option<&str>) -> Option<Repository> {
    let (dot_git, text) = (top.join(".git"), |path: &Path| path.to_str().map(String::from));
    let (about, work_tree) = (fs::symlink_metadata(&dot_git).ok()?, text(top)?);
    if about.is_dir() {
        let own = text(&dot_git)?;
        return Some(Repository { work_tree, common: own.clone(), own, pointer: None });
    }
    let line = about.is_file().then(|| first_line(&dot_git))??;
    let own = top.join(line.strip_prefix("gitdir: ")?).canonicalize().ok()?;
    let common = of_linked_tree(&own, &dot_git).or_else(|| of_submodule(&own, top));
    let common = common.filter(|common| may_open(common, home))?;
    Some(Repository {
        work_tree,
        own: text(&own)?,
        common: text(&common)?,
        pointer: text(&dot_git),
    })
}

/// Looks upward as git does, within one file system.
pub fn find_repository(cwd: &str, home: Option<&str>) -> Option<Repository> {
    let start = Path::new(cwd);
    let top = start.ancestors().find(|above| above.join(".git").symlink_metadata().is_ok())?;
    if top == start {
        return at(top, home);
    }
    let is_project =
        may_open(top, home) && top.metadata().ok()?.dev() == start.metadata().ok()?.dev();
    is_project.then(|| at(top, home))?.filter(|found| holds_objects(Path::new(&found.common)))
}

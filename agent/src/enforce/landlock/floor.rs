//! The Landlock rules of a run.
//!
//! The monitor opens and changes files for the run, so the run itself needs only one thing: to
//! execute. All else is closed, and stays so for a call that the filter has missed.

use beadle_authority::capability::Grant;
use std::collections::BTreeSet;
use std::io::ErrorKind;
use std::os::fd::BorrowedFd;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use beadle_authority::pattern::{Pattern, path};
use beadle_authority::policy::Effective;
use beadle_common::rights::{EXEC, READ};
use landlock::{
    ABI, Access, AccessFs, AccessNet, PathBeneath, Ruleset, RulesetAttr, RulesetCreatedAttr,
    RulesetStatus, Scope, path_beneath_rules,
};

/// The newest rules that were reviewed. An older kernel takes those that it knows.
const REVIEWED: ABI = ABI::V6;

/// The narrowest tree that holds all that `glob` can come to match.
fn tree_of(glob: &str, is_from_profile: bool) -> Option<PathBuf> {
    let (fixed, rest) = path::split_fixed(glob);
    let fixed = Path::new("/").join(fixed);
    if !glob.starts_with('/') || rest.is_empty() && fixed.is_dir() {
        return None;
    }
    // A profile names many places that most hosts lack. A user's rule may name what the run is
    // about to make or replace, and Landlock knows files only by their inodes.
    if is_from_profile {
        return Some(fixed);
    }
    fixed.ancestors().find(|above| above.is_dir()).map(Path::to_owned)
}

/// The kernel opens an interpreter and the loader as it does a program, so reading counts too.
fn trees<'a>(grants: impl IntoIterator<Item = &'a Grant>) -> BTreeSet<PathBuf> {
    let mut trees = BTreeSet::new();
    for grant in grants {
        let rules = grant.rules.iter().filter(|rule| rule.rights.intersects(READ | EXEC));
        for pattern in rules.flat_map(|rule| &rule.patterns) {
            if let Pattern::Path(glob) = pattern {
                let globs = path::alternatives(glob).unwrap_or_default();
                trees.extend(globs.iter().filter_map(|one| tree_of(one, grant.key == "profile")));
            }
        }
    }
    trees
}

/// Could a run that began under `policy` execute what `grant` names?
pub fn holds(policy: &Effective, grant: &Grant) -> bool {
    let floor = trees(&policy.grants);
    trees([grant]).iter().all(|tree| floor.iter().any(|above| tree.starts_with(above)))
}

/// For this process and all that it starts. It needs `no_new_privs`.
pub fn restrict(policy: &Effective) -> Result<()> {
    // `TIOCGPTPEER` opens the other end of a terminal that the run holds, with no path.
    let terminal = AccessFs::ReadFile | AccessFs::WriteFile | AccessFs::IoctlDev;
    Ruleset::default()
        .handle_access(AccessFs::from_all(REVIEWED))?
        .handle_access(AccessNet::from_all(REVIEWED))?
        .scope(Scope::from_all(REVIEWED))?
        .create()?
        .add_rules(path_beneath_rules(
            trees(&policy.grants),
            AccessFs::ReadFile | AccessFs::Execute,
        ))?
        .add_rules(path_beneath_rules(["/dev/pts"], terminal))?
        .restrict_self()
        .map(drop)
        .context("cannot apply the Landlock rules")
}

/// Lets this thread make sockets nowhere but below `folder`.
pub fn bind_only_below(folder: BorrowedFd) -> Result<()> {
    let rules = Ruleset::default().handle_access(AccessFs::MakeSock)?.create()?;
    let applied = rules.add_rule(PathBeneath::new(folder, AccessFs::MakeSock))?.restrict_self()?;
    ensure!(applied.ruleset == RulesetStatus::FullyEnforced, "Landlock is not available");
    Ok(())
}

/// No rule above lets a directory be listed. It must be asked before the monitor answers for the
/// process.
pub fn prove() -> Result<()> {
    let listed = std::fs::read_dir("/").map(drop).map_err(|error| error.kind());
    ensure!(
        listed == Err(ErrorKind::PermissionDenied),
        "Landlock did not deny a test access; see `beadle doctor`"
    );
    Ok(())
}

#[test]
fn a_tree_is_the_nearest_directory_that_is_there() {
    let tree = |glob, is_from_profile| tree_of(glob, is_from_profile)?.to_str().map(String::from);
    assert_eq!(tree("/usr/*/x", false).unwrap(), "/usr");
    assert_eq!(tree("/usr/absent/deep/**", false).unwrap(), "/usr");
    assert_eq!(tree("/etc/passwd", false).unwrap(), "/etc");
    assert_eq!(tree("/etc/passwd", true).unwrap(), "/etc/passwd");
    assert_eq!(tree("/**", false).unwrap(), "/");
    assert_eq!([tree("/usr", false), tree("@name", false)], [None, None]);
}

//! `beadle state`.

use std::path::{self, Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use beadle_authority::policy::Policy;

use super::output::{Format, say};
use crate::launch::state::{self, Project};
use crate::launch::{Account, own_socket};
use crate::sys::places::resolve_existing;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Show each project's directories, with their sizes
    List {
        #[command(flatten)]
        whose: Whose,
        #[command(flatten)]
        format: Format,
    },
    /// Remove a project's directories
    Clear {
        /// A directory of the project, which may be gone [default: the current one]
        project: Option<PathBuf>,
        /// Those of every project
        #[arg(long, conflicts_with = "project")]
        all: bool,
        /// Only this profile's, or with `policy` the policy's own. It can be repeated
        #[arg(long, value_name = "NAME")]
        profile: Vec<String>,
        #[command(flatten)]
        whose: Whose,
    },
}

#[derive(clap::Args)]
pub struct Whose {
    /// Of this user [default: the one who called, or who called sudo]
    #[arg(long, value_name = "USER")]
    user: Option<String>,
}

fn list(account: &Account, format: Format) -> Result<()> {
    let mut parts = Vec::new();
    for project in Project::all(account)? {
        parts.extend(project.parts(account)?);
    }
    // The default policy makes one for each toolchain, and most stay empty.
    parts.retain(|part| !part.is_empty);
    parts.sort_by(|a, b| (&a.project, &a.profile).cmp(&(&b.project, &b.profile)));
    format.list(&parts, &["project", "profile", "bytes", "path"])
}

/// The project with exactly this root, if there is one: its `.git` may have come or gone since.
fn project_at(directory: &Path, account: &Account) -> Result<Project> {
    let absolute = path::absolute(directory)
        .with_context(|| format!("cannot find the project {directory:?}; give its whole path"))?;
    let directory = resolve_existing(&absolute).to_string_lossy().into_owned();
    let listed = Project::all(account)?.into_iter().find(|project| project.root == directory);
    listed.map_or_else(|| Project::at(&directory, account), Ok)
}

fn clear(projects: &[Project], profiles: &[String], account: &Account) -> Result<()> {
    for name in profiles.iter().filter(|name| *name != "policy") {
        Policy::default().add_profile(name).map_err(|cause| anyhow!("--profile: {cause}"))?;
    }
    for Project { root, folder } in projects {
        let mut found = profiles.is_empty() && state::remove(folder, account)?;
        for name in profiles {
            found |= state::remove(&format!("{folder}/{name}"), account)?;
        }
        say(if found {
            format!("cleared {root}")
        } else {
            format!("nothing to clear for {root}")
        })?;
    }
    Ok(())
}

pub fn run(command: Command) -> Result<()> {
    ensure!(
        own_socket().is_none(),
        "`beadle state` cannot be used inside a run; use it from outside"
    );
    match command {
        Command::List { whose, format } => list(&Account::choose(whose.user.as_deref())?, format),
        Command::Clear { project, all, profile, whose } => {
            let account = Account::choose(whose.user.as_deref())?;
            let projects = if all {
                Project::all(&account)?
            } else {
                vec![project_at(&project.unwrap_or(".".into()), &account)?]
            };
            clear(&projects, &profile, &account)
        }
    }
}

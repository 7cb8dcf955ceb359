//! `beadle learn --from`: adds to a policy what `--audit` or a person allowed in a run.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use beadle_authority::policy::{self, List, Policy};

use super::destination::Destination;
use super::log::Source;
use super::{output, policy_file};
use crate::inspect::learn::Observations;
use crate::inspect::sensitive::credential_warnings;
use crate::launch::{Account, Setting};
use crate::sys::credentials::as_user;
use crate::sys::policy_file::read_regular;
use crate::sys::text;

/// A copy must mean what the original does, and show no password to more users.
fn require_fit_to_copy(base: &Path, text: &[u8], new: &Path) -> Result<()> {
    let written = Policy::parse(&base.to_string_lossy(), text)?;
    let servers =
        written.services.servers.values().flat_map(|one| one.policy.iter().chain(&one.wasm));
    let mut paths = written.extends.iter().map(|(path, _)| path).chain(servers);
    let folder = |file: &Path| std::path::absolute(file).ok()?.parent()?.canonicalize().ok();
    let is_moved = new != Path::new("-") && folder(new) != folder(base);
    let cause = if is_moved && paths.any(|path| !path.starts_with(['/', '~', '$'])) {
        "names files beside it"
    } else if written.proxy.is_some_and(|proxy| proxy.login.is_some()) {
        "holds a password"
    } else {
        return Ok(());
    };
    bail!(
        "cannot write {}: {} {cause}; copy it yourself, and name the copy with --output",
        new.display(),
        base.display()
    )
}

pub fn run(state: &Path, run: &str, output: Option<PathBuf>) -> Result<()> {
    let (mut source, mut observed) = (Source::open(state)?, Observations::default());
    let id = source.find(run)?;
    let spec = source.spec(id)?;
    source.each_row(id, |row| observed.note_uncovered(row))?;

    // The run's user has named its policy file, so that is used with that user's access.
    let (base, user) = match output.as_ref().filter(|file| file.exists()) {
        Some(file) => (std::path::absolute(file)?, Account::choose(None)?.user()?),
        None => (
            spec.policy_file().with_context(|| {
                format!(
                    "run {} has no policy file of its own to add to; make one with `beadle policy init`, and name it with --output",
                    id.short()
                )
            })?,
            spec.user.clone(),
        ),
    };
    let setting = Setting::of_run(spec.surroundings.clone(), Some(base.clone()));
    let additions = as_user(&user, || {
        Ok(setting.policy().and_then(|policy| observed.lacking(&policy, &spec.surroundings)))
    })??;
    let changed = match output.filter(|file| !file.exists()) {
        None if additions.is_empty() => base,
        None => policy_file::add(&base, &additions, &user).map(|()| base)?,
        Some(new) => {
            let before = as_user(&user, || read_regular(&base))?.bytes;
            let after = policy::add_rules(&base.to_string_lossy(), &before, &additions)?;
            require_fit_to_copy(&base, &before, &new)?;
            Destination::new(&new, false)?.write(|file| output::written(file.write_all(&after)))?;
            new
        }
    };

    let tell = |line: String| eprintln!("beadle: {}", text::safe(&line));
    additions.iter().for_each(|one| tell(format!("added {}", policy_file::describe(one))));
    let readable = additions.iter().filter(|(list, _)| *list == List::Read).map(|(_, rule)| rule);
    credential_warnings(readable).for_each(|warning| tell(format!("warning: {warning}")));
    tell(match additions.len() {
        0 => format!(
            "{} lacks nothing that --audit or a person allowed in run {}",
            changed.display(),
            id.short()
        ),
        count => {
            format!("{} has {count} more rules; read them before you rely on it", changed.display())
        }
    });
    Ok(())
}

//! Reading the host's ceiling, which only root may have written, and its fleet's.

use std::fs;
use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result, anyhow, ensure};
use beadle_authority::operation::{CEILING, Reason, Refusal};
use beadle_authority::policy::{Ceiling, Context, Files, Found, Opened, Policy, State};
use parking_lot::Mutex;

use crate::decide::Run;
use crate::enforce::{Enforcer, guards};
use crate::events::error::spawn_blocking;
use crate::events::requests::Start;
use crate::sys::credentials::{User, looking_as};
use crate::sys::host_files::HostFiles;
use crate::sys::places::{CEILING_FILE, PROJECTS_NAME, SETTINGS_DIR, USUAL_LINKS};
use crate::sys::{policy_file, users};

/// As the kernel allows.
const MAX_LINKS: usize = 40;
const FLEETS_IS_UNUSABLE: &str =
    "the fleet's ceiling is unusable, and no run starts until `beadle fleet ceiling` replaces it";

/// The fleet's ceiling, if this process is a broker that has one: its copy's path, and its text.
/// The text is here so that it holds even if the disk does not take the copy.
static FLEETS: Mutex<Option<(PathBuf, String)>> = Mutex::new(None);

pub fn set_fleets(path: PathBuf, text: Option<String>) {
    *FLEETS.lock() = text.map(|text| (path, text));
}

/// Only what is plainly not there counts as absent.
pub fn exists() -> bool {
    let is_absent = |found: io::Result<fs::Metadata>| {
        found.is_err_and(|error| error.kind() == ErrorKind::NotFound)
    };
    let is_dangling =
        || Path::new(SETTINGS_DIR).is_symlink() && is_absent(fs::metadata(SETTINGS_DIR));
    !is_absent(fs::symlink_metadata(CEILING_FILE)) || is_dangling()
}

/// Only root may be able to change the file, or any folder or link on the way to it.
fn require_roots(path: &Path, links: &mut usize) -> io::Result<()> {
    let mut step = PathBuf::new();
    for name in path {
        step.push(name);
        let (about, shown) = (step.symlink_metadata()?, step.display());
        if about.uid() != 0 {
            let cause = format!("{shown} is not owned by root; run `chown -h root {shown}`");
            return Err(io::Error::other(cause));
        } else if about.is_symlink() {
            *links = links.checked_sub(1).ok_or(io::Error::from_raw_os_error(libc::ELOOP))?;
            require_roots(&step.with_file_name(step.read_link()?), links)?;
        } else if about.mode() & 0o022 != 0 {
            let cause =
                format!("{shown} is writable by others than root; run `chmod go-w {shown}`");
            return Err(io::Error::other(cause));
        }
    }
    Ok(())
}

/// Reads a file that only root can have written.
pub fn open(path: &str) -> Result<Opened, String> {
    let checked = require_roots(Path::new(path), &mut { MAX_LINKS });
    checked.and_then(|()| policy_file::read_regular(Path::new(path))).map_err(|error| {
        let remedy = "; every user's broker reads it, so let all read it and its folders";
        format!("{error}{}", if error.kind() == ErrorKind::PermissionDenied { remedy } else { "" })
    })
}

fn unusable() -> String {
    format!("{CEILING} is unusable, and no run starts until root mends it")
}

/// `None` if the host has none.
pub fn read() -> Result<Option<Policy>> {
    let load = || {
        let first = open(CEILING_FILE).map_err(|cause| anyhow!("{CEILING_FILE}: {cause}"))?;
        let written = Policy::load(CEILING_FILE, first, None, &open)?;
        written.require_fit_for_ceiling()?;
        anyhow::Ok(written)
    };
    exists().then(load).transpose().with_context(unusable)
}

pub fn parse_fleets(name: &str, bytes: &[u8]) -> Result<Policy> {
    let written = Policy::parse(name, bytes)?;
    ensure!(
        written.extends.is_empty(),
        "{name}: a fleet's ceiling is one file; copy in what it extends"
    );
    written.require_fit_for_ceiling()?;
    Ok(written)
}

/// `None` if there is no such file.
pub fn read_fleets(path: &Path) -> Result<Option<Policy>> {
    match policy_file::read_regular(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        opened => opened
            .map_err(Into::into)
            .and_then(|opened| parse_fleets(&path.to_string_lossy(), &opened.bytes).map(Some))
            .context(FLEETS_IS_UNUSABLE),
    }
}

/// The host's links, but for those that a user could have made.
struct RootsLinks;

impl Files for RootsLinks {
    fn look_at(&self, path: &str) -> Found {
        match HostFiles.look_at(path) {
            Found::Link(_) if !fs::symlink_metadata(path).is_ok_and(|link| link.uid() == 0) => {
                Found::Other
            }
            found => found,
        }
    }

    fn is_directory(&self, path: &str) -> bool {
        HostFiles.is_directory(path)
    }
}

/// `home` is from the user database. `tmpdir` and `state` are the outermost run's.
pub fn resolve(
    written: Policy,
    home: Option<String>,
    tmpdir: &str,
    state: Option<&State>,
) -> Result<Ceiling> {
    resolve_among(written, home, tmpdir, state, (&HostFiles, &RootsLinks))
}

/// The host's links mean nothing in a container, and its image's cannot be trusted.
struct OnlyLinks(&'static [(&'static str, &'static str)]);

impl Files for OnlyLinks {
    fn look_at(&self, path: &str) -> Found {
        let link = self.0.iter().find(|(link, _)| *link == path);
        link.map_or(Found::Other, |(_, target)| Found::Link((*target).into()))
    }

    fn is_directory(&self, _: &str) -> bool {
        false
    }
}

/// Denies follow `all` links, and other rules the `trusted` ones.
fn resolve_among(
    written: Policy,
    home: Option<String>,
    tmpdir: &str,
    state: Option<&State>,
    (all, trusted): (&dyn Files, &dyn Files),
) -> Result<Ceiling> {
    // The launcher names it, and must not name just any folder.
    let is_projects = |folder: &String| {
        let path = Path::new(folder);
        path.is_absolute()
            && path.file_name().is_some()
            && path.parent().is_some_and(|above| above.ends_with(PROJECTS_NAME))
    };
    let mut context = Context {
        cwd: "/".into(),
        tmpdir: tmpdir.into(),
        binary: guards::binary().and_then(|path| path.into_os_string().into_string().ok()),
        state: state.map(|state| state.folder.clone()).filter(is_projects),
        files: Some(trusted),
        ..Context::default()
    };
    // Some accounts have `/` for a home, which would make `~/**` everything.
    context.home = home
        .filter(|home| home.starts_with('/'))
        .map(|home| context.locate(&home))
        .filter(|home| home != "/");
    Ceiling::new(written, &Context { files: Some(all), ..context }, trusted)
        .with_context(|| format!("cannot apply {CEILING}"))
}

async fn current(
    user: &User,
    tmpdir: &str,
    state: Option<&State>,
    is_container: bool,
) -> Result<Vec<Ceiling>, Refusal> {
    let refused = |error: anyhow::Error| Reason::Denied.because(format!("{error:#}"));
    let fleets = FLEETS.lock().clone();
    if !exists() && fleets.is_none() {
        return Ok(Vec::new());
    }
    let home = users::home_of(user.uid).await;
    let (user, tmpdir, state) = (user.clone(), tmpdir.to_owned(), state.cloned());
    spawn_blocking(move || {
        let own = read().map_err(refused)?;
        let fleets =
            fleets.map(|(path, text)| parse_fleets(&path.to_string_lossy(), text.as_bytes()));
        let fleets = fleets.transpose().context(FLEETS_IS_UNUSABLE).map_err(refused)?;
        let each = own.into_iter().chain(fleets);
        let links: (&dyn Files, &dyn Files) = if is_container {
            (&OnlyLinks(&USUAL_LINKS), &OnlyLinks(&[]))
        } else {
            (&HostFiles, &RootsLinks)
        };
        let each = each
            .map(|written| resolve_among(written, home.clone(), &tmpdir, state.as_ref(), links));
        // The log shows where links lead, so they are followed with the user's own access.
        let resolved = looking_as(&user, || each.collect::<Result<_>>());
        let mut all: Vec<Ceiling> =
            resolved.map_err(Into::into).and_then(|resolved| resolved).map_err(refused)?;
        if let [own, fleets] = &mut all[..] {
            own.pass_only_what(fleets);
        }
        Ok(all)
    })
    .await
}

/// Puts a run that starts under the ceilings as they are now. A sub-run stays under its parent's too.
/// `parent` is also the run that a tool server is for.
pub(super) async fn apply(
    start: &mut Start,
    user: &User,
    parent: Option<&Run>,
    is_container: bool,
    enforcer: &dyn Enforcer,
) -> Result<(), Refusal> {
    let delegator = parent.filter(|_| start.serves.is_none());
    let (around, policy) = delegator
        .map(|run| &run.outermost().spec)
        .map_or((&start.surroundings, &start.policy), |spec| (&spec.surroundings, &spec.policy));
    let mut ceilings = delegator.map_or(Vec::new(), |run| run.spec.policy.ceilings.clone());
    for now in current(user, &around.tmpdir, policy.state.as_ref(), is_container).await? {
        if ceilings.contains(&now) {
            continue;
        }
        enforcer.require_keepable(&now.0, &mut std::iter::empty()).map_err(|refusal| {
            refusal.reason.because(format!("{CEILING}, {}: {}", now.0.file, refusal.detail))
        })?;
        ceilings.push(now);
    }
    let above = parent.into_iter().flat_map(Run::lineage).map(|run| &run.spec.policy.budgets);
    start.policy.put_under(ceilings, &Vec::from_iter(above));
    Ok(())
}

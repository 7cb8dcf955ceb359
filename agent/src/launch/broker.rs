//! Finding the broker, and starting one when there is none.

use std::io::Read;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::OnceLock;
use std::time::{Duration, Instant};
use std::{env, thread};

use anyhow::{Context, Result, bail};
use nix::unistd::{Group, User, getegid, geteuid, getgroups};

use crate::decide::GROUP;
use crate::enforce::{self, landlock};
use crate::events::company::PROXY_VARIABLE;
use crate::events::enforcer::Kind;
use crate::ipc::client::{Client, PATIENCE};
use crate::ipc::wire::SOCKET_VARIABLE;
use crate::sys::os::is_root;
use crate::sys::places::{DEFAULT_STATE_DIR, Places, USER_STATE_DIR};

pub const ENFORCER_VARIABLE: &str = "BEADLE_ENFORCER";
const UNIT: &str = "beadle.service";
const UNIT_FOLDERS: [&str; 3] =
    ["/etc/systemd/system", "/usr/lib/systemd/system", "/lib/systemd/system"];

/// The run's own socket, if this process began in a run. MCP clients clear the environment of what
/// they start, so the kernel is asked too.
pub fn own_socket() -> Option<PathBuf> {
    static FOUND: OnceLock<Option<PathBuf>> = OnceLock::new();
    let find =
        || env::var_os(SOCKET_VARIABLE).map(PathBuf::from).or_else(enforce::socket_of_this_run);
    FOUND.get_or_init(find).clone()
}

/// Starts a broker that leaves when idle. It closes its standard error once it serves, or has
/// found that another does; anything written there is why it failed.
fn start_broker(state: &Path, kind: Option<Kind>) -> Result<()> {
    let mut command = Command::new(env::current_exe().context("cannot find the beadle binary")?);
    command
        .arg("--state-dir")
        .arg(std::path::absolute(state)?)
        .args(["daemon", "--on-demand"])
        .args(kind.iter().flat_map(|kind| ["--enforcer", kind.name()]))
        // It will serve other callers too. This one's settings come with its run.
        .env_remove("SSL_CERT_FILE")
        .env_remove(PROXY_VARIABLE)
        .current_dir("/");
    let mut broker = command
        .stdin(Stdio::null())
        .stdout(Stdio::null())
        .stderr(Stdio::piped())
        .spawn()
        .context("cannot start a broker")?;
    let mut complaint = String::new();
    broker
        .stderr
        .take()
        .context("the broker has no standard error")?
        .read_to_string(&mut complaint)?;
    if !complaint.is_empty() {
        broker.wait()?;
        bail!("{}", complaint.trim().trim_start_matches("beadle: "));
    }
    Ok(())
}

/// Has an administrator set up a broker for the whole host, whether or not it runs now?
fn has_system_broker(places: Option<&Places>) -> bool {
    let is_installed = UNIT_FOLDERS.iter().any(|folder| Path::new(folder).join(UNIT).exists());
    is_installed || places.is_some_and(|places| places.resident_marker().exists())
}

/// Would going past the system's broker escape it, or miss one that this user may use?
fn is_bound_to_system() -> bool {
    let places = Places::find(DEFAULT_STATE_DIR.as_ref()).ok().flatten();
    let is_member = || {
        let mine = getgroups().unwrap_or_default().into_iter().chain([getegid()]);
        let group = Group::from_name(GROUP).ok().flatten();
        group.is_some_and(|group| mine.into_iter().any(|gid| gid == group.gid))
    };
    has_system_broker(places.as_ref())
        || places.is_some_and(|places| {
            places.halt_marker().exists() || places.enrolment().exists() || is_member()
        })
}

/// The state directory, when none is named.
pub fn usual_state(asked: Option<Kind>) -> PathBuf {
    let absolute = |name| env::var_os(name).map(PathBuf::from).filter(|path| path.is_absolute());
    let home = || absolute("HOME").or_else(|| Some(User::from_uid(geteuid()).ok()??.dir));
    let own = || match absolute("XDG_STATE_HOME") {
        Some(base) => Some(base.join("beadle")),
        None => Some(home()?.join(USER_STATE_DIR)),
    };
    let uses_own = !is_root()
        && own_socket().is_none()
        && asked.map_or_else(|| !is_bound_to_system(), |asked| asked == Kind::Landlock);
    uses_own.then(own).flatten().unwrap_or(DEFAULT_STATE_DIR.into())
}

/// Would a broker of `state` take the place of the system's? That falls back only when told to.
pub fn stands_in_for_system(state: &Path) -> Result<bool> {
    let places = Places::find(state)?;
    Ok(state == Path::new(DEFAULT_STATE_DIR)
        && env::var_os(ENFORCER_VARIABLE).is_none_or(|name| name != Kind::Landlock.name())
        && places.as_ref().is_none_or(|places| !landlock::has_runs(places))
        && has_system_broker(places.as_ref()))
}

/// May this process start the broker of `state`?
pub fn may_start_broker(state: &Path) -> bool {
    is_root()
        || Places::find(state).is_ok_and(|found| {
            found.map_or(state != Path::new(DEFAULT_STATE_DIR), |places| places.are_ours())
        })
}

/// The broker of `state`, which is started if need be.
pub fn connect_to_broker(state: &Path) -> Result<Client> {
    connect_or_start(state, None)
}

/// The same. One that is started has the enforcer `kind`.
pub(super) fn connect_or_start(state: &Path, kind: Option<Kind>) -> Result<Client> {
    if own_socket().is_some() {
        bail!("this command cannot be used inside a run; use it from outside");
    }
    let deadline = Instant::now() + PATIENCE;
    let mut pause = Duration::ZERO;
    loop {
        if let Some(client) = Client::running(state)? {
            return Ok(client);
        }
        if !may_start_broker(state) {
            bail!(
                "no broker serves {}, and starting one needs root; use sudo, or start `beadle daemon` as root",
                state.display()
            );
        }
        if Instant::now() > deadline {
            bail!("the broker of {} does not answer; see broker.log there", state.display());
        }
        thread::sleep(pause);
        pause = Duration::from_millis(200);
        start_broker(state, kind.or(stands_in_for_system(state)?.then_some(Kind::Ebpf)))?;
    }
}

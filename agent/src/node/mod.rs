//! `beadle node`: what the Helm chart runs, to set up a Kubernetes node and to clear it again.

mod api;
mod containerd;
mod removal;
mod settings;

use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::process::{Command as Program, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use rustix::process::{Pid, PidfdFlags, Signal, kill_process, pidfd_open};
use rustix::thread::{ThreadNameSpaceType as Space, move_into_thread_name_spaces};
use tokio::signal::unix::{SignalKind, signal};

use self::containerd::Containerd;
use self::settings::Settings;
use crate::enforce;
use crate::events::params::Empty;
use crate::events::status::BrokerStatus;
use crate::ipc::client::Client;
use crate::store::replace_file;
use crate::store::secrets::Vault;
use crate::sys::places::{self, Places, SETTINGS_DIR};

/// The chart's folder on a node. Whoever changes the node holds a lock on it.
const HOME: &str = "/opt/beadle";
/// In the image too, so that `kubectl exec` finds it in either.
const BINARY: &str = "/opt/beadle/bin/beadle";
const RUNTIME: &str = "/opt/beadle/bin/beadle-runc";
/// Says why the node's copies differ from the pod's volumes, while they do.
const TROUBLE: &str = "/opt/beadle/trouble";
/// How often the pod's volumes are compared with the node's copies.
const COMPARE_EVERY: Duration = Duration::from_secs(5);

#[derive(clap::Subcommand)]
pub enum Command {
    /// Copy this binary to the node, and add the runtime handler to containerd
    Install(Containerd),
    /// Run the node's broker, and keep its policies and secrets like the pod's volumes
    Serve {
        /// Has the folders `policies`, `settings` and `secrets`
        #[arg(long, value_name = "DIR")]
        volumes: PathBuf,
        /// This node's enrolment in a fleet, as the pod sees it
        #[arg(long, value_name = "FILE")]
        fleet: Option<PathBuf>,
        /// For `beadle daemon`
        #[arg(last = true)]
        options: Vec<String>,
    },
    /// Fail unless the node's broker answers
    Check {
        /// Fail too if its log is unsound, or a policy, setting or secret could not be copied
        #[arg(long)]
        ready: bool,
    },
    /// Undo `install` and `serve`, unless runs are live. The state directory stays
    Remove,
    /// Fail if a pod still has this RuntimeClass
    #[command(hide = true)]
    RequireUnused { runtime_class: String },
    /// Wait until this DaemonSet's pods are ready on all of its nodes
    #[command(hide = true)]
    AwaitRemoval { namespace: String, daemon_set: String },
    /// Wait for the pod's end
    #[command(hide = true)]
    Idle,
}

/// The broker must see files and cgroups as the engine does. Gives the namespace that was left,
/// whose mounts last only while it is open.
fn enter_node() -> Result<File> {
    let left = File::open("/proc/self/ns/mnt").context("cannot open this mount namespace")?;
    pidfd_open(Pid::INIT, PidfdFlags::empty())
        .and_then(|first| {
            let spaces = Space::MOUNT | Space::CONTROL_GROUP;
            move_into_thread_name_spaces(first.as_fd(), spaces)
        })
        .context("cannot enter the node's namespaces; this needs root, or a privileged pod")?;
    Ok(left)
}

/// Waits for the pod before this one to end.
fn lock_home() -> std::io::Result<File> {
    let home = File::open(HOME)?;
    home.lock().map(|()| home)
}

fn status(state: &Path) -> Result<Option<BrokerStatus>> {
    Client::running(state)?.map(|mut broker| broker.call("broker.status", Empty {})).transpose()
}

fn install(state: &Path, containerd: &Containerd) -> Result<()> {
    let binary = fs::read("/proc/self/exe").context("cannot read this binary")?;
    enter_node()?;
    // A node that will have no broker stays untouched.
    enforce::host::require()?;
    if let Some(other) = status(state)?.filter(|other| !other.on_demand) {
        bail!(
            "a broker (process {}) already serves this node; remove Beadle's package, or keep the chart off the node",
            other.pid
        );
    }
    rustix::process::umask(rustix::fs::Mode::from(0o022));
    fs::create_dir_all(Path::new(HOME).join("bin"))
        .with_context(|| format!("cannot create {HOME}; the node needs a writable /opt"))?;
    let _lock = lock_home()?;
    if !fs::read(BINARY).is_ok_and(|old| old == binary) {
        replace_file(BINARY.as_ref(), &binary, 0o755)?;
    }
    if !Path::new(RUNTIME).is_symlink() {
        symlink("beadle", RUNTIME).with_context(|| format!("cannot make the link {RUNTIME}"))?;
    }
    containerd.add_handler(HOME.as_ref(), RUNTIME)
}

fn settings(state: &Path) -> Result<Settings> {
    Settings::open(HOME.as_ref(), SETTINGS_DIR.as_ref(), Vault::of(&Places::create(state)?, 0))
}

fn beadle(state: &Path) -> Program {
    let mut beadle = Program::new(BINARY);
    beadle.arg("--state-dir").arg(state).args(["--enforcer", "ebpf"]).stdin(Stdio::null());
    beadle
}

/// Gives the broker's exit status.
async fn supervise(broker: Program, mut compare: impl FnMut()) -> Result<u8> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut broker = tokio::process::Command::from(broker)
        .spawn()
        .with_context(|| format!("cannot start {BINARY}"))?;
    let pid = broker.id().and_then(|id| Pid::from_raw(id as i32));
    loop {
        tokio::select! {
            status = broker.wait() => return Ok(status?.code().map_or(1, |code| code as u8)),
            _ = terminate.recv() => pid.map_or(Ok(()), |pid| kill_process(pid, Signal::TERM))?,
            () = tokio::time::sleep(COMPARE_EVERY) => compare(),
        }
    }
}

/// A copy that fails makes the pod unready. It does not stop the broker, which live runs need.
fn report(copying: Result<()>) {
    match copying.map_err(|error| format!("{error:#}")) {
        Ok(()) => drop(fs::remove_file(TROUBLE)),
        Err(text) if fs::read_to_string(TROUBLE).is_ok_and(|known| known == text) => {}
        Err(text) => {
            eprintln!("beadle: {text}");
            let _ = fs::write(TROUBLE, text);
        }
    }
}

fn block_on<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(work)
}

fn serve(state: &Path, volumes: &Path, fleet: Option<&Path>, options: &[String]) -> Result<u8> {
    let mut broker = beadle(state);
    broker.arg("daemon").args(options);
    if let Some(path) = fleet {
        // Handed over open, so that the host's key needs no second copy on the node.
        let enrolment = File::open(path).with_context(|| {
            format!(
                "cannot open {}; add what `beadle fleet enroll` prints for this node to the fleet's Secret",
                path.display()
            )
        })?;
        broker.args(["--fleet", "/dev/stdin"]).stdin(enrolment);
    }
    let held = File::open(volumes).with_context(|| format!("cannot open {}", volumes.display()))?;
    let volumes = PathBuf::from(format!("/proc/self/fd/{}", held.as_raw_fd()));
    let _pod = enter_node()?;
    rustix::process::umask(rustix::fs::Mode::from(0o022));
    let _lock =
        lock_home().with_context(|| format!("cannot lock {HOME}; run `beadle node install`"))?;
    let mut settings = settings(state)?;
    let _ = fs::remove_file(TROUBLE);
    let mut compare = || report(settings.follow(&volumes));
    compare();
    block_on(supervise(broker, compare))
}

fn check(state: &Path, must_be_ready: bool) -> Result<()> {
    enter_node()?;
    let broker = status(state)?.filter(|broker| !broker.on_demand);
    let broker = broker.context("the node's broker does not answer; see the pod's log")?;
    match fs::read_to_string(TROUBLE) {
        _ if !must_be_ready => Ok(()),
        _ if !broker.log_is_sound => {
            bail!("the node's log is broken or cannot be written; see `beadle audit verify`")
        }
        Ok(trouble) => bail!("{trouble}"),
        Err(_) => Ok(()),
    }
}

fn remove(state: &Path) -> Result<()> {
    enter_node()?;
    let _lock = match lock_home() {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
        other => other.with_context(|| format!("cannot lock {HOME}"))?,
    };
    let succeeds = |verb| beadle(state).arg(verb).status().map(|status| status.success());
    let has_served = state.exists() && Path::new(BINARY).exists();
    // `ps` starts a broker, which logs the runs that ended while there was none.
    ensure!(
        !has_served || succeeds("stop")? || succeeds("ps")? && succeeds("stop")?,
        "runs are still live, so Beadle stays on this node; delete their pods"
    );
    containerd::remove_handler(HOME.as_ref(), RUNTIME)?;
    if has_served {
        settings(state)?.clear()?;
    }
    let _ = fs::remove_dir(places::RUNTIME);
    fs::remove_dir_all(HOME).with_context(|| format!("cannot remove {HOME}"))
}

pub fn run(state: &Path, command: Command) -> Result<u8> {
    match command {
        Command::Install(containerd) => install(state, &containerd)?,
        Command::Serve { volumes, fleet, options } => {
            return serve(state, &volumes, fleet.as_deref(), &options);
        }
        Command::Check { ready } => check(state, ready)?,
        Command::Remove => remove(state)?,
        Command::RequireUnused { runtime_class } => {
            block_on(removal::require_unused(&runtime_class))?
        }
        Command::AwaitRemoval { namespace, daemon_set } => {
            block_on(removal::await_nodes(&namespace, &daemon_set))?
        }
        Command::Idle => {
            block_on(async { Ok(signal(SignalKind::terminate())?.recv().await) }).map(drop)?
        }
    }
    Ok(0)
}

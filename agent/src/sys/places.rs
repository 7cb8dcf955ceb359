//! Where one broker keeps its things.

use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::ErrorKind;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::UNIX_EPOCH;

use anyhow::{Context, Result, ensure};
use beadle_authority::id::Id;
pub use beadle_common::guard::{RUNTIME, TMPDIR_PREFIX};
use rustix::process::geteuid;
use sha2::{Digest, Sha256};

pub const DEFAULT_STATE_DIR: &str = "/var/lib/beadle";
/// The administrator's settings, which no run may change.
pub const SETTINGS_DIR: &str = "/etc/beadle";
pub const CEILING_FILE: &str = "/etc/beadle/ceiling.json";
/// In the state directory.
pub const FLEET_CEILING: &str = "fleet-ceiling.json";
/// The policies of containers.
pub const POLICIES_DIR: &str = "/etc/beadle/policies";
/// Which of them, and which secrets, each namespace of Kubernetes has.
pub const NAMESPACES_FILE: &str = "/etc/beadle/namespaces.json";
/// Where a container sees its [`Places::container_share`], and its socket there.
pub const SHARE: &str = "/run/beadle/self";
pub const SHARE_SOCKET: &str = "/run/beadle/self/socket";
/// The links that many images have, with their targets. No other may move a container's mount.
pub const USUAL_LINKS: [(&str, &str); 7] = [
    ("/var/run", "/run"),
    ("/var/lock", "/run/lock"),
    ("/bin", "/usr/bin"),
    ("/sbin", "/usr/sbin"),
    ("/lib", "/usr/lib"),
    ("/lib32", "/usr/lib32"),
    ("/lib64", "/usr/lib64"),
];
/// Where the hooks and their maps are pinned.
pub const BPFFS: &str = "/sys/fs/bpf";

/// Below a user's home, unless `XDG_STATE_HOME` says otherwise.
pub const USER_STATE_DIR: &str = ".local/state/beadle";

/// Has a folder for each project, which holds its `${STATE}`. It lies in `XDG_STATE_HOME`.
pub const PROJECTS_NAME: &str = "beadle-projects";
/// The same below a user's home, if that is not set.
pub const PROJECTS_DIR: &str = ".local/state/beadle-projects";

/// `path` with no link in as much of it as exists.
pub fn resolve_existing(path: &Path) -> PathBuf {
    let resolved = |above: &Path| {
        Some(above.canonicalize().ok()?.iter().chain(path.strip_prefix(above).ok()?).collect())
    };
    path.ancestors().find_map(resolved).unwrap_or_else(|| path.into())
}

/// Holds the sockets of a user's brokers. No run reaches a name that starts as a `TMPDIR`'s does.
pub fn runtime_of(uid: u32) -> Result<PathBuf> {
    if uid == 0 {
        return Ok(RUNTIME.into());
    }
    let folder = PathBuf::from(format!("{TMPDIR_PREFIX}broker-{uid}"));
    // First, so that nobody else can make it after the check.
    if uid == geteuid().as_raw() {
        let _ = DirBuilder::new().mode(0o700).create(&folder);
    }
    let about = fs::symlink_metadata(&folder).with_context(|| {
        format!("cannot use {} for the sockets of user {uid}", folder.display())
    })?;
    ensure!(
        about.is_dir() && about.uid() == uid && about.mode() & 0o077 == 0,
        "{} is not a private directory of user {uid}; have it removed",
        folder.display()
    );
    Ok(folder)
}

fn lock_in(folder: &Path) -> Result<Option<File>> {
    let path = folder.join("lock");
    loop {
        DirBuilder::new()
            .recursive(true)
            .mode(0o755)
            .create(folder)
            .with_context(|| format!("cannot create {}", folder.display()))?;
        let file = File::options().create(true).append(true).mode(0o600).open(&path);
        // A broker that is leaving removes the folder.
        if file.as_ref().is_err_and(|error| error.kind() == std::io::ErrorKind::NotFound) {
            continue;
        }
        let file = file.with_context(|| format!("cannot open {}", path.display()))?;
        match file.try_lock() {
            // Its last holder may have removed it.
            Ok(()) if rustix::fs::fstat(&file)?.st_nlink == 0 => {}
            Ok(()) => return Ok(Some(file)),
            Err(TryLockError::WouldBlock) => return Ok(None),
            Err(TryLockError::Error(error)) => {
                return Err(error).with_context(|| format!("cannot lock {}", path.display()));
            }
        }
    }
}

#[derive(Clone, Debug)]
pub struct Places {
    pub state: PathBuf,
    /// Names this state directory's sockets, cgroup and pins.
    pub instance: String,
    owner: u32,
    runtime: PathBuf,
}

impl Places {
    /// Those of a broker of root's, whose state directory is not known.
    pub fn of_instance(instance: &str) -> Self {
        let runtime = Path::new(RUNTIME).join(instance);
        Self { state: PathBuf::new(), instance: instance.into(), owner: 0, runtime }
    }

    /// `None` if there is no such directory.
    pub fn find(state: &Path) -> Result<Option<Self>> {
        let state = match state.canonicalize() {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            other => other
                .with_context(|| format!("cannot open the state directory {}", state.display()))?,
        };
        let about = fs::metadata(&state)?;
        ensure!(
            about.is_dir(),
            "the state directory {} is not a directory; name another with --state-dir",
            state.display()
        );
        // A directory made anew under the same name is another instance.
        let born = about.created().ok().and_then(|time| time.duration_since(UNIX_EPOCH).ok());
        let digest = Sha256::digest(format!("{} {} {born:?}", state.display(), about.ino()));
        let (instance, owner) = (hex::encode(&digest[..6]), about.uid());
        Ok(Some(Self { runtime: runtime_of(owner)?.join(&instance), state, instance, owner }))
    }

    pub fn existing(state: &Path) -> Result<Self> {
        let missing = || {
            format!(
                "there is no state directory {}: nothing has run yet, or it needs --state-dir",
                state.display()
            )
        };
        Self::find(state)?.with_context(missing)
    }

    /// For a broker: makes the directory, and refuses one that others could rearrange.
    pub fn create(state: &Path) -> Result<Self> {
        let (uid, mode) = (geteuid().as_raw(), if geteuid().is_root() { 0o711 } else { 0o700 });
        let made = DirBuilder::new().recursive(true).mode(mode).create(state);
        made.with_context(|| format!("cannot create the state directory {}", state.display()))?;
        let about = fs::metadata(state)?;
        ensure!(
            !about.is_dir() || about.uid() == uid && about.mode() & 0o022 == 0,
            "the state directory {0} can be changed by other users; run `chown {1} {0} && chmod {mode:o} {0}`",
            state.canonicalize()?.display(),
            if uid == 0 { "root".into() } else { uid.to_string() }
        );
        Self::existing(state)
    }

    /// Could this process be their broker?
    pub fn are_ours(&self) -> bool {
        self.owner == geteuid().as_raw()
    }

    /// Only then can the eBPF enforcer have served them.
    pub fn are_roots(&self) -> bool {
        self.owner == 0
    }

    /// The lock that makes a process the one broker. `None` if another holds it.
    pub fn lock(&self) -> Result<Option<File>> {
        // A user's containers may share a home, and not `/tmp`.
        if self.owner != 0 && self.are_ours() {
            let held = lock_in(&self.state)?;
            fs::create_dir_all(&self.runtime)?;
            return Ok(held);
        }
        ensure!(self.are_ours(), "{} belongs to user {}", self.state.display(), self.owner);
        lock_in(&self.runtime)
    }

    /// There from the start of `beadle daemon` until it has stopped cleanly with no run.
    pub fn resident_marker(&self) -> PathBuf {
        self.runtime.join("resident")
    }

    pub fn runtime(&self) -> &Path {
        &self.runtime
    }

    pub fn control_socket(&self) -> PathBuf {
        self.runtime().join("control")
    }

    pub fn run_socket(&self, run: Id) -> PathBuf {
        self.runtime().join(format!("{run}.sock"))
    }

    /// What `beadle oci` keeps of a live container.
    pub fn container(&self, id: &str) -> PathBuf {
        self.runtime().join("containers").join(id)
    }

    /// A link to that folder.
    pub fn container_of(&self, run: Id) -> PathBuf {
        self.runtime().join(format!("{run}.container"))
    }

    /// The part of it that the container sees. It is a folder, so that it shows the next broker's
    /// socket too.
    pub fn container_share(&self, run: Id) -> PathBuf {
        self.container_of(run).join("self")
    }

    /// In memory, so that the next broker finds it and no disk keeps it.
    pub fn authority_key(&self, run: Id) -> PathBuf {
        self.runtime().join(format!("{run}.key"))
    }

    /// A run's proxy settings, with any password. Kept like its authority's key.
    pub fn company(&self, run: Id) -> PathBuf {
        self.runtime().join(format!("{run}.company"))
    }

    pub fn templates(&self) -> PathBuf {
        self.runtime().join("compiled")
    }

    /// When the whole log was last checked.
    pub fn log_check_note(&self) -> PathBuf {
        self.runtime().join("log-checked")
    }

    pub fn log(&self) -> PathBuf {
        self.state.join("audit.db")
    }

    pub fn halt_marker(&self) -> PathBuf {
        self.state.join("halted")
    }

    /// There while the host is in a fleet.
    pub fn enrolment(&self) -> PathBuf {
        self.state.join("fleet.json")
    }

    pub fn fleet_ceiling(&self) -> PathBuf {
        self.state.join(FLEET_CEILING)
    }

    /// Was last changed when the host last had contact with its fleet.
    pub fn fleet_contact(&self) -> PathBuf {
        self.state.join("fleet-contact")
    }
}

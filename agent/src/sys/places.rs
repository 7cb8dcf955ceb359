//! Where one broker keeps its things.

use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::ErrorKind;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::UNIX_EPOCH;

use anyhow::{Context, Result, ensure};
use beadle_authority::id::Id;
pub use beadle_common::guard::{RUNTIME, TMPDIR_PREFIX};
use sha2::{Digest, Sha256};

pub const DEFAULT_STATE_DIR: &str = "/var/lib/beadle";
/// Where the hooks and their maps are pinned.
pub const BPFFS: &str = "/sys/fs/bpf";

/// The lock that makes a process the instance's one broker. `None` if another holds it.
pub fn lock(instance: &str) -> Result<Option<File>> {
    let folder = Path::new(RUNTIME).join(instance);
    let path = folder.join("lock");
    loop {
        DirBuilder::new()
            .recursive(true)
            .mode(0o755)
            .create(&folder)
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
}

impl Places {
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
        Ok(Some(Self { state, instance: hex::encode(&digest[..6]) }))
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
        let made = DirBuilder::new().recursive(true).mode(0o711).create(state);
        made.with_context(|| format!("cannot create the state directory {}", state.display()))?;
        let places = Self::existing(state)?;
        let about = fs::metadata(&places.state)?;
        ensure!(
            about.uid() == rustix::process::geteuid().as_raw() && about.mode() & 0o022 == 0,
            "the state directory {0} can be changed by other users; run `chown root {0} && chmod 711 {0}`",
            places.state.display()
        );
        Ok(places)
    }

    pub fn runtime(&self) -> PathBuf {
        Path::new(RUNTIME).join(&self.instance)
    }

    pub fn control_socket(&self) -> PathBuf {
        self.runtime().join("control")
    }

    pub fn run_socket(&self, run: Id) -> PathBuf {
        self.runtime().join(format!("{run}.sock"))
    }

    /// In memory, so that the next broker finds it and no disk keeps it.
    pub fn authority_key(&self, run: Id) -> PathBuf {
        self.runtime().join(format!("{run}.key"))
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
}

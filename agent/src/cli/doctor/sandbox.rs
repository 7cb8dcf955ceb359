//! A run of the probe, under a broker with a state directory of its own, which no other broker
//! notices.

use std::fs::{self, DirBuilder, File};
use std::io::{BufRead, BufReader, Write};
use std::os::fd::OwnedFd;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};

use anyhow::{Context, Result, anyhow, bail};
use beadle_authority::budget::Budget;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::probe::{Outcome, Step};
use crate::daemon::takeover;
use crate::events::capabilities::{CapabilityStatus, Revoked};
use crate::events::enforcer::Kind;
use crate::events::params::{OfId, OfRun};
use crate::events::replies::Killed;
use crate::events::status::RunStatus;
use crate::ipc::client::{Client, PATIENCE};
use crate::sys::credentials::can_inspect_others;
use crate::sys::os;
use crate::sys::places::{RUNTIME, runtime_of};

const RUN_NAME: &str = "doctor";

pub struct Folders {
    /// With the policy. It lies where no run of any broker may write.
    state: PathBuf,
    /// The run's current directory.
    pub work: PathBuf,
    /// The run's user. It is the binary's owner, since a run of root cannot execute every user's
    /// file.
    pub uid: u32,
    pub enforcer: Kind,
}

impl Folders {
    pub fn create(enforcer: Kind) -> Result<Self> {
        let name = format!("doctor-{}", hex::encode(crate::sys::clock::random::<6>()));
        let own = rustix::process::geteuid().as_raw();
        let work =
            if os::is_root() { format!("{RUNTIME}-{name}") } else { format!("/tmp/beadle-{name}") };
        let (state, work) = (runtime_of(own)?.join(&name), PathBuf::from(work));
        let owner = fs::metadata("/proc/self/exe").context("cannot find the beadle binary")?.uid();
        let uid = if os::is_root() && can_inspect_others() { owner } else { own };
        for folder in [&state, &work] {
            let made = DirBuilder::new().recursive(true).mode(0o755).create(folder);
            made.with_context(|| format!("cannot create {}", folder.display()))?;
        }
        Ok(Self { state, work, uid, enforcer })
    }

    /// Stops the broker and unloads its hooks, too.
    pub fn remove(self) -> Result<()> {
        let remove = |folder: &Path| {
            fs::remove_dir_all(folder)
                .with_context(|| format!("cannot remove {}", folder.display()))
        };
        let work_removed = remove(&self.work);
        let state = self.state.display();
        takeover::stop(&self.state).map_err(|error| {
            anyhow!("the trial's hooks stay: {error:#}; run `beadle --state-dir {state} stop; rm -r {state}`")
        })?;
        remove(&self.state).and(work_removed)
    }
}

pub struct Sandbox {
    launcher: Child,
    probe: BufReader<UnixStream>,
    state: PathBuf,
}

impl Sandbox {
    /// `beadle run` starts the broker, which leaves by itself if this process is killed.
    pub fn start(folders: &Folders, policy: &Value) -> Result<Self> {
        let (state, (ours, theirs)) = (folders.state.clone(), UnixStream::pair()?);
        ours.set_read_timeout(Some(PATIENCE))?;
        let policy_file = state.join("policy.json");
        fs::write(&policy_file, policy.to_string())
            .with_context(|| format!("cannot write {}", policy_file.display()))?;
        let launcher =
            Command::new(std::env::current_exe().context("cannot find the beadle binary")?)
                .arg("--state-dir")
                .arg(&state)
                .args([
                    "run",
                    "--quiet",
                    "--enforcer",
                    folders.enforcer.name(),
                    "--name",
                    RUN_NAME,
                    "--user",
                    &folders.uid.to_string(),
                    "--policy",
                ])
                .arg(policy_file)
                // The run's user may be unable to reach the binary by its path.
                .args(["--", "/proc/self/exe", "doctor-probe"])
                .current_dir(&folders.work)
                .stdin(OwnedFd::from(theirs.try_clone()?))
                .stdout(OwnedFd::from(theirs))
                .stderr(File::create(state.join("errors"))?)
                .spawn()
                .context("cannot start `beadle run`")?;
        Ok(Self { launcher, probe: BufReader::new(ours), state })
    }

    /// Has the probe take a step. It is an error if no outcome comes.
    pub fn ask(&mut self, step: Step, name: &str) -> Result<Outcome> {
        let mut line = String::new();
        let answered = writeln!(self.probe.get_ref(), "{}", json!([step, name]))
            .and_then(|()| self.probe.read_line(&mut line));
        if let Ok(1..) = answered {
            return Ok(serde_json::from_str(&line)?);
        }
        // A late answer must not pass for that to the next step.
        let _ = self.probe.get_ref().shutdown(std::net::Shutdown::Both);
        match fs::read_to_string(self.state.join("errors")).unwrap_or_default().trim() {
            "" => bail!("the test run gave no answer to {step:?}"),
            errors => bail!("{}", errors.trim_start_matches("beadle: ")),
        }
    }

    fn broker(&self) -> Result<Client> {
        Client::running(&self.state)?.context("the trial's broker has stopped")
    }

    /// Calls a method of the broker's on this run.
    fn call<T: DeserializeOwned>(&self, method: &str) -> Result<T> {
        self.broker()?.call(method, OfRun::new(RUN_NAME))
    }

    pub fn file_bytes_used(&self) -> Result<u64> {
        let status: RunStatus = self.call("run.status")?;
        let used = status
            .budgets
            .get(Budget::FileBytes.name())
            .and_then(|budget| budget.used.clone()??.as_u64());
        used.context("the broker does not report file_bytes")
    }

    /// Revokes every capability for a file of the current directory.
    pub fn revoke(&self, name: &str) -> Result<()> {
        let (listed, ending) =
            (self.call::<Vec<CapabilityStatus>>("cap.list")?, format!("/{name}"));
        for row in listed.iter().filter(|row| row.token.resource.ends_with(&ending)) {
            self.broker()?.call::<Revoked>("cap.revoke", OfId { id: row.token.id.to_string() })?;
        }
        Ok(())
    }
}

impl Drop for Sandbox {
    fn drop(&mut self) {
        if self.call::<Killed>("run.kill").is_err() {
            let _ = self.launcher.kill();
        }
        let _ = self.launcher.wait();
    }
}

//! What the log says of a run as a whole, and of the people who act on it.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use beadle_authority::id::Id;
use beadle_authority::policy::{Effective, WORKSPACE_NAME};
use serde::{Deserialize, Serialize};

use super::company::Company;
use super::container::Container;
use super::enforcer::Kind;
use crate::sys::clock;
use crate::sys::credentials::User;
use crate::sys::places::POLICIES_DIR;
use crate::sys::process::Process;

/// What a policy's variables stand for in a run.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Surroundings {
    pub cwd: String,
    pub home: Option<String>,
    pub tmpdir: String,
}

impl Surroundings {
    /// Each start of a server gets its own `tmpdir`.
    pub fn of_containers_servers() -> Self {
        Self { cwd: POLICIES_DIR.into(), ..Self::default() }
    }
}

/// The request of a run's first entry: all that the next broker needs to adopt it.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct RunSpec {
    pub name: Option<String>,
    pub parent_run: Option<Id>,
    /// The name under which it is a tool server of that run.
    pub serves: Option<String>,
    pub program: String,
    /// SHA-256 of the salt and the command's canonical JSON.
    pub arguments_hash: String,
    pub user: User,
    #[serde(with = "hex")]
    pub public_key: [u8; 32],
    pub surroundings: Surroundings,
    pub strict: bool,
    pub policy: Effective,
    /// 0 if the command had no process yet.
    pub pid: u32,
    pub launcher: Process,
    pub boot_id: String,
    /// The Unix time of the boot, by which its tokens expire whatever happens to the clock.
    pub epoch_ms: u64,
    pub started_boot_ms: u64,
    /// Its enforcer's name for it.
    pub tag: u64,
    /// Whether its calls can wait for the broker.
    pub parks_calls: bool,
    #[serde(default)]
    pub enforcer: Kind,
    /// Whether its policy or its caller named a proxy.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub has_proxy: bool,
    /// For a container, `launcher` and `pid` are its first process, and `user` is root, who owns it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub container: Option<Container>,
    /// It can hold a password, so the next broker finds it beside the run's socket instead.
    #[serde(skip)]
    pub company: Company,
}

impl RunSpec {
    /// The file that its policy came from. A launcher inside a run could name any file, so only that
    /// of a run with no parent counts.
    pub fn policy_file(&self) -> Option<PathBuf> {
        let file = Path::new(&self.surroundings.cwd).join(&self.policy.file);
        let is_stream = ["/dev/fd", "/dev/stdin", "/proc"].iter().any(|top| file.starts_with(top));
        (self.parent_run.is_none() && self.policy.file != WORKSPACE_NAME && !is_stream)
            .then_some(file)
    }

    pub fn started(&self) -> String {
        clock::format((self.epoch_ms + self.started_boot_ms) * 1_000_000)
    }
}

/// How a run ended.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Ending {
    /// As a shell reports it. Absent if the launcher was not there to see it.
    pub status: Option<u8>,
    /// A budget's name, or what else made the broker end it.
    pub ended_by: Option<String>,
    pub used: BTreeMap<String, serde_json::Number>,
}

/// A person outside any run who approved, granted, revoked or halted.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Identity {
    pub uid: u32,
    /// The user's name, or the uid again.
    pub user: String,
    pub pid: u32,
    /// It survives sudo, and so names the person.
    pub login_uid: Option<u32>,
}

//! What a launcher asks of the broker, and the replies.

use std::collections::BTreeMap;
use std::path::PathBuf;

use beadle_authority::id::Id;
use beadle_authority::policy::Effective;
use serde::{Deserialize, Serialize};

use super::company::Company;
use super::container::Container;
use super::run::{Ending, Surroundings};
use crate::sys::credentials::User;

/// The parameters of `run.start`.
#[derive(Debug, Serialize, Deserialize)]
pub struct Start {
    /// A child of the caller that has dropped its privileges and waits. 0 with `user`.
    pub pid: u32,
    /// From root only, which then starts this user's command in the run itself.
    #[serde(default)]
    pub user: Option<User>,
    pub name: Option<String>,
    /// The run that it is a tool server of, and under which name.
    pub serves: Option<(Id, String)>,
    pub user_name: String,
    pub command: Vec<String>,
    pub surroundings: Surroundings,
    pub strict: bool,
    pub policy: Effective,
    #[serde(default)]
    pub company: Company,
}

impl Start {
    pub fn new(surroundings: Surroundings, policy: Effective) -> Self {
        Self {
            pid: 0,
            user: None,
            name: None,
            serves: None,
            user_name: String::new(),
            command: Vec::new(),
            surroundings,
            strict: false,
            policy,
            company: Company::default(),
        }
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Started {
    pub run_id: Id,
    /// For [`crate::enforce::fork_into`].
    #[serde(rename = "cgroup")]
    pub entry_point: PathBuf,
    pub environment: BTreeMap<String, String>,
    /// Of the authority that the run must trust for its secrets' hosts, in PEM.
    pub certificate: Option<String>,
    /// Under a ceiling, the only variables of the caller's that may reach the run.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub may_pass: Option<Vec<String>>,
    /// The policy's, or the ceiling's if that is less.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub wall_time_ms: Option<u64>,
}

/// What the broker tells its helper about the tool server to start.
#[derive(Debug, Serialize, Deserialize)]
pub struct ServerPlan {
    pub command: Vec<String>,
    pub policy: Effective,
    pub user: User,
    pub surroundings: Surroundings,
    /// The `beadle run` whose environment it draws on.
    pub launcher: u32,
}

/// The result of `run.finish`.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Finished {
    pub ending: Ending,
    /// Lines for the user: what was denied, and what to do about it.
    pub summary: Vec<String>,
}

/// The parameters of `container.prepare`.
#[derive(Serialize, Deserialize)]
pub struct Prepare {
    pub container: Container,
    pub start: Start,
}

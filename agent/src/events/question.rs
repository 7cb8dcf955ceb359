//! A request that waits for a person: a row of `approval.list`, and the reply to an answer.

use std::net::SocketAddr;
use std::path::PathBuf;

use beadle_authority::id::Id;
use serde::{Deserialize, Serialize};

use super::row::Row;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Question {
    pub id: String,
    pub run_id: Id,
    /// The run that a person started, and its user and directory. No run chooses these.
    pub top_run_id: Id,
    pub uid: u32,
    pub directory: String,
    pub time: String,
    pub arguments: Option<String>,
    /// It is about a host, and its answer holds for the rest of the run.
    pub lasts: bool,
    /// How many requests wait for it.
    pub waiting: usize,
    /// Where its answer can be saved.
    pub policy_file: Option<PathBuf>,
    /// What the log says of the request.
    #[serde(flatten)]
    pub access: Row,
}

/// The rule for exactly `HOST:PORT` or `ADDRESS:PORT`.
pub fn rule_for(endpoint: &str) -> String {
    format!("{}:{endpoint}", if endpoint.parse::<SocketAddr>().is_ok() { "ip" } else { "dns" })
}

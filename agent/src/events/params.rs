//! The parameters of the broker's smaller methods.

use beadle_authority::capability::Limits;
use beadle_authority::id::Id;
use serde::{Deserialize, Serialize};

/// `{}`: no parameters, or the side of a log entry that says nothing.
#[derive(Serialize)]
pub struct Empty {}

#[derive(Debug, Serialize, Deserialize)]
pub struct OfRun {
    /// An id, a prefix of one, a name, or `last`.
    pub run: String,
}

impl OfRun {
    pub fn new(run: impl ToString) -> Self {
        Self { run: run.to_string() }
    }
}

/// Names a capability or an approval.
#[derive(Debug, Serialize, Deserialize)]
pub struct OfId {
    pub id: String,
}

/// For `mcp.open`, and with a run for `server.plan`.
#[derive(Debug, Serialize, Deserialize)]
pub struct OfServer {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub run_id: Option<Id>,
    pub server: String,
}

/// For `run.attach`, and with a status for `run.finish`.
#[derive(Debug, Serialize, Deserialize)]
pub struct OfLauncher {
    pub run_id: Id,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub status: Option<u8>,
}

/// For `cap.grant`.
#[derive(Debug, Serialize, Deserialize)]
pub struct GrantParams {
    pub run: String,
    pub op: String,
    pub pattern: String,
    pub limits: Limits,
}

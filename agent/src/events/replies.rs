//! The replies of the broker's smaller methods, and the verdict on a log.

use beadle_authority::id::Id;
use serde::{Deserialize, Serialize};

/// The reply of `halt`, and the response of its entry.
#[derive(Debug, Serialize, Deserialize)]
pub struct Halted {
    pub frozen: Vec<Id>,
}

/// The reply of `resume`.
#[derive(Debug, Serialize, Deserialize)]
pub struct Resumed {
    pub was_halted: bool,
}

/// The reply of `key.rotate`, and the response of its entry.
#[derive(Debug, Serialize, Deserialize)]
pub struct Rotated {
    pub key_id: Option<u32>,
    pub still_valid: Vec<u32>,
}

/// The reply of `run.kill`.
#[derive(Debug, Serialize, Deserialize)]
pub struct Killed {
    pub run_id: Id,
}

/// The reply of `fs.open`, which comes with a descriptor.
#[derive(Serialize)]
pub struct Opened {
    pub path: String,
    pub size: i64,
    /// Of the decision's entry.
    pub seq: u64,
}

/// What `audit verify --json` prints.
#[derive(Serialize)]
pub struct LogVerdict {
    pub ok: bool,
    #[serde(flatten)]
    pub finding: Finding,
}

#[derive(Serialize)]
#[serde(untagged)]
pub enum Finding {
    Sound { authenticated: bool, entries: u64, anchors: u64, unanchored: u64, archived: u64 },
    Broken { seq: u64, cause: String },
}

impl From<Finding> for LogVerdict {
    fn from(finding: Finding) -> Self {
        Self { ok: matches!(finding, Finding::Sound { .. }), finding }
    }
}

//! A host's heartbeat. It also confirms orders.

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::signed::{Digest, Signed};
use crate::id::Id;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Outcome {
    Done,
    /// The host has no such run, capability or request.
    NoMatch,
    Failed,
}

/// What came of an order.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Receipt {
    pub order: u64,
    pub digest: Digest,
    pub time_ms: u64,
    pub outcome: Outcome,
    pub detail: String,
    /// The order's entry in the host's log.
    pub seq: Option<u64>,
}

/// It has no command line, since the host must be able to erase that.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct LiveRun {
    pub run_id: Id,
    pub name: Option<String>,
    pub parent_run: Option<Id>,
    pub user: String,
    pub pid: u32,
    pub program: String,
    pub started: String,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Status {
    pub time_ms: u64,
    pub version: String,
    /// It is the broker's last.
    pub stopped: bool,
    /// The cause, during a halt.
    pub halted: Option<String>,
    /// Of the fleet's ceiling, as the host has it.
    pub ceiling: Option<Digest>,
    pub halt_after_ms: Option<u64>,
    /// It has dealt with all orders up to this one.
    pub order: u64,
    pub order_digest: Digest,
    /// The latest last.
    pub receipts: Vec<Receipt>,
    /// In its log.
    pub entries: u64,
    /// How many of them the bus has acknowledged.
    pub shipped: u64,
    /// What the broker's own check found wrong with its log.
    pub broken: Option<String>,
    /// Why it cannot ship.
    pub stuck: Option<String>,
    pub runs: Vec<LiveRun>,
    /// Rows of `approvals`.
    pub approvals: Vec<Value>,
    /// Runs and requests that found no room.
    pub left_out: usize,
}

impl Signed for Status {
    const SCHEMA: &str = "beadle.fleet.status.v1";
}

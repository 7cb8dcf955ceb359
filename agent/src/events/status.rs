//! The replies that say how the broker and its runs stand.

use std::collections::BTreeMap;

use beadle_authority::id::Id;
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::Number;

use super::enforcer::Kind;

/// The reply of `broker.status`.
#[derive(Debug, Serialize, Deserialize)]
pub struct BrokerStatus {
    pub pid: u32,
    pub version: String,
    pub on_demand: bool,
    /// The cause, during a halt.
    pub halted: Option<String>,
    pub log_is_sound: bool,
    #[serde(default)]
    pub enforcer: Kind,
    /// Why it does not use eBPF, if it was free to.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub fallback: Option<String>,
    /// An earlier broker would take `net.ask` for an allow.
    #[serde(default)]
    pub can_ask: bool,
    /// An earlier broker would ignore a tool server's `pin`.
    #[serde(default)]
    pub can_pin: bool,
    /// Under `daemon --otlp`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub export: Option<ExportStatus>,
}

/// The counts are since the broker started.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct ExportStatus {
    /// Entries that the receiver has not dealt with.
    pub behind: u64,
    /// Events.
    pub accepted: u64,
    pub rejected: u64,
    /// Tries that came to nothing.
    pub failures: u64,
    /// Why the last one did, if it did.
    pub problem: Option<String>,
}

/// The reply of `run.status`, and a row of `run.list`.
#[derive(Debug, Serialize, Deserialize)]
pub struct RunStatus {
    pub run_id: Id,
    /// The same as `run_id`.
    pub id: Id,
    pub name: Option<String>,
    pub uid: u32,
    pub parent_run: Option<Id>,
    pub command: Vec<String>,
    /// Absent, like `started` and `enforcer`, once the run's first entry is archived.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub user: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub started: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub enforcer: Option<Kind>,
    pub budgets: Budgets,
    #[serde(flatten)]
    pub state: RunState,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(tag = "state", rename_all = "lowercase")]
pub enum RunState {
    Running(Live),
    Frozen(Live),
    Ended(Exit),
    #[serde(rename = "without a broker")]
    WithoutBroker(Exit),
}

/// What only the broker that holds a run knows of it.
#[derive(Debug, Serialize, Deserialize)]
pub struct Live {
    pub pid: u32,
    /// The run's public key, in hex.
    pub subject_id: String,
    pub processes: usize,
    /// The process id of its `beadle run`.
    #[serde(default)]
    pub launcher: u32,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Exit {
    pub status: Option<u8>,
    pub ended_by: Option<String>,
}

/// By name. Also the reply of `budget.status`.
pub type Budgets = BTreeMap<String, BudgetStatus>;

/// All are whole numbers but dollars. In `used` and `remaining`, `None` is an absent field and `Some(None)` a null.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct BudgetStatus {
    pub limit: Option<Number>,
    #[serde(default, deserialize_with = "present", skip_serializing_if = "Option::is_none")]
    pub used: Option<Option<Number>>,
    /// Counts the runs above too. Only a live run has it.
    #[serde(default, deserialize_with = "present", skip_serializing_if = "Option::is_none")]
    pub remaining: Option<Option<Number>>,
}

fn present<'de, D: Deserializer<'de>>(field: D) -> Result<Option<Option<Number>>, D::Error> {
    Option::deserialize(field).map(Some)
}

#[test]
fn a_status_keeps_its_null_and_its_absent_fields() {
    use serde_json::json;
    let id = Id::default();
    let live = json!({
        "state": "frozen", "pid": 7, "subject_id": "ab", "processes": 1, "launcher": 6, "user": "a", "started": "b",
        "budgets": {"bytes": {"limit": null, "used": null, "remaining": null}},
    });
    let ended = json!({
        "state": "without a broker", "status": null, "ended_by": null,
        "budgets": {"bytes": {"limit": 5}, "tokens": {"limit": null, "used": 3}},
    });
    for mut row in [live, ended] {
        let common = json!({"run_id": id, "id": id, "name": null, "uid": 1, "parent_run": null, "command": []});
        row.as_object_mut().unwrap().extend(common.as_object().unwrap().clone());
        assert_eq!(json!(RunStatus::deserialize(&row).unwrap()), row);
    }
}

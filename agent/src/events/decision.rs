//! The two halves of a log entry about a request that the broker decided. docs/audit.md lists their
//! fields.

use std::net::{IpAddr, SocketAddr};

use beadle_authority::id::Id;
use beadle_authority::operation::{Reason, Refusal};
use beadle_authority::policy::Lent;
use serde::{Deserialize, Serialize};
use serde_json::Number;

use super::run::Identity;

/// The `op` of a person's answer to a question about a host.
pub const ANSWER: &str = "net.ask";

/// What was asked for.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Access {
    pub op: String,
    pub action: String,
    pub target: String,
    /// The exact bytes of a target that is not UTF-8.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub target_hex: Option<String>,
    pub pid: u32,
    pub program: String,
    #[serde(flatten)]
    pub details: Option<Details>,
    /// In an entry about an [`Outcome`]: the entry that allowed it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub decision: Option<u64>,
}

/// What only one kind of request has.
#[derive(Clone, Debug, Serialize)]
#[serde(untagged)]
pub enum Details {
    File {
        mediated: bool,
    },
    /// The settings of git's that change.
    Config {
        keys: Vec<String>,
    },
    Query {
        #[serde(rename = "type")]
        record_type: String,
    },
    Outbound {
        address: SocketAddr,
    },
    Inbound {
        peer: SocketAddr,
    },
    ToolCall {
        arguments_hash: String,
        nonce_id: String,
    },
    /// `to` is a host and a port.
    RemoteServer {
        to: String,
    },
    Redemption {
        nonce_id: String,
    },
    ModelCall {
        request_hash: String,
        /// Absent if the request was refused before it was bounded.
        #[serde(flatten)]
        bound: Option<ModelBound>,
        /// Each as its type, and a host if it names one.
        #[serde(skip_serializing_if = "Vec::is_empty")]
        provider_tools: Vec<String>,
        /// Those that the request names besides its target.
        #[serde(skip_serializing_if = "Vec::is_empty")]
        other_models: Vec<String>,
    },
    /// `to` is a host, or a variable's name.
    Secret {
        to: String,
    },
    HeapRead {
        version: u32,
    },
    HeapWrite {
        version: u32,
        bytes: u64,
        value_hash: String,
    },
    Delegation {
        capability_id: Id,
    },
}

/// The tokens that a model call may use at most, and the name of its key.
#[derive(Clone, Debug, Serialize)]
pub struct ModelBound {
    pub reserved_in: u64,
    pub reserved_out: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reserved_usd: Option<Number>,
    pub secret: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub lent: Option<Lent>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Verdict {
    Allow,
    #[default]
    Deny,
}

/// What was decided, and on what grounds.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Decision {
    pub verdict: Verdict,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reason: Option<Reason>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub detail: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub capability: Option<Id>,
    /// The id under which it waited for a person.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub approval: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub decided_by: Option<Identity>,
    /// Only `run --audit` allows it.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub would_deny: bool,
    #[serde(flatten)]
    pub outcome: Option<Outcome>,
}

impl Decision {
    pub fn allowed(self) -> Self {
        Self { verdict: Verdict::Allow, ..self }
    }

    pub fn denied(self, refusal: &Refusal) -> Self {
        Self {
            verdict: Verdict::Deny,
            reason: Some(refusal.reason),
            detail: Some(refusal.detail.clone()),
            ..self
        }
    }
}

/// What came of something that was allowed.
#[derive(Clone, Debug, Serialize)]
#[serde(untagged)]
pub enum Outcome {
    OpenFailed {
        error: String,
    },
    Resolved {
        name: String,
        addresses: Vec<IpAddr>,
    },
    Closed {
        bytes_out: u64,
        bytes_in: u64,
        #[serde(skip_serializing_if = "Option::is_none")]
        error: Option<String>,
    },
    ToolResult {
        failed: bool,
        cancelled: bool,
        result_hash: Option<String>,
    },
    /// The end of a call that its server turned into a task.
    TaskResult {
        task: String,
        failed: bool,
        cancelled: bool,
        result_hash: Option<String>,
    },
    ModelResult {
        #[serde(flatten)]
        end: ModelEnd,
        tokens_in: u64,
        tokens_out: u64,
        /// False if the provider reported no use, so that all that was reserved stays charged.
        settled: bool,
        #[serde(skip_serializing_if = "Option::is_none")]
        cost_usd: Option<Number>,
        /// The hosts that the provider says that it has fetched from.
        #[serde(skip_serializing_if = "Vec::is_empty")]
        fetched: Vec<String>,
    },
}

/// How a model call ended.
#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum ModelEnd {
    Status(u16),
    Error(String),
}

impl Outcome {
    /// What the log calls it.
    pub fn op(&self) -> &'static str {
        match self {
            Self::OpenFailed { .. } => "fs.error",
            Self::Resolved { .. } => "net.answer",
            Self::Closed { .. } => "net.close",
            Self::ToolResult { .. } | Self::TaskResult { .. } => "tool.result",
            Self::ModelResult { .. } => "infer.result",
        }
    }
}

#[cfg(test)]
mod tests {
    use beadle_authority::canonical;

    use super::*;

    #[test]
    fn details_and_outcomes_are_stored_beside_the_common_fields() {
        let bound = Some(ModelBound {
            reserved_in: 1,
            reserved_out: 2,
            reserved_usd: None,
            secret: None,
            lent: None,
        });
        let details = Some(Details::ModelCall {
            request_hash: "h".into(),
            bound,
            provider_tools: vec![],
            other_models: vec![],
        });
        assert_eq!(
            canonical::of_finite(&Access { details, ..Access::default() }).unwrap(),
            r#"{"action":"","op":"","pid":0,"program":"","request_hash":"h","reserved_in":1,"reserved_out":2,"secret":null,"target":""}"#
        );
        let end = ModelEnd::Status(200);
        let outcome = Some(Outcome::ModelResult {
            end,
            tokens_in: 1,
            tokens_out: 2,
            settled: true,
            cost_usd: None,
            fetched: vec![],
        });
        let decision =
            Decision { outcome, ..Decision::default() }.denied(&Reason::Budget.because("why"));
        assert_eq!(
            canonical::of_finite(&decision).unwrap(),
            r#"{"detail":"why","reason":"E_BUDGET_EXCEEDED","settled":true,"status":200,"tokens_in":1,"tokens_out":2,"verdict":"deny"}"#
        );
    }
}

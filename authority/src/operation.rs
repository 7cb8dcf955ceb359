//! The words of a decision: operations, and reasons for refusing them.

use std::fmt;

use beadle_common::rights::{self, Rights};
use serde::{Deserialize, Serialize};

/// Each operation with its right.
pub const OPERATIONS: [(&str, Rights); 10] = [
    ("fs.read", rights::READ),
    ("fs.write", rights::WRITE),
    ("fs.exec", rights::EXEC),
    ("net.dns", rights::DNS),
    ("net.connect", rights::CONNECT),
    ("net.listen", rights::LISTEN),
    ("net.unix", rights::UNIX),
    ("tool.call", rights::TOOL),
    ("infer", rights::INFER),
    ("secret.use", rights::SECRET),
];

pub fn names(rights: Rights) -> impl Iterator<Item = &'static str> {
    OPERATIONS.into_iter().filter(move |(_, right)| rights.intersects(*right)).map(|(name, _)| name)
}

/// Takes `fs.read`, or just `read`.
pub fn right(name: &str) -> Result<Rights, String> {
    let known = OPERATIONS.into_iter().find(|(full, _)| {
        *full == name || full.split_once('.').is_some_and(|(_, end)| end == name)
    });
    known.map(|(_, right)| right).ok_or_else(|| {
        format!("{name:?} is not an operation; {}", advise(name, names(Rights::all())))
    })
}

/// Suggests the nearest of `valid`, or lists them all.
pub fn advise<'a>(wrong: &str, valid: impl IntoIterator<Item = &'a str>) -> String {
    let wrong: String = wrong.chars().take(64).collect::<String>().to_lowercase();
    let valid: Vec<&str> = valid.into_iter().collect();
    let distance = |word: &str| strsim::damerau_levenshtein(&wrong, &word.to_lowercase());
    let nearest = valid
        .iter()
        .min_by_key(|word| distance(word))
        .filter(|word| distance(word) <= 1 + word.len() / 3);
    let similar = || {
        valid
            .iter()
            .find(|word| wrong.len() > 2 && (word.starts_with(&wrong) || wrong.starts_with(**word)))
    };
    match nearest.or_else(similar) {
        Some(word) => format!("did you mean \"{word}\"?"),
        None => format!("use one of: {}", valid.join(", ")),
    }
}

// Readers of the log tell these causes by these words, in the logs of earlier releases too.
/// The whole detail of a refusal by a deny rule.
pub const DENY_RULE: &str = "a deny rule covers it";
/// Part of the detail of a refusal that a rule for the address would lift.
pub const IP_RULE: &str = "ip: rule";
/// Part of the detail of a refusal that no policy could lift.
pub const CEILING: &str = "the host's ceiling";
/// Part of the detail of a refusal that names a key of `infer` to add to: its providers or tools.
pub const MODEL_SETTING: &str = " infer.provider";

macro_rules! reasons {
    ($($variant:ident = $code:literal,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
        pub enum Reason { $(#[serde(rename = $code)] $variant,)* }

        impl Reason {
            pub fn code(self) -> &'static str {
                match self { $(Self::$variant => $code,)* }
            }
        }
    };
}

reasons! {
    Missing = "E_CAP_MISSING",
    Invalid = "E_CAP_INVALID",
    Expired = "E_CAP_EXPIRED",
    Revoked = "E_CAP_REVOKED",
    Scope = "E_CAP_SCOPE",
    RunId = "E_CAP_RUN_ID",
    Rate = "E_CAP_RATE",
    Denied = "E_POLICY_DENIED",
    Budget = "E_BUDGET_EXCEEDED",
    Replay = "E_REPLAY",
    ApprovalDenied = "E_APPROVAL_DENIED",
    Unresolved = "E_UNRESOLVED",
    AuditUnavailable = "E_AUDIT_UNAVAILABLE",
    NonceSchema = "E_NONCE_SCHEMA",
    NonceExpired = "E_NONCE_EXPIRED",
    NonceBinding = "E_NONCE_BINDING",
    NonceSignature = "E_NONCE_SIGNATURE",
    NonceReplayed = "E_NONCE_REPLAYED",
    NonceStore = "E_NONCE_STORE",
    Malformed = "E_MALFORMED",
    UnknownMethod = "E_UNKNOWN_METHOD",
    NotFound = "E_NOT_FOUND",
    Conflict = "E_CONFLICT",
    Limit = "E_LIMIT",
    Failed = "E_FAILED",
}

impl Reason {
    /// A refusal for this reason, with words for a person.
    pub fn because(self, detail: impl fmt::Display) -> Refusal {
        Refusal { reason: self, detail: detail.to_string() }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[error("{}: {detail}", reason.code())]
pub struct Refusal {
    pub reason: Reason,
    pub detail: String,
}

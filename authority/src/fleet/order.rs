//! The operator's orders, and what of them lasts.

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::sequence::{Numbered, Sequence};
use super::signed::{Digest, PublicKey, Signed};
use crate::canonical;
use crate::id::Id;

/// It must fit in a message.
pub const MAX_CEILING_BYTES: usize = 256 << 10;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "action", rename_all = "kebab-case")]
pub enum Action {
    Halt,
    Resume,
    Kill {
        run: String,
    },
    Revoke {
        capability: String,
    },
    Approve {
        approval: String,
        request: Digest,
        expires_ms: u64,
    },
    Reject {
        approval: String,
        request: Digest,
    },
    /// With no policy, the fleet has no ceiling.
    Ceiling {
        policy: Option<String>,
    },
    /// How long a host goes on without contact. With no limit, for ever.
    HaltAfter {
        ms: Option<u64>,
    },
    Rotate {
        key: PublicKey,
    },
    /// From a later release. It fails, and holds up no order after it.
    #[serde(other)]
    Unknown,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Order {
    pub number: u64,
    pub time_ms: u64,
    /// The login name of whoever gave it.
    pub by: String,
    /// An [`alias`], or `None` for all.
    pub host: Option<Id>,
    #[serde(flatten)]
    pub action: Action,
}

impl Signed for Order {
    const SCHEMA: &str = "beadle.fleet.order.v1";
}

impl Numbered for Order {
    fn number(&self) -> u64 {
        self.number
    }

    fn time_ms(&self) -> u64 {
        self.time_ms
    }

    fn next_key(&self) -> Option<PublicKey> {
        if let Action::Rotate { key } = self.action { Some(key) } else { None }
    }
}

/// How an order names a host. Every host reads every order, and with the id could name its subjects.
pub fn alias(host: Id) -> Id {
    let digest = Digest::of(format!("beadle.fleet.alias {host}"));
    Id(std::array::from_fn(|at| digest.0[at]))
}

impl Order {
    /// Whether it can let runs do more than before.
    pub fn may_loosen(&self) -> bool {
        use Action::{Approve, Ceiling, HaltAfter, Resume};
        matches!(self.action, Resume | Approve { .. } | Ceiling { .. } | HaltAfter { .. })
    }

    pub fn is_for(&self, host: Id) -> bool {
        self.host.is_none_or(|named| named == alias(host))
    }

    /// As a log names it.
    pub fn title(&self) -> String {
        format!("fleet order {} of {}", self.number, self.by)
    }
}

/// What the orders so far ask of one host.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Standing {
    pub orders: Sequence,
    /// The cause.
    pub halt: Option<String>,
    pub ceiling: Option<String>,
    pub halt_after_ms: Option<u64>,
}

impl Standing {
    pub fn note(&mut self, order: &Order) {
        match &order.action {
            Action::Halt => self.halt = Some(order.title()),
            Action::Resume => self.halt = None,
            Action::Ceiling { policy } => self.ceiling.clone_from(policy),
            Action::HaltAfter { ms } => self.halt_after_ms = *ms,
            _ => {}
        }
    }
}

/// Of a row of `approvals`, but for the count of those who wait, which changes.
pub fn request_hash(question: &Value) -> serde_json::Result<Digest> {
    let mut lasting = question.clone();
    lasting.as_object_mut().map(|fields| fields.remove("waiting"));
    canonical::hash(&lasting).map(Digest)
}

//! The requests and responses of the log's entries about capabilities and the broker itself.

use beadle_authority::capability::{Grant, Token};
use beadle_authority::id::Id;
use serde::{Deserialize, Serialize};

use super::run::Identity;

#[derive(Serialize)]
pub struct BrokerStart {
    pub version: &'static str,
    pub hooks: &'static str,
    pub boot_id: String,
    pub unclean_stop: bool,
    pub records_may_be_lost: bool,
}

/// The response of a run's first entry, in the order of its policy's grants.
#[derive(Debug, Serialize, Deserialize)]
pub struct Tokens {
    pub tokens: Vec<Token>,
}

/// The request of a grant, or with no `by` of a delegation.
#[derive(Debug, Serialize, Deserialize)]
pub struct NewGrant {
    pub grant: Grant,
    #[serde(skip_deserializing, skip_serializing_if = "Option::is_none")]
    pub by: Option<Identity>,
}

/// The response of a grant or a delegation.
#[derive(Debug, Serialize, Deserialize)]
pub struct NewToken {
    pub token: Token,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Revocation {
    pub capabilities: Vec<Id>,
    /// Null if the broker did it by itself.
    #[serde(skip_deserializing)]
    pub by: Option<Identity>,
}

/// The response of a revocation.
#[derive(Serialize)]
pub struct Cascade<'a> {
    pub cascaded: &'a [Id],
}

#[derive(Serialize)]
pub struct Halt<'a> {
    pub cause: &'a str,
    /// Null if the broker did it by itself.
    pub by: Option<Identity>,
}

/// The request of a resumption or a key's rotation.
#[derive(Serialize)]
pub struct ByPerson {
    pub by: Identity,
}

/// The request of an entry about a cursor that was given up.
#[derive(Clone, Serialize, Deserialize)]
pub struct CursorDrop {
    pub name: String,
    /// Null if the log's owner did it with no broker running.
    #[serde(skip_deserializing)]
    pub by: Option<Identity>,
}

//! The replies of the `cap.*` methods.

use beadle_authority::capability::Token;
use beadle_authority::id::Id;
use serde::{Deserialize, Serialize};

/// A row of `cap.list`, and the reply of `cap.grant` and `cap.delegate`.
#[derive(Debug, Serialize, Deserialize)]
pub struct CapabilityStatus {
    #[serde(flatten)]
    pub token: Token,
    pub state: CapabilityState,
    pub mediate: bool,
    pub approve: bool,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum CapabilityState {
    Live,
    Revoked,
    Expired,
    Invalid,
}

/// The reply of `cap.revoke`.
#[derive(Debug, Serialize, Deserialize)]
pub struct Revoked {
    pub id: Id,
    pub resource: String,
    /// Those that were delegated from it.
    pub cascaded: Vec<Id>,
    pub still_covered_by: Vec<CapabilityStatus>,
}

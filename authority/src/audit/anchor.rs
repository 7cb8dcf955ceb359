//! A signed statement of the log's content up to one entry.

use ed25519_dalek::SigningKey;
use serde::{Deserialize, Serialize};

use crate::canonical::{self, Hash};
use crate::id::Id;

/// An anchor is written at least this often.
pub const ANCHOR_EVERY: u64 = 1000;

const SCHEMA: &str = "beadle.anchor.v1";

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Anchor {
    schema: String,
    pub log_id: Id,
    pub seq: u64,
    #[serde(with = "hex")]
    pub merkle_root: Hash,
    #[serde(with = "crate::spelled::decimal")]
    pub timestamp_ns: u64,
}

/// A line of `beadle audit anchor`. Read it with `serde_json`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SignedAnchor {
    #[doc(hidden)]
    pub anchor: Anchor,
    #[serde(with = "hex")]
    signature: [u8; 64],
}

impl SignedAnchor {
    #[doc(hidden)]
    pub fn new(
        key: &SigningKey,
        log_id: Id,
        seq: u64,
        merkle_root: Hash,
        timestamp_ns: u64,
    ) -> serde_json::Result<Self> {
        let anchor = Anchor { schema: SCHEMA.into(), log_id, seq, merkle_root, timestamp_ns };
        Ok(Self { signature: canonical::sign(key, &anchor)?, anchor })
    }

    /// Is this an anchor of a known schema, signed with the Ed25519 key `public_key`?
    pub fn is_signed_by(&self, public_key: &[u8; 32]) -> bool {
        self.anchor.schema == SCHEMA
            && canonical::is_signed(public_key, &self.anchor, &self.signature)
    }
}

//! Execution nonces and receipts. A tool server can verify both with only the broker's public key.
//!
//! ```
//! use std::collections::HashSet;
//!
//! use beadle_authority::nonce::{Binding, NonceError, SignedNonce};
//!
//! fn admit(nonce: &SignedNonce, key: &[u8; 32], call: &Binding, now: i64, used: &mut
//! HashSet<String>) -> Result<(), NonceError> {
//!     nonce.verify(key, call, now)?;
//!     // Single use is the verifier's to keep: remember each id until its `expires_at`.
//!     if used.insert(nonce.nonce.nonce_id.clone()) { Ok(()) } else { Err(NonceError::Replayed) }
//! }
//! ```

use ed25519_dalek::SigningKey;
use serde::{Deserialize, Serialize};

use crate::canonical;
use crate::operation::{Reason, Refusal};

const NONCE_SCHEMA: &str = "chio.execution_nonce.v1";
/// For arguments that RFC 8785 cannot represent.
const TEXT_SCHEMA: &str = "beadle.execution_nonce.v2";
const RECEIPT_SCHEMA: &str = "beadle.receipt.v1";

/// The one call that a nonce is good for.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Binding {
    /// The run's public key, in hex.
    pub subject_id: String,
    pub capability_id: String,
    pub tool_server: String,
    pub tool_name: String,
    /// [`canonical::hash`] of the arguments, in hex. Under the schema `beadle.execution_nonce.v2`,
    /// the SHA-256 of their text as the server gets it.
    pub parameter_hash: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub request_id: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Nonce {
    pub schema: String,
    pub nonce_id: String,
    /// Unix seconds.
    pub issued_at: i64,
    pub expires_at: i64,
    pub bound_to: Binding,
}

/// The `execution_nonce` of `tool.authorize`. Read it with `serde_json`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SignedNonce {
    pub nonce: Nonce,
    signature: String,
}

/// Why a nonce is no good, in the order of checking.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum NonceError {
    #[error("the schema must be {NONCE_SCHEMA} or {TEXT_SCHEMA}")]
    Schema,
    #[error("the nonce has expired; authorize the call again")]
    Expired,
    #[error("the nonce is bound to another {0}")]
    Binding(&'static str),
    #[error("the signature is wrong")]
    Signature,
    #[error("the nonce has been used")]
    Replayed,
}

impl From<NonceError> for Refusal {
    fn from(error: NonceError) -> Self {
        let reason = match error {
            NonceError::Schema => Reason::NonceSchema,
            NonceError::Expired => Reason::NonceExpired,
            NonceError::Binding(_) => Reason::NonceBinding,
            NonceError::Signature => Reason::NonceSignature,
            NonceError::Replayed => Reason::NonceReplayed,
        };
        reason.because(error)
    }
}

fn is_signed(key: &[u8; 32], value: &impl Serialize, signature: &str) -> bool {
    hex::FromHex::from_hex(signature)
        .is_ok_and(|signature| canonical::is_signed(key, value, &signature))
}

impl SignedNonce {
    #[doc(hidden)]
    pub fn new(
        key: &SigningKey,
        nonce_id: String,
        issued_at: i64,
        ttl_secs: i64,
        bound_to: Binding,
    ) -> serde_json::Result<Self> {
        Self::of_schema(NONCE_SCHEMA, key, nonce_id, (issued_at, ttl_secs), bound_to)
    }

    /// For a binding whose hash is of the arguments' text. Such a text is the canonical form of
    /// nothing, so one hash never fits both schemas.
    #[doc(hidden)]
    pub fn over_text(
        key: &SigningKey,
        nonce_id: String,
        issued_at: i64,
        ttl_secs: i64,
        bound_to: Binding,
    ) -> serde_json::Result<Self> {
        Self::of_schema(TEXT_SCHEMA, key, nonce_id, (issued_at, ttl_secs), bound_to)
    }

    fn of_schema(
        schema: &str,
        key: &SigningKey,
        nonce_id: String,
        (issued_at, ttl_secs): (i64, i64),
        bound_to: Binding,
    ) -> serde_json::Result<Self> {
        let expires_at = issued_at + ttl_secs;
        let nonce = Nonce { schema: schema.into(), nonce_id, issued_at, expires_at, bound_to };
        Ok(Self { signature: hex::encode(canonical::sign(key, &nonce)?), nonce })
    }

    /// Checks schema, expiry, each field of the binding, and the signature. `now` is in Unix
    /// seconds.
    pub fn verify(
        &self,
        public_key: &[u8; 32],
        expected: &Binding,
        now: i64,
    ) -> Result<(), NonceError> {
        let (nonce, bound) = (&self.nonce, &self.nonce.bound_to);
        let checks = [
            ([NONCE_SCHEMA, TEXT_SCHEMA].contains(&nonce.schema.as_str()), NonceError::Schema),
            (now < nonce.expires_at, NonceError::Expired),
            (bound.subject_id == expected.subject_id, NonceError::Binding("subject_id")),
            (bound.capability_id == expected.capability_id, NonceError::Binding("capability_id")),
            (bound.tool_server == expected.tool_server, NonceError::Binding("tool_server")),
            (bound.tool_name == expected.tool_name, NonceError::Binding("tool_name")),
            (
                bound.parameter_hash == expected.parameter_hash,
                NonceError::Binding("parameter_hash"),
            ),
            (bound.request_id == expected.request_id, NonceError::Binding("request_id")),
        ];
        match checks.into_iter().find(|(holds, _)| !holds) {
            Some((_, error)) => Err(error),
            None => is_signed(public_key, nonce, &self.signature)
                .then_some(())
                .ok_or(NonceError::Signature),
        }
    }
}

/// Says that a nonce was redeemed, and where the chain records that.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Receipt {
    pub schema: String,
    pub nonce_id: String,
    pub bound_to: Binding,
    pub seq: u64,
    /// The entry's `this_hash`, in hex.
    pub entry_hash: String,
}

/// The `receipt` of a tool call. Read it with `serde_json`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SignedReceipt {
    pub receipt: Receipt,
    signature: String,
}

impl SignedReceipt {
    #[doc(hidden)]
    pub fn new(
        key: &SigningKey,
        nonce: &Nonce,
        seq: u64,
        entry_hash: &canonical::Hash,
    ) -> serde_json::Result<Self> {
        let (nonce_id, bound_to) = (nonce.nonce_id.clone(), nonce.bound_to.clone());
        let receipt = Receipt {
            schema: RECEIPT_SCHEMA.into(),
            nonce_id,
            bound_to,
            seq,
            entry_hash: hex::encode(entry_hash),
        };
        Ok(Self { signature: hex::encode(canonical::sign(key, &receipt)?), receipt })
    }

    pub fn is_signed_by(&self, public_key: &[u8; 32]) -> bool {
        self.receipt.schema == RECEIPT_SCHEMA
            && is_signed(public_key, &self.receipt, &self.signature)
    }
}

/// A run's nonces that are issued and not yet redeemed, with when each lapses.
///
/// Redeeming takes an id out. A used nonce is thus refused for being absent, which no eviction,
/// restart or change of the clock can undo.
#[doc(hidden)]
#[derive(Default)]
pub struct Outstanding(pub std::collections::HashMap<String, u64>);

impl Outstanding {
    /// For one run, so that it cannot use up the others' room.
    pub const MOST: usize = 100_000;

    /// `now_ms` and `lapses_ms` are on a clock that cannot be set.
    pub fn issue(&mut self, id: &str, now_ms: u64, lapses_ms: u64) -> Result<(), Refusal> {
        if self.0.len() >= self.0.capacity().min(Self::MOST) {
            self.0.retain(|_, lapses| *lapses > now_ms);
        }
        if self.0.len() >= Self::MOST {
            return Err(Reason::NonceStore.because(format!(
                "this run has {} unredeemed nonces; redeem some, or let them expire",
                Self::MOST
            )));
        }
        self.0.insert(id.into(), lapses_ms);
        Ok(())
    }

    /// Gives when it would have lapsed.
    pub fn redeem(&mut self, id: &str, now_ms: u64) -> Result<u64, NonceError> {
        let lapses_ms = *self.0.get(id).ok_or(NonceError::Replayed)?;
        if now_ms < lapses_ms {
            self.0.remove(id).ok_or(NonceError::Replayed)
        } else {
            Err(NonceError::Expired)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_checks_come_in_their_order() {
        let key = SigningKey::from_bytes(&[3; 32]);
        let (public, call) = (
            key.verifying_key().to_bytes(),
            Binding { tool_name: "add".into(), ..Binding::default() },
        );
        let mut nonce = SignedNonce::new(&key, "id".into(), 100, 30, call.clone()).unwrap();
        assert_eq!(nonce.verify(&public, &call, 129), Ok(()));
        nonce.nonce.nonce_id.push('!');
        assert_eq!(nonce.verify(&public, &call, 129), Err(NonceError::Signature));
        nonce.nonce.bound_to.tool_name = "rm".into();
        assert_eq!(nonce.verify(&public, &call, 129), Err(NonceError::Binding("tool_name")));
        assert_eq!(nonce.verify(&public, &call, 130), Err(NonceError::Expired));
        nonce.nonce.schema.push('0');
        assert_eq!(nonce.verify(&public, &call, 130), Err(NonceError::Schema));
    }

    #[test]
    fn a_used_nonce_stays_used_after_a_million_others() {
        let mut store = Outstanding::default();
        store.issue("used", 0, u64::MAX).unwrap();
        store.issue("kept", 0, u64::MAX).unwrap();
        assert!(store.redeem("used", 0).is_ok());
        (0..1_000_000).for_each(|now| store.issue(&now.to_string(), now, now + 1000).unwrap());
        assert_eq!(store.redeem("used", 0), Err(NonceError::Replayed));
        assert!(store.redeem("kept", 1_000_000).is_ok());
    }

    #[test]
    fn a_full_store_refuses_and_evicts_nothing() {
        let mut store = Outstanding::default();
        (0..Outstanding::MOST).for_each(|id| store.issue(&id.to_string(), 0, 10).unwrap());
        assert_eq!(store.issue("more", 9, 20).unwrap_err().reason, Reason::NonceStore);
        assert!(store.redeem("0", 9).is_ok());
        assert_eq!(store.redeem("1", 10), Err(NonceError::Expired));
    }
}

//! The form of every message: a signature in hex, a space, a line of JSON, and any attachment.

use std::fmt;

use ed25519_dalek::{Signature, Signer, SigningKey, VerifyingKey};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use sha2::{Digest as _, Sha256};

use crate::canonical::{self, Hash};
use crate::id::Id;
use crate::spelled::digits;

/// What a NATS server carries unless it is told otherwise.
pub const MAX_MESSAGE_BYTES: usize = 1 << 20;
const SIGNATURE_DIGITS: usize = 128;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct PublicKey(#[serde(with = "digits")] pub [u8; 32]);

impl PublicKey {
    pub fn of(key: &SigningKey) -> Self {
        Self(key.verifying_key().to_bytes())
    }

    /// Names its holder on the bus.
    pub fn id(&self) -> Id {
        crate::audit::agent_id(&self.0)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Digest(#[serde(with = "digits")] pub Hash);

impl Digest {
    pub fn of(bytes: impl AsRef<[u8]>) -> Self {
        Self(Sha256::digest(bytes).into())
    }
}

impl fmt::Display for Digest {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.pad(&hex::encode(self.0))
    }
}

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum Rejected {
    #[error("it does not have the right signature")]
    Unsigned,
    #[error("it is signed, but cannot be read ({0:.200}); it may need a newer Beadle")]
    Unreadable(String),
    #[error("it has number {0}, which is not the next")]
    OutOfTurn(u64),
}

/// A message, taken apart.
#[derive(Debug)]
pub struct Sealed<'a, T> {
    pub value: T,
    pub attachment: &'a [u8],
    /// What the signature is over.
    pub digest: Digest,
    pub signature: [u8; 64],
}

/// The schema is hashed too, so that no message can pass for one of another kind.
fn digest(schema: &str, body: &[u8]) -> Digest {
    Digest(
        Sha256::new().chain_update(schema).chain_update([0]).chain_update(body).finalize().into(),
    )
}

/// Signs any body as a message of this schema.
pub fn seal_text(schema: &str, key: &SigningKey, body: &[u8]) -> Vec<u8> {
    let signature = hex::encode(key.sign(&digest(schema, body).0).to_bytes());
    [signature.as_bytes(), b" ", body].concat()
}

pub trait Signed: Serialize + DeserializeOwned {
    const SCHEMA: &str;

    fn seal(&self, key: &SigningKey, attachment: &[u8]) -> serde_json::Result<Vec<u8>> {
        let body = [canonical::of_finite(self)?.as_bytes(), b"\n", attachment].concat();
        Ok(seal_text(Self::SCHEMA, key, &body))
    }

    /// Nothing is parsed until the signature is known to be good.
    fn open<'a>(key: &PublicKey, message: &'a [u8]) -> Result<Sealed<'a, Self>, Rejected> {
        take_apart(message, |digest, signature| {
            VerifyingKey::from_bytes(&key.0)
                .and_then(|key| key.verify_strict(&digest.0, &Signature::from_bytes(signature)))
                .is_ok()
        })
    }

    /// For a message that was opened before, and has been kept in a safe place.
    fn reopen(message: &[u8]) -> Result<Sealed<'_, Self>, Rejected> {
        take_apart(message, |_, _| true)
    }
}

fn take_apart<T: Signed>(
    message: &[u8],
    is_good: impl FnOnce(&Digest, &[u8; 64]) -> bool,
) -> Result<Sealed<'_, T>, Rejected> {
    let parts = message.split_at_checked(SIGNATURE_DIGITS);
    let Some((digits, [b' ', body @ ..])) = parts.filter(|_| message.len() <= MAX_MESSAGE_BYTES)
    else {
        return Err(Rejected::Unsigned);
    };
    let signature = faster_hex::hex_decode_array(digits).map_err(|_| Rejected::Unsigned)?;
    let digest = digest(T::SCHEMA, body);
    if !is_good(&digest, &signature) {
        return Err(Rejected::Unsigned);
    }
    let mut halves = body.splitn(2, |byte| *byte == b'\n');
    let value = serde_json::from_slice(halves.next().unwrap_or_default())
        .map_err(|error| Rejected::Unreadable(error.to_string()))?;
    Ok(Sealed { value, attachment: halves.next().unwrap_or_default(), digest, signature })
}

//! Messages that count up from 1, and are taken only in turn. Whoever carries them can hold one
//! back, and all after it, but cannot repeat one, skip one, or change their order.

use serde::{Deserialize, Serialize};

use super::signed::{Digest, PublicKey, Rejected, Sealed, Signed};

pub trait Numbered: Signed {
    fn number(&self) -> u64;
    fn time_ms(&self) -> u64;
    /// The key that signs all later ones, if this one changes it.
    fn next_key(&self) -> Option<PublicKey>;
}

/// How far they have been taken.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Sequence {
    pub number: u64,
    /// Of the last message.
    pub digest: Digest,
    /// The latest time of any. An operator never dates a message earlier, so one that is comes from
    /// a machine that had not seen that one: the bus has hidden messages, and got a number signed twice.
    #[serde(default)]
    pub time_ms: u64,
    /// Signs the next.
    pub key: PublicKey,
}

impl Sequence {
    pub fn new(key: PublicKey) -> Self {
        Self { number: 0, digest: Digest::default(), time_ms: 0, key }
    }

    pub fn next_number(&self) -> u64 {
        self.number.saturating_add(1)
    }

    pub fn accept<'a, T: Numbered>(
        &mut self,
        message: &'a [u8],
    ) -> Result<Sealed<'a, T>, Rejected> {
        self.advance(T::open(&self.key, message)?)
    }

    pub fn advance<'a, T: Numbered>(
        &mut self,
        sealed: Sealed<'a, T>,
    ) -> Result<Sealed<'a, T>, Rejected> {
        let number = sealed.value.number();
        if self.number.checked_add(1) != Some(number) {
            return Err(Rejected::OutOfTurn(number));
        }
        let key = sealed.value.next_key().unwrap_or(self.key);
        let time_ms = self.time_ms.max(sealed.value.time_ms());
        *self = Self { number, digest: sealed.digest, time_ms, key };
        Ok(sealed)
    }
}

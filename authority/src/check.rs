//! The checks of a capability that depend on the time, the keys and what has been revoked.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use beadle_common::rate::{self, Counter};

use crate::capability::{Capability, Keyring, Token};
use crate::id::Id;
use crate::operation::{Reason, Refusal};

/// What a check needs besides the capability: the keys, the revocations, the rates and the time.
#[derive(Clone, Copy)]
pub struct CheckContext<'a> {
    pub keys: &'a Keyring,
    pub revoked: &'a HashSet<Id>,
    pub counters: &'a [Counter],
    /// Milliseconds since boot: a clock that nobody can set.
    pub boot_ms: u64,
    /// Added to that, it gives the clock of the run's tokens.
    pub epoch_ms: u64,
}

impl CheckContext<'_> {
    pub fn now_ms(&self) -> u64 {
        self.epoch_ms + self.boot_ms
    }

    /// The checks that need no subject, in their order.
    pub fn validate(&self, token: &Token, run: Id) -> Result<(), Refusal> {
        let refuse = |reason: Reason, cause: &str| {
            Err(reason.because(format!("capability {} {cause}", token.id)))
        };
        if !self.keys.verifies(token) {
            refuse(Reason::Invalid, "has a wrong MAC")
        } else if self.revoked.contains(&token.id) {
            refuse(Reason::Revoked, "was revoked")
        } else if self.now_ms() >= token.expires_ms() {
            refuse(Reason::Expired, "has expired")
        } else if token.run_id != run {
            refuse(Reason::RunId, "belongs to another run")
        } else {
            Ok(())
        }
    }

    pub fn is_live(&self, capability: &Capability) -> bool {
        !self.revoked.contains(&capability.token.id)
            && self.now_ms() < capability.token.expires_ms()
    }

    /// Counts one use against each rate, or against none.
    pub fn charge(&self, metered: &[Arc<Capability>]) -> Result<(), Refusal> {
        let next = |capability: &Capability, state| {
            let limits = capability.grant.limits;
            rate::spend(state, self.boot_ms, limits.rate_limit?, limits.window_ms())
        };
        let state = |capability: &Capability| &self.counters[usize::from(capability.counter)].state;
        let exhausted = metered.iter().find(|one| next(one, state(one).load(SeqCst)).is_none());
        let raced = || {
            metered
                .iter()
                .find(|one| state(one).fetch_update(SeqCst, SeqCst, |now| next(one, now)).is_err())
        };
        exhausted.or_else(raced).map_or(Ok(()), |one| {
            let (limit, window) =
                (one.grant.limits.rate_limit.unwrap_or(0), one.grant.limits.window_ms());
            Err(Reason::Rate
                .because(format!("{} allows {limit} uses in {window} ms", one.grant.resource)))
        })
    }
}

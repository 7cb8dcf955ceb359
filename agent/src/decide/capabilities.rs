//! The capabilities of live runs: making, finding, checking and revoking them.

use std::cell::RefCell;
use std::collections::HashSet;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use beadle_authority::capability::{Capability, Grant, Token};
use beadle_authority::delegation::Coverage;
use beadle_authority::id::Id;
use beadle_authority::operation::{Reason, Refusal};
use beadle_authority::pattern::Subject;
use beadle_authority::scope::{Authorised, CheckContext};
use beadle_common::rate::Counter;
use beadle_common::rights::Rights;
use ed25519_dalek::SigningKey;

use super::live_runs::LiveRuns;
use super::permission::Permission;
use super::request::Named;
use super::run::Run;
use crate::events::capabilities::{CapabilityState, CapabilityStatus};
use crate::events::error::{failed, spawn_blocking};
use crate::store::keys::Keys;
use crate::sys::clock;
use crate::sys::count::Count;

fn counter_owner(token: &Token) -> u64 {
    token.id.0.iter().take(8).fold(0, |number, &byte| number << 8 | u64::from(byte)) | 1
}

pub struct Capabilities {
    keys: RefCell<Keys>,
    /// Held while the keys are being replaced.
    rotating: tokio::sync::Mutex<()>,
    counters: &'static [Counter],
    revoked: RefCell<HashSet<Id>>,
    runs: Rc<LiveRuns>,
    /// Requests that are making capabilities which no run holds yet.
    pub minting: Count,
}

impl Capabilities {
    pub(super) fn new(keys: Keys, counters: &'static [Counter], runs: Rc<LiveRuns>) -> Self {
        let (keys, rotating) = (RefCell::new(keys), tokio::sync::Mutex::default());
        Self {
            keys,
            rotating,
            counters,
            revoked: RefCell::default(),
            runs,
            minting: Count::default(),
        }
    }

    /// It signs the log and nonces, and never changes.
    pub fn signing_key(&self) -> SigningKey {
        self.keys.borrow().signing.clone()
    }

    pub fn public_key_of(&self, run: Id) -> [u8; 32] {
        self.keys.borrow().of_run(run).verifying_key().to_bytes()
    }

    /// Checks something of `run` against the present keys, revocations and time.
    pub fn with_context<T>(&self, run: &Run, check: impl FnOnce(&CheckContext) -> T) -> T {
        let (keys, revoked) = (self.keys.borrow(), self.revoked.borrow());
        check(&CheckContext {
            keys: &keys.mac,
            revoked: &revoked,
            counters: self.counters,
            boot_ms: clock::boot_ms(),
            epoch_ms: run.spec.epoch_ms,
        })
    }

    /// Would the run's rules allow this now? It charges and logs nothing, so it permits nothing.
    pub fn check(
        &self,
        run: &Run,
        subject: &Subject,
        rights: Rights,
    ) -> Result<Authorised, Refusal> {
        self.with_context(run, |context| run.scope().check(context, subject, rights, false))
    }

    /// Do the capabilities behind a permission still hold?
    pub fn still_allow(&self, run: &Run, permission: &Permission) -> Result<(), Refusal> {
        permission
            .subjects
            .iter()
            .try_for_each(|subject| self.check(run, subject, permission.rights).map(drop))
    }

    pub fn is_revoked(&self, capability: &Capability) -> bool {
        self.revoked.borrow().contains(&capability.token.id)
    }

    /// Revokes these, and all that was delegated from them. Gives the latter.
    pub fn revoke(&self, ids: &[Id]) -> Vec<Id> {
        self.revoked.borrow_mut().extend(ids);
        self.cascade()
    }

    /// For capabilities that a run has just come to hold: a parent may have been revoked while they
    /// were made.
    pub fn inherit_revocations(&self, new: &[Arc<Capability>]) {
        let mut revoked = self.revoked.borrow_mut();
        for Token { id, parent_id, .. } in new.iter().map(|one| &one.token) {
            if parent_id.is_some_and(|parent| revoked.contains(&parent)) {
                revoked.insert(*id);
            }
        }
    }

    /// Signs a token, new or from the log, and gives it its rate counter.
    pub fn activate(&self, mut token: Token, grant: Grant) -> Result<Arc<Capability>, Refusal> {
        self.keys.borrow().mac.sign(&mut token);
        let (counters, owner) = (self.counters, counter_owner(&token));
        let mut counter = 0;
        if token.rate_limit.is_some() {
            let owned_by =
                |owner| counters.iter().position(|counter| counter.owner.load(SeqCst) == owner);
            counter = owned_by(owner).or_else(|| owned_by(0)).ok_or_else(|| {
                Reason::Limit.because("too many rules with a rate are live; end some runs")
            })?;
            if counters[counter].owner.swap(owner, SeqCst) == 0 {
                counters[counter].state.store(0, SeqCst);
            }
        }
        Ok(Arc::new(Capability { token, grant, counter: counter as u16 }))
    }

    pub fn mint(
        &self,
        run: Id,
        epoch_ms: u64,
        grant: Grant,
        parent: Option<Id>,
    ) -> Result<Arc<Capability>, Refusal> {
        let token =
            Token::new(clock::random_id(), parent, run, epoch_ms + clock::boot_ms(), &grant);
        let key_id = self.keys.borrow().mac.newest();
        self.activate(Token { key_id, ..token }, grant)
    }

    /// Frees the counters and revocations of capabilities that are gone. It does nothing while any
    /// is being made.
    pub fn forget_dead(&self) {
        if self.minting.get() > 0 {
            return;
        }
        let live = Vec::from_iter(self.runs.all().iter().flat_map(|run| run.capabilities()));
        let (ids, owners): (HashSet<Id>, HashSet<u64>) =
            live.iter().map(|one| (one.token.id, counter_owner(&one.token))).unzip();
        self.revoked.borrow_mut().retain(|id| ids.contains(id));
        for counter in self.counters.iter().filter(|counter| counter.owner.load(SeqCst) != 0) {
            let _ = counter
                .owner
                .fetch_update(SeqCst, SeqCst, |owner| (!owners.contains(&owner)).then_some(0));
        }
    }

    /// Finds the capability that a request names, and checks it by itself.
    pub fn named(&self, run: &Run, named: &Named) -> Result<Arc<Capability>, Refusal> {
        let id = match named {
            Named::Id(id) => *id,
            Named::Token(token) => self
                .with_context(run, |context| context.validate(token, run.id))
                .map(|()| token.id)?,
        };
        let among = |run: &Run| run.capabilities().into_iter().find(|one| one.token.id == id);
        let found = among(run).or_else(|| self.runs.all().iter().find_map(|other| among(other)));
        let capability =
            found.ok_or_else(|| Reason::Invalid.because(format!("there is no capability {id}")))?;
        self.with_context(run, |context| context.validate(&capability.token, run.id))
            .map(|()| capability)
    }

    /// Gives each grant its parent among `offered`, or refuses it as wider.
    pub async fn narrow(
        &self,
        above: &Run,
        offered: Vec<Arc<Capability>>,
        grants: Vec<Grant>,
    ) -> Result<Vec<(Grant, Option<Id>)>, Refusal> {
        let _turn = above.turn_for_slow_work().await;
        let coverage = spawn_blocking(move || Coverage::new(grants, offered)).await?;
        let narrowed = self.with_context(above, |context| coverage.narrow(context))?;
        Ok(narrowed.into_iter().map(|(grant, parent)| (grant, Some(parent))).collect())
    }

    /// Extends the revoked set to everything that was delegated from it. Gives what it added.
    fn cascade(&self) -> Vec<Id> {
        let all = Vec::from_iter(self.runs.all().iter().flat_map(|run| run.capabilities()));
        let (mut revoked, mut added) = (self.revoked.borrow_mut(), Vec::new());
        loop {
            let known = added.len();
            for Token { id, parent_id, .. } in all.iter().map(|one| &one.token) {
                if parent_id.is_some_and(|parent| revoked.contains(&parent)) && revoked.insert(*id)
                {
                    added.push(*id);
                }
            }
            if added.len() == known {
                return added;
            }
        }
    }

    /// A row of `cap list`. Only the run itself gets the MAC.
    pub fn describe(&self, run: &Run, capability: &Capability, with_mac: bool) -> CapabilityStatus {
        let token =
            if with_mac { capability.token.clone() } else { capability.token.without_mac() };
        let state = match self
            .with_context(run, |context| context.validate(&capability.token, run.id))
            .map_err(|refusal| refusal.reason)
        {
            Ok(()) => CapabilityState::Live,
            Err(Reason::Revoked) => CapabilityState::Revoked,
            Err(Reason::Expired) => CapabilityState::Expired,
            Err(_) => CapabilityState::Invalid,
        };
        let limits = capability.grant.limits;
        CapabilityStatus { token, state, mediate: limits.is_mediated(), approve: limits.approve }
    }

    /// New tokens get a new key. An old key goes once no live token needs it. Gives the ids of all
    /// that stay, the new one last.
    pub async fn rotate_key(&self) -> Result<Vec<u32>, Refusal> {
        let _rotating = self.rotating.lock().await;
        // In two steps, since a run can start with the old key while the new one goes to disk.
        self.change_keys(|keys| _ = keys.mac.rotate(clock::random())).await?;
        let held = self.runs.all().into_iter().flat_map(|run| run.capabilities());
        let in_use = HashSet::<u32>::from_iter(
            held.map(|one| one.token.key_id).chain([self.keys.borrow().mac.newest()]),
        );
        // The new key is in use whatever becomes of this, and must be logged.
        if self.minting.get() == 0
            && let Err(refusal) =
                self.change_keys(|keys| keys.mac.0.retain(|id, _| in_use.contains(id))).await
        {
            tracing::warn!("{refusal}");
        }
        Ok(self.keys.borrow().mac.0.keys().copied().collect())
    }

    /// The change takes effect once it is on disk.
    async fn change_keys(&self, change: impl FnOnce(&mut Keys)) -> Result<(), Refusal> {
        let mut keys = self.keys.borrow().clone();
        change(&mut keys);
        self.keys
            .replace(spawn_blocking(move || keys.save().map(|()| keys).map_err(failed)).await?);
        Ok(())
    }
}

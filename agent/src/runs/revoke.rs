//! Taking capabilities back.

use std::rc::Rc;

use beadle_authority::audit::Op;
use beadle_authority::id::Id;
use beadle_authority::operation::{Reason, Refusal};

use super::leases::Leases;
use super::retries::Retries;
use crate::decide::{Caller, Capabilities, LiveRuns, Run};
use crate::events::capabilities::Revoked;
use crate::events::entries::{ByPerson, Cascade, Revocation};
use crate::events::replies::Rotated;
use crate::events::run::Identity;
use crate::store::{Author, Draft, Log};

pub struct Revoker {
    pub(super) log: Rc<Log>,
    pub(super) runs: Rc<LiveRuns>,
    pub(super) capabilities: Rc<Capabilities>,
    pub(super) leases: Rc<Leases>,
    pub(super) retries: Retries,
}

impl Revoker {
    /// Takes effect first, and stays in effect even if it cannot be logged. Gives what went with
    /// `ids`.
    pub(super) async fn revoke(
        &self,
        run: &Rc<Run>,
        ids: Vec<Id>,
        by: Option<&Identity>,
    ) -> Result<Vec<Id>, Refusal> {
        let cascaded = self.capabilities.revoke(&ids);
        let draft = run.draft(
            Op::CapRevoke,
            &Revocation { capabilities: ids, by: by.cloned() },
            &Cascade { cascaded: &cascaded },
        );
        let (log, entry, task) =
            (self.log.clone(), self.log.commit(draft.clone()), run.task(usize::MAX));
        let is_affected =
            |other: &Rc<Run>| other.is_live() && other.lineage().any(|above| above.id == run.id);
        for affected in self.runs.all().into_iter().filter(is_affected) {
            // A run whose lease fails is ended, which revokes no less.
            let _ = self.leases.install(&affected).await;
        }
        let again = async move || {
            let _before_its_last_entry = &task;
            log.commit(draft.clone()).await.map(drop)
        };
        entry.await.map(|_| cascaded).map_err(|refusal| self.retries.keep_trying(refusal, again))
    }

    /// `cap revoke`. `reference` is the start of an id.
    pub async fn revoke_one(&self, caller: &Caller, reference: &str) -> Result<Revoked, Refusal> {
        let (by, mut found) = (caller.identity().await, Vec::new());
        for run in
            self.runs.all().into_iter().filter(|run| caller.owns(run) && reference.len() >= 4)
        {
            let named = run
                .capabilities()
                .into_iter()
                .filter(|one| one.token.id.to_string().starts_with(reference));
            found.extend(named.map(|one| (run.clone(), one)));
        }
        let [(run, capability)] = &found[..] else {
            return Err(Reason::NotFound.because(format!(
                "{reference:?} is not the id of one live capability; see `beadle cap list RUN`"
            )));
        };
        let id = capability.token.id;
        let cascaded = self.revoke(run, vec![id], Some(&by)).await?;
        let others =
            self.capabilities.with_context(run, |context| run.scope().overlapping(context, id));
        let others = Vec::from_iter(
            others.iter().map(|other| self.capabilities.describe(run, other, false)),
        );
        Ok(Revoked {
            id,
            resource: capability.token.resource.clone(),
            cascaded,
            still_covered_by: others,
        })
    }

    /// `key rotate`.
    pub async fn rotate_key(&self, caller: &Caller) -> Result<Rotated, Refusal> {
        let (by, valid) = (caller.identity().await, self.capabilities.rotate_key().await?);
        let result = Rotated { key_id: valid.last().copied(), still_valid: valid };
        self.log
            .commit(Draft::new(Author::default(), Op::KeyRotate, &ByPerson { by }, &result))
            .await?;
        Ok(result)
    }
}

//! What a fleet's order needs of runs, and no caller on this host does.

use beadle_authority::id::Id;
use beadle_authority::operation::Refusal;

use super::revoke::Revoker;
use crate::events::run::Identity;

impl Revoker {
    /// Revokes each capability whose id starts so. Gives them, and all that went with them.
    pub async fn revoke_all_named(&self, start: &str, by: &Identity) -> Result<Vec<Id>, Refusal> {
        let (mut revoked, mut outcome) = (Vec::new(), Ok(()));
        for run in self.runs.all() {
            let mut ids = Vec::from_iter(run.capabilities().iter().map(|one| one.token.id));
            ids.retain(|id| id.to_string().starts_with(start));
            if !ids.is_empty() {
                revoked.extend(&ids);
                let cascaded = self.revoke(&run, ids, Some(by)).await;
                outcome = outcome.and(cascaded.map(|more| revoked.extend(more)));
            }
        }
        outcome.map(|()| revoked)
    }
}

//! What the services give a run as it starts, or as it is adopted.

use std::collections::BTreeMap;
use std::rc::Rc;

use beadle_authority::id::Id;
use beadle_authority::operation::Refusal;
use beadle_authority::policy::Effective;
use rusqlite::Connection;

use crate::decide::Run;
use crate::events::container::Container;
use crate::ipc::wire::{RUN_VARIABLE, SOCKET_VARIABLE};
use crate::runs::RunEnvironment;
use crate::services::files::Mediator;
use crate::services::heap;
use crate::services::models::Models;
use crate::services::net::company::Companies;
use crate::services::net::intercept::Authorities;
use crate::services::secrets::Secrets;
use crate::services::tools::Nonces;
use crate::store::nonces;
use crate::sys::places::{Places, SHARE_SOCKET};

pub struct Provider {
    pub(super) places: Places,
    pub(super) database: Rc<Connection>,
    pub(super) mediator: Rc<Mediator>,
    pub(super) models: Rc<Models>,
    pub(super) secrets: Rc<Secrets>,
    pub(super) authorities: Rc<Authorities>,
    pub(super) companies: Rc<Companies>,
    pub(super) nonces: Rc<Nonces>,
}

impl Provider {
    pub async fn provide(&self, run: &Rc<Run>) -> Result<RunEnvironment, Refusal> {
        self.companies.begin(run)?;
        let socket = self.places.run_socket(run.id).to_string_lossy().into_owned();
        let mut environment = BTreeMap::from([
            (SOCKET_VARIABLE.into(), socket),
            (RUN_VARIABLE.into(), run.id.to_string()),
        ]);
        environment.extend(self.models.variables(&run.spec.policy));
        environment.extend(self.secrets.variables(run).await?);
        // Only `base` gives the launcher a place for them.
        let has_tmpdir = run.spec.policy.grants.iter().any(|grant| grant.base);
        let mut trusted =
            if has_tmpdir { self.companies.of(run).authorities.clone() } else { String::new() };
        trusted.extend(self.authorities.of(run)?.map(|authority| authority.certificate.clone()));
        let certificate = Some(trusted).filter(|pem| !pem.is_empty());
        Ok(RunEnvironment { environment, certificate })
    }

    /// The same for a container, before its run begins.
    pub fn foresee(
        &self,
        run: Id,
        policy: &Effective,
        container: &Container,
    ) -> Result<RunEnvironment, Refusal> {
        let mut environment = BTreeMap::from([
            (SOCKET_VARIABLE.into(), SHARE_SOCKET.into()),
            (RUN_VARIABLE.into(), run.to_string()),
        ]);
        environment.extend(self.models.variables(policy));
        environment.extend(self.secrets.placeholders(run, policy, container)?);
        Ok(RunEnvironment {
            environment,
            certificate: self.authorities.certificate_for(run, policy)?,
        })
    }

    pub fn restore(&self, run: &Run) -> anyhow::Result<()> {
        self.companies.restore(run)?;
        self.models.restore(run);
        self.nonces.restore(run, nonces::of_run(&self.database, run.id)?);
        heap::recount(&self.database, run)
    }
}

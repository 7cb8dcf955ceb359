//! What the services give a run as it starts, or as it is adopted.

use std::collections::BTreeMap;
use std::rc::Rc;

use beadle_authority::operation::Refusal;
use rusqlite::Connection;

use crate::decide::Run;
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
use crate::sys::places::Places;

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
        environment.extend(self.models.variables(run));
        environment.extend(self.secrets.variables(run).await?);
        // Only `base` gives the launcher a place for them.
        let has_tmpdir = run.spec.policy.grants.iter().any(|grant| grant.base);
        let mut trusted =
            if has_tmpdir { self.companies.of(run).authorities.clone() } else { String::new() };
        trusted.extend(self.authorities.of(run)?.map(|authority| authority.certificate.clone()));
        let certificate = Some(trusted).filter(|pem| !pem.is_empty());
        Ok(RunEnvironment { environment, certificate })
    }

    pub fn restore(&self, run: &Run) -> anyhow::Result<()> {
        self.companies.restore(run)?;
        self.models.restore(run);
        self.nonces.restore(run, nonces::of_run(&self.database, run.id)?);
        heap::recount(&self.database, run)
    }
}

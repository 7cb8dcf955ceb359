//! Joins the layers into a broker. Each part is handed what it uses, and nothing else.

use std::rc::Rc;
use std::time::Duration;

use anyhow::Result;
use rusqlite::Connection;

use super::Options;
use super::activity::Activity;
use super::calls::RunMethods;
use super::choice::Chosen;
use super::containers::ContainerMethods;
use super::control::ControlMethods;
use super::launcher::LauncherMethods;
use super::provider::Provider;
use super::sockets::Sockets;
use crate::decide::Decisions;
use crate::enforce::{Enforcer, guards};
use crate::events::company::Company;
use crate::fleet::export::{self, Exporter};
use crate::runs::Lifecycle;
use crate::services::files::{FileOpener, Mediator};
use crate::services::heap::Heap;
use crate::services::models::Models;
use crate::services::net::company::Companies;
use crate::services::net::intercept::Authorities;
use crate::services::net::{Network, NetworkParts};
use crate::services::secrets::Secrets;
use crate::services::tools::{Nonces, Tools};
use crate::store::keys::Keys;
use crate::store::{Log, reader};
use crate::sys::places::Places;

/// What the daemon's own loop drives.
pub struct Broker {
    pub places: Places,
    /// For reading only.
    pub database: Rc<Connection>,
    pub enforcer: Rc<dyn Enforcer>,
    pub decisions: Decisions,
    pub lifecycle: Lifecycle,
    pub network: Rc<Network>,
    pub sockets: Rc<Sockets>,
    pub activity: Rc<Activity>,
    pub exporter: Option<Rc<Exporter>>,
}

pub fn assemble(
    places: Places,
    mut chosen: Chosen,
    options: &Options,
    company: Option<Company>,
    export: Option<export::Settings>,
) -> Result<Broker> {
    let guards = Rc::new(guards::Tree::of(&places.state)?);
    let enforcer = chosen.open(&places, &guards, options.debug)?;
    let keys = Keys::open(&places)?;
    let log = Log::open(&places.log(), &keys.signing)?;
    let database = Rc::new(reader::open(&places.log())?);
    let exporter = export.map(|settings| Exporter::start(settings, &log, places.log()));
    let exporter = exporter.transpose()?.map(Rc::new);
    let decisions = Decisions::new(
        log,
        keys,
        enforcer.rate_counters(),
        Duration::from_secs(options.approval_timeout),
    );

    let companies = Companies::new(places.clone(), company);
    let parts = NetworkParts::new(&decisions, options.resolver, companies);
    let secrets = Rc::new(Secrets::new(&decisions, places.clone()));
    let authorities = Rc::new(Authorities::new(places.clone()));
    let models = Rc::new(Models::new(&decisions, &parts, secrets.clone(), enforcer.gateway_port()));
    let network = Rc::new(Network::new(
        &decisions,
        &parts,
        models.clone(),
        secrets.clone(),
        authorities.clone(),
    ));
    let nonces = Rc::new(Nonces::new(&decisions));
    let tools = Rc::new(Tools::new(
        &decisions,
        nonces.clone(),
        parts.http.clone(),
        secrets.clone(),
        places.clone(),
    ));
    let lifecycle = Lifecycle::new(&decisions, &enforcer, &places, &parts.names, &database);

    let activity = Rc::new(Activity::new(options.on_demand));
    let launcher = Rc::new(LauncherMethods {
        places: places.clone(),
        database: database.clone(),
        runs: decisions.runs.clone(),
        models: models.clone(),
        starter: lifecycle.starter.clone(),
        supervisor: lifecycle.supervisor.clone(),
    });
    let control_methods = ControlMethods {
        places: places.clone(),
        database: database.clone(),
        log: decisions.log.clone(),
        runs: decisions.runs.clone(),
        halt: decisions.halt.clone(),
        capabilities: decisions.capabilities.clone(),
        approvals: decisions.approvals.clone(),
        supervisor: lifecycle.supervisor.clone(),
        grants: lifecycle.grants.clone(),
        revoker: lifecycle.revoker.clone(),
        halter: lifecycle.halter.clone(),
        recorder: lifecycle.recorder.clone(),
        secrets: secrets.clone(),
        nonces: nonces.clone(),
        tools: tools.clone(),
        launcher: launcher.clone(),
        activity: activity.clone(),
        exporter: exporter.clone(),
        chosen,
    };
    let run_methods = RunMethods {
        capabilities: decisions.capabilities.clone(),
        grants: lifecycle.grants.clone(),
        recorder: lifecycle.recorder.clone(),
        opener: FileOpener::new(&decisions, guards),
        heap: Heap::new(&decisions, database.clone()),
        nonces: nonces.clone(),
        tools,
        launcher,
    };
    let mediator = Rc::new(Mediator::new(&decisions, enforcer.clone()));
    enforcer.serve_files(mediator.clone());
    let provider = Provider {
        places: places.clone(),
        database: database.clone(),
        mediator,
        models,
        secrets,
        authorities,
        companies: parts.companies,
        nonces,
    };
    let containers = Rc::new(ContainerMethods {
        places: places.clone(),
        runs: decisions.runs.clone(),
        starter: lifecycle.starter.clone(),
        supervisor: lifecycle.supervisor.clone(),
        kind: enforcer.kind(),
        waiting: Default::default(),
    });
    let sockets = Rc::new(Sockets {
        containers,
        enforcer: enforcer.clone(),
        pipeline: decisions.pipeline.clone(),
        activity: activity.clone(),
        control_methods,
        run_methods,
        provider,
    });
    Ok(Broker {
        places,
        database,
        enforcer,
        decisions,
        lifecycle,
        network,
        sockets,
        activity,
        exporter,
    })
}

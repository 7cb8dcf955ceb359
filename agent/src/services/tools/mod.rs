//! Tool calls: nonces, the MCP gateway, and WASM tools.

mod arguments;
mod gateway;
pub mod json;
pub mod messages;
mod nonces;
pub mod pins;
mod process;
mod remote;
mod tasks;
pub mod wasm;

use std::cell::RefCell;
use std::collections::HashMap;
use std::os::fd::OwnedFd;
use std::rc::Rc;

use beadle_authority::operation::{Reason, Refusal, advise};
use beadle_authority::pattern::Subject;
use beadle_authority::policy::Server;
use beadle_authority::policy::proxy::join_port;
use beadle_common::rights::TOOL;
use serde_json::{Value, json};
use tokio::sync::Mutex;
use tokio::task::spawn_local;

use self::gateway::{Gateway, Vetted};
use self::nonces::Invocation;
pub use self::nonces::Nonces;
use self::remote::Address;
use self::tasks::Tasks;
use super::net::http::HttpClient;
use super::secrets::Secrets;
use crate::decide::{Actor, Capabilities, Decisions, LiveRuns, PerRun, Pipeline, Request, Run};
use crate::events::decision::Details;
use crate::events::error::failed;
use crate::events::params::OfServer;
use crate::events::requests::ServerPlan;
use crate::events::run::Surroundings;
use crate::sys::places::Places;
use crate::sys::unix::Connection;

/// Servers that one run may have going at once.
const MAX_SERVERS: usize = 32;
const DEFAULT_TIMEOUT_MS: u64 = 60_000;

/// One run's servers.
#[derive(Default)]
struct RunServers {
    /// The servers that `tool.call` has started, by name.
    shared: RefCell<HashMap<String, Rc<Shared>>>,
    /// Each server holds a clone, from before it is decided on.
    seats: Rc<()>,
    /// They can outlast the gateway that they came through.
    tasks: Rc<Tasks>,
}

/// Locked while the server starts.
type Shared = Mutex<Option<Rc<Gateway>>>;

impl RunServers {
    fn shared(&self, server: &str) -> Rc<Shared> {
        self.shared.borrow_mut().entry(server.into()).or_default().clone()
    }
}

fn server<'a>(run: &'a Run, name: &str) -> Result<&'a Server, Refusal> {
    let servers = &run.spec.policy.services.servers;
    let server = servers.get(name).ok_or_else(|| {
        let advice = if servers.is_empty() {
            "add it there".into()
        } else {
            advise(name, servers.keys().map(String::as_str))
        };
        Reason::Missing
            .because(format!("there is no server {name:.80?} in tools.servers; {advice}"))
    })?;
    run.spec.policy.require_server_allowed(name, server).map(|()| server).map_err(|mut refusal| {
        let ceilings = run.spec.policy.ceilings.iter();
        let mut pins = ceilings.filter_map(|one| one.0.services.servers.get(name)?.pin.as_ref());
        // `beadle tools pin` always comes here for such a server, since it starts it with no pins.
        if pins.any(|pins| Some(pins) != server.pin.as_ref()) {
            refusal.detail += " without the ceiling's pins; copy its `pin` into the policy, or have root remove `pin` there first";
        }
        refusal
    })
}

fn timeout_ms(server: &Server) -> u64 {
    server.timeout_ms.unwrap_or(DEFAULT_TIMEOUT_MS)
}

pub struct Tools {
    pipeline: Rc<Pipeline>,
    capabilities: Rc<Capabilities>,
    runs: Rc<LiveRuns>,
    nonces: Rc<Nonces>,
    http: Rc<HttpClient>,
    secrets: Rc<Secrets>,
    places: Places,
    toolboxes: PerRun<RunServers>,
}

impl Tools {
    pub fn new(
        decisions: &Decisions,
        nonces: Rc<Nonces>,
        http: Rc<HttpClient>,
        secrets: Rc<Secrets>,
        places: Places,
    ) -> Self {
        Self {
            pipeline: decisions.pipeline.clone(),
            capabilities: decisions.capabilities.clone(),
            runs: decisions.runs.clone(),
            nonces,
            http,
            secrets,
            places,
            toolboxes: PerRun::default(),
        }
    }

    pub fn server_plan(&self, params: OfServer) -> Result<ServerPlan, Refusal> {
        let run = params
            .run_id
            .and_then(|id| self.runs.get(id))
            .ok_or_else(|| Reason::NotFound.because("the run has ended"))?;
        let resolved = server(&run, &params.server)?
            .resolved
            .clone()
            .filter(|resolved| !resolved.0.is_empty());
        let (command, policy) = *resolved
            .ok_or_else(|| Reason::Malformed.because("the server's policy was not read"))?;
        let spec = &run.outermost().spec;
        // A server runs on the host, where a container's directory and variables must have no say.
        let (surroundings, launcher) = match spec.container {
            Some(_) => (Surroundings::of_containers_servers(), std::process::id()),
            None => (spec.surroundings.clone(), spec.launcher.pid),
        };
        Ok(ServerPlan { command, policy, user: spec.user.clone(), surroundings, launcher })
    }

    async fn start_server(
        &self,
        run: &Rc<Run>,
        actor: &Actor,
        name: &str,
        client: Option<&Rc<Connection>>,
    ) -> Result<Rc<Gateway>, Refusal> {
        let seat = self.toolboxes.of(run).seats.clone();
        let crowded = (Rc::strong_count(&seat) - 1 > MAX_SERVERS)
            .then(|| Reason::Limit.because(format!("a run may have {MAX_SERVERS} servers going")));
        let address = server(run, name).and_then(|server| Address::of(run, name, server));
        let mut request = Request::plain("tool.serve", "start", name.as_bytes(), actor);
        request.veto = address.as_ref().err().cloned().or(crowded);
        let address = address.ok().flatten();
        request.access.details =
            address.as_ref().map(|it| Details::RemoteServer { to: join_port(&it.host, it.port) });
        let permission = self.pipeline.decide(run, request).await?;
        if let Some(Address { secret: Some(secret), host, .. }) = &address {
            self.secrets.log_token(run, actor, secret, host).await?;
        }
        let actor = client.into_iter().fold(actor.clone(), Actor::waiting_on);
        Gateway::start(self, run, &actor, (name, address), permission, seat)
    }

    /// Readies a call on the server that all of a run's `tool.call`s share.
    async fn prepare(
        &self,
        run: &Rc<Run>,
        actor: &Actor,
        call: &Invocation,
    ) -> Result<(Rc<Gateway>, Vetted), Refusal> {
        let gateway = {
            let shared = self.toolboxes.of(run).shared(&call.server);
            let mut shared = shared.lock().await;
            match shared.clone().filter(|gateway| !gateway.has_failed()) {
                Some(gateway) => gateway,
                None => {
                    let gateway = self.start_server(run, actor, &call.server, None).await?;
                    gateway.shake_hands().await?;
                    shared.insert(gateway).clone()
                }
            }
        };
        gateway.prepare(call).await.map(|vetted| (gateway, vetted))
    }

    /// `mcp.open`: starts a server, and gives the client's end of the gateway to it.
    pub async fn open_mcp(
        &self,
        run: &Rc<Run>,
        actor: &Actor,
        params: OfServer,
    ) -> Result<OwnedFd, Refusal> {
        let (ours, theirs) = Connection::pair().map_err(failed)?;
        let ours = Rc::new(ours);
        // The client may close the connection that it asked on, and go on with this one.
        let gateway = self.start_server(run, actor, &params.server, Some(&ours)).await?;
        spawn_local(gateway.serve_client(ours));
        Ok(theirs.into())
    }

    /// `tool.call`: the broker is the server's client.
    pub async fn call(
        &self,
        run: &Rc<Run>,
        actor: &Actor,
        call: Invocation,
    ) -> Result<Value, Refusal> {
        let server = server(run, &call.server);
        let start_ms = server.as_ref().map_or(0, |server| timeout_ms(server));
        // A pin is part of the decision, so there the server is asked first.
        let subject = Subject::tool(&call.server, &call.tool);
        let is_pinned = server.as_ref().is_ok_and(|server| server.pin.is_some())
            && self.capabilities.check(run, &subject, TOOL).is_ok();
        let early = if is_pinned { Some(self.prepare(run, actor, &call).await) } else { None };
        let veto = server.err().or_else(|| early.as_ref()?.as_ref().err().cloned());
        let nonce = self.nonces.authorize(run, actor, &call, veto, start_ms).await?;
        let (gateway, vetted) = match early {
            Some(Ok((gateway, vetted))) if !gateway.has_failed() => (gateway, vetted),
            _ => self.prepare(run, actor, &call).await?,
        };
        // Its lifetime starts now, however long the server took to start. The socket takes only
        // arguments that have a canonical form.
        let nonce = self.nonces.sign(run, nonce.nonce.nonce_id, true, nonce.nonce.bound_to)?;
        let (result, proof) = gateway.invoke(actor, vetted, nonce).await?;
        Ok(
            json!({"result": result.to_value(), "execution_nonce": proof.execution_nonce, "receipt": proof.receipt}),
        )
    }
}

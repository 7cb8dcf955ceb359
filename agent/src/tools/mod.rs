//! Tool calls: nonces, the MCP gateway, and WASM tools.

mod gateway;
mod messages;
mod nonces;
mod process;
pub mod wasm;

use std::cell::RefCell;
use std::collections::HashMap;
use std::os::fd::OwnedFd;
use std::rc::Rc;

use beadle_authority::id::Id;
use beadle_authority::nonce::Outstanding;
use beadle_authority::operation::{Reason, advise};
use beadle_authority::policy::Server;
use serde::Deserialize;
use serde_json::json;
use tokio::sync::Mutex;

use self::gateway::Gateway;
use self::nonces::Invocation;
use crate::broker::pipeline::{Actor, Request};
use crate::broker::run::Run;
use crate::broker::{Answer, Broker, failed};
use crate::kernel::unix::Connection;
use crate::protocol::ServerPlan;

/// Servers that one run may have going at once.
const MAX_SERVERS: usize = 32;
const DEFAULT_TIMEOUT_MS: u64 = 60_000;

/// A run's share of all this.
#[derive(Default)]
pub struct Toolbox {
    pub nonces: RefCell<Outstanding>,
    /// The servers that `tool.call` has started, by name.
    shared: RefCell<HashMap<String, Rc<Shared>>>,
    /// Each server holds a clone, from before it is decided on.
    seats: Rc<()>,
}

/// Locked while the server starts.
type Shared = Mutex<Option<Rc<Gateway>>>;

impl Toolbox {
    fn shared(&self, server: &str) -> Rc<Shared> {
        self.shared.borrow_mut().entry(server.into()).or_default().clone()
    }
}

#[derive(Deserialize)]
pub struct OfServer {
    run_id: Option<Id>,
    server: String,
}

fn server<'a>(run: &'a Run, name: &str) -> Answer<&'a Server> {
    let servers = &run.charter.policy.services.servers;
    servers.get(name).ok_or_else(|| {
        let advice = if servers.is_empty() {
            "add it there".into()
        } else {
            advise(name, servers.keys().map(String::as_str))
        };
        Reason::Missing.because(format!("there is no server {name:.80?} in tools.servers; {advice}"))
    })
}

fn timeout_ms(server: &Server) -> u64 {
    server.timeout_ms.unwrap_or(DEFAULT_TIMEOUT_MS)
}

impl Broker {
    pub fn server_plan(&self, params: OfServer) -> Answer<ServerPlan> {
        let run = params
            .run_id
            .and_then(|id| self.run(id))
            .ok_or_else(|| Reason::NotFound.because("the run has ended"))?;
        let resolved =
            server(&run, &params.server)?.resolved.clone().filter(|resolved| !resolved.0.is_empty());
        let (command, policy) =
            *resolved.ok_or_else(|| Reason::Malformed.because("the server's policy was not read"))?;
        let charter = &run.outermost().charter;
        Ok(ServerPlan {
            command,
            policy,
            user: charter.user.clone(),
            surroundings: charter.surroundings.clone(),
            launcher: charter.launcher.pid,
        })
    }

    async fn start_server(&'static self, run: &Rc<Run>, actor: &Actor, name: &str) -> Answer<Rc<Gateway>> {
        let seat = run.tools.seats.clone();
        let crowded = (Rc::strong_count(&seat) - 1 > MAX_SERVERS)
            .then(|| Reason::Limit.because(format!("a run may have {MAX_SERVERS} servers going")));
        let request = Request {
            veto: server(run, name).err().or(crowded),
            ..Request::plain("tool.serve", "start", name.as_bytes(), actor)
        };
        Gateway::start(self, run, actor, name, &self.decide(run, request).await?, seat)
    }

    /// `mcp.open`: starts a server, and gives the client's end of the gateway to it.
    pub async fn open_mcp(&'static self, run: &Rc<Run>, actor: &Actor, params: OfServer) -> Answer<OwnedFd> {
        let (ours, theirs) = Connection::pair().map_err(failed)?;
        tokio::task::spawn_local(self.start_server(run, actor, &params.server).await?.serve_client(ours));
        Ok(theirs.into())
    }

    /// `tool.call`: the broker is the server's client.
    pub async fn call_tool(&'static self, run: &Rc<Run>, actor: &Actor, call: Invocation) -> Answer {
        let server = server(run, &call.server);
        let start_ms = server.as_ref().map_or(0, |server| timeout_ms(server));
        let nonce = self.authorize(run, actor, &call, server.err(), start_ms).await?;
        let gateway = {
            let shared = run.tools.shared(&call.server);
            let mut shared = shared.lock().await;
            match shared.clone().filter(|gateway| !gateway.has_failed()) {
                Some(gateway) => gateway,
                None => {
                    let gateway = self.start_server(run, actor, &call.server).await?;
                    gateway.shake_hands().await?;
                    shared.insert(gateway).clone()
                }
            }
        };
        // Its lifetime starts now, however long the server took to start.
        let nonce = self.sign(run, nonce.nonce.nonce_id, nonce.nonce.bound_to)?;
        let (result, proof) = gateway.invoke(actor, &call, nonce).await?;
        Ok(json!({"result": result, "execution_nonce": proof.execution_nonce, "receipt": proof.receipt}))
    }
}

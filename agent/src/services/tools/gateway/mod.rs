//! Stands between one MCP client and one server.
//!
//! Every message is parsed and written anew, so that the server reads exactly what was judged.

mod client;
mod definitions;
mod outbox;
mod outcomes;
mod server;

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, HashMap, HashSet};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use beadle_authority::nonce::SignedNonce;
use beadle_authority::operation::{Reason, Refusal};
use serde_json::json;
use tokio::sync::{Mutex, Notify, mpsc, oneshot, watch};
use tokio::task::spawn_local;
use tokio::time::Instant;

use self::outbox::QueuedMessage;
use super::Tools;
use super::json::Json;
use super::messages::{self, SERVER_FAILED};
use super::nonces::{Invocation, Nonces, Proof};
use super::process::Process;
use super::remote::headers::{Headers, Marked};
use super::remote::{Address, Remote};
use super::tasks::Tasks;
use crate::decide::{Actor, Capabilities, Permission, Pipeline, Run};
use crate::sys::clock;

/// Requests under way in either direction.
const MAX_PENDING: usize = 256;

/// What the server answered, or why there is no answer.
type Answer = Result<Json, String>;

/// The way to the server.
enum Link {
    Local(mpsc::Sender<QueuedMessage>),
    Remote(Rc<Remote>),
}

pub struct Gateway {
    pipeline: Rc<Pipeline>,
    capabilities: Rc<Capabilities>,
    nonces: Rc<Nonces>,
    tasks: Rc<Tasks>,
    run: Rc<Run>,
    actor: Actor,
    name: String,
    timeout: Duration,
    pins: Option<BTreeMap<String, String>>,
    link: Link,
    to_client: RefCell<Option<mpsc::Sender<QueuedMessage>>>,
    /// By id: the requests that the server has yet to answer, and the client's that may be
    /// cancelled.
    pending: RefCell<HashMap<String, oneshot::Sender<Answer>>>,
    accepted: RefCell<HashMap<String, Rc<Notify>>>,
    /// The server's requests that the client has yet to answer.
    asked: RefCell<HashSet<String>>,
    last_heard: Cell<Instant>,
    /// Why the server is no more.
    failure: watch::Sender<Option<String>>,
    client_left: Notify,
    /// The tools that a list has lost, as the log knows them.
    left_out: RefCell<HashSet<String>>,
    /// By tool, for a remote server.
    marked: RefCell<HashMap<String, Marked>>,
    /// Locked while a remote server answers `initialize`, since what follows needs the session.
    greeting: Arc<Mutex<()>>,
    has_shaken_hands: Cell<bool>,
    initialized: Notify,
    offers: Rc<()>,
    /// The last id of the broker's own requests.
    sequence: Cell<u64>,
}

/// A call whose tool has been held against its pin.
pub struct Vetted(Json, Headers);

impl Gateway {
    /// With an `address` the server is remote.
    pub fn start(
        tools: &Tools,
        run: &Rc<Run>,
        actor: &Actor,
        (name, address): (&str, Option<Address>),
        permission: Permission,
        seat: Rc<()>,
    ) -> Result<Rc<Self>, Refusal> {
        let (server, toolbox) = (super::server(run, name)?, tools.toolboxes.of(run));
        let (to_server, queue) = mpsc::channel(4);
        let (link, process) = match address {
            Some(address) => {
                let (http, secrets) = (tools.http.clone(), tools.secrets.clone());
                (Link::Remote(Remote::new(http, secrets, run, permission, address).into()), None)
            }
            None => (
                Link::Local(to_server),
                Some(Process::start(&tools.places, run, name, &permission)?),
            ),
        };
        let gateway = Rc::new(Self {
            pipeline: tools.pipeline.clone(),
            capabilities: tools.capabilities.clone(),
            nonces: tools.nonces.clone(),
            tasks: toolbox.tasks.clone(),
            run: run.clone(),
            actor: actor.clone(),
            name: name.into(),
            timeout: Duration::from_millis(super::timeout_ms(server)),
            pins: server.pin.clone(),
            link,
            to_client: RefCell::default(),
            pending: RefCell::default(),
            accepted: RefCell::default(),
            asked: RefCell::default(),
            last_heard: Cell::new(Instant::now()),
            failure: watch::Sender::new(None),
            client_left: Notify::new(),
            left_out: RefCell::default(),
            marked: RefCell::default(),
            greeting: Arc::default(),
            has_shaken_hands: Cell::new(false),
            initialized: Notify::new(),
            offers: Rc::default(),
            sequence: Cell::new(0),
        });
        let this = gateway.clone();
        spawn_local(async move {
            let (_seat, mut cause) = (seat, String::new());
            if let Some(process) = process {
                cause = this.tend_process(process, queue).await;
            } else if let Some(remote) = this.remote() {
                cause = this.tend_remote(remote).await;
            }
            this.failure.send_replace(Some(format!("the tool server {:?} {cause}", this.name)));
            // A shared gateway holds its run, and would keep its own entry from going with that.
            toolbox.shared(&this.name).lock().await.take_if(|gateway| gateway.has_failed());
        });
        Ok(gateway)
    }

    fn remote(&self) -> Option<&Remote> {
        if let Link::Remote(remote) = &self.link { Some(remote) } else { None }
    }

    pub fn has_failed(&self) -> bool {
        self.failure.borrow().is_some()
    }

    /// Ends when the server is no more, and says why.
    async fn failed(&self) -> String {
        let mut failure = self.failure.subscribe();
        let cause = failure.wait_for(Option::is_some).await;
        cause.ok().and_then(|cause| cause.clone()).unwrap_or_default()
    }

    async fn tell_client(&self, parcel: QueuedMessage) {
        let client = self.to_client.borrow().clone();
        if let Some(client) = client {
            let _ = client.send(parcel).await;
        }
    }

    /// `context` is what the stateless revision wants in each request.
    fn own_request(&self, method: &str, mut params: Json, context: Option<Json>) -> Json {
        context.into_iter().for_each(|context| params.set("_meta", context));
        self.sequence.set(self.sequence.get() + 1);
        // A client must be unable to pick the same id, and so take or replace the answer.
        let id = match *self.to_client.borrow() {
            Some(_) => json!(format!("beadle-{}", hex::encode(clock::random::<16>()))),
            None => json!(self.sequence.get()),
        };
        messages::request(id.into(), method, params)
    }

    /// For a gateway whose client is the broker. A server that refuses the handshake is taken to be
    /// stateless.
    pub async fn shake_hands(&self) -> Result<(), Refusal> {
        let hello = self.own_request("initialize", messages::hello(json!({})), None);
        let answer = self.exchange(&hello, Headers::new()).await;
        match messages::error_code(&answer) {
            None => {
                self.has_shaken_hands.set(true);
                self.tell_server(messages::initialized()).await
            }
            Some(SERVER_FAILED) => {
                self.client_left.notify_one();
                return Err(
                    Reason::Failed.because(answer["error"]["message"].as_str().unwrap_or_default())
                );
            }
            Some(_) => {}
        }
        Ok(())
    }

    /// Makes the request for a call of the broker's own.
    pub async fn prepare(&self, call: &Invocation) -> Result<Vetted, Refusal> {
        let params = Json::object([
            ("name", call.tool.as_str().into()),
            ("arguments", call.arguments.value().clone()),
        ]);
        let context = (!self.has_shaken_hands.get()).then(|| messages::own_context(json!({})));
        let request = self.own_request("tools/call", params, context);
        self.vet(&request).await.map(|headers| Vetted(request, headers))
    }

    pub async fn invoke(
        self: &Rc<Self>,
        actor: &Actor,
        Vetted(request, headers): Vetted,
        nonce: SignedNonce,
    ) -> Result<(Json, Rc<Proof>), Refusal> {
        let (mut answer, proof) =
            self.execute(actor, (request, headers), nonce, Rc::default()).await?;
        match answer.take("result") {
            Some(result) => Ok((result, proof)),
            None => Err(Reason::Failed.because(
                answer["error"]["message"].as_str().unwrap_or("the server gave no result"),
            )),
        }
    }
}

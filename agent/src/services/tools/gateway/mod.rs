//! Stands between one MCP client and one server.
//!
//! Every message is parsed and written anew, so that the server reads exactly what was judged.

mod client;
mod outbox;

use std::cell::{Cell, RefCell};
use std::collections::{HashMap, HashSet};
use std::rc::Rc;
use std::time::Duration;

use beadle_authority::canonical;
use beadle_authority::nonce::SignedNonce;
use beadle_authority::operation::{Reason, Refusal};
use serde_json::{Value, json};
use tokio::io::BufReader;
use tokio::process::ChildStdout;
use tokio::sync::{Notify, mpsc, oneshot, watch};
use tokio::task::spawn_local;
use tokio::time::{Instant, sleep_until};

use self::outbox::{QueuedMessage, write_all};
use super::Tools;
use super::messages::{self, SERVER_FAILED, UNKNOWN_METHOD, error, next_line};
use super::nonces::{Invocation, Nonces, Proof};
use super::process::Process;
use crate::decide::{Actor, Capabilities, Permission, Pipeline, Run};
use crate::events::decision::Outcome;
use crate::events::error::failed;
use crate::services::secrets::scrub_value;

/// Requests under way in either direction.
const MAX_PENDING: usize = 256;

pub struct Gateway {
    pipeline: Rc<Pipeline>,
    capabilities: Rc<Capabilities>,
    nonces: Rc<Nonces>,
    run: Rc<Run>,
    actor: Actor,
    name: String,
    timeout: Duration,
    to_server: mpsc::Sender<QueuedMessage>,
    to_client: RefCell<Option<mpsc::Sender<QueuedMessage>>>,
    /// By id: the requests that the server has yet to answer, and the client's that may be
    /// cancelled.
    pending: RefCell<HashMap<String, oneshot::Sender<Value>>>,
    accepted: RefCell<HashMap<String, Rc<Notify>>>,
    /// The server's requests that the client has yet to answer.
    asked: RefCell<HashSet<String>>,
    last_heard: Cell<Instant>,
    /// Why the server is no more.
    failure: watch::Sender<Option<String>>,
    client_left: Notify,
    /// For the broker's own requests: the last id, and whether the server is stateless.
    sequence: Cell<u64>,
    stateless: Cell<bool>,
}

impl Gateway {
    pub fn start(
        tools: &Tools,
        run: &Rc<Run>,
        actor: &Actor,
        name: &str,
        permission: &Permission,
        seat: Rc<()>,
    ) -> Result<Rc<Self>, Refusal> {
        let (process, input, mut output) = Process::start(&tools.places, run, name, permission)?;
        let (to_server, queue) = mpsc::channel(4);
        let gateway = Rc::new(Self {
            pipeline: tools.pipeline.clone(),
            capabilities: tools.capabilities.clone(),
            nonces: tools.nonces.clone(),
            run: run.clone(),
            actor: actor.clone(),
            name: name.into(),
            timeout: Duration::from_millis(super::timeout_ms(super::server(run, name)?)),
            to_server,
            to_client: RefCell::default(),
            pending: RefCell::default(),
            accepted: RefCell::default(),
            asked: RefCell::default(),
            last_heard: Cell::new(Instant::now()),
            failure: watch::Sender::new(None),
            client_left: Notify::new(),
            sequence: Cell::new(0),
            stateless: Cell::new(false),
        });
        let (this, toolbox) = (gateway.clone(), tools.toolboxes.of(run));
        spawn_local(async move {
            let _seat = seat;
            let heard = tokio::select! {
                junk = this.listen_to_server(&mut output, &process) => Some(junk),
                // A server that stops reading may still have answers on their way.
                () = async { write_all(queue, input).await; std::future::pending().await } => None,
                () = this.client_left.notified() => None,
                () = this.run.closing() => None,
            };
            let cause = if let Some(Some(junk)) = heard {
                junk
            } else {
                process.ending(heard.is_some()).await
            };
            this.failure.send_replace(Some(format!("the tool server {:?} {cause}", this.name)));
            // A shared gateway holds its run, and would keep its own entry from going with that.
            toolbox.shared(&this.name).lock().await.take_if(|gateway| gateway.has_failed());
        });
        Ok(gateway)
    }

    pub fn has_failed(&self) -> bool {
        self.failure.borrow().is_some()
    }

    fn pack(&self, message: &Value) -> Result<QueuedMessage, Refusal> {
        QueuedMessage::new(message, &self.run.memory)
    }

    async fn tell_client(&self, parcel: QueuedMessage) {
        let client = self.to_client.borrow().clone();
        if let Some(client) = client {
            let _ = client.send(parcel).await;
        }
    }

    async fn answer_client(&self, answer: Value) {
        self.tell_client(QueuedMessage::answer(answer, &self.run.memory)).await;
    }

    /// For a message that gets no answer. A server that has gone is reported elsewhere.
    async fn tell_server(&self, message: Value) {
        if let Ok(parcel) = self.pack(&message) {
            let _ = self.to_server.send(parcel).await;
        }
    }

    /// The same, unless the server is behind with its reading.
    fn offer_server(&self, message: Value) {
        let _ = self.pack(&message).map(|parcel| self.to_server.try_send(parcel));
    }

    /// Until its output ends; or gives what it printed that is not MCP.
    async fn listen_to_server(
        &self,
        output: &mut BufReader<ChildStdout>,
        process: &Process,
    ) -> Option<String> {
        while let Some(line) = next_line(output, &self.run.memory).await {
            let (line, _share) = match line {
                Ok(both) => both,
                Err(refusal) => return Some(format!("was ended: {refusal}")),
            };
            let mut parsed = serde_json::from_str(&line)
                .or_else(|_| serde_json::from_str(&messages::mend_surrogates(&line)))
                .unwrap_or_else(|_| Value::from(line.trim()));
            scrub_value(&mut parsed, &process.secrets);
            self.last_heard.set(Instant::now());
            for message in if let Value::Array(batch) = parsed { batch } else { vec![parsed] } {
                if message["jsonrpc"] != "2.0" {
                    return Some(format!(
                        "printed something that is not MCP, and was ended: {:.200}",
                        message.to_string()
                    ));
                }
                self.heard(message).await;
            }
        }
        None
    }

    async fn heard(&self, message: Value) {
        let id = message.get("id").cloned();
        let Some(method) = message["method"].as_str() else {
            let waiting = self.pending.borrow_mut().remove(&message["id"].to_string());
            return drop(waiting.map(|waiting| waiting.send(message)));
        };
        let is_ping = method == "ping";
        if messages::is_known(method, id.is_some(), false)
            && self.asked.borrow().len() < MAX_PENDING
            && self.to_client.borrow().is_some()
            && let Ok(parcel) = self.pack(&message)
        {
            self.asked.borrow_mut().extend(id.map(|id| id.to_string()));
            if method == "notifications/cancelled" {
                self.asked.borrow_mut().remove(&message["params"]["requestId"].to_string());
            }
            self.tell_client(parcel).await;
        } else if let Some(id) = id {
            let answer = if is_ping {
                messages::result(&id, json!({}))
            } else {
                error(&id, UNKNOWN_METHOD, "Beadle does not pass this request on")
            };
            self.offer_server(answer);
        }
    }

    /// Ends when the server has been silent for too long. It may be waiting for the client instead.
    async fn silence(&self, since: Instant) {
        while let deadline = self.last_heard.get().max(since) + self.timeout
            && (Instant::now() < deadline || !self.asked.borrow().is_empty())
        {
            sleep_until(deadline.max(Instant::now() + Duration::from_millis(100))).await;
        }
    }

    /// Sends a request, and gives the server's answer or an error that says why there is none.
    async fn exchange(&self, request: Value) -> Value {
        let (id, (sender, answer), mut failure) =
            (request["id"].clone(), oneshot::channel(), self.failure.subscribe());
        let may_wait = messages::may_wait(request["method"].as_str().unwrap_or_default());
        let request = match self.pack(&request) {
            Ok(parcel) => parcel,
            Err(refusal) => return error(&id, SERVER_FAILED, refusal),
        };
        self.pending.borrow_mut().retain(|_, waiting| !waiting.is_closed());
        self.pending.borrow_mut().insert(id.to_string(), sender);
        let cause = tokio::select! {
            biased;
            Some(answer) = async { self.to_server.send(request).await.ok().and(answer.await.ok()) } => return answer,
            failure = failure.wait_for(Option::is_some) => failure.ok().and_then(|cause| cause.clone()).unwrap_or_default(),
            () = self.silence(Instant::now()), if !may_wait => {
                self.offer_server(json!({"jsonrpc": "2.0", "method": "notifications/cancelled", "params": {"requestId": id}}));
                format!("the tool server {0:?} did not answer in {1} ms; if it needs longer, raise tools.servers.{0}.timeout_ms", self.name, self.timeout.as_millis())
            }
        };
        error(&id, SERVER_FAILED, cause)
    }

    async fn call_tool(&self, _: &Permission, request: Value) -> Value {
        self.exchange(request).await
    }

    /// Redeems the nonce, lets the tool run, and logs how that went. A cancelled call has a null
    /// answer.
    async fn execute(
        self: &Rc<Self>,
        actor: &Actor,
        request: Value,
        nonce: SignedNonce,
        cancelled: Rc<Notify>,
    ) -> Result<(Value, Proof), Refusal> {
        let (this, actor, task) = (self.clone(), actor.clone(), self.run.task(usize::MAX));
        // Apart from the client's connection, so that the outcome is logged whatever the client
        // does.
        let call = spawn_local(async move {
            let (_task, expected) = (task, nonce.nonce.bound_to.clone());
            let proof = this.nonces.redeem(&this.run, &actor, nonce, &expected, None).await?;
            let answer = tokio::select! {
                answer = this.call_tool(&proof.permission, request) => answer,
                () = cancelled.notified() => Value::Null,
                () = this.run.closing() => Value::Null,
            };
            let outcome = answer.get("result").unwrap_or(&answer["error"]);
            let failed = answer.get("result").is_none_or(|result| result["isError"] == true);
            let result_hash = canonical::hash(outcome).map(hex::encode).ok();
            let outcome = Outcome::ToolResult { failed, cancelled: answer.is_null(), result_hash };
            this.pipeline.conclude(&this.run, &proof.permission, outcome, None).await?;
            Ok((answer, proof))
        });
        call.await.map_err(failed)?
    }

    fn own_request(&self, method: &str, mut params: Value) -> Value {
        if self.stateless.get() {
            params["_meta"] = json!({messages::VERSION_KEY: messages::STATELESS_REVISION, "io.modelcontextprotocol/clientCapabilities": {}});
        }
        self.sequence.set(self.sequence.get() + 1);
        json!({"jsonrpc": "2.0", "id": self.sequence.get(), "method": method, "params": params})
    }

    /// For a gateway whose client is the broker. A server that refuses the handshake is taken to be
    /// stateless.
    pub async fn shake_hands(&self) -> Result<(), Refusal> {
        let client = json!({"name": "beadle", "version": env!("CARGO_PKG_VERSION")});
        let hello = json!({"protocolVersion": messages::HANDSHAKE_REVISIONS[0], "capabilities": {}, "clientInfo": client});
        let answer = self.exchange(self.own_request("initialize", hello)).await;
        match answer["error"]["code"].as_i64() {
            None => {
                self.tell_server(json!({"jsonrpc": "2.0", "method": "notifications/initialized"}))
                    .await
            }
            Some(code) if code != i64::from(SERVER_FAILED) => self.stateless.set(true),
            Some(_) => {
                self.client_left.notify_one();
                return Err(
                    Reason::Failed.because(answer["error"]["message"].as_str().unwrap_or_default())
                );
            }
        }
        Ok(())
    }

    pub async fn invoke(
        self: &Rc<Self>,
        actor: &Actor,
        call: &Invocation,
        nonce: SignedNonce,
    ) -> Result<(Value, Proof), Refusal> {
        let request = self.own_request(
            "tools/call",
            json!({"name": call.tool, "arguments": call.arguments.value()}),
        );
        let (mut answer, proof) = self.execute(actor, request, nonce, Rc::default()).await?;
        match answer.get_mut("result") {
            Some(result) => Ok((result.take(), proof)),
            None => Err(Reason::Failed.because(
                answer["error"]["message"].as_str().unwrap_or("the server gave no result"),
            )),
        }
    }
}

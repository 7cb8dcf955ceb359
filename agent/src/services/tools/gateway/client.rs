//! The gateway's side towards an MCP client in the run.

use std::rc::Rc;

use beadle_authority::canonical;
use beadle_authority::operation::Reason;
use beadle_authority::pattern::Subject;
use beadle_common::rights::TOOL;
use serde_json::{Value, json};
use tokio::io::BufReader;
use tokio::sync::{Notify, mpsc};
use tokio::task::JoinSet;
use tokio::time::Instant;

use super::outbox::{QueuedMessage, write_all};
use super::{Gateway, MAX_PENDING};
use crate::decide::{MemoryShare, Request};
use crate::services::tools::arguments::Arguments;
use crate::services::tools::messages::{
    self, INVALID_PARAMS, INVALID_REQUEST, PARSE_ERROR, UNKNOWN_METHOD, error, next_line,
};
use crate::services::tools::nonces::Invocation;
use crate::sys::unix::Connection;

impl Gateway {
    /// `None` if it was cancelled.
    async fn call_for_client(
        self: &Rc<Self>,
        request: Value,
        cancelled: Rc<Notify>,
    ) -> Option<Value> {
        let (params, id) = (&request["params"], &request["id"]);
        let Some(tool) = params["name"].as_str() else {
            return Some(error(id, INVALID_PARAMS, "tools/call needs a name"));
        };
        let arguments = params
            .get("arguments")
            .filter(|given| !given.is_null())
            .cloned()
            .map(Arguments::from)
            .unwrap_or_default();
        let call = Invocation {
            server: self.name.clone(),
            tool: tool.into(),
            arguments,
            request_id: None,
            capability: None,
        };
        // A server that ignores the case of keys must not find a second name or second arguments.
        let is_twin = |key: &String| {
            ["name", "arguments"]
                .iter()
                .any(|known| key != known && key.to_uppercase() == known.to_uppercase())
        };
        let veto = params
            .as_object()
            .is_some_and(|params| params.keys().any(is_twin))
            .then(|| Reason::Malformed.because("a parameter is given twice"));
        let nonce = tokio::select! {
        nonce = self.nonces.authorize(&self.run, &self.actor, &call, veto, 0) => nonce,
        () = cancelled.notified() => return None,
        };
        match async { self.execute(&self.actor, request.clone(), nonce?, cancelled).await }.await {
            Ok((mut answer, proof)) => {
                let meta = answer
                    .get_mut("result")
                    .and_then(Value::as_object_mut)
                    .map(|result| result.entry("_meta").or_insert(json!({})));
                meta.and_then(Value::as_object_mut)
                    .map(|meta| meta.insert("beadle/proof".into(), json!(proof)));
                (!answer.is_null()).then_some(answer)
            }
            Err(refusal) => Some(messages::refused(&request, &refusal)),
        }
    }

    async fn list_for_client(&self, request: Value) -> Value {
        let mut answer = self.exchange(request).await;
        let is_allowed = |name: &str| {
            self.capabilities.check(&self.run, &Subject::tool(&self.name, name), TOOL).is_ok()
        };
        if let Some(Value::Array(tools)) = answer.pointer_mut("/result/tools") {
            tools.retain(|tool| tool["name"].as_str().is_some_and(is_allowed));
        }
        // The list is this run's alone now.
        if let Some(scope) = answer.pointer_mut("/result/cacheScope") {
            *scope = "private".into();
        }
        answer
    }

    /// Anything but a request is passed on at once, in order. Gives the work that a request needs.
    async fn take(
        self: &Rc<Self>,
        message: Value,
    ) -> Option<impl Future<Output = Option<Value>> + use<>> {
        let (id, key) = (message.get("id").cloned(), message["id"].to_string());
        let Some(method) = message["method"]
            .as_str()
            .map(String::from)
            .or_else(|| (!self.asked.borrow_mut().remove(&key)).then(String::new))
        else {
            self.last_heard.set(Instant::now());
            let answer = if message.get("error").is_some() {
                json!({"jsonrpc": "2.0", "id": id, "error": message["error"]})
            } else {
                messages::result(&message["id"], message["result"].clone())
            };
            self.tell_server(answer).await;
            return None;
        };
        let is_known = messages::is_known(&method, id.is_some(), true);
        let mut plain = json!({"jsonrpc": "2.0", "method": method});
        ["id", "params"]
            .into_iter()
            .filter_map(|field| Some(field).zip(message.get(field)))
            .for_each(|(field, value)| plain[field] = value.clone());
        let Some(id) = id else {
            if method == "notifications/cancelled" {
                self.accepted
                    .borrow()
                    .get(&message["params"]["requestId"].to_string())
                    .inspect(|cancelled| cancelled.notify_one());
            }
            if is_known {
                self.tell_server(plain).await;
            }
            return None;
        };

        let (this, cancelled) = (self.clone(), Rc::new(Notify::new()));
        let is_new = !self.accepted.borrow().contains_key(&key)
            && self.accepted.borrow().len() < MAX_PENDING;
        self.accepted.borrow_mut().extend(is_new.then(|| (key.clone(), cancelled.clone())));
        Some(async move {
            if !is_new {
                return Some(error(
                    &id,
                    INVALID_REQUEST,
                    format!("this id is in use, or {MAX_PENDING} requests are under way"),
                ));
            }
            if method == "tools/call" {
                let answer = this.call_for_client(plain, cancelled).await;
                this.accepted.borrow_mut().remove(&key);
                return answer;
            }
            let answer = async {
                match method.as_str() {
                    "tools/list" => this.list_for_client(plain).await,
                    _ if is_known => this.exchange(plain).await,
                    _ => {
                        let request = Request::plain(
                            "tool.serve",
                            "request",
                            format!("{}: {method:.80}", this.name).as_bytes(),
                            &this.actor,
                        );
                        let refusal = Reason::UnknownMethod
                            .because("Beadle passes on only the methods of the MCP specification");
                        error(
                            &id,
                            UNKNOWN_METHOD,
                            this.pipeline.refuse(&this.run, request, refusal).await,
                        )
                    }
                }
            };
            let answer = tokio::select! { answer = answer => Some(answer), () = cancelled.notified() => None };
            this.accepted.borrow_mut().remove(&key);
            answer
        })
    }

    /// One line from the client: a message, or a batch of them, whose answers go back together.
    async fn take_line(
        self: &Rc<Self>,
        (line, share): (String, MemoryShare),
        work: &mut JoinSet<()>,
    ) {
        let parsed = match canonical::parse_exact(&line) {
            Ok(Value::Array(batch)) if batch.len() > MAX_PENDING => {
                self.answer_client(error(
                    &Value::Null,
                    INVALID_REQUEST,
                    format!("E_LIMIT: a batch may hold {MAX_PENDING} messages"),
                ))
                .await;
                return;
            }
            Ok(parsed) => parsed,
            Err(cause) => {
                let id = serde_json::from_str::<Value>(&line).map(|message| message["id"].clone());
                let code = if id.is_ok() { INVALID_PARAMS } else { PARSE_ERROR };
                self.answer_client(error(
                    &id.unwrap_or_default(),
                    code,
                    format!("E_MALFORMED: {cause}"),
                ))
                .await;
                return;
            }
        };
        let (is_batch, mut requests, this) = (parsed.is_array(), JoinSet::new(), self.clone());
        for message in if let Value::Array(batch) = parsed { batch } else { vec![parsed] } {
            let Some(request) = self.take(message).await else { continue };
            let quota = self.run.memory.clone();
            requests
                .spawn_local(async move { Some(QueuedMessage::answer(request.await?, &quota)) });
        }
        work.spawn_local(async move {
            let _share = share;
            let mut answers = Vec::from_iter(requests.join_all().await.into_iter().flatten());
            if !answers.is_empty() {
                this.tell_client(if is_batch {
                    QueuedMessage::batch(answers)
                } else {
                    answers.remove(0)
                })
                .await;
            }
        });
    }

    /// Until the client closes its input, or attaches a descriptor to it, and has its answers.
    pub async fn serve_client(self: Rc<Self>, stream: Rc<Connection>) {
        let (to_client, queue) = mpsc::channel(4);
        self.to_client.replace(Some(to_client));
        let converse = async {
            let (mut input, mut work) = (BufReader::new(&*stream), JoinSet::new());
            while let Some(line) = next_line(&mut input, &self.run.memory).await {
                match line {
                    Ok(line) => self.take_line(line, &mut work).await,
                    Err(cause) => {
                        self.answer_client(error(&Value::Null, INVALID_REQUEST, cause)).await;
                        break;
                    }
                }
                while work.try_join_next().is_some()
                    || work.len() > 2 * MAX_PENDING && work.join_next().await.is_some()
                {
                }
            }
            let _ = tokio::time::timeout(self.timeout, work.join_all()).await;
            self.to_client.take();
            std::future::pending().await
        };
        tokio::select! {
            () = converse => {}
            () = write_all(queue, &*stream) => {}
            () = self.run.closing() => {}
        }
        self.client_left.notify_one();
    }
}

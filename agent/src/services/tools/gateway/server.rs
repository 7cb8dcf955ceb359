//! The gateway's side towards its server, local or remote.

use std::rc::Rc;
use std::time::Duration;

use beadle_authority::operation::{Reason, Refusal};
use serde_json::json;
use tokio::io::BufReader;
use tokio::process::{ChildStdin, ChildStdout};
use tokio::sync::{mpsc, oneshot};
use tokio::task::spawn_local;
use tokio::time::{Instant, sleep_until, timeout};
use zeroize::Zeroizing;

use super::outbox::{QueuedMessage, write_all};
use super::{Answer, Gateway, Link, MAX_PENDING};
use crate::services::secrets::scrub;
use crate::services::tools::json::{Flaw, Json, mend_surrogates};
use crate::services::tools::messages::{self, SERVER_FAILED, UNKNOWN_METHOD, error, key_of};
use crate::services::tools::process::Process;
use crate::services::tools::remote::headers::Headers;
use crate::services::tools::remote::{Remote, Reply};

/// Messages on their way to a remote server that nobody waits for.
const MAX_OFFERS: usize = 4;
/// Of a server's request. Its id is kept until the client answers, and is charged to nobody.
const MAX_ID_BYTES: usize = 256;

impl Gateway {
    /// Until the server or its client ends. Gives what became of the server.
    pub(super) async fn tend_process(
        &self,
        (process, input, mut output): (Process, ChildStdin, BufReader<ChildStdout>),
        queue: mpsc::Receiver<QueuedMessage>,
    ) -> String {
        let listen = async {
            while let Some(line) = messages::next_line(&mut output, &self.run.memory).await {
                let (line, _share) = line.map_err(|refusal| format!("was ended: {refusal}"))?;
                self.hear(line, &process.secrets).await.map_err(|junk| {
                    format!("printed something that is not MCP, and was ended: {junk}")
                })?;
            }
            Ok(())
        };
        let heard = tokio::select! {
            heard = listen => Some(heard),
            // A server that stops reading may still have answers on their way.
            () = async { write_all(queue, input).await; std::future::pending().await } => None,
            () = self.client_left.notified() => None,
            () = self.run.closing() => None,
        };
        match heard {
            Some(Err(cause)) => cause,
            _ => process.ending(heard.is_some()).await,
        }
    }

    /// The same for a remote one, which also gets a stream for what it sends unasked.
    pub(super) async fn tend_remote(&self, remote: &Remote) -> String {
        // Ending the session is charged to the run, so that must last until then.
        let _task = self.run.task(usize::MAX);
        let listen = async {
            self.initialized.notified().await;
            let mut reply = Reply::unprompted(remote).await;
            while let Ok(Some((text, _share))) = reply.next().await {
                let tokens = remote.tokens.borrow().clone();
                // An event that is not MCP fails no request, so the rest are still heard.
                let _ = self.hear(text, &tokens).await;
            }
            std::future::pending().await
        };
        tokio::select! {
            () = listen => {}
            () = remote.forgotten.notified() => return "has ended the session; start it again".into(),
            () = self.client_left.notified() => {}
            () = self.run.closing() => {}
        }
        // Nothing more goes out for a run that was killed.
        if self.run.ended_by.borrow().is_none() {
            remote.leave().await;
        }
        "was closed".into()
    }

    async fn hear_all(&self, remote: &Remote, mut reply: Reply<'_>) -> Result<(), Refusal> {
        while let Some((text, _share)) = reply.next().await? {
            let tokens = remote.tokens.borrow().clone();
            self.hear(text, &tokens).await.map_err(|junk| {
                Reason::Failed.because(format!("sent something that is not MCP: {junk}"))
            })?;
        }
        Ok(())
    }

    /// Takes a message or a batch. The error is the start of one that is not MCP.
    async fn hear(&self, text: String, secrets: &[Zeroizing<String>]) -> Result<(), String> {
        // Many clients cannot read half a character.
        let (mut parsed, flaw) =
            Json::parse(&mend_surrogates(&text)).unwrap_or_else(|_| (text.trim().into(), None));
        drop(text);
        if !secrets.is_empty() {
            parsed.rewrite(&|text| scrub(text, secrets));
        }
        self.last_heard.set(Instant::now());
        for message in if let Json::Array(batch) = parsed { batch } else { vec![parsed] } {
            if message["jsonrpc"].as_str() != Some("2.0") {
                return Err(format!("{:.200}", message.to_string()));
            }
            if flaw == Some(Flaw::TooDeep) {
                self.heard_too_deep(&message);
            } else if message["method"].as_str().is_some() {
                self.pass_to_client(message).await;
            } else {
                self.hand_over(&key_of(&message["id"]), Ok(message));
            }
        }
        Ok(())
    }

    fn hand_over(&self, key: &str, answer: Answer) {
        let waiting = self.pending.borrow_mut().remove(key);
        drop(waiting.map(|waiting| waiting.send(answer)));
    }

    fn heard_too_deep(&self, message: &Json) {
        let Some(id) = message.get("id") else { return };
        let cause = format!("E_LIMIT: a message of {:?} is lost: {}", self.name, Flaw::TooDeep);
        match message.get("method") {
            Some(_) => self.offer_server(error(id, SERVER_FAILED, cause)),
            None => self.hand_over(&key_of(id), Err(cause)),
        }
    }

    /// A server's own request or notification.
    async fn pass_to_client(&self, message: Json) {
        let mut message = messages::plain(message);
        let (id, method) =
            (message.get("id").cloned(), message["method"].as_str().unwrap_or_default().to_owned());
        if method.starts_with("notifications/tasks")
            && let Some(task) = message.get_mut("params")
        {
            let id = task["taskId"].as_str().unwrap_or_default().to_owned();
            if self.log_task(&id, task).await.is_err() {
                return;
            }
        }
        if messages::is_known(&method, id.is_some(), false)
            && id.as_ref().is_none_or(|id| id.to_string().len() <= MAX_ID_BYTES)
            && self.asked.borrow().len() < MAX_PENDING
            && self.to_client.borrow().is_some()
            && let Ok(parcel) = QueuedMessage::new(&message, &self.run.memory)
        {
            self.asked.borrow_mut().extend(id.as_ref().map(key_of));
            if method == "notifications/cancelled" {
                self.asked.borrow_mut().remove(&key_of(&message["params"]["requestId"]));
            }
            self.tell_client(parcel).await;
        } else if let Some(id) = id {
            self.offer_server(if method == "ping" {
                messages::result(&id, Json::object([]))
            } else {
                error(&id, UNKNOWN_METHOD, "Beadle does not pass this request on")
            });
        }
    }

    /// For a message that gets no answer. A server that has gone is reported elsewhere.
    pub(super) async fn tell_server(&self, message: Json) {
        match &self.link {
            Link::Local(queue) => {
                if let Ok(parcel) = QueuedMessage::new(&message, &self.run.memory) {
                    let _ = queue.send(parcel).await;
                }
            }
            Link::Remote(remote) => {
                if self.is_expected(&message) {
                    let _ = timeout(self.timeout, remote.post(&message, Headers::new())).await;
                }
                if message["method"].as_str() == Some("notifications/initialized")
                    && self.to_client.borrow().is_some()
                {
                    self.initialized.notify_one();
                }
            }
        }
    }

    /// A stateless remote server takes the closing of a request's connection for its cancellation.
    fn is_expected(&self, message: &Json) -> bool {
        self.has_shaken_hands.get() || message["method"].as_str() != Some("notifications/cancelled")
    }

    /// Like [`Self::tell_server`], unless the server is behind with its reading.
    fn offer_server(&self, message: Json) {
        match &self.link {
            Link::Local(queue) => {
                let _ = QueuedMessage::new(&message, &self.run.memory).map(|it| queue.try_send(it));
            }
            // Each offer holds a clone.
            Link::Remote(_) if Rc::strong_count(&self.offers) > MAX_OFFERS => {}
            Link::Remote(_) if !self.is_expected(&message) => {}
            Link::Remote(remote) => {
                let Some(task) = self.run.task(usize::MAX) else { return };
                let (remote, offer, most) = (remote.clone(), self.offers.clone(), self.timeout);
                spawn_local(async move {
                    let _offer = offer;
                    tokio::select! {
                        _ = timeout(most, remote.post(&message, Headers::new())) => {}
                        () = task.0.closing() => {}
                    }
                });
            }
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

    /// Sends a request. It ends only when no answer can come of that any more, and says why.
    async fn deliver(&self, request: &Json, headers: Headers) -> String {
        match &self.link {
            Link::Local(queue) => match QueuedMessage::new(request, &self.run.memory) {
                Ok(parcel) => {
                    let _ = queue.send(parcel).await;
                    std::future::pending().await
                }
                Err(refusal) => refusal.to_string(),
            },
            Link::Remote(remote) => {
                let posted =
                    async { self.hear_all(remote, remote.post(request, headers).await?).await };
                let cause = match posted.await {
                    Ok(()) => "closed its response before it had answered".into(),
                    Err(refusal) if refusal.reason == Reason::Failed => refusal.detail,
                    Err(refusal) => format!("was not heard: {refusal}"),
                };
                format!("the tool server {:?} {cause}", self.name)
            }
        }
    }

    /// Gives the server's answer, or an error that says why there is none.
    pub(super) async fn exchange(&self, request: &Json, headers: Headers) -> Json {
        let answer = self.try_exchange(request, headers).await;
        answer.unwrap_or_else(|cause| error(&request["id"], SERVER_FAILED, cause))
    }

    pub(super) async fn try_exchange(&self, request: &Json, headers: Headers) -> Answer {
        let (id, (sender, mut answer)) = (&request["id"], oneshot::channel());
        let method = request["method"].as_str().unwrap_or_default();
        self.pending.borrow_mut().retain(|_, waiting| !waiting.is_closed());
        self.pending.borrow_mut().insert(key_of(id), sender);
        let outcome = tokio::select! {
            biased;
            Ok(answer) = &mut answer => Ok(answer),
            cause = self.failed() => Err(cause),
            cause = self.deliver(request, headers) => Err(cause),
            () = self.silence(Instant::now()), if !messages::may_wait(method) => {
                let params = Json::object([("requestId", id.clone())]);
                let mut cancel = Json::from(json!({"jsonrpc": "2.0", "method": "notifications/cancelled"}));
                cancel.set("params", params);
                self.offer_server(cancel);
                Err(format!("the tool server {0:?} did not answer in {1} ms; if it needs longer, raise tools.servers.{0}.timeout_ms", self.name, self.timeout.as_millis()))
            }
        };
        let mut answer = outcome.or_else(|cause| answer.try_recv().map_err(|_| cause)).flatten()?;
        // In the client's own spelling.
        answer.set("id", id.clone());
        if method == "initialize"
            && let Some(version) = answer["result"]["protocolVersion"].as_str()
        {
            self.has_shaken_hands.set(true);
            self.remote().inspect(|remote| remote.agree_on(version));
        }
        Ok(answer)
    }
}

//! The gateway's side towards an MCP client in the run.

use std::rc::Rc;

use beadle_authority::operation::{Reason, Refusal};
use tokio::io::BufReader;
use tokio::sync::{Notify, mpsc};
use tokio::task::JoinSet;
use tokio::time::Instant;

use super::outbox::{QueuedMessage, write_all};
use super::outcomes::attach;
use super::{Gateway, MAX_PENDING};
use crate::decide::{MemoryShare, Request};
use crate::services::tools::arguments::Arguments;
use crate::services::tools::json::{Flaw, Json};
use crate::services::tools::messages::{
    self, INVALID_PARAMS, INVALID_REQUEST, PARSE_ERROR, SERVER_FAILED, UNKNOWN_METHOD, error,
    key_of, next_line,
};
use crate::services::tools::nonces::Invocation;
use crate::services::tools::remote::headers::Headers;
use crate::sys::unix::Connection;

/// Could a server read another tool or other arguments in these parameters than the rules did?
fn require_one_reading(params: &Json) -> Result<(), Refusal> {
    let is_twin = |key: &str| ["name", "arguments"].iter().any(|it| messages::is_twin(key, it));
    if params.members().iter().any(|(key, _)| is_twin(key.as_str())) {
        return Err(Reason::Malformed.because("a parameter is given twice"));
    }
    if !params["name"].has_canonical_form() {
        return Err(Reason::Malformed.because("the tool's name holds half a character"));
    }
    Ok(())
}

impl Gateway {
    async fn answer_client(&self, answer: Json) {
        self.tell_client(QueuedMessage::answer(&answer, &self.run.memory)).await;
    }

    /// `None` if it was cancelled.
    async fn call_for_client(
        self: &Rc<Self>,
        request: Json,
        cancelled: Rc<Notify>,
    ) -> Option<Json> {
        let (params, id) = (&request["params"], &request["id"]);
        let Some(tool) = params["name"].as_str() else {
            return Some(error(id, INVALID_PARAMS, "tools/call needs a name"));
        };
        let arguments = params.get("arguments").filter(|given| **given != Json::Null);
        let call = Invocation {
            server: self.name.clone(),
            tool: tool.into(),
            arguments: arguments.cloned().map(Arguments::from).unwrap_or_default(),
            request_id: None,
            capability: None,
        };
        let authorize = async {
            let headers = async {
                require_one_reading(params)?;
                self.vet(&request).await
            }
            .await;
            let veto = headers.as_ref().err().cloned();
            Ok((self.nonces.authorize(&self.run, &self.actor, &call, veto, 0).await?, headers?))
        };
        let allowed: Result<_, Refusal> = tokio::select! {
            allowed = authorize => allowed,
            () = cancelled.notified() => return None,
            // Nobody should be asked to approve a call that cannot run.
            cause = self.failed() => return Some(error(id, SERVER_FAILED, cause)),
        };
        let executed = async {
            let (nonce, headers) = allowed?;
            self.execute(&self.actor, (request.clone(), headers), nonce, cancelled).await
        };
        match executed.await {
            Ok((Json::Null, _)) => None,
            Ok((mut answer, proof)) => {
                attach(&proof, &mut answer);
                Some(answer)
            }
            Err(refusal) => Some(messages::refused(&request, &refusal)),
        }
    }

    /// A request about a task, whose answer may say how that ended.
    async fn follow_task(&self, request: &Json, method: &str) -> Json {
        let mut answer = match self.try_exchange(request, Headers::new()).await {
            Ok(answer) => answer,
            // That says nothing of the task, which may still succeed.
            Err(cause) => return error(&request["id"], SERVER_FAILED, cause),
        };
        let id = request["params"]["taskId"].as_str().unwrap_or_default();
        let logged = async {
            if method == "tasks/result" {
                return self.log_task(id, &mut answer).await;
            }
            let Some(result) = answer.get_mut("result") else { return Ok(()) };
            let Some(Json::Array(listed)) = result.get_mut("tasks") else {
                return self.log_task(id, result).await;
            };
            for task in listed {
                let id = task["taskId"].as_str().unwrap_or_default().to_owned();
                self.log_task(&id, task).await?;
            }
            Ok(())
        };
        match logged.await {
            Ok(()) => answer,
            Err(refusal) => error(&request["id"], SERVER_FAILED, refusal),
        }
    }

    /// Any request but a tool's call.
    async fn ask_for_client(&self, request: &Json, method: &str) -> Json {
        if !messages::is_known(method, true, true) {
            let target = format!("{}: {method:.80}", self.name);
            let attempt = Request::plain("tool.serve", "request", target.as_bytes(), &self.actor);
            let refusal = Reason::UnknownMethod
                .because("Beadle passes on only the methods of the MCP specification");
            let refusal = self.pipeline.refuse(&self.run, attempt, refusal).await;
            error(&request["id"], UNKNOWN_METHOD, refusal)
        } else if method == "tools/list" {
            self.list_for_client(request).await
        } else if method.starts_with("tasks/") {
            self.follow_task(request, method).await
        } else {
            self.exchange(request, Headers::new()).await
        }
    }

    /// The client's answer to a request of the server's.
    async fn pass_answer(&self, mut message: Json, flaw: Option<String>) {
        self.last_heard.set(Instant::now());
        let (fault, result) = (message.take("error"), message.take("result"));
        let id = &message["id"];
        self.tell_server(match (flaw, fault) {
            (Some(flaw), _) => error(id, INVALID_PARAMS, flaw),
            (None, Some(fault)) => messages::envelope(id, "error", fault),
            (None, None) => messages::result(id, result.unwrap_or_default()),
        })
        .await;
    }

    /// Anything but a request is passed on at once, in order. Gives the work that a request needs.
    async fn take(
        self: &Rc<Self>,
        message: Json,
        flaw: Option<&Flaw>,
    ) -> Option<impl Future<Output = Option<Json>> + use<>> {
        let (key, flaw) = (key_of(&message["id"]), flaw.map(|it| format!("E_MALFORMED: {it}")));
        if message["method"].as_str().is_none() && self.asked.borrow_mut().remove(&key) {
            self.pass_answer(message, flaw).await;
            return None;
        }
        let message = messages::plain(message);
        let method = message["method"].as_str().unwrap_or_default().to_owned();
        let greeting = self.greeting.clone().lock_owned().await;
        let greeting = (method == "initialize" && self.remote().is_some()).then_some(greeting);
        if message.get("id").is_none() {
            if method == "notifications/cancelled" {
                self.accepted
                    .borrow()
                    .get(&key_of(&message["params"]["requestId"]))
                    .inspect(|cancelled| cancelled.notify_one());
            }
            if flaw.is_none() && messages::is_known(&method, false, true) {
                self.tell_server(message).await;
            }
            return None;
        }

        let (this, cancelled) = (self.clone(), Rc::new(Notify::new()));
        let is_new = !self.accepted.borrow().contains_key(&key)
            && self.accepted.borrow().len() < MAX_PENDING;
        self.accepted.borrow_mut().extend(is_new.then(|| (key.clone(), cancelled.clone())));
        Some(async move {
            let _greeting = greeting;
            if !is_new {
                let cause = format!("this id is in use, or {MAX_PENDING} requests are under way");
                return Some(error(&message["id"], INVALID_REQUEST, cause));
            }
            let answer = if let Some(flaw) = flaw {
                Some(error(&message["id"], INVALID_PARAMS, flaw))
            } else if method == "tools/call" {
                this.call_for_client(message, cancelled).await
            } else {
                tokio::select! {
                    answer = this.ask_for_client(&message, &method) => Some(answer),
                    () = cancelled.notified() => None,
                }
            };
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
        let (parsed, flaw) = match Json::parse(&line) {
            Ok((batch, _)) if batch.items().len() > MAX_PENDING => {
                let cause = format!("E_LIMIT: a batch may hold {MAX_PENDING} messages");
                return self.answer_client(error(&Json::Null, INVALID_REQUEST, cause)).await;
            }
            Ok(both) => both,
            Err(cause) => {
                let cause = format!("E_MALFORMED: {cause}");
                return self.answer_client(error(&Json::Null, PARSE_ERROR, cause)).await;
            }
        };
        drop(line);
        let (is_batch, mut requests, this) =
            (matches!(parsed, Json::Array(_)), JoinSet::new(), self.clone());
        for message in if let Json::Array(batch) = parsed { batch } else { vec![parsed] } {
            let Some(request) = self.take(message, flaw.as_ref()).await else { continue };
            let quota = self.run.memory.clone();
            requests
                .spawn_local(async move { Some(QueuedMessage::answer(&request.await?, &quota)) });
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

    /// Until the client closes its input or attaches a descriptor to it, or the server ends, and
    /// the client has its answers. A client restarts a server only once it sees it close.
    pub async fn serve_client(self: Rc<Self>, stream: Rc<Connection>) {
        let (to_client, queue) = mpsc::channel(4);
        self.to_client.replace(Some(to_client));
        let converse = async {
            let (mut input, mut work) = (BufReader::new(&*stream), JoinSet::new());
            while let Some(line) = tokio::select! {
                biased;
                _ = self.failed() => None,
                line = next_line(&mut input, &self.run.memory) => line,
            } {
                match line {
                    Ok(line) => self.take_line(line, &mut work).await,
                    Err(cause) => {
                        self.answer_client(error(&Json::Null, INVALID_REQUEST, cause)).await;
                        break;
                    }
                }
                while work.try_join_next().is_some()
                    || work.len() > 2 * MAX_PENDING && work.join_next().await.is_some()
                {
                }
            }
            let _ = tokio::time::timeout(self.timeout, work.join_all()).await;
            if self.has_failed() {
                self.answer_client(messages::farewell(&self.failed().await)).await;
            }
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

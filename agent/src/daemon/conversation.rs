//! JSON-RPC over one connection: sequence numbers, size limits, and passed descriptors.

use std::os::fd::{AsFd, OwnedFd};
use std::rc::Rc;
use std::sync::Arc;

use beadle_authority::canonical;
use beadle_authority::operation::{Reason, Refusal};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokio::sync::Mutex;

use super::attachments;
use crate::decide::{Caller, MemoryQuota, MemoryShare, Run, parsed_size};
use crate::events::error::{failed, spawn_blocking};
use crate::ipc::wire::{self, Inbox, MAX_MESSAGE};
use crate::sys::count::Count;
use crate::sys::unix::{ATTACHED, Connection};

const MAX_UNFINISHED_BYTES: usize = 4 * MAX_MESSAGE;
/// So much goes into the socket's own buffer at once.
const SHORT_ANSWER: usize = 64 << 10;

/// A longer line can take a millisecond to parse.
const SHORT_LINE: usize = 32 << 10;

/// Where the work that grows with a request's length is done.
#[derive(Clone)]
enum Worker {
    /// On the broker's own thread.
    Inline,
    /// On another, in the run's turn.
    Run(Rc<Run>),
    /// On another, in the one turn that callers outside any run share.
    Outside(Rc<Mutex<()>>),
}

impl Worker {
    async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, Refusal> {
        match self {
            Self::Inline => Ok(work()),
            Self::Run(run) => run.in_turn(|| Ok(work())).await,
            Self::Outside(turn) => {
                let _turn = turn.lock().await;
                spawn_blocking(|| Ok(work())).await
            }
        }
    }
}

/// A request, and the descriptor that came with it or goes back with its answer.
pub struct Call {
    pub method: String,
    params: Arc<Value>,
    worker: Worker,
    pub descriptor: Option<OwnedFd>,
    pub reply_with: Option<OwnedFd>,
}

fn read_params<T: DeserializeOwned>(method: &str, params: &Value) -> Result<T, Refusal> {
    T::deserialize(params).map_err(|error| {
        Reason::Malformed.because(format!("bad params for {method}: {error:.300}"))
    })
}

/// A method's result. As a `Value`, its keys go out sorted.
pub fn reply(result: impl Serialize) -> Result<Value, Refusal> {
    serde_json::to_value(result).map_err(failed)
}

impl Call {
    pub fn params<T: DeserializeOwned>(&self) -> Result<T, Refusal> {
        read_params(&self.method, &self.params)
    }

    /// For parameters that hold JSON of any size, which takes as long to copy as to parse.
    pub async fn long_params<T: DeserializeOwned + Send + 'static>(&self) -> Result<T, Refusal> {
        let (method, params) = (self.method.clone(), self.params.clone());
        self.worker.run(move || read_params(&method, &params)).await?
    }

    pub fn unknown(&self) -> Refusal {
        Reason::UnknownMethod.because(format!("there is no method {:.80?} here", self.method))
    }
}

#[derive(Deserialize)]
struct Envelope {
    jsonrpc: String,
    id: u64,
    method: String,
    #[serde(skip)]
    params: Arc<Value>,
}

impl Envelope {
    /// The parameters are moved, since deserialising them would build them anew.
    fn of(mut message: Value) -> serde_json::Result<Self> {
        let fields = message
            .as_object_mut()
            .ok_or_else(|| serde::de::Error::custom("it is not an object"))?;
        let params = fields.remove("params").filter(|params| !params.is_null());
        let params = Arc::new(params.unwrap_or_else(|| json!({})));
        Ok(Self { params, ..serde_json::from_value(message)? })
    }
}

/// Gives the id to answer under, and the request unless it is malformed.
fn parse(line: &[u8]) -> (Value, Result<Envelope, Refusal>) {
    let text = str::from_utf8(line).map_err(|error| error.to_string());
    let parsed = text.and_then(|text| {
        canonical::parse_exact(text).and_then(Envelope::of).map_err(|error| error.to_string())
    });
    match parsed {
        Ok(envelope) if envelope.jsonrpc == "2.0" => (envelope.id.into(), Ok(envelope)),
        other => {
            let id = serde_json::from_slice::<Value>(line)
                .ok()
                .and_then(|mut message| message.get_mut("id").map(Value::take));
            let cause = other.err().unwrap_or("jsonrpc must be \"2.0\"".into());
            let detail =
                format!("not a JSON-RPC request with a whole number as its id: {cause:.300}");
            (id.unwrap_or_default(), Err(Reason::Malformed.because(detail)))
        }
    }
}

/// Parses a line, if `share` can grow by what that takes. Root has no share.
async fn parse_within(
    line: Vec<u8>,
    worker: &Worker,
    share: Option<&mut MemoryShare>,
) -> Result<(Value, Result<Envelope, Refusal>), Refusal> {
    let line = Arc::new(line);
    if let Some(share) = share {
        let line = line.clone();
        share.grow(worker.run(move || parsed_size(&line)).await?)?;
    }
    worker.run(move || parse(&line)).await
}

fn require_new(id: u64, last_id: &mut Option<u64>) -> Result<(), Refusal> {
    if let Some(last) = last_id.filter(|last| id <= *last) {
        return Err(Reason::Replay
            .because(format!("the id must be above {last}, the last on this connection")));
    }
    *last_id = Some(id);
    Ok(())
}

fn response(id: &Value, answer: Result<Value, Refusal>) -> Vec<u8> {
    wire::encode(&match answer {
        Ok(result) => json!({"jsonrpc": "2.0", "id": id, "result": result}),
        Err(refusal) => {
            let code = match refusal.reason {
                Reason::Malformed => -32600,
                Reason::UnknownMethod => -32601,
                _ => -32000,
            };
            json!({"jsonrpc": "2.0", "id": id, "error": {"code": code, "message": refusal.to_string(), "data": refusal}})
        }
    })
}

async fn send(
    stream: &Connection,
    message: Vec<u8>,
    mut descriptor: Option<OwnedFd>,
) -> std::io::Result<()> {
    let mut rest = &message[..];
    while !rest.is_empty() {
        let sent = stream.send(rest, descriptor.as_ref().map(AsFd::as_fd)).await;
        if let Some(descriptor) = descriptor.take() {
            // Closing a file can wait for its file system, just as opening it could.
            let _ = tokio::task::spawn_blocking(|| drop(descriptor)).await;
        }
        rest = &rest[sent?..];
    }
    Ok(())
}

/// What the connections to one socket hold together.
#[derive(Default)]
pub(super) struct SocketUsage {
    pub connections: Count,
    unfinished_bytes: Count,
    /// For callers outside any run, but root.
    memory: MemoryQuota,
    slow_work: Rc<Mutex<()>>,
}

/// Tells a caller why it will not be served.
pub(super) async fn turn_away(stream: &Connection, refusal: Refusal) {
    let _ = send(stream, response(&Value::Null, Err(refusal)), None).await;
}

/// Hands each request to `dispatch`, a malformed one as its refusal, until the caller leaves.
pub(super) async fn converse(
    caller: &Caller,
    load: &SocketUsage,
    dispatch: impl AsyncFn(Result<Call, Refusal>) -> (Result<Value, Refusal>, Option<OwnedFd>),
) -> std::io::Result<()> {
    let stream = &*caller.connection;
    let (mut inbox, mut last_id, mut skipping) = (Inbox::default(), None, false);
    loop {
        while let Some(line) = inbox.line() {
            if std::mem::take(&mut skipping) || line.trim_ascii().is_empty() {
                continue;
            }
            let mut share = caller.run.as_ref().map_or(&load.memory, |run| &run.memory).share();
            let worker = match &caller.run {
                _ if line.len() <= SHORT_LINE => Worker::Inline,
                Some(run) => Worker::Run(run.clone()),
                None => Worker::Outside(load.slow_work.clone()),
            };
            let parsed = parse_within(line, &worker, (!caller.is_admin()).then_some(&mut share));
            let (id, envelope) = parsed.await.unwrap_or_else(|refusal| (Value::Null, Err(refusal)));
            // Kept, so that the worker is the one to free them.
            let params = envelope.as_ref().ok().map(|envelope| envelope.params.clone());
            let call = envelope.and_then(|Envelope { id, method, params, .. }| {
                require_new(id, &mut last_id)?;
                let descriptor = inbox.descriptor.take();
                Ok(Call { method, params, worker: worker.clone(), descriptor, reply_with: None })
            });
            let (answer, descriptor) = dispatch(call).await;
            // The id of a malformed request may be as long as its line.
            let id = Arc::new(id);
            let encode = async |answer| {
                let id = id.clone();
                worker.run(move || response(&id, answer)).await.map_err(std::io::Error::other)
            };
            let mut message = encode(answer).await?;
            // A long answer stays here for as long as its caller does not read.
            if message.len() > SHORT_ANSWER
                && !caller.is_admin()
                && let Err(refusal) = share.grow(message.len())
            {
                message = encode(Err(refusal)).await?;
            }
            let _ = worker.run(move || drop((id, params))).await;
            send(stream, message, descriptor).await?;
        }
        if skipping
            || inbox.waiting() > MAX_MESSAGE
            || inbox.waiting() > 0 && load.unfinished_bytes.get() > MAX_UNFINISHED_BYTES
        {
            inbox.discard();
            if !std::mem::replace(&mut skipping, true) {
                let refusal = Reason::Limit
                    .because(format!("a request may be {} MiB long", MAX_MESSAGE >> 20));
                send(stream, response(&Value::Null, dispatch(Err(refusal)).await.0), None).await?;
            }
        }
        let _unfinished =
            load.unfinished_bytes.add(if caller.is_admin() { 0 } else { inbox.waiting() });
        let count = match stream.receive(|bytes| inbox.push(bytes)).await {
            Err(error) if error.kind() == ATTACHED => match attachments::admit(caller).await {
                Ok(()) => inbox.receive(stream)?,
                Err(refusal) => {
                    return send(
                        stream,
                        response(&Value::Null, dispatch(Err(refusal)).await.0),
                        None,
                    )
                    .await;
                }
            },
            other => other?,
        };
        if count == 0 {
            return Ok(());
        }
    }
}

//! JSON-RPC over one connection: sequence numbers, size limits, and passed descriptors.

use std::os::fd::{AsFd, OwnedFd};

use beadle_authority::canonical;
use beadle_authority::operation::{Reason, Refusal};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::attachments;
use crate::decide::{Caller, MemoryQuota};
use crate::ipc::wire::{self, Inbox, MAX_MESSAGE};
use crate::sys::count::Count;
use crate::sys::unix::{ATTACHED, Connection};

const MAX_UNFINISHED_BYTES: usize = 4 * MAX_MESSAGE;
/// So much goes into the socket's own buffer at once.
const SHORT_ANSWER: usize = 64 << 10;

/// A request, and the descriptor that came with it or goes back with its answer.
pub struct Call {
    pub method: String,
    params: Value,
    pub descriptor: Option<OwnedFd>,
    pub reply_with: Option<OwnedFd>,
}

impl Call {
    pub fn params<T: DeserializeOwned>(&self) -> Result<T, Refusal> {
        T::deserialize(&self.params).map_err(|error| {
            Reason::Malformed.because(format!("bad params for {}: {error:.300}", self.method))
        })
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
    params: Value,
}

impl Envelope {
    /// The parameters are moved, since deserialising them would build them anew.
    fn of(mut message: Value) -> serde_json::Result<Self> {
        let fields = message
            .as_object_mut()
            .ok_or_else(|| serde::de::Error::custom("it is not an object"))?;
        let params = fields.remove("params").unwrap_or_default();
        Ok(Self { params, ..serde_json::from_value(message)? })
    }
}

/// Gives the id to answer under, and the call unless it is malformed or replayed.
fn open(line: &[u8], last_id: &mut Option<u64>) -> (Value, Result<Call, Refusal>) {
    let text = str::from_utf8(line).map_err(|error| error.to_string());
    let parsed = text.and_then(|text| {
        canonical::parse_exact(text).and_then(Envelope::of).map_err(|error| error.to_string())
    });
    let envelope = match parsed {
        Ok(envelope) if envelope.jsonrpc == "2.0" => envelope,
        other => {
            let id = serde_json::from_slice::<Value>(line)
                .ok()
                .and_then(|mut message| message.get_mut("id").map(Value::take));
            let cause = other.err().unwrap_or("jsonrpc must be \"2.0\"".into());
            let detail =
                format!("not a JSON-RPC request with a whole number as its id: {cause:.300}");
            return (id.unwrap_or_default(), Err(Reason::Malformed.because(detail)));
        }
    };
    if let Some(last) = last_id.filter(|last| envelope.id <= *last) {
        return (
            envelope.id.into(),
            Err(Reason::Replay
                .because(format!("the id must be above {last}, the last on this connection"))),
        );
    }
    *last_id = Some(envelope.id);
    let params = if envelope.params.is_null() { json!({}) } else { envelope.params };
    (
        envelope.id.into(),
        Ok(Call { method: envelope.method, params, descriptor: None, reply_with: None }),
    )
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

async fn reply(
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
}

/// Tells a caller why it will not be served.
pub(super) async fn turn_away(stream: &Connection, refusal: Refusal) {
    let _ = reply(stream, response(&Value::Null, Err(refusal)), None).await;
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
            let (id, call) =
                match if caller.is_root() { Ok(()) } else { share.grow_to_parse(&line) } {
                    Ok(()) => open(&line, &mut last_id),
                    Err(refusal) => (Value::Null, Err(refusal)),
                };
            let (answer, descriptor) =
                dispatch(call.map(|call| Call { descriptor: inbox.descriptor.take(), ..call }))
                    .await;
            let mut message = response(&id, answer);
            // A long answer stays here for as long as its caller does not read.
            if message.len() > SHORT_ANSWER
                && !caller.is_root()
                && let Err(refusal) = share.grow(message.len())
            {
                message = response(&id, Err(refusal));
            }
            reply(stream, message, descriptor).await?;
        }
        if skipping
            || inbox.waiting() > MAX_MESSAGE
            || inbox.waiting() > 0 && load.unfinished_bytes.get() > MAX_UNFINISHED_BYTES
        {
            inbox.discard();
            if !std::mem::replace(&mut skipping, true) {
                let refusal = Reason::Limit
                    .because(format!("a request may be {} MiB long", MAX_MESSAGE >> 20));
                reply(stream, response(&Value::Null, dispatch(Err(refusal)).await.0), None).await?;
            }
        }
        let _unfinished =
            load.unfinished_bytes.add(if caller.is_root() { 0 } else { inbox.waiting() });
        let count = match stream.receive(|bytes| inbox.push(bytes)).await {
            Err(error) if error.kind() == ATTACHED => match attachments::admit(caller).await {
                Ok(()) => inbox.receive(stream)?,
                Err(refusal) => {
                    return reply(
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

//! The messages that a remote server sends in one response: a JSON body, or a stream of events.

use std::time::Duration;

use beadle_authority::operation::Refusal;
use http_body_util::BodyExt;
use hyper::body::{Buf, Bytes, Incoming};
use hyper::header::{CONTENT_TYPE, LOCATION};
use hyper::{Method, Response};
use tokio::task::JoinSet;

use super::Remote;
use super::events::Events;
use crate::decide::MemoryShare;
use crate::services::secrets::scrub;
use crate::services::tools::json::Json;
use crate::services::tools::messages::{self, MAX_BYTES};

/// Before a stream is resumed, if the server names no time.
const RETRY_MS: u64 = 1000;
const SHORTEST_RETRY_MS: u64 = 100;
/// The wait doubles with each failure, up to this.
const LONGEST_BACK_OFF_MS: u64 = 30_000;
/// Attempts to resume a request's stream that may fail in a row.
const MAX_RETRIES: u32 = 3;
/// Of the body of an HTTP error.
const MAX_COMPLAINT: usize = 64 << 10;

/// A message's text, with the room to parse it.
type Message = (String, MemoryShare);

#[derive(PartialEq)]
enum Resume {
    Never,
    /// If the server gave an event an id.
    FromLastEvent,
    Always,
}

pub struct Reply<'a> {
    remote: &'a Remote,
    /// A message that did not come in a stream.
    whole: Option<Vec<u8>>,
    stream: Option<(Incoming, JoinSet<()>)>,
    unread: Bytes,
    events: Events,
    resume: Resume,
    /// A GET has given a stream, so a 404 no longer means that the server serves none.
    has_opened: bool,
}

fn is_stream(response: &Response<Incoming>) -> bool {
    let kind = response.headers().get(CONTENT_TYPE).map(|kind| kind.as_bytes());
    response.status().is_success()
        && kind.is_some_and(|kind| kind.to_ascii_lowercase().starts_with(b"text/event-stream"))
}

impl<'a> Reply<'a> {
    fn empty(remote: &'a Remote, resume: Resume) -> Self {
        let (unread, events) = Default::default();
        Self { remote, whole: None, stream: None, unread, events, resume, has_opened: false }
    }

    /// What a server sends outside any request, in the revisions with a handshake.
    pub async fn unprompted(remote: &'a Remote) -> Self {
        let mut reply = Self::empty(remote, Resume::Always);
        let _ = reply.reopen().await;
        reply
    }

    pub(super) async fn to(
        remote: &'a Remote,
        id: &Json,
        is_stateless: bool,
        (response, driver): (Response<Incoming>, JoinSet<()>),
    ) -> Result<Self, Refusal> {
        let mut reply =
            Self::empty(remote, if is_stateless { Resume::Never } else { Resume::FromLastEvent });
        if is_stream(&response) {
            reply.stream = Some((response.into_body(), driver));
            return Ok(reply);
        }
        let ((head, mut body), mut bytes) = (response.into_parts(), Vec::new());
        let (status, mut share) = (head.status, remote.run.memory.share());
        while let Some(frame) = body.frame().await {
            let data = frame.map_err(|error| remote.broken(error))?.into_data().unwrap_or_default();
            share.grow(data.len())?;
            bytes.extend_from_slice(&data);
            reply.require_short(bytes.len())?;
            if !status.is_success() && bytes.len() > MAX_COMPLAINT {
                return Err(remote.fault(format!("answered {status}, at great length")));
            }
        }
        if status.is_success() {
            reply.whole = Some(bytes).filter(|bytes| !bytes.trim_ascii().is_empty());
            return Ok(reply);
        }
        let text = String::from_utf8_lossy(&bytes);
        if !is_stateless && remote.note_refusal(status, &text) {
            return Err(remote.fault("has ended the session; start it again"));
        }
        // JSON can spell a token in many ways, so it is looked for in the parsed strings.
        let mut body = Json::parse(&text).ok().map(|(body, _)| body);
        body.iter_mut().for_each(|body| body.rewrite(&|it| scrub(it, &remote.tokens.borrow())));
        let text = body.as_ref().map_or(text, |body| body.to_string().into());
        let error = body.and_then(|mut body| body.take("error"));
        let remedy = match (status.as_u16(), &remote.address.secret, error) {
            (401 | 403, Some(name), _) => {
                format!("store a valid token with `beadle secret set {name}`")
            }
            (401 | 403, None, _) => "name the secret that holds its token in `secret`".into(),
            // It may have no id, and a client picks its revision by it.
            (.., Some(error)) if error["code"].as_literal().is_some() => {
                reply.whole = Some(messages::envelope(id, "error", error).to_string().into());
                return Ok(reply);
            }
            (300..400, ..) => {
                let to = head.headers.get(LOCATION).and_then(|to| to.to_str().ok());
                format!("no redirect is followed, so check its url against {}", to.unwrap_or("it"))
            }
            (400..500, ..) => "check its url".into(),
            _ => "try again later".into(),
        };
        Err(remote.fault(format!("answered {status}; {remedy}. {}", text.trim())))
    }

    fn require_short(&self, length: usize) -> Result<(), Refusal> {
        if length as u64 >= MAX_BYTES {
            return Err(self.remote.fault("sent a message of over 32 MiB"));
        }
        Ok(())
    }

    /// A server that answers with no stream is not asked again, unless it is busy or down.
    async fn reopen(&mut self) -> Result<(), Refusal> {
        let from = self.events.last_id.as_deref().map(String::from_utf8_lossy);
        let headers = Vec::from_iter(from.map(|id| ("last-event-id".into(), id.into())));
        let (response, driver) = self.remote.request(Method::GET, headers, String::new()).await?;
        if is_stream(&response) {
            (self.stream, self.has_opened) = (Some((response.into_body(), driver)), true);
        } else if !matches!(response.status().as_u16(), 408 | 409 | 429 | 500 | 502..600) {
            self.resume = Resume::Never;
            if self.has_opened {
                self.remote.note_refusal(response.status(), "");
            }
        }
        Ok(())
    }

    fn may_resume(&self, retries: u32) -> bool {
        self.resume == Resume::Always
            || self.resume == Resume::FromLastEvent
                && self.events.last_id.is_some()
                && retries < MAX_RETRIES
    }

    async fn next_event(&mut self) -> Result<Option<Vec<u8>>, Refusal> {
        let (mut share, mut held) = (self.remote.run.memory.share(), 0);
        let (mut retries, mut outcome) = (0, Ok(()));
        loop {
            let mut rest = &self.unread[..];
            let event = self.events.read(&mut rest);
            self.unread.advance(self.unread.len() - rest.len());
            let length = event.as_ref().map_or(self.events.waiting(), Vec::len);
            self.require_short(length)?;
            if event.is_some() {
                return Ok(event);
            }
            share.grow(length.saturating_sub(held))?;
            held = held.max(length);
            if let Some((body, _)) = &mut self.stream {
                retries = 0;
                match body.frame().await.transpose() {
                    Ok(Some(frame)) => self.unread = frame.into_data().unwrap_or_default(),
                    end => {
                        outcome = end.map(drop).map_err(|error| self.remote.broken(error));
                        self.stream = None;
                        self.events.restart();
                    }
                }
            } else if self.may_resume(retries) {
                let wait_ms = self.events.retry_ms.unwrap_or(RETRY_MS).max(SHORTEST_RETRY_MS);
                let longer_ms = wait_ms.saturating_mul(2_u64.saturating_pow(retries));
                let wait_ms = longer_ms.min(LONGEST_BACK_OFF_MS).max(wait_ms);
                tokio::time::sleep(Duration::from_millis(wait_ms)).await;
                retries = retries.saturating_add(1);
                outcome = self.reopen().await;
            } else {
                return outcome.map(|()| None);
            }
        }
    }

    /// `None` at the end.
    pub async fn next(&mut self) -> Result<Option<Message>, Refusal> {
        let bytes = match self.whole.take() {
            None => self.next_event().await?,
            whole => whole,
        };
        let Some(bytes) = bytes else { return Ok(None) };
        let mut share = self.remote.run.memory.share();
        share.grow(bytes.len())?;
        share.grow_to_parse(&bytes)?;
        Ok(Some((String::from_utf8_lossy(&bytes).into_owned(), share)))
    }
}

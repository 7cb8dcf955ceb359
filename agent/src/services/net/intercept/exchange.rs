//! Decides on each request of a connection, and makes it ready for the server.

use std::rc::Rc;

use beadle_authority::http::{self, OP, head};
use beadle_authority::operation::{Reason, Refusal};
use hyper::header::{
    CONNECTION, CONTENT_LENGTH, HOST, HeaderMap, HeaderValue, TRANSFER_ENCODING, UPGRADE,
};
use hyper::http::request::Parts;
use hyper::{Method, Version};

use super::Interceptor;
use super::claim::Claim;
use crate::decide::{Actor, Pipeline, Request, Run};

/// Of a path, in the log.
const LOGGED_BYTES: usize = 2048;

/// The path and the query.
pub fn target_of(head: &Parts) -> &str {
    let target = head.uri.path_and_query().map_or("", |target| target.as_str());
    if target.is_empty() { head.uri.path() } else { target }
}

pub fn check_headers(head: &Parts) -> Result<(), Refusal> {
    let headers = head.headers.iter().map(|(name, value)| (name.as_str(), value.as_bytes()));
    head::check(headers).map_err(http::unclear)
}

pub fn is_websocket(headers: &HeaderMap) -> bool {
    let mut upgrades = headers.get_all(UPGRADE).iter();
    upgrades.next().is_some_and(|value| value.as_bytes().eq_ignore_ascii_case(b"websocket"))
        && upgrades.next().is_none()
}

/// Leaves the server no way to read bytes as a request that was not judged.
fn confine(head: &mut Parts) {
    // After an upgrade to HTTP/2, any could follow. A client must do without one that it is not
    // given.
    if !(is_websocket(&head.headers) && head.method == Method::GET)
        && head.headers.remove(UPGRADE).is_some()
    {
        head.headers.remove("http2-settings");
        head.headers.remove(CONNECTION);
    }
    // A server that expects no body may take it for the next request.
    let has_body = head.headers.contains_key(TRANSFER_ENCODING)
        || head.headers.get(CONTENT_LENGTH).is_some_and(|length| length != "0");
    if has_body && head.method.is_safe() && head.version != Version::HTTP_2 {
        head.headers.insert(CONNECTION, HeaderValue::from_static("close"));
    }
}

pub struct Exchange {
    pub pipeline: Rc<Pipeline>,
    pub interceptor: Rc<dyn Interceptor>,
    pub run: Rc<Run>,
    pub actor: Actor,
    pub claim: Claim,
}

impl Exchange {
    /// A server that hosts several sites must not be asked for another, nor to echo the request.
    fn check_direction(&self, head: &Parts) -> Result<(), Refusal> {
        let host = &self.claim.host;
        let headers = head.headers.get_all(HOST).iter().map(|it| it.to_str().unwrap_or_default());
        let mut names = headers.chain(head.uri.authority().map(|it| it.as_str())).peekable();
        let is_ours =
            names.peek().is_some() && names.all(|name| head::host_of(name).as_ref() == Some(host));
        if is_ours && !matches!(head.method, Method::CONNECT | Method::TRACE) {
            return Ok(());
        }
        Err(Reason::Denied
            .because(format!("this connection carries only plain requests to {host}")))
    }

    fn check_rules(&self, head: &Parts) -> Result<(), Refusal> {
        if head.uri.scheme().is_some() && head.version != Version::HTTP_2 && !self.claim.takes_urls
        {
            return Err(http::unclear("its target is a whole URL"));
        }
        let rules = &self.run.spec.policy.http;
        rules.judge_as(&self.claim.ruled_as, head.method.as_str(), target_of(head)).map(drop)
    }

    /// The log gets no query, which can hold a credential.
    fn request(&self, head: &Parts) -> Request {
        let host = self.claim.judged_as();
        if !self.claim.is_guarded {
            return Request::plain("net.connect", "http", host.as_bytes(), &self.actor);
        }
        let target =
            format!("{:.32} {host}{:.LOGGED_BYTES$}", head.method.as_str(), head.uri.path());
        let action = if is_websocket(&head.headers) { "websocket" } else { "request" };
        Request::plain(OP, action, target.as_bytes(), &self.actor)
    }

    /// The connection's capability covers its requests, so the rules are a veto.
    pub async fn admit(&self, head: &mut Parts) -> Result<(), Refusal> {
        let is_ruled = !self.claim.ruled_as.is_empty();
        let veto = self.check_direction(head).err();
        // A neighbour's request could hide one for the host with rules.
        let veto = veto.or_else(|| self.claim.is_guarded.then(|| check_headers(head).err())?);
        let veto = veto.or_else(|| is_ruled.then(|| self.check_rules(head).err())?);
        if is_ruled || veto.is_some() {
            self.pipeline.decide(&self.run, Request { veto, ..self.request(head) }).await?;
        }
        if self.claim.is_guarded {
            confine(head);
        }
        if self.claim.is_rewritten {
            self.interceptor.rewrite(&self.run, &self.actor, &self.claim.host, head).await?;
        }
        Ok(())
    }

    /// Logs bytes that are no request.
    pub async fn note_malformed(&self, cause: &hyper::Error) {
        let request = Request::plain(OP, "request", self.claim.judged_as().as_bytes(), &self.actor);
        let refusal = Reason::Malformed
            .because(format!("it is no well-formed HTTP request ({cause}), and only those pass"));
        self.pipeline.refuse(&self.run, request, refusal).await;
    }
}

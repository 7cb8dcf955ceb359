//! A tool server that is reached over Streamable HTTP. Each message has a connection of its own, so
//! a call is never sent twice, and closing that connection cancels it.

mod events;
pub mod headers;
mod reply;

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use beadle_authority::operation::{CEILING, Reason, Refusal};
use beadle_authority::policy::Server;
use beadle_authority::policy::proxy::join_port;
use http_body_util::Full;
use hyper::body::Bytes;
use hyper::client::conn::http1;
use hyper::header::{ACCEPT, AUTHORIZATION, CONTENT_TYPE, HOST, HeaderValue, USER_AGENT};
use hyper::{Method, StatusCode, Uri};
use hyper_util::rt::TokioIo;
use tokio::sync::Notify;
use tokio::task::JoinSet;
use zeroize::Zeroizing;

use self::headers::Headers;
pub use self::reply::Reply;
use super::json::Json;
use super::messages;
use crate::decide::{Permission, Run};
use crate::services::net::ceiling;
use crate::services::net::http::{HttpClient, endpoint};
use crate::services::secrets::{Secrets, scrub};

const SESSION: &str = "mcp-session-id";
/// For the end of a session, which holds up the end of its run.
const PARTING: Duration = Duration::from_secs(2);

/// Where a remote server is, once the host's ceiling has let a run go there.
pub struct Address {
    url: Uri,
    pub host: String,
    pub port: u16,
    /// The name of its token.
    pub secret: Option<String>,
}

impl Address {
    /// `None` for a local server.
    pub fn of(run: &Run, name: &str, server: &Server) -> Result<Option<Self>, Refusal> {
        let Some(url) = &server.url else { return Ok(None) };
        let url: Uri = url.parse().map_err(|error| {
            Reason::Malformed.because(format!("tools.servers.{name}.url: {error}; correct it"))
        })?;
        let ((host, port), policy) = (endpoint(&url), &run.spec.policy);
        ceiling::Server::tool(run, (&host, port)).screen(run, true)?;
        // A user could name any stored secret as a server's token.
        let is_listed = policy.ceilings.iter().all(|one| {
            one.0.services.servers.get(name).is_some_and(|listed| listed.secret == server.secret)
        });
        if let Some(secret) = server.secret.as_ref().filter(|_| !is_listed) {
            policy.require_secret_may_go(secret, Some(&host))?;
            let mut ties = policy.ceilings.iter().filter_map(|one| one.ties_of(secret));
            if ties.any(|rules| rules.binds(&host)) {
                return Err(Reason::Missing.because(format!(
                    "{CEILING} lets the secret {secret} go to {host} only in some requests"
                )));
            }
        }
        Ok(Some(Self { url, host, port, secret: server.secret.clone() }))
    }
}

pub struct Remote {
    http: Rc<HttpClient>,
    vault: Rc<Secrets>,
    run: Rc<Run>,
    permission: Permission,
    address: Address,
    /// Each value that its token has had. None may come back out.
    pub tokens: RefCell<Vec<Zeroizing<String>>>,
    /// From the handshake, in the revisions that have one.
    session: RefCell<Option<HeaderValue>>,
    version: RefCell<Option<HeaderValue>>,
    /// Notified when the server no longer knows the session.
    pub forgotten: Notify,
}

impl Remote {
    pub fn new(
        http: Rc<HttpClient>,
        vault: Rc<Secrets>,
        run: &Rc<Run>,
        permission: Permission,
        address: Address,
    ) -> Self {
        Self {
            http,
            vault,
            run: run.clone(),
            permission,
            address,
            tokens: RefCell::default(),
            session: RefCell::default(),
            version: RefCell::default(),
            forgotten: Notify::new(),
        }
    }

    /// A server's words are cut only once they are scrubbed, since the cut could split a token.
    fn fault(&self, what: impl std::fmt::Display) -> Refusal {
        let what = scrub(&what.to_string(), &self.tokens.borrow());
        let at = join_port(&self.address.host, self.address.port);
        Reason::Failed.because(format!("at {at} {what:.500}"))
    }

    /// Read for each request, so that setting or removing the secret counts at once.
    fn authorization(&self, secret: &str) -> Result<HeaderValue, Refusal> {
        let token = self.vault.value_of(&self.run, secret)?;
        let bearer = Zeroizing::new(format!("Bearer {}", *token));
        let mut header = HeaderValue::from_str(&bearer).map_err(|_| {
            self.fault(format!("got no token: {secret:?} cannot stand in a header; set it again"))
        })?;
        header.set_sensitive(true);
        if !self.tokens.borrow().contains(&token) {
            self.tokens.borrow_mut().push(token);
        }
        Ok(header)
    }

    /// The response, and what drives its connection until it is dropped.
    async fn request(
        &self,
        method: Method,
        headers: Headers,
        body: String,
    ) -> Result<(hyper::Response<hyper::body::Incoming>, JoinSet<()>), Refusal> {
        let url = &self.address.url;
        let query = url.query().map_or(String::new(), |query| format!("?{query}"));
        let mut request = hyper::Request::builder()
            .method(&method)
            .uri(format!("{}{query}", url.path()))
            .header(HOST, url.authority().map_or("", |host| host.as_str()))
            .header(USER_AGENT, concat!("beadle/", env!("CARGO_PKG_VERSION")))
            .header(ACCEPT, "application/json, text/event-stream");
        if method == Method::POST {
            request = request.header(CONTENT_TYPE, "application/json");
        }
        if let Some(secret) = &self.address.secret {
            request = request.header(AUTHORIZATION, self.authorization(secret)?);
        }
        // A stateless message names its own version, and belongs to no session.
        if headers.iter().all(|(name, _)| name != "mcp-protocol-version") {
            for (name, kept) in [(SESSION, &self.session), ("mcp-protocol-version", &self.version)]
            {
                if let Some(value) = kept.borrow().clone() {
                    request = request.header(name, value);
                }
            }
        }
        let request = headers.into_iter().fold(request, |all, (name, text)| all.header(name, text));
        let request = request
            .body(Full::new(Bytes::from(body)))
            .map_err(|error| self.fault(format!("cannot be sent this request: {error}")))?;

        let stream = self.http.reach_tool(&self.run, &self.permission, url).await;
        let stream = stream.map_err(|error| self.fault(format!("cannot be reached: {error}")))?;
        let broken = |error| self.broken(error);
        let (mut sender, connection) =
            http1::handshake(TokioIo::new(stream)).await.map_err(broken)?;
        let mut driver = JoinSet::new();
        driver.spawn_local(async { drop(connection.await) });
        Ok((sender.send_request(request).await.map_err(broken)?, driver))
    }

    fn broken(&self, error: hyper::Error) -> Refusal {
        self.fault(format!("lost its connection: {:#}", anyhow::Error::new(error)))
    }

    /// Sends one message. `marked` are the headers that a tool's schema asks for.
    pub async fn post(&self, message: &Json, marked: Headers) -> Result<Reply<'_>, Refusal> {
        let is_hello = message["method"].as_str() == Some("initialize");
        if is_hello {
            drop((self.session.take(), self.version.take()));
        }
        let headers = messages::stateless_version(message)
            .map(|version| [headers::standard(message, version), marked].concat());
        let (body, mut share) = (message.to_string(), self.run.memory.share());
        share.grow(body.len())?;
        let is_stateless = headers.is_some();
        let (response, driver) =
            self.request(Method::POST, headers.unwrap_or_default(), body).await?;
        if is_hello && response.status().is_success() {
            self.session.replace(response.headers().get(SESSION).cloned());
        }
        Reply::to(self, &message["id"], is_stateless, (response, driver)).await
    }

    /// Notes the revision that the handshake has settled on.
    pub fn agree_on(&self, version: &str) {
        self.version.replace(HeaderValue::from_str(version).ok());
    }

    /// Some servers say 400 where the specification has 404.
    fn note_refusal(&self, status: StatusCode, body: &str) -> bool {
        let is_lost = status == StatusCode::NOT_FOUND
            || status == StatusCode::BAD_REQUEST && body.to_ascii_lowercase().contains("session");
        let was_open = is_lost && self.session.take().is_some();
        if was_open {
            self.forgotten.notify_one();
        }
        was_open
    }

    /// Ends the session, if there is one.
    pub async fn leave(&self) {
        if self.session.borrow().is_some() {
            let request = self.request(Method::DELETE, Headers::new(), String::new());
            let _ = tokio::time::timeout(PARTING, request).await;
        }
    }
}

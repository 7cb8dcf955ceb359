//! Connections to providers. A run keeps its own between calls, and no other run uses them.

use std::cell::RefCell;
use std::io;
use std::rc::Rc;
use std::time::Duration;

use http_body_util::Full;
use hyper::body::{Bytes, Incoming};
use hyper::client::conn::http1::{self, SendRequest};
use hyper::header::{HOST, HeaderMap, HeaderValue};
use hyper::{Method, Request, Response, Uri};
use hyper_util::rt::TokioIo;
use tokio::task::JoinSet;

use crate::decide::{PerRun, Permission, Run};
use crate::services::net::http::HttpClient;
use crate::services::net::routes::Routes;

const MAX_IDLE: usize = 8;
/// Less than servers and middleboxes usually wait before they forget a connection.
const IDLE_TIME: Duration = Duration::from_secs(50);

/// Dropping it closes the connection.
pub struct Connection {
    /// Its scheme, host and port.
    origin: String,
    sender: SendRequest<Full<Bytes>>,
    _driver: JoinSet<hyper::Result<()>>,
}

struct Idle {
    /// The entry of the last call on it.
    entry: u64,
    connection: Connection,
    _watcher: JoinSet<()>,
}

pub struct Failure {
    pub error: io::Error,
    /// The provider may have the request.
    pub was_sent: bool,
}

pub struct Connections {
    http: Rc<HttpClient>,
    routes: Rc<Routes>,
    idle: PerRun<RefCell<Vec<Idle>>>,
}

impl Connections {
    pub fn new(http: Rc<HttpClient>, routes: Rc<Routes>) -> Self {
        Self { http, routes, idle: PerRun::default() }
    }

    fn take(&self, run: &Run, origin: &str) -> Option<Connection> {
        let idle = self.idle.of(run);
        let mut idle = idle.borrow_mut();
        idle.retain(|one| !one.connection.sender.is_closed());
        let fits = |one: &Idle| one.connection.origin == origin && one.connection.sender.is_ready();
        let at = idle.iter().rposition(fits)?;
        Some(idle.remove(at).connection)
    }

    async fn open(
        &self,
        run: &Run,
        permission: &Permission,
        url: &Uri,
        origin: String,
    ) -> io::Result<Connection> {
        let stream = TokioIo::new(self.http.reach(run, permission, url).await?);
        let (sender, connection) = http1::handshake(stream).await.map_err(io::Error::other)?;
        let mut driver = JoinSet::new();
        driver.spawn_local(connection);
        Ok(Connection { origin, sender, _driver: driver })
    }

    /// With no body it is a `GET`.
    pub async fn send(
        &self,
        run: &Run,
        permission: &Permission,
        (url, headers): (&Uri, &HeaderMap),
        body: String,
    ) -> Result<(Response<Incoming>, Connection), Failure> {
        let unsent = |error| Failure { error, was_sent: false };
        let server = url.authority().map_or("", |server| server.as_str());
        let origin = format!("{}://{server}", url.scheme_str().unwrap_or_default());
        let method = if body.is_empty() { Method::GET } else { Method::POST };
        let mut request = Request::new(Full::from(body));
        *request.method_mut() = method;
        *request.uri_mut() = url.path_and_query().cloned().map(Uri::from).unwrap_or_default();
        *request.headers_mut() = headers.clone();
        request.headers_mut().extend(HeaderValue::from_str(server).map(|server| (HOST, server)));
        loop {
            let (is_kept, mut connection) = match self.take(run, &origin) {
                Some(kept) => (true, kept),
                None => {
                    (false, self.open(run, permission, url, origin.clone()).await.map_err(unsent)?)
                }
            };
            let mut error = match connection.sender.try_send_request(request).await {
                Ok(response) => return Ok((response, connection)),
                Err(error) => error,
            };
            // Only a request that never left is sent again: another could be paid for twice.
            request = match error.take_message() {
                Some(request) if is_kept => request,
                back => {
                    let error = io::Error::other(error.into_error());
                    return Err(Failure { error, was_sent: back.is_none() });
                }
            };
        }
    }

    /// For a connection whose response has been read. It is closed when the capability behind
    /// `permission` ends.
    pub fn keep(&self, run: &Rc<Run>, permission: &Permission, connection: Connection) {
        let (idle, entry) = (self.idle.of(run), permission.entry.seq);
        let (run, routes, list) = (run.clone(), self.routes.clone(), idle.clone());
        let (permission, mut watcher) = (permission.without_reservations(), JoinSet::new());
        watcher.spawn_local(async move {
            tokio::select! {
                _ = routes.lapse(&run, &permission) => {}
                () = run.closing() => {}
                () = tokio::time::sleep(IDLE_TIME) => {}
            }
            list.borrow_mut().retain(|one| one.entry != entry);
        });
        let mut idle = idle.borrow_mut();
        if idle.len() == MAX_IDLE {
            idle.remove(0);
        }
        idle.push(Idle { entry, connection, _watcher: watcher });
    }
}

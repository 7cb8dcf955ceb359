//! Serves a client's requests, and passes those that are admitted on to the server. Each is parsed
//! and written anew, so both ends agree on where it ends.

use std::cell::{Cell, RefCell};
use std::error::Error;
use std::io;
use std::pin::pin;
use std::rc::Rc;
use std::time::Duration;

use beadle_authority::operation::{Reason, Refusal};
use http_body_util::{BodyExt, Either};
use hyper::body::Incoming;
use hyper::client::conn as client;
use hyper::header::{CONNECTION, EXPECT, HeaderValue};
use hyper::server::conn as server;
use hyper::service::service_fn;
use hyper::upgrade::OnUpgrade;
use hyper::{Request, StatusCode, Version};
use hyper_util::rt::TokioIo;
use tokio::sync::{Mutex, oneshot, watch};
use tokio::task::JoinSet;
use tokio::time::{Instant, timeout, timeout_at};

use super::exchange::{Exchange, is_websocket};
use crate::services::net::http::Stream;
use crate::services::net::reply::{Reply, reply};

/// For the body of a refused request to end.
const PATIENCE: Duration = Duration::from_secs(2);
/// A client that sends nothing for this long after an answer is not about to.
const PAUSE: Duration = Duration::from_secs(1);
/// Bytes of HTTP/2 that may wait in the broker: of one response, and of all on a connection.
const WINDOWS: (u32, u32) = (1 << 20, 4 << 20);
const MAX_HEAD_BYTES: u32 = 64 << 10;

type Io = TokioIo<Box<dyn Stream>>;

/// The tasks of one connection.
#[derive(Clone, Default)]
struct Tasks(Rc<RefCell<JoinSet<()>>>);

impl<F: Future + 'static> hyper::rt::Executor<F> for Tasks {
    fn execute(&self, work: F) {
        let mut tasks = self.0.borrow_mut();
        while tasks.try_join_next().is_some() {}
        tasks.spawn_local(async { drop(work.await) });
    }
}

/// Ends them when dropped, so that no byte moves after a connection is cut.
struct Owner(Tasks);

impl Drop for Owner {
    fn drop(&mut self) {
        self.0.0.borrow_mut().abort_all();
    }
}

impl Tasks {
    /// Drives the connection to the server. The result is ready when that has ended.
    fn drive(&self, connection: impl Future + 'static) -> oneshot::Receiver<()> {
        let (alive, ended) = oneshot::channel();
        hyper::rt::Executor::execute(self, async { drop((connection.await, alive)) });
        ended
    }
}

async fn turn_down(mut request: Request<Incoming>, refusal: Refusal) -> Reply {
    // A close with bytes unread is a reset, which could overtake the answer.
    if !request.headers().contains_key(EXPECT) {
        let drain = async { while let Some(Ok(_)) = request.body_mut().frame().await {} };
        let _ = timeout(PATIENCE, drain).await;
    }
    let mut reply = reply(StatusCode::FORBIDDEN, &refusal);
    if refusal.reason != Reason::Missing && request.version() != Version::HTTP_2 {
        reply.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
    }
    reply
}

async fn admit(
    exchange: &Exchange,
    request: Request<Incoming>,
) -> Result<Request<Incoming>, Reply> {
    let (mut head, body) = request.into_parts();
    let admitted = exchange.admit(&mut head).await;
    let request = Request::from_parts(head, body);
    match admitted {
        Ok(()) => Ok(request),
        Err(refusal) => Err(turn_down(request, refusal).await),
    }
}

fn bad_gateway(exchange: &Exchange, cause: impl std::fmt::Display) -> Reply {
    reply(StatusCode::BAD_GATEWAY, format!("{} did not answer: {cause}", exchange.claim.host))
}

struct Http1<'a> {
    exchange: &'a Exchange,
    upstream: Mutex<client::http1::SendRequest<Incoming>>,
    /// Both ends, once the server has agreed to switch protocols.
    upgraded: Cell<Option<(OnUpgrade, OnUpgrade)>>,
}

impl Http1<'_> {
    async fn forward(&self, request: Request<Incoming>) -> Reply {
        let mut request = match admit(self.exchange, request).await {
            Ok(request) => request,
            Err(reply) => return reply,
        };
        let is_guarded = self.exchange.claim.is_guarded;
        let asks_websocket = is_websocket(request.headers());
        let (inside, mut upstream) = (hyper::upgrade::on(&mut request), self.upstream.lock().await);
        let sending =
            async { upstream.ready().await.map(|()| upstream.send_request(request))?.await };
        let mut failed = match sending.await {
            Ok(response) if response.status() != StatusCode::SWITCHING_PROTOCOLS => {
                return response.map(Either::Left);
            }
            Ok(mut response)
                if !is_guarded || asks_websocket && is_websocket(response.headers()) =>
            {
                self.upgraded.set(Some((inside, hyper::upgrade::on(&mut response))));
                return response.map(Either::Left);
            }
            Ok(_) => bad_gateway(self.exchange, "it switched to a protocol other than WebSocket"),
            Err(error) => bad_gateway(self.exchange, error),
        };
        failed.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
        failed
    }
}

async fn serve_1(exchange: &Exchange, tasks: &Tasks, inside: Io, outside: Io) -> io::Result<()> {
    let mut connecting = client::http1::Builder::new();
    let connected = connecting.preserve_header_case(true).handshake(outside).await;
    let (sender, connection) = connected.map_err(io::Error::other)?;
    let ended = tasks.drive(connection.with_upgrades());
    let session = &Http1 { exchange, upstream: Mutex::new(sender), upgraded: Cell::default() };
    let service =
        service_fn(|request| async move { io::Result::Ok(session.forward(request).await) });
    let served = server::http1::Builder::new()
        .preserve_header_case(true)
        .auto_date_header(false)
        .half_close(true)
        .serve_connection(inside, service);
    let mut served = pin!(served.with_upgrades());
    let outcome = tokio::select! {
        outcome = &mut served => outcome,
        // When the server closes, so must we, or the client would send into nothing.
        _ = ended => {
            let upgrade = session.upgraded.take();
            if upgrade.is_none() && session.upstream.try_lock().is_ok() {
                served.as_mut().graceful_shutdown();
            }
            session.upgraded.set(upgrade);
            served.await
        }
    };
    if let Some(error) =
        outcome.as_ref().err().filter(|it| it.is_parse() && exchange.claim.is_guarded)
    {
        exchange.note_malformed(error).await;
    }
    outcome.map_err(io::Error::other)?;
    if let Some((inside, outside)) = session.upgraded.take() {
        let (inside, outside) = tokio::try_join!(inside, outside).map_err(io::Error::other)?;
        tokio::io::copy_bidirectional(&mut TokioIo::new(inside), &mut TokioIo::new(outside))
            .await?;
    }
    Ok(())
}

/// Did the server go away, or turn the request down, before it had begun on it?
fn is_unprocessed(error: &hyper::Error) -> bool {
    let cause = error.source().and_then(|cause| cause.downcast_ref::<h2::Error>());
    error.is_canceled()
        || error.is_closed()
        || cause.is_some_and(|cause| match cause.reason() {
            Some(h2::Reason::NO_ERROR) => cause.is_go_away(),
            other => other == Some(h2::Reason::REFUSED_STREAM),
        })
}

struct Pace {
    /// When the server last answered.
    answered: Instant,
    /// Requests since then that it did not take.
    refused: u32,
}

/// The broker does not offer WebSockets here (RFC 8441), so clients open those with HTTP/1.1.
async fn serve_2(exchange: Exchange, tasks: &Tasks, inside: Io, outside: Io) -> hyper::Result<()> {
    let (sender, connection) = client::http2::Builder::new(tasks.clone())
        .initial_stream_window_size(WINDOWS.0)
        .initial_connection_window_size(WINDOWS.1)
        .max_header_list_size(MAX_HEAD_BYTES)
        .handshake(outside)
        .await?;
    let (ended, exchange) = (tasks.drive(connection), Rc::new(exchange));
    let (pace, mut watched) = watch::channel(Pace { answered: Instant::now(), refused: 0 });
    let service = service_fn(move |request| {
        let (exchange, mut sender, pace) = (exchange.clone(), sender.clone(), pace.clone());
        async move {
            let request = match admit(&exchange, request).await {
                Ok(request) => request,
                Err(reply) => return Ok(reply),
            };
            match sender.send_request(request).await {
                Ok(response) => {
                    pace.send_replace(Pace { answered: Instant::now(), refused: 0 });
                    Ok(response.map(Either::Left))
                }
                // The client then tries again on a new connection.
                Err(error) if is_unprocessed(&error) => {
                    pace.send_modify(|pace| pace.refused += 1);
                    Err(h2::Error::from(h2::Reason::REFUSED_STREAM))
                }
                Err(error) => Ok(bad_gateway(&exchange, error)),
            }
        }
    });
    let served = server::http2::Builder::new(tasks.clone())
        .auto_date_header(false)
        .max_header_list_size(MAX_HEAD_BYTES)
        .serve_connection(inside, service);
    let mut served = pin!(served);
    // Older curls fail a request that crosses a GOAWAY, but retry one that is only refused. So a
    // busy client is told when it pauses, or when it tries this connection again.
    let retired = async {
        let _ = ended.await;
        let pause = watched.borrow().answered + PAUSE;
        let _ = timeout_at(pause, watched.wait_for(|pace| pace.refused > 1)).await;
    };
    tokio::select! {
        outcome = &mut served => outcome,
        () = retired => {
            served.as_mut().graceful_shutdown();
            served.await
        }
    }
}

pub async fn serve(
    exchange: Exchange,
    inside: Box<dyn Stream>,
    outside: Box<dyn Stream>,
    is_http_2: bool,
) -> io::Result<()> {
    let owner = Owner(Tasks::default());
    let (inside, outside) = (TokioIo::new(inside), TokioIo::new(outside));
    if is_http_2 {
        serve_2(exchange, &owner.0, inside, outside).await.map_err(io::Error::other)
    } else {
        serve_1(&exchange, &owner.0, inside, outside).await
    }
}

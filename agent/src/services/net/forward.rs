//! Plain HTTP through a proxy with no tunnel. Most proxies give none to port 80.

use std::cell::Cell;
use std::convert::Infallible;
use std::io;
use std::net::Ipv4Addr;

use http_body_util::Either;
use hyper::body::Incoming;
use hyper::client::conn::http1::{self as client, SendRequest};
use hyper::header::{HeaderValue, MAX_FORWARDS, PROXY_AUTHORIZATION, WWW_AUTHENTICATE};
use hyper::server::conn::http1 as server;
use hyper::service::service_fn;
use hyper::{Request, StatusCode};
use hyper_util::rt::TokioIo;
use tokio::net::{TcpListener, TcpStream};
use tokio::task::{JoinSet, spawn_local};

use super::reply::{Reply, reply};
use super::tunnel::Authorization;

async fn forward(
    mut request: Request<Incoming>,
    mut proxy: SendRequest<Incoming>,
    server: &str,
    login: Option<&HeaderValue>,
) -> Reply {
    // Whatever host the request names, it goes to the one that was allowed.
    let path = request.uri().path_and_query().map_or("", |path| path.as_str());
    let url = path.starts_with('/').then(|| format!("http://{server}{path}").parse().ok());
    // The answer to a TRACE is the request, with the login.
    let is_plain = !["CONNECT", "TRACE", "TRACK"]
        .iter()
        .any(|method| request.method().as_str().eq_ignore_ascii_case(method));
    let Some(url) = url.flatten().filter(|_| is_plain) else {
        return reply(StatusCode::FORBIDDEN, "only plain requests go through the proxy");
    };
    *request.uri_mut() = url;
    request.headers_mut().remove(MAX_FORWARDS);
    request.headers_mut().extend(login.map(|login| (PROXY_AUTHORIZATION, login.clone())));
    match async { proxy.ready().await.map(|()| proxy.send_request(request))?.await }.await {
        // A proxy's error page can quote the request too, and looks like the server's.
        Ok(response) if login.is_some() && response.status().as_u16() >= 400 => {
            let mut bare =
                reply(response.status(), "the page is withheld, for the proxy's password");
            for challenge in response.headers().get_all(WWW_AUTHENTICATE) {
                bare.headers_mut().append(WWW_AUTHENTICATE, challenge.clone());
            }
            bare
        }
        Ok(response) => response.map(Either::Left),
        Err(error) => reply(StatusCode::BAD_GATEWAY, format!("the proxy did not answer: {error}")),
    }
}

/// Serves one request. Clients open a new connection for the next, which is judged anew.
async fn serve(
    client: TcpStream,
    proxy: TcpStream,
    server: String,
    login: Option<HeaderValue>,
) -> hyper::Result<()> {
    let (sender, connection) =
        client::Builder::new().preserve_header_case(true).handshake(TokioIo::new(proxy)).await?;
    let mut connections = JoinSet::new();
    connections.spawn_local(connection);
    let (sender, server, login) = (&Cell::new(Some(sender)), &server, login.as_ref());
    let service = service_fn(|request| async move {
        Ok::<_, Infallible>(match sender.take() {
            Some(sender) => forward(request, sender, server, login).await,
            None => reply(StatusCode::FORBIDDEN, "this connection carries one request"),
        })
    });
    server::Builder::new()
        .keep_alive(false)
        .half_close(true)
        .preserve_header_case(true)
        .auto_date_header(false)
        .serve_connection(TokioIo::new(client), service)
        .await
}

/// Replaces a connection to a proxy with a socket that acts as one to `server`, which is
/// `HOST:PORT`. So the relay and the secrets need not know the difference. The work behind that
/// socket ends when it is closed.
pub async fn bridge(
    proxy: &mut TcpStream,
    server: String,
    authorization: Option<&Authorization>,
) -> io::Result<()> {
    let login = authorization.map(|value| HeaderValue::from_bytes(value)).transpose();
    let login = login.map_err(io::Error::other)?;
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
    let near = TcpStream::connect(listener.local_addr()?).await?;
    // Anyone on the host could have connected first.
    let far = loop {
        let (stream, peer) = listener.accept().await?;
        if peer == near.local_addr()? {
            break stream;
        }
    };
    near.set_nodelay(true).and(far.set_nodelay(true))?;
    spawn_local(serve(far, std::mem::replace(proxy, near), server, login));
    Ok(())
}

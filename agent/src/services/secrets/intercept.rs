//! Swaps placeholders for secrets in the headers of requests to those secrets' hosts.

use std::convert::Infallible;
use std::io;
use std::net::SocketAddr;
use std::rc::Rc;

use base64::prelude::{BASE64_STANDARD, Engine};
use beadle_authority::operation::{Reason, Refusal};
use beadle_authority::pattern::host;
use http_body_util::{Either, Full};
use hyper::body::{Bytes, Incoming};
use hyper::client::conn::http1::{self as client, SendRequest};
use hyper::header::{CONNECTION, HOST, HeaderMap, HeaderValue};
use hyper::server::conn::http1 as server;
use hyper::service::service_fn;
use hyper::upgrade::OnUpgrade;
use hyper::{Method, Request, Response, StatusCode};
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;
use tokio::sync::Mutex;

use super::authority::Authorities;
use super::{Secrets, placeholder};
use crate::decide::{self, Actor, Decisions, Permission, Pipeline, Run};
use crate::enforce::Pending;
use crate::services::net::http::{HttpClient, Metered, Stream};
use crate::services::net::names::KnownNames;
use crate::services::net::peek::wanted_host;
use crate::services::net::relay::{Interruption, log_close};
use crate::services::net::routes::Routes;
use crate::services::net::{Ends, Interceptor, NetworkParts};

const TLS_PORTS: [u16; 4] = [443, 6443, 8443, 9443];

type Reply = Response<Either<Incoming, Full<Bytes>>>;

/// A header's text with Basic credentials decoded, and whether they were.
fn opened(value: &HeaderValue) -> Option<(String, bool)> {
    let text = value.to_str().ok()?;
    let basic = text.split_once(' ').filter(|(scheme, _)| scheme.eq_ignore_ascii_case("basic"));
    let decoded = basic.and_then(|(_, encoded)| {
        String::from_utf8(BASE64_STANDARD.decode(encoded.trim()).ok()?).ok()
    });
    Some(decoded.map_or((text.into(), false), |credentials| (credentials, true)))
}

fn refuse(status: StatusCode, cause: impl std::fmt::Display) -> Reply {
    let mut response = Response::new(Either::Right(Full::from(format!("Beadle: {cause}\n"))));
    *response.status_mut() = status;
    response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
    response
}

/// One client connection, and the one to the server that it asked for.
struct Interception<'a> {
    pipeline: &'a Pipeline,
    secrets: &'a Secrets,
    run: Rc<Run>,
    actor: Actor,
    host: String,
    upstream: Mutex<SendRequest<Incoming>>,
    /// Both ends, once the server has agreed to switch protocols.
    upgraded: std::cell::Cell<Option<(OnUpgrade, OnUpgrade)>>,
}

impl Interception<'_> {
    async fn swap(&self, headers: &mut HeaderMap) -> Result<(), Refusal> {
        for (name, _) in self
            .run
            .spec
            .policy
            .services
            .secrets
            .iter()
            .filter(|(_, secret)| secret.goes_to(&self.host))
        {
            let stand_in = placeholder(&self.run, name);
            let carriers = headers.values_mut().filter_map(|value| {
                opened(value).filter(|(text, _)| text.contains(&stand_in)).zip(Some(value))
            });
            let carriers = Vec::from_iter(carriers);
            if carriers.is_empty() {
                continue;
            }
            let secret =
                self.secrets.use_secret(&self.run, &self.actor, name, "header", &self.host).await?;
            for ((text, is_basic), value) in carriers {
                let text = text.replace(&stand_in, &secret);
                let text =
                    if is_basic { format!("Basic {}", BASE64_STANDARD.encode(text)) } else { text };
                *value = text.try_into().map_err(|_| {
                    Reason::Malformed
                        .because(format!("the secret {name:?} cannot stand in a header"))
                })?;
            }
        }
        Ok(())
    }

    /// A server that hosts several sites must not be asked for another, nor to echo the request.
    fn misdirection(&self, request: &Request<Incoming>) -> Option<Refusal> {
        let headers =
            request.headers().get_all(HOST).iter().map(|value| value.to_str().unwrap_or_default());
        let mut names = headers
            .chain(request.uri().host())
            .map(|name| host::normalise(name.split(':').next().unwrap_or(name)))
            .peekable();
        let is_ours = names.peek().is_some() && names.all(|name| name.as_ref() == Some(&self.host));
        let tunnels_or_echoes = matches!(*request.method(), Method::CONNECT | Method::TRACE);
        (!is_ours || tunnels_or_echoes).then(|| {
            Reason::Denied
                .because(format!("this connection carries only plain requests to {}", self.host))
        })
    }

    async fn forward(&self, mut request: Request<Incoming>) -> Reply {
        if let Some(refusal) = self.misdirection(&request) {
            let attempt =
                decide::Request::plain("net.connect", "http", self.host.as_bytes(), &self.actor);
            return refuse(
                StatusCode::FORBIDDEN,
                self.pipeline.refuse(&self.run, attempt, refusal).await,
            );
        }
        if let Err(refusal) = self.swap(request.headers_mut()).await {
            return refuse(StatusCode::FORBIDDEN, refusal);
        }
        let (inside, mut upstream) = (hyper::upgrade::on(&mut request), self.upstream.lock().await);
        match async { upstream.ready().await.map(|()| upstream.send_request(request))?.await }.await
        {
            Ok(mut response) => {
                self.upgraded.set(
                    (response.status() == StatusCode::SWITCHING_PROTOCOLS)
                        .then(|| (inside, hyper::upgrade::on(&mut response))),
                );
                response.map(Either::Left)
            }
            Err(error) => {
                refuse(StatusCode::BAD_GATEWAY, format!("{} did not answer: {error}", self.host))
            }
        }
    }
}

pub struct SecretProxy {
    pipeline: Rc<Pipeline>,
    secrets: Rc<Secrets>,
    authorities: Rc<Authorities>,
    names: Rc<KnownNames>,
    routes: Rc<Routes>,
    http: Rc<HttpClient>,
}

impl SecretProxy {
    pub fn new(
        decisions: &Decisions,
        network: &NetworkParts,
        secrets: Rc<Secrets>,
        authorities: Rc<Authorities>,
    ) -> Self {
        Self {
            pipeline: decisions.pipeline.clone(),
            secrets,
            authorities,
            names: network.names.clone(),
            routes: network.routes.clone(),
            http: network.http.clone(),
        }
    }

    /// If a new connection opens with TLS or HTTP for a secret's host: that host, and whether it is
    /// TLS. Nothing is taken from the stream.
    async fn secret_host(&self, run: &Run, to: SocketAddr, ends: &Ends) -> Option<(String, bool)> {
        // Only an address that the run was given for the host, or a Host header could send a secret
        // anywhere.
        let has_secret = |name: &&String| {
            run.spec.policy.services.secrets.values().any(|secret| secret.goes_to(name))
        };
        let hosts = Vec::from_iter(self.names.of(run, to.ip()).iter().filter(has_secret).cloned());
        hosts.first()?;
        let (protocol, host) = wanted_host(run, ends).await?;
        // A policy that opens only a TLS port has not agreed to the value going out in the clear.
        let is_tls = protocol == "tls";
        (hosts.contains(&host) && (is_tls || !TLS_PORTS.contains(&to.port())))
            .then_some((host, is_tls))
    }

    async fn proxy(
        &self,
        run: &Rc<Run>,
        actor: &Actor,
        inside: TcpStream,
        outside: Metered,
        (host, is_tls): (&str, bool),
    ) -> io::Result<()> {
        // The server first: a client must not be shown a good certificate for a server that has
        // none.
        let outside = self.http.secure(run, outside, host, is_tls).await?;
        let inside: Box<dyn Stream> =
            match self.authorities.of(run).map_err(io::Error::other)?.filter(|_| is_tls) {
                Some(authority) => Box::new(
                    authority.acceptor(host).map_err(io::Error::other)?.accept(inside).await?,
                ),
                None => Box::new(inside),
            };
        let (sender, upstream) = client::Builder::new()
            .preserve_header_case(true)
            .handshake(TokioIo::new(outside))
            .await
            .map_err(io::Error::other)?;
        let (run, actor, upgraded) = (run.clone(), actor.clone(), Default::default());
        let interception = &Interception {
            pipeline: &self.pipeline,
            secrets: &self.secrets,
            run,
            actor,
            host: host.into(),
            upstream: Mutex::new(sender),
            upgraded,
        };
        let service = service_fn(|request| async move {
            Ok::<_, Infallible>(interception.forward(request).await)
        });
        let served = server::Builder::new()
            .preserve_header_case(true)
            .auto_date_header(false)
            .serve_connection(TokioIo::new(inside), service);
        let (mut served, mut upstream) =
            (std::pin::pin!(served.with_upgrades()), std::pin::pin!(upstream.with_upgrades()));
        tokio::select! {
            served = &mut served => served.map_err(io::Error::other)?,
            // When the server closes, so must we, or the client would send into nothing.
            _ = &mut upstream => {
                let upgrade = interception.upgraded.take();
                if upgrade.is_none() && interception.upstream.try_lock().is_ok() {
                    served.as_mut().graceful_shutdown();
                }
                interception.upgraded.set(upgrade);
                served.await.map_err(io::Error::other)?;
            }
        }
        if let Some((inside, outside)) = interception.upgraded.take() {
            let (inside, outside) = tokio::try_join!(inside, outside).map_err(io::Error::other)?;
            tokio::io::copy_bidirectional(&mut TokioIo::new(inside), &mut TokioIo::new(outside))
                .await?;
        }
        Ok(())
    }

    /// In place of the relay. `allowed` checks the host's name.
    async fn serve(
        &self,
        run: &Rc<Run>,
        actor: &Actor,
        permission: &Permission,
        (inside, outside): (TcpStream, TcpStream),
        host: (&str, bool),
        allowed: impl Future<Output = Result<(), Refusal>>,
    ) {
        let outside = Metered::new(run, outside);
        let traffic = outside.traffic.clone();
        let cut = tokio::select! {
            biased;
            refusal = self.routes.lapse(run, permission) => Some(Interruption::Refused(refusal)),
            outcome = async { Ok(allowed.await.map(|()| self.proxy(run, actor, inside, outside, host))?.await?) } => outcome.err(),
            () = run.closing() => None,
        };
        let traffic =
            traffic.lock().map(|mut traffic| std::mem::take(&mut *traffic)).unwrap_or_default();
        log_close(
            &self.pipeline,
            run,
            permission,
            (traffic.bytes_out, traffic.bytes_in),
            traffic.refusal.map(Interruption::Refused).or(cut),
        )
        .await;
    }
}

impl Interceptor for SecretProxy {
    fn claim<'a>(
        &'a self,
        run: &'a Run,
        to: SocketAddr,
        ends: &'a Ends,
    ) -> Pending<'a, Option<(String, bool)>> {
        Box::pin(self.secret_host(run, to, ends))
    }

    fn intercept<'a>(
        &'a self,
        run: &'a Rc<Run>,
        actor: &'a Actor,
        permission: &'a Permission,
        ends: Ends,
        host: (&'a str, bool),
        allowed: Pending<'a, Result<(), Refusal>>,
    ) -> Pending<'a, ()> {
        Box::pin(self.serve(run, actor, permission, ends, host, allowed))
    }
}

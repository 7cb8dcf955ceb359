//! Reads each request of a connection, in place of the relay: for HTTP rules, and for secrets.

mod addresses;
mod authority;
mod claim;
mod exchange;
mod session;

use std::io;
use std::rc::Rc;

use beadle_authority::operation::Refusal;
use hyper::http::request::Parts;
use tokio::net::TcpStream;
use tokio_rustls::LazyConfigAcceptor;
use tokio_rustls::rustls::server::Acceptor;

pub use self::addresses::RuledAddresses;
pub use self::authority::Authorities;
use self::claim::Protocol;
pub use self::claim::{Claim, FarEnd};
use self::exchange::Exchange;
pub use self::exchange::{check_headers, target_of};
use super::http::{HttpClient, Metered};
use super::judge::Judge;
use super::peek::Ends;
use super::relay::{Interruption, log_close};
use crate::decide::{Actor, Permission, Run};
use crate::enforce::Pending;

const HTTP_2: &[u8] = b"h2";
const HTTP_1: &[u8] = b"http/1.1";

/// A service that changes the requests to some hosts.
pub trait Interceptor {
    fn wants(&self, run: &Run, host: &str) -> bool;

    /// For a request that the HTTP rules have allowed.
    fn rewrite<'a>(
        &'a self,
        run: &'a Rc<Run>,
        actor: &'a Actor,
        host: &'a str,
        head: &'a mut Parts,
    ) -> Pending<'a, Result<(), Refusal>>;
}

pub struct Interception {
    pub(super) judge: Rc<Judge>,
    pub(super) addresses: RuledAddresses,
    pub(super) authorities: Rc<Authorities>,
    pub(super) http: Rc<HttpClient>,
    pub(super) interceptor: Rc<dyn Interceptor>,
}

impl Interception {
    async fn proxy(
        &self,
        exchange: Exchange,
        inside: TcpStream,
        outside: Metered,
    ) -> io::Result<()> {
        let Exchange { run, claim: Claim { host, protocol, .. }, .. } = &exchange;
        if *protocol != Protocol::Tls {
            let is_http_2 = *protocol == Protocol::PlainHttp2;
            return session::serve(exchange, Box::new(inside), Box::new(outside), is_http_2).await;
        }
        // The server first: a client must not be shown a good certificate for a server that has
        // none. It also picks the version of HTTP, so that nothing is translated.
        let hello = LazyConfigAcceptor::new(Acceptor::default(), inside).await?;
        let is_offered = |ours: &&[u8]| {
            hello.client_hello().alpn().into_iter().flatten().any(|theirs| theirs == *ours)
        };
        let offered = [HTTP_2, HTTP_1].into_iter().filter(is_offered).map(Vec::from).collect();
        let outside = self.http.secure(run, outside, host, offered).await?;
        let chosen = outside.get_ref().1.alpn_protocol().unwrap_or(HTTP_1).to_vec();
        let authority = self.authorities.of(run).map_err(io::Error::other)?;
        let authority = authority.ok_or_else(|| io::Error::other("the run has no authority"))?;
        let config = authority.server_for(host, &chosen).map_err(io::Error::other)?;
        let inside = hello.into_stream(config).await?;
        session::serve(exchange, Box::new(inside), Box::new(outside), chosen == HTTP_2).await
    }

    /// Serves the connection once `allowed` has passed the host's name, and logs its close.
    pub async fn serve(
        &self,
        run: &Rc<Run>,
        actor: &Actor,
        permission: &Permission,
        (inside, outside): Ends,
        claim: Claim,
        allowed: impl Future<Output = Result<(), Refusal>>,
    ) {
        let outside = Metered::new(run, outside);
        let (traffic, pipeline) = (outside.traffic.clone(), &self.judge.pipeline);
        let exchange = Exchange {
            pipeline: pipeline.clone(),
            interceptor: self.interceptor.clone(),
            run: run.clone(),
            actor: actor.clone(),
            claim,
        };
        let serving = async {
            allowed.await?;
            Ok(self.proxy(exchange, inside, outside).await?)
        };
        let cut = tokio::select! {
            biased;
            refusal = self.judge.routes.lapse(run, permission) => Some(Interruption::Refused(refusal)),
            outcome = serving => outcome.err(),
            () = run.closing() => None,
        };
        let traffic =
            traffic.lock().map(|mut traffic| std::mem::take(&mut *traffic)).unwrap_or_default();
        let cut = traffic.refusal.map(Interruption::Refused).or(cut);
        log_close(pipeline, run, permission, (traffic.bytes_out, traffic.bytes_in), cut).await;
    }
}

//! A run's connection to the outside.

use std::io;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use beadle_authority::operation::{Reason, Refusal};
use beadle_authority::pattern::Subject;
use beadle_common::rights::CONNECT;
use tokio::net::TcpStream;
use tokio::time::{Instant, timeout_at};

use super::dial::dial;
use super::names::KnownNames;
use super::opening::{self, Opening};
use super::relay::{Flow, Interruption, Relay, spent};
use super::resolver::Upstream;
use super::routes::Routes;
use crate::decide::{
    Actor, Capabilities, Decisions, Destination, Permission, Pipeline, Request, Run,
};
use crate::enforce::Pending;
use crate::enforce::network::HeldConnection;
use crate::events::decision::Details;

/// From the first byte of a ClientHello or a request's head to its last.
const OPENING_PATIENCE: Duration = Duration::from_secs(10);

/// A service that runs reach on the broker's own port, in place of some servers outside.
pub trait Gateway {
    fn port(&self) -> u16;

    fn serve<'a>(
        self: Rc<Self>,
        run: &'a Rc<Run>,
        actor: &'a Actor,
        client: TcpStream,
    ) -> Pending<'a, ()>;

    /// The refusal of a direct connection to one of those servers.
    fn forbids(&self, run: &Run, host: &str, port: u16) -> Option<Refusal>;
}

/// The run's end of an allowed connection, and the server's.
pub type Ends = (TcpStream, TcpStream);

/// A service that reads and changes the requests on some connections, in place of the relay.
pub trait Interceptor {
    /// If it wants this connection: the host that the client asks for, and whether over TLS. It
    /// takes nothing from the streams.
    fn claim<'a>(
        &'a self,
        run: &'a Run,
        to: SocketAddr,
        ends: &'a Ends,
    ) -> Pending<'a, Option<(String, bool)>>;

    /// Serves the connection once `allowed` has passed the host's name, and logs its close.
    fn intercept<'a>(
        &'a self,
        run: &'a Rc<Run>,
        actor: &'a Actor,
        permission: &'a Permission,
        ends: Ends,
        host: (&'a str, bool),
        allowed: Pending<'a, Result<(), Refusal>>,
    ) -> Pending<'a, ()>;
}

pub struct Outbound {
    pipeline: Rc<Pipeline>,
    capabilities: Rc<Capabilities>,
    upstream: Rc<Upstream>,
    names: Rc<KnownNames>,
    routes: Rc<Routes>,
    relay: Rc<Relay>,
    gateway: Rc<dyn Gateway>,
    interceptor: Rc<dyn Interceptor>,
}

impl Outbound {
    pub fn new(
        decisions: &Decisions,
        upstream: Rc<Upstream>,
        names: Rc<KnownNames>,
        routes: Rc<Routes>,
        relay: Rc<Relay>,
        gateway: Rc<dyn Gateway>,
        interceptor: Rc<dyn Interceptor>,
    ) -> Self {
        Self {
            pipeline: decisions.pipeline.clone(),
            capabilities: decisions.capabilities.clone(),
            upstream,
            names,
            routes,
            relay,
            gateway,
            interceptor,
        }
    }

    /// The request for a connection, and the name that it rests on if no `ip:` rule covers it.
    fn connection(&self, run: &Run, actor: &Actor, to: SocketAddr) -> (Request, Option<String>) {
        let (address, by_name) =
            (Subject::address(to), |name: &str| Subject::host(name, Some(to.port())));
        let names = self.names.of(run, to.ip());
        let ruled = Vec::from_iter(
            names.iter().rev().map(|name| (name, self.routes.leads_to(run, Some(name), to))),
        );
        let name = ruled.iter().find(|(_, outcome)| outcome.is_ok()).or(ruled.first());
        let target = name.map_or(to.to_string(), |(name, _)| format!("{name}:{}", to.port()));
        let mut request = Request::new(CONNECT, address, "connect", target.as_bytes(), actor)
            .with(Details::Outbound { address: to });
        let mut rests_on = None;
        match (self.routes.leads_to(run, None, to), name) {
            // A wildcard that the address rule lets through still brings its rate and its approval.
            (Ok(()), Some((name, _))) => {
                let subject = by_name(name);
                request
                    .subjects
                    .extend(self.capabilities.check(run, &subject, CONNECT).ok().map(|_| subject));
            }
            (Err(refusal), Some((name, outcome))) if refusal.reason != Reason::Denied => {
                (request.subjects, request.veto, rests_on) =
                    (vec![by_name(name)], outcome.clone().err(), Some((*name).clone()));
            }
            (outcome, _) => request.veto = outcome.err(),
        }
        let provider = || {
            names
                .iter()
                .map(String::as_str)
                .chain([to.ip().to_string().as_str()])
                .find_map(|host| self.gateway.forbids(run, host, to.port()))
        };
        request.veto = request.veto.or_else(provider).or_else(|| spent(run));
        (request, rests_on)
    }

    /// A second name for the same address is a request of its own.
    async fn allow_name(
        &self,
        run: &Rc<Run>,
        actor: &Actor,
        (to, permission): (SocketAddr, &Permission),
        decided: &str,
        protocol: &str,
        name: &str,
    ) -> Result<(), Refusal> {
        let search =
            self.upstream.settings().map(|settings| settings.search.clone()).unwrap_or_default();
        // A client says the short name that its user gave it.
        let full = self
            .names
            .of(run, to.ip())
            .iter()
            .find(|known| {
                known
                    .strip_prefix(name)
                    .is_some_and(|rest| search.iter().any(|domain| domain == rest))
            })
            .cloned();
        let name =
            full.as_deref().filter(|_| name != decided && !name.contains('.')).unwrap_or(name);
        if name == decided {
            return Ok(());
        }
        let subject = Subject::host(name, Some(to.port()));
        let veto = self
            .routes
            .leads_to(run, Some(name), to)
            .err()
            .or_else(|| self.gateway.forbids(run, name, to.port()));
        let request = Request::new(
            CONNECT,
            subject,
            protocol,
            format!("{name}:{}", to.port()).as_bytes(),
            actor,
        )
        .with(Details::Outbound { address: to });
        self.pipeline.decide(run, Request { veto, ..request }).await?;
        // A revocation during the commit came too early for the connection's watch.
        self.routes.leads_to(run, Some(name), to)?;
        permission
            .destinations
            .borrow_mut()
            .push(Destination { address: to, name: Some(name.into()) });
        Ok(())
    }

    /// Hands on the client's first bytes once it is clear that they ask for no other host.
    async fn check_opening(
        &self,
        run: &Rc<Run>,
        actor: &Actor,
        to: (SocketAddr, &Permission),
        decided: &str,
        flow: &Flow<'_>,
    ) -> Result<(), Interruption> {
        let (mut seen, mut sent, mut deadline) = (Vec::new(), 0, None);
        loop {
            // The server may speak first, so only a begun opening has a deadline.
            match deadline {
                None => flow.from.readable().await?,
                Some(deadline) => timeout_at(deadline, flow.from.readable())
                    .await
                    .map_err(|_| Reason::Malformed.because("its opening took over 10 s"))??,
            }
            let before = seen.len();
            seen.resize((before + 16384).min(opening::MAX_BYTES), 0);
            let count = flow.from.try_read(&mut seen[before..]);
            seen.truncate(before + count.as_ref().unwrap_or(&0));
            match count {
                Ok(0) if deadline.is_some() => {
                    return Err(Reason::Malformed.because("its opening was cut short").into());
                }
                // A server may take the end of the stream for the end of a line.
                Ok(0)
                    if !matches!(
                        opening::inspect(&[&seen[..], b"\n"].concat()),
                        Opening::Other | Opening::Unclear
                    ) =>
                {
                    return Err(Reason::Malformed.because("its opening was cut short").into());
                }
                Ok(0) => return Ok(()),
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                    seen.shrink_to_fit();
                    continue;
                }
                other => other?,
            };
            match opening::inspect(&seen) {
                Opening::Incomplete => {
                    _ = deadline.get_or_insert(Instant::now() + OPENING_PATIENCE)
                }
                Opening::Malformed(cause) => return Err(Reason::Malformed.because(cause).into()),
                Opening::Unclear => {
                    flow.send(&seen[std::mem::replace(&mut sent, seen.len())..]).await?
                }
                Opening::Other => return flow.send(&seen[sent..]).await,
                Opening::Names(protocol, names) => {
                    for name in names {
                        self.allow_name(run, actor, to, decided, protocol, &name).await?;
                    }
                    return flow.send(&seen[sent..]).await;
                }
            }
        }
    }

    pub async fn connect(
        &self,
        run: &Rc<Run>,
        actor: &Actor,
        to: SocketAddr,
        held: Box<dyn HeldConnection>,
    ) {
        let (request, rests_on) = self.connection(run, actor, to);
        let Ok(permission) = self.pipeline.decide(run, request).await else { return };
        permission.destinations.replace(vec![Destination { address: to, name: rests_on.clone() }]);
        let joining = async {
            // Moved in, so that the client is refused as soon as the server has refused.
            let mut held = held;
            let upstream = dial(run, &permission, to).await?;
            Ok((held.accept().await?, upstream))
        };
        let Some(pair) = self.relay.join(run, &permission, joining).await else { return };
        if let Some((host, is_tls)) = self.interceptor.claim(run, to, &pair).await {
            let allowed = async {
                if let Some(decided) = &rests_on {
                    self.allow_name(run, actor, (to, &permission), decided, "tls", &host).await
                } else {
                    Ok(())
                }
            };
            return self
                .interceptor
                .intercept(run, actor, &permission, pair, (&host, is_tls), Box::pin(allowed))
                .await;
        }
        let open = async |flow: &Flow<'_>| match &rests_on {
            Some(name) => {
                Box::pin(self.check_opening(run, actor, (to, &permission), name, flow)).await
            }
            None => Ok(()),
        };
        self.relay.relay(run, &permission, pair, open).await;
    }
}

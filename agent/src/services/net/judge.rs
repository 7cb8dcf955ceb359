//! Decides on a run's connection: by its address, and by each name that it asks for.

use std::io;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use beadle_authority::operation::{Reason, Refusal};
use beadle_authority::pattern::Subject;
use beadle_common::rights::CONNECT;
use tokio::net::TcpStream;
use tokio::time::{Instant, timeout_at};

use super::names::KnownNames;
use super::opening::{self, Opening};
use super::peek::{Ends, wanted_host};
use super::relay::{Flow, Interruption, spent};
use super::resolver::Upstream;
use super::routes::{Basis, Route, Routes};
use crate::decide::{Actor, Capabilities, Destination, Permission, Pipeline, Request, Run};
use crate::enforce::Pending;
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

pub struct Judge {
    pub(super) pipeline: Rc<Pipeline>,
    pub(super) capabilities: Rc<Capabilities>,
    pub(super) upstream: Rc<Upstream>,
    pub(super) names: Rc<KnownNames>,
    pub(super) routes: Rc<Routes>,
    pub(super) gateway: Rc<dyn Gateway>,
}

impl Judge {
    /// The request for a connection, and the name that it rests on if no `ip:` rule covers it.
    fn connection(
        &self,
        run: &Run,
        actor: &Actor,
        to: SocketAddr,
        names: &[String],
    ) -> (Request, Option<String>) {
        let (address, by_name) =
            (Subject::address(to), |name: &str| Subject::host(name, Some(to.port())));
        let ruled = Vec::from_iter(
            names.iter().rev().map(|name| (name, self.routes.route(run, Some(name), to))),
        );
        let basis = |route: &Result<Route, _>| route.as_ref().ok().map(|route| route.basis);
        let name = ruled.iter().min_by_key(|(_, route)| (route.is_err(), basis(route)));
        let target = name.map_or(to.to_string(), |(name, _)| format!("{name}:{}", to.port()));
        let mut request = Request::new(CONNECT, address, "connect", target.as_bytes(), actor)
            .with(Details::Outbound { address: to });
        let mut rests_on = None;
        match (self.routes.route(run, None, to), name) {
            // A wildcard that the address rule lets through still brings its rate and its approval.
            (Ok(Route { basis: Basis::Rule, .. }), Some((name, _))) => {
                let subject = by_name(name).seen_by_ceiling_as(Subject::address(to));
                let rule = self.capabilities.check(run, &subject, CONNECT).ok();
                request
                    .subjects
                    .extend(rule.filter(|rule| rule.fallback.is_none()).map(|_| subject));
            }
            (Err(refusal), _) if refusal.reason == Reason::Denied => request.veto = Some(refusal),
            (_, Some((name, Ok(route)))) => {
                (request.subjects, rests_on) = (route.subjects.clone(), Some((*name).clone()));
            }
            // A fallback for the address does not lift what refuses the name.
            (by_address, Some((name, Err(refusal))))
                if by_address.is_err() || refusal.reason != Reason::Missing =>
            {
                (request.subjects, request.veto) = (vec![by_name(name)], Some(refusal.clone()));
            }
            (by_address, _) => request.veto = by_address.err(),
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

    /// Decides on a connection to `to`, which the run knows by `names`, the latest last.
    pub async fn decide(
        &self,
        run: &Rc<Run>,
        actor: &Actor,
        to: SocketAddr,
        names: &[String],
    ) -> Result<(Permission, Destination), Refusal> {
        let (request, name) = self.connection(run, actor, to, names);
        Ok((self.pipeline.decide(run, request).await?, Destination { address: to, name }))
    }

    /// Before anyone looks a name up: refuses it if no rule covers its port, and asks a person if
    /// the rules say so.
    pub async fn screen_name(
        &self,
        run: &Rc<Run>,
        actor: &Actor,
        name: &str,
        port: u16,
    ) -> Result<(), Refusal> {
        let subject = Subject::host(name, Some(port));
        let rule = self.capabilities.check(run, &subject, CONNECT);
        if rule.is_ok_and(|rule| Basis::of(run, &subject, rule.fallback) != Basis::Question) {
            return Ok(());
        }
        let target = format!("{name}:{port}");
        let request = Request::new(CONNECT, subject, "connect", target.as_bytes(), actor);
        let veto = self.gateway.forbids(run, name, port).or_else(|| spent(run));
        self.pipeline.decide(run, Request { veto, ..request }).await.map(drop)
    }

    /// A fallback for an address passes no deny of the name that the client then asks it for.
    pub async fn refuse_denied_name(
        &self,
        run: &Run,
        actor: &Actor,
        to: SocketAddr,
        ends: &Ends,
    ) -> Result<(), Refusal> {
        if run.scope().fallback(&Subject::address(to), CONNECT, false).is_none() {
            return Ok(());
        }
        let Some((protocol, name)) = wanted_host(run, ends).await else { return Ok(()) };
        let subject = Subject::host(&name, Some(to.port()));
        match self.capabilities.check(run, &subject, CONNECT) {
            Err(refusal) if refusal.reason == Reason::Denied && name.parse() != Ok(to.ip()) => {
                let target = format!("{name}:{}", to.port());
                let request = Request::new(CONNECT, subject, protocol, target.as_bytes(), actor);
                Err(self.pipeline.refuse(run, request, refusal).await)
            }
            _ => Ok(()),
        }
    }

    pub fn allows_name(&self, run: &Run, to: SocketAddr, name: &str) -> bool {
        self.routes.leads_to(run, Some(name), to).is_ok()
    }

    /// May a proxy be asked for `name` in place of `to`? It could resolve the name to anywhere, so
    /// an `ip:` rule is enough only if it covers everywhere.
    pub fn may_ask_for(&self, run: &Run, to: SocketAddr, name: &str) -> bool {
        let by_address = || self.capabilities.check(run, &Subject::address(to), CONNECT);
        match self.routes.leads_to(run, Some(name), to) {
            Ok(()) => true,
            Err(refusal) if refusal.reason == Reason::Denied => false,
            Err(_) => by_address().is_ok_and(|rule| rule.broad && rule.fallback.is_none()),
        }
    }

    /// `name` with the search domain under which the run was given `to`, if there is one.
    pub fn full_name(&self, run: &Run, to: SocketAddr, name: &str) -> String {
        let settings = self.upstream.settings(run);
        let extends = |known: &String| settings.shortened(known).any(|short| short == name);
        self.names.of(run, to.ip()).into_iter().find(extends).unwrap_or_else(|| name.into())
    }

    /// A second name for the same address is a request of its own.
    pub async fn allow_name(
        &self,
        run: &Rc<Run>,
        actor: &Actor,
        (to, permission): (SocketAddr, &Permission),
        decided: &str,
        protocol: &str,
        name: &str,
    ) -> Result<(), Refusal> {
        // A client says the short name that its user gave it.
        let full = self.full_name(run, to, name);
        let name = if name != decided && !name.contains('.') { &full } else { name };
        if name == decided {
            return Ok(());
        }
        let subject = Subject::host(name, Some(to.port()));
        let route = self.routes.route(run, Some(name), to);
        let veto = route.clone().err().or_else(|| self.gateway.forbids(run, name, to.port()));
        let request = Request::new(
            CONNECT,
            subject,
            protocol,
            format!("{name}:{}", to.port()).as_bytes(),
            actor,
        )
        .with(Details::Outbound { address: to });
        let subjects = route.map_or(request.subjects, |route| route.subjects);
        self.pipeline.decide(run, Request { veto, subjects, ..request }).await?;
        // A revocation during the commit came too early for the connection's watch.
        self.routes.leads_to(run, Some(name), to)?;
        permission
            .destinations
            .borrow_mut()
            .push(Destination { address: to, name: Some(name.into()) });
        Ok(())
    }

    /// Hands on the client's first bytes once it is clear that they ask for no other host.
    pub async fn check_opening(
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
                // One that came in time is not relayed, but read.
                Opening::Names(_, names)
                    if names.iter().any(|it| run.spec.policy.http.binds(it)) =>
                {
                    return Err(Reason::Malformed
                        .because("its request line came in pieces")
                        .into());
                }
                Opening::Names(protocol, names) => {
                    for name in names {
                        self.allow_name(run, actor, to, decided, protocol, &name).await?;
                    }
                    return flow.send(&seen[sent..]).await;
                }
            }
        }
    }
}

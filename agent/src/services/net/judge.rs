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
use super::relay::{Flow, Interruption, spent};
use super::resolver::Upstream;
use super::routes::Routes;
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
        let name = ruled.iter().find(|(_, (_, outcome))| outcome.is_ok()).or(ruled.first());
        let target = name.map_or(to.to_string(), |(name, _)| format!("{name}:{}", to.port()));
        let mut request = Request::new(CONNECT, address, "connect", target.as_bytes(), actor)
            .with(Details::Outbound { address: to });
        let mut rests_on = None;
        match (self.routes.leads_to(run, None, to), name) {
            // A wildcard that the address rule lets through still brings its rate and its approval.
            (Ok(()), Some((name, _))) => {
                let subject = by_name(name).seen_by_ceiling_as(Subject::address(to));
                request
                    .subjects
                    .extend(self.capabilities.check(run, &subject, CONNECT).ok().map(|_| subject));
            }
            (Err(refusal), Some((name, (subject, outcome))))
                if refusal.reason != Reason::Denied =>
            {
                (request.subjects, request.veto, rests_on) =
                    (vec![subject.clone()], outcome.clone().err(), Some((*name).clone()));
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

    /// Refuses a name and port that no rule covers, before anyone looks the name up.
    pub async fn screen_name(
        &self,
        run: &Run,
        actor: &Actor,
        name: &str,
        port: u16,
    ) -> Result<(), Refusal> {
        let subject = Subject::host(name, Some(port));
        let Err(refusal) = self.capabilities.check(run, &subject, CONNECT) else { return Ok(()) };
        let target = format!("{name}:{port}");
        let request = Request::new(CONNECT, subject, "connect", target.as_bytes(), actor);
        Err(self.pipeline.refuse(run, request, refusal).await)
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
            Err(_) => by_address().is_ok_and(|authorised| authorised.broad),
        }
    }

    /// `name` with the search domain under which the run was given `to`, if there is one.
    pub fn full_name(&self, run: &Run, to: SocketAddr, name: &str) -> String {
        let settings = self.upstream.settings().ok();
        let extends = |known: &String| {
            settings
                .iter()
                .flat_map(|settings| settings.shortened(known))
                .any(|short| short == name)
        };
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
        let (subject, outcome) = self.routes.route(run, Some(name), to);
        let veto = outcome.err().or_else(|| self.gateway.forbids(run, name, to.port()));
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

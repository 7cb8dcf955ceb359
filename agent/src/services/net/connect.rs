//! A run's connection to the outside, step by step.

use std::io;
use std::net::SocketAddr;
use std::rc::Rc;

use beadle_authority::operation::{Reason, Refusal};
use beadle_authority::policy::proxy::Proxy;

use super::dial::{Dialler, Way};
use super::dns::{Dns, is_asked_about};
use super::granted_proxy::{self, GrantedProxy};
use super::intercept::{Claim, FarEnd, Interception};
use super::judge::Judge;
use super::names::KnownNames;
use super::peek::{Ends, wanted_host};
use super::relay::{Flow, Interruption, Relay, log_close, reset};
use super::routes::Routes;
use super::stand_in;
use crate::decide::{Actor, Destination, Permission, Pipeline, Request, Run};
use crate::enforce::network::HeldConnection;

/// An allowed connection that has both of its ends.
struct Joined {
    ends: Ends,
    destination: Destination,
    way: Way,
    /// The server is the run's upstream proxy.
    upstream_proxy: Option<Proxy>,
    /// It leads through a proxy of the run's own choice, which could send it anywhere.
    is_untrusted: bool,
    /// The client sends plain requests to a proxy, with whole URLs.
    takes_urls: bool,
}

pub struct Outbound {
    pub(super) pipeline: Rc<Pipeline>,
    pub(super) names: Rc<KnownNames>,
    pub(super) routes: Rc<Routes>,
    pub(super) judge: Rc<Judge>,
    pub(super) dns: Rc<Dns>,
    pub(super) dialler: Rc<Dialler>,
    pub(super) granted_proxy: GrantedProxy,
    pub(super) relay: Rc<Relay>,
    pub(super) interception: Interception,
}

impl Outbound {
    fn way(&self, run: &Run, to: SocketAddr, name: Option<&str>) -> Result<Way, Refusal> {
        let full = name.map(|name| self.judge.full_name(run, to, name));
        self.dialler.way(run, to, full.as_deref())
    }

    /// Connects the far side, and only then the client.
    async fn join(
        &self,
        run: &Run,
        permission: &Permission,
        destination: Destination,
        mut held: Box<dyn HeldConnection>,
    ) -> io::Result<Joined> {
        let to = destination.address;
        let upstream_proxy = self.dialler.proxy_at(run, permission, to).await;
        let name = destination.name.clone().or_else(|| {
            let known = self.names.of(run, to.ip());
            let latest =
                |test: &dyn Fn(&str) -> bool| known.iter().rfind(|name| test(name)).cloned();
            latest(&|name| self.judge.allows_name(run, to, name))
                .or_else(|| latest(&|name| self.judge.may_ask_for(run, to, name)))
        });
        let way = match upstream_proxy {
            Some(_) => Way::Direct,
            None => self.way(run, to, name.as_deref()).map_err(io::Error::other)?,
        };
        let outside = self.dialler.follow(run, permission, to, &way).await?;
        let ends = (held.accept().await?, outside);
        Ok(Joined {
            ends,
            destination,
            way,
            upstream_proxy,
            is_untrusted: false,
            takes_urls: false,
        })
    }

    /// A proxy is asked for a name, and the address alone did not say which of several. So dials
    /// again if the client turns out to want another.
    async fn follow_name(
        &self,
        run: &Rc<Run>,
        actor: &Actor,
        permission: &Permission,
        joined: &mut Joined,
    ) -> Result<(), Interruption> {
        let to = joined.destination.address;
        let known = self.names.of(run, to.ip());
        let differs = |name: &String| {
            self.way(run, to, Some(name)).is_ok_and(|way| way != joined.way)
                && self.judge.may_ask_for(run, to, name)
        };
        if known.len() < 2 || !self.dialler.has_proxy(run) || !known.iter().any(differs) {
            return Ok(());
        }
        let wanted = wanted_host(run, &joined.ends).await;
        let Some((protocol, name)) =
            wanted.filter(|(_, name)| known.contains(name) && differs(name))
        else {
            return Ok(());
        };
        if self.judge.allows_name(run, to, &name) {
            let decided = joined.destination.name.as_deref().unwrap_or_default();
            self.judge.allow_name(run, actor, (to, permission), decided, protocol, &name).await?;
        }
        joined.way = self.way(run, to, Some(&name))?;
        joined.ends.1 = self.dialler.follow(run, permission, to, &joined.way).await?;
        joined.destination.name = joined.destination.name.take().and(Some(name));
        Ok(())
    }

    /// Makes the far end lead to the server that the client's first bytes ask for.
    async fn steer(
        &self,
        run: &Rc<Run>,
        actor: &Actor,
        permission: &Permission,
        joined: &mut Joined,
    ) -> Result<(), Interruption> {
        let proxy = joined.upstream_proxy.take();
        let Some(request) = granted_proxy::request(run, &joined.ends, proxy.is_some()).await?
        else {
            if let Destination { address, name: None } = joined.destination {
                self.judge.refuse_denied_name(run, actor, address, &joined.ends).await?;
            }
            return self.follow_name(run, actor, permission, joined).await;
        };
        let host = request.host.clone();
        joined.takes_urls = request.tunnel_head.is_none();
        joined.destination = self
            .granted_proxy
            .serve(run, actor, permission, &mut joined.ends, request, proxy.as_ref())
            .await?;
        joined.is_untrusted = proxy.is_none();
        joined.way = proxy.map_or(Way::Direct, |proxy| Way::Through(proxy, host));
        Ok(())
    }

    /// Is it sure that the far end is `host`, with no certificate to say so?
    fn surely_reaches(&self, run: &Run, joined: &Joined, host: &str) -> bool {
        let to = joined.destination.address;
        // A pod chooses its own DNS servers and hosts file.
        let is_pod = run.spec.container.as_ref().is_some_and(|it| it.labels.namespace.is_some());
        match &joined.way {
            _ if is_pod => false,
            Way::Direct => !joined.is_untrusted,
            Way::Through(_, asked) => {
                *asked == self.judge.full_name(run, to, host) || asked.parse() == Ok(to.ip())
            }
        }
    }

    /// Steers the connection, and says whether its requests are to be read.
    async fn prepare(
        &self,
        run: &Rc<Run>,
        actor: &Actor,
        permission: &Permission,
        joined: &mut Joined,
    ) -> Result<Option<Claim>, Interruption> {
        self.steer(run, actor, permission, joined).await?;
        let far = FarEnd {
            destination: &joined.destination,
            takes_urls: joined.takes_urls,
            surely_is: &|host| self.surely_reaches(run, joined, host),
        };
        self.interception.claim(run, actor, permission, &joined.ends, far).await
    }

    /// Where a connection to `to` is to go, and the names that it has. If `to` stands in for a name
    /// that was kept on this host, this waits for a person and only then looks the name up.
    async fn reveal(
        &self,
        run: &Rc<Run>,
        actor: &Actor,
        to: SocketAddr,
    ) -> Result<(SocketAddr, Vec<String>), Refusal> {
        let known = self.names.of(run, to.ip());
        // `cap grant` may have covered the name since. A proxy needs no address for that one.
        let was_kept = |name: &&String| {
            stand_in::address_of(name) == to.ip()
                && (is_asked_about(run, name) || !self.dialler.has_proxy(run))
        };
        let Some(name) = known.iter().rfind(was_kept) else { return Ok((to, known)) };
        self.judge.screen_name(run, actor, name, to.port()).await?;
        if let Some(address) = self.dns.address_of(run, actor, name, false).await {
            return Ok(((address, to.port()).into(), vec![name.clone()]));
        }
        let target = format!("{name}:{}", to.port());
        let request = Request::plain("net.connect", "connect", target.as_bytes(), actor);
        let refusal = Reason::NotFound.because(format!("it is allowed, but {name} has no address"));
        Err(self.pipeline.refuse(run, request, refusal).await)
    }

    pub async fn connect(
        &self,
        run: &Rc<Run>,
        actor: &Actor,
        to: SocketAddr,
        held: Box<dyn HeldConnection>,
    ) {
        let Ok((to, known)) = Box::pin(self.reveal(run, actor, to)).await else { return };
        let Ok((permission, destination)) = self.judge.decide(run, actor, to, &known).await else {
            return;
        };
        permission.destinations.replace(vec![destination.clone()]);
        // `held` moves in, so that the client is refused as soon as the server has refused.
        let joining = self.join(run, &permission, destination, held);
        let Some(mut joined) = self.relay.join(run, &permission, joining).await else { return };
        let prepared = tokio::select! {
            biased;
            prepared = Box::pin(self.prepare(run, actor, &permission, &mut joined)) => prepared,
            refusal = self.routes.lapse(run, &permission) => Err(refusal.into()),
            () = run.closing() => Err(io::Error::other("the run ended").into()),
        };
        let claim = match prepared {
            Ok(claim) => claim,
            Err(cut) => {
                if matches!(cut, Interruption::Refused(_)) {
                    reset(&joined.ends);
                }
                drop(joined);
                return log_close(&self.pipeline, run, &permission, (0, 0), Some(cut)).await;
            }
        };

        let Joined { ends, destination: Destination { address: to, name: rests_on }, .. } = joined;
        if let Some(claim) = claim {
            let host = claim.host.clone();
            let allowed = async {
                let Some(decided) = &rests_on else { return Ok(()) };
                self.judge.allow_name(run, actor, (to, &permission), decided, "tls", &host).await
            };
            let serving = self.interception.serve(run, actor, &permission, ends, claim, allowed);
            return Box::pin(serving).await;
        }
        let open = async |flow: &Flow<'_>| match &rests_on {
            Some(name) => {
                Box::pin(self.judge.check_opening(run, actor, (to, &permission), name, flow)).await
            }
            None => Ok(()),
        };
        self.relay.relay(run, &permission, ends, open).await;
    }
}

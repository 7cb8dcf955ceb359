//! A run's network: names, connections in both directions, and the relay.

pub mod ceiling;
pub mod company;
mod connect;
mod dial;
mod dns;
mod dns_sockets;
mod forward;
mod granted_proxy;
mod host;
pub mod http;
pub mod intercept;
mod judge;
mod key_exchange;
mod limit;
mod listen;
pub mod names;
mod opening;
mod ordered;
mod peek;
mod proxy_request;
pub mod relay;
mod reply;
mod resolver;
pub mod routes;
mod stand_in;
mod tunnel;

use std::net::SocketAddr;
use std::rc::Rc;

use beadle_common::net::DNS_PORT;
use tokio::task::spawn_local;

use self::company::Companies;
use self::connect::Outbound;
use self::dial::Dialler;
use self::dns::Dns;
use self::granted_proxy::GrantedProxy;
use self::http::HttpClient;
use self::intercept::{Authorities, Interception, Interceptor, RuledAddresses};
pub use self::judge::Gateway;
use self::judge::Judge;
pub use self::limit::MAX_PER_RUN;
use self::limit::{MAX_WITH_REFUSALS, is_past_limit, too_many};
use self::names::KnownNames;
use self::relay::Relay;
use self::resolver::Upstream;
use self::routes::Routes;
use crate::decide::{Actor, Decisions, LiveRuns, Pipeline, Request, Run, Task};
use crate::enforce::network::{Attempt, Direction, NetworkHandler, Query, Sender};

/// The parts that other services build on.
pub struct NetworkParts {
    upstream: Rc<Upstream>,
    dialler: Rc<Dialler>,
    pub companies: Rc<Companies>,
    pub names: Rc<KnownNames>,
    pub routes: Rc<Routes>,
    pub http: Rc<HttpClient>,
}

impl NetworkParts {
    /// `resolver` is the DNS server to ask, in place of the host's.
    pub fn new(decisions: &Decisions, resolver: Option<SocketAddr>, companies: Companies) -> Self {
        let (upstream, names) = (Rc::new(Upstream::new(resolver)), Rc::<KnownNames>::default());
        let routes = Rc::new(Routes::new(decisions, upstream.clone(), names.clone()));
        let companies = Rc::new(companies);
        let dialler = Rc::new(Dialler {
            upstream: upstream.clone(),
            names: names.clone(),
            companies: companies.clone(),
        });
        let http = Rc::new(HttpClient::new(dialler.clone(), companies.clone()));
        Self { upstream, dialler, companies, names, routes, http }
    }
}

/// Takes each connection and query from the enforcer, and passes it to the part that serves it.
pub struct Network {
    pipeline: Rc<Pipeline>,
    runs: Rc<LiveRuns>,
    dns: Rc<Dns>,
    outbound: Outbound,
    relay: Rc<Relay>,
    gateway: Rc<dyn Gateway>,
}

impl Network {
    pub fn new(
        decisions: &Decisions,
        parts: &NetworkParts,
        gateway: Rc<dyn Gateway>,
        interceptor: Rc<dyn Interceptor>,
        authorities: Rc<Authorities>,
    ) -> Self {
        let (upstream, names, routes) =
            (|| parts.upstream.clone(), || parts.names.clone(), || parts.routes.clone());
        let relay = Rc::new(Relay::new(decisions, routes()));
        let dns = Rc::new(Dns::new(decisions, upstream(), names(), parts.companies.clone()));
        let judge = Rc::new(Judge {
            pipeline: decisions.pipeline.clone(),
            capabilities: decisions.capabilities.clone(),
            upstream: upstream(),
            names: names(),
            routes: routes(),
            gateway: gateway.clone(),
        });
        let outbound = Outbound {
            pipeline: decisions.pipeline.clone(),
            names: names(),
            routes: routes(),
            granted_proxy: GrantedProxy { judge: judge.clone(), dns: dns.clone() },
            interception: Interception {
                judge: judge.clone(),
                addresses: RuledAddresses::default(),
                authorities,
                http: parts.http.clone(),
                interceptor,
            },
            judge,
            dns: dns.clone(),
            dialler: parts.dialler.clone(),
            relay: relay.clone(),
        };
        Self {
            pipeline: decisions.pipeline.clone(),
            runs: decisions.runs.clone(),
            dns,
            outbound,
            relay,
            gateway,
        }
    }

    /// `None` if the run has ended, or has too much under way even for a refusal.
    fn begin(&self, sender: &Sender) -> Option<(Task, Actor)> {
        Some((
            self.runs.tagged(sender.tag)?.task(MAX_WITH_REFUSALS)?,
            Actor::new(sender.pid, &sender.program),
        ))
    }

    async fn serve(&self, run: &Rc<Run>, actor: &Actor, attempt: Attempt, is_past_limit: bool) {
        let Attempt { direction, to, mut held, .. } = attempt;
        match direction {
            _ if is_past_limit => {
                let (op, action) = if direction == Direction::Outbound {
                    ("net.connect", "connect")
                } else {
                    ("net.listen", "accept")
                };
                self.pipeline
                    .refuse(
                        run,
                        Request::plain(op, action, to.to_string().as_bytes(), actor),
                        too_many(),
                    )
                    .await;
            }
            Direction::Inbound(client) => {
                listen::admit(&self.pipeline, &self.relay, run, actor, (client, to), held).await
            }
            Direction::Outbound if to.port() == DNS_PORT => {
                let serve =
                    async { self.dns.serve_stream(run, actor, held.accept().await.ok()?).await };
                tokio::select! { _ = serve => (), () = run.closing() => () }
            }
            Direction::Outbound if to.ip().is_loopback() && to.port() == self.gateway.port() => {
                if let Ok(stream) = held.accept().await {
                    self.gateway.clone().serve(run, actor, stream).await;
                }
            }
            Direction::Outbound => self.outbound.connect(run, actor, to, held).await,
        }
    }
}

impl NetworkHandler for Network {
    fn connection(self: Rc<Self>, attempt: Attempt) {
        let Some((task, actor)) = self.begin(&attempt.sender) else { return };
        let is_past_limit = is_past_limit(&task.0);
        spawn_local(async move { self.serve(&task.0, &actor, attempt, is_past_limit).await });
    }

    fn query(self: Rc<Self>, query: Query) {
        let Some((task, actor)) = self.begin(&query.sender) else { return };
        spawn_local(async move {
            if let Some(answer) = self.dns.answer(&task.0, &actor, &query.bytes, true).await {
                (query.reply)(answer).await;
            }
        });
    }
}

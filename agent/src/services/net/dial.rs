//! The one place where the broker connects to a server for a run, directly or through a proxy.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;
use std::time::Duration;

use beadle_authority::operation::{Reason, Refusal};
use beadle_authority::pattern::address;
use beadle_authority::policy::proxy::{Proxy, join_port};
use tokio::net::{TcpSocket, TcpStream};
use tokio::time::timeout;

use super::ceiling::{Server, lets_proxy_resolve};
use super::company::{Companies, HTTP_PORT};
use super::host::is_this_host;
use super::names::KnownNames;
use super::resolver::Upstream;
use super::{forward, stand_in, tunnel};
use crate::decide::{Permission, Run};
use crate::sys::os;

/// For each address of a server that the broker looks up itself.
const PATIENCE: Duration = Duration::from_secs(10);

/// How a connection gets to its server.
#[derive(PartialEq)]
pub enum Way {
    Direct,
    /// With the name or address that the proxy is asked for.
    Through(Proxy, String),
}

/// The socket is made as the run's user, so that firewalls and servers that ask see that user.
async fn dial(run: &Run, permission: &Permission, to: SocketAddr) -> io::Result<TcpStream> {
    let before = nix::unistd::setfsuid(run.spec.user.uid.into());
    let socket = os::tcp_socket(to.ip());
    nix::unistd::setfsuid(before);
    connect(socket?, permission, to).await
}

/// A container's own connections start in its network namespace. Those to a proxy, a provider or a
/// tool server start on the host, since a container could answer for them and so get their keys.
async fn dial_as_run(run: &Run, permission: &Permission, to: SocketAddr) -> io::Result<TcpStream> {
    match run.confinement.network()? {
        own if own.number() == 0 => dial(run, permission, to).await,
        containers => connect(containers.tcp(to.ip()).await?, permission, to).await,
    }
}

async fn connect(socket: TcpSocket, _: &Permission, to: SocketAddr) -> io::Result<TcpStream> {
    socket.set_keepalive(true)?;
    socket.set_nodelay(true)?;
    socket.connect(to).await
}

/// What these addresses mean to a proxy is not what they mean here.
fn is_near(address: IpAddr) -> bool {
    address::is_local(address) || is_this_host(address)
}

/// A refusal, so that the run's summary shows it.
fn proxy_failed(proxy: &Proxy, server: &str, cause: impl std::fmt::Display) -> io::Error {
    let words = format!("the proxy {proxy} gave no connection to {server}: {cause}");
    io::Error::other(Reason::Failed.because(words))
}

pub struct Dialler {
    pub(super) upstream: Rc<Upstream>,
    pub(super) names: Rc<KnownNames>,
    pub(super) companies: Rc<Companies>,
}

impl Dialler {
    pub fn has_proxy(&self, run: &Run) -> bool {
        self.companies.of(run).proxies().next().is_some()
    }

    /// `name` is the one under which the run may reach `to`, if any.
    pub fn way(&self, run: &Run, to: SocketAddr, name: Option<&str>) -> Result<Way, Refusal> {
        let (company, address, known) =
            (self.companies.of(run), to.ip().to_string(), self.names.of(run, to.ip()));
        let mut hosts = name.map_or(known.iter().map(String::as_str).collect(), |name| vec![name]);
        let is_stand_in = hosts.iter().any(|host| stand_in::address_of(host) == to.ip());
        hosts.extend((!is_stand_in).then_some(address.as_str()));
        let name = name.filter(|name| {
            !stand_in::is_no_outside_name(name) && lets_proxy_resolve(run, name, to)
        });
        match (company.proxy_for(&hosts, Some(to.port())).filter(|_| !is_near(to.ip())), name) {
            (Some(proxy), Some(name)) => Ok(Way::Through(proxy.clone()?, name.into())),
            _ if is_stand_in => Err(Reason::Failed.because(format!(
                "only a proxy can resolve {}; it needs a dns: rule for this port, and no entry in no_proxy",
                hosts[0]
            ))),
            (Some(proxy), None) => Ok(Way::Through(proxy.clone()?, address)),
            (None, _) => Ok(Way::Direct),
        }
    }

    /// The run's upstream proxy, if that is what listens at `to`.
    pub async fn proxy_at(
        &self,
        run: &Run,
        permission: &Permission,
        to: SocketAddr,
    ) -> Option<Proxy> {
        let company = self.companies.of(run);
        for proxy in company.proxies().flatten().filter(|proxy| proxy.port == to.port()) {
            let addresses =
                self.addresses(run, permission, self.server(run, proxy)).await.unwrap_or_default();
            if addresses.contains(&to.ip()) {
                return Some(proxy.clone());
            }
        }
        None
    }

    fn server<'a>(&self, run: &Run, proxy: &'a Proxy) -> Server<'a> {
        Server::proxy(run, (&proxy.host, proxy.port), self.companies.is_roots())
    }

    /// Those that the ceiling allows.
    async fn addresses(
        &self,
        run: &Run,
        permission: &Permission,
        server: Server<'_>,
    ) -> io::Result<Vec<IpAddr>> {
        server.screen(run, true).map_err(io::Error::other)?;
        let mut found = self.look_up(permission, server.host).await?;
        let mut refusal = None;
        found
            .retain(|address| server.admit(run, *address).map_err(|it| refusal = Some(it)).is_ok());
        refusal.filter(|_| found.is_empty()).map_or(Ok(found), |it| Err(io::Error::other(it)))
    }

    async fn look_up(&self, permission: &Permission, host: &str) -> io::Result<Vec<IpAddr>> {
        if let Ok(address) = host.parse() {
            return Ok(vec![address]);
        }
        let settings = self.upstream.of_host();
        let resolver = settings.resolver(permission)?;
        let mut found = resolver.lookup_ip(format!("{host}.")).await;
        for domain in &settings.search {
            // A name with a dot may be short too, as `service.namespace` is.
            if found.as_ref().is_err_and(|error| error.is_nx_domain() || !host.contains('.')) {
                found = resolver.lookup_ip(format!("{host}{domain}.")).await;
            }
        }
        Ok(found.map_err(io::Error::other)?.iter().collect())
    }

    /// Tries each address in turn.
    async fn direct(
        &self,
        run: &Run,
        permission: &Permission,
        server: Server<'_>,
    ) -> io::Result<TcpStream> {
        let mut outcome = Err(io::Error::other("the name has no address"));
        for address in self.addresses(run, permission, server).await? {
            let attempt = timeout(PATIENCE, dial(run, permission, (address, server.port).into()));
            outcome = attempt.await.unwrap_or(Err(io::ErrorKind::TimedOut.into()));
            if outcome.is_ok() {
                break;
            }
        }
        outcome
    }

    async fn through(
        &self,
        run: &Run,
        permission: &Permission,
        proxy: &Proxy,
        (host, port): (&str, u16),
    ) -> io::Result<TcpStream> {
        let (server, login) = (join_port(host, port), tunnel::authorization(proxy));
        let failed = |error| proxy_failed(proxy, &server, format!("{error}; check its URL"));
        let reach = || self.direct(run, permission, self.server(run, proxy));
        let mut stream = reach().await.map_err(failed)?;
        let answer = tunnel::request(&mut stream, &server, login.as_ref()).await.map_err(failed)?;
        let remedy = match answer.status {
            _ if answer.is_open() => return Ok(stream),
            403 | 405 | 501 if port == HTTP_PORT => {
                stream = reach().await.map_err(failed)?;
                return forward::bridge(&mut stream, server, login.as_ref()).await.map(|()| stream);
            }
            407 if login.is_some() => "check the user and password in its URL",
            407 => "put USER:PASSWORD@ in its URL",
            _ => "if the server needs no proxy, add it to no_proxy",
        };
        Err(proxy_failed(proxy, &server, format!("it answered {}; {remedy}", answer.status)))
    }

    /// For a run's own connection.
    pub async fn follow(
        &self,
        run: &Run,
        permission: &Permission,
        to: SocketAddr,
        way: &Way,
    ) -> io::Result<TcpStream> {
        match way {
            Way::Direct => dial_as_run(run, permission, to).await,
            Way::Through(proxy, host) => {
                self.through(run, permission, proxy, (host, to.port())).await
            }
        }
    }

    /// For a server that the policy names, by a name or an address.
    pub async fn reach(
        &self,
        run: &Run,
        permission: &Permission,
        server @ Server { host, port, .. }: Server<'_>,
    ) -> io::Result<TcpStream> {
        let company = self.companies.of(run);
        let is_far = || !host.parse().map_or_else(|_| stand_in::is_no_outside_name(host), is_near);
        match company.proxy_for(&[host], Some(port)).filter(|_| is_far()) {
            Some(proxy) => {
                let proxy = proxy.clone().map_err(io::Error::other)?;
                server.screen(run, false).map_err(io::Error::other)?;
                self.through(run, permission, &proxy, (host, port)).await
            }
            None => self.direct(run, permission, server).await,
        }
    }
}

//! Whether the host's ceiling leads to an address, or to a server that the broker dials by itself.

use std::net::{IpAddr, SocketAddr};

use beadle_authority::operation::{CEILING, Reason, Refusal};
use beadle_authority::pattern::{Subject, address};
use beadle_authority::policy::Ceiling;
use beadle_authority::policy::proxy::join_port;
use beadle_common::rights::{CONNECT, DNS};

use super::host::{endpoint, is_this_host};
use crate::decide::Run;

/// By `name`, or with none by the address. Its wildcards stop where a policy's do.
pub(super) fn leads_to(run: &Run, name: Option<&str>, to: SocketAddr) -> Result<(), Refusal> {
    let subject = name.map_or(Subject::address(to), |name| Subject::host(name, Some(to.port())));
    let headroom = run.scope().headroom(&subject);
    headroom.require(CONNECT, false)?;
    if !headroom.named.contains(CONNECT)
        && (name.is_some() && !address::is_public(to.ip()) || is_this_host(to.ip()))
    {
        return Err(Reason::Missing.because(format!(
            "no wildcard of {CEILING} leads to {}, a local or private address",
            to.ip()
        )));
    }
    Ok(())
}

/// A proxy may resolve `name` to anywhere, so a rule for `to` is enough only if it covers everywhere.
pub(super) fn lets_proxy_resolve(run: &Run, name: &str, to: SocketAddr) -> bool {
    let scope = run.scope();
    let by_address = scope.headroom(&Subject::address(to));
    scope.headroom(&Subject::host(name, Some(to.port()))).require(CONNECT, false).is_ok()
        || (by_address.open - by_address.named).contains(CONNECT)
}

fn is_at(url: &str, (host, port): (&str, u16)) -> bool {
    url.parse().is_ok_and(|url| endpoint(&url) == (host.into(), port))
}

/// A proxy, a provider or a remote tool server. The run needs no rule for it, but its user chose it.
#[derive(Clone, Copy)]
pub struct Server<'a> {
    pub host: &'a str,
    pub port: u16,
    /// The ceiling names it for this use, or root does.
    is_named: bool,
}

impl<'a> Server<'a> {
    fn new(run: &Run, (host, port): (&'a str, u16), names: impl Fn(&Ceiling) -> bool) -> Self {
        Self { host, port, is_named: run.spec.policy.ceilings.iter().all(names) }
    }

    pub(super) fn proxy(run: &Run, at: (&'a str, u16), is_roots: bool) -> Self {
        Self::new(run, at, |ceiling| {
            is_roots || ceiling.0.proxy.as_ref().is_some_and(|it| (&*it.host, it.port) == at)
        })
    }

    pub fn provider(run: &Run, at: (&'a str, u16)) -> Self {
        Self::new(run, at, |ceiling| ceiling.providers().any(|provider| is_at(&provider.url, at)))
    }

    /// A provider's address does not count: a tool server there would get past the rules for models.
    pub fn tool(run: &Run, at: (&'a str, u16)) -> Self {
        Self::new(run, at, |ceiling| {
            ceiling.0.services.servers.values().flat_map(|it| &it.url).any(|url| is_at(url, at))
        })
    }

    fn require(self, is_allowed: impl FnOnce() -> bool) -> Result<(), Refusal> {
        if self.is_named || is_allowed() {
            return Ok(());
        }
        let server = join_port(self.host, self.port);
        Err(Reason::Missing.because(format!("{CEILING} does not allow {server}")))
    }

    /// Before its name leaves this host. `looks_up` if its addresses will be judged too.
    pub fn screen(self, run: &Run, looks_up: bool) -> Result<(), Refusal> {
        // No HTTP rule sees the broker's own requests.
        self.require(|| !run.spec.policy.ceilings.iter().any(|one| one.0.http.binds(self.host)))?;
        if let Ok(address) = self.host.parse() {
            return self.admit(run, address);
        }
        let allows = |port, right| {
            run.scope().headroom(&Subject::host(self.host, port)).require(right, false).is_ok()
        };
        self.require(|| allows(Some(self.port), CONNECT) || looks_up && allows(None, DNS))
    }

    pub(super) fn admit(self, run: &Run, address: IpAddr) -> Result<(), Refusal> {
        self.require(|| {
            let to = SocketAddr::from(
                beadle_common::net::Endpoint::from(SocketAddr::new(address, self.port))
                    .as_dialled(),
            );
            let name = Some(self.host).filter(|host| host.parse::<IpAddr>().is_err());
            let outcomes = [leads_to(run, None, to), leads_to(run, name, to)];
            let is_denied = |one: &Result<(), Refusal>| {
                one.as_ref().is_err_and(|it| it.reason == Reason::Denied)
            };
            outcomes.iter().any(Result::is_ok) && !outcomes.iter().any(is_denied)
        })
    }
}

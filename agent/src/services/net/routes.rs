//! Whether a run's rules lead to an address, now and for as long as a connection lasts.

use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;
use std::time::Duration;

use beadle_authority::operation::{IP_RULE, Reason, Refusal};
use beadle_authority::pattern::{Subject, address};
use beadle_common::rights::CONNECT;

use super::names::KnownNames;
use super::resolver::Upstream;
use crate::decide::{Capabilities, Decisions, Permission, Run};
use crate::events::error::failed;

/// If the interfaces cannot be listed, any address may be ours.
pub(super) fn is_this_host(address: IpAddr) -> bool {
    let is_it = |interface: nix::ifaddrs::InterfaceAddress| {
        let of = |known: nix::sys::socket::SockaddrStorage| {
            known
                .as_sockaddr_in()
                .map(|v4| IpAddr::from(v4.ip()))
                .or(known.as_sockaddr_in6().map(|v6| v6.ip().into()))
        };
        interface.address.and_then(of) == Some(address)
    };
    nix::ifaddrs::getifaddrs().map_or(true, |mut interfaces| interfaces.any(is_it))
}

pub struct Routes {
    capabilities: Rc<Capabilities>,
    upstream: Rc<Upstream>,
    names: Rc<KnownNames>,
}

impl Routes {
    pub(super) fn new(
        decisions: &Decisions,
        upstream: Rc<Upstream>,
        names: Rc<KnownNames>,
    ) -> Self {
        Self { capabilities: decisions.capabilities.clone(), upstream, names }
    }

    /// Whether a rule covers `name`, or with none the address, and is not too broad to lead there.
    pub(super) fn leads_to(
        &self,
        run: &Run,
        name: Option<&str>,
        to: SocketAddr,
    ) -> Result<(), Refusal> {
        let check = |subject| self.capabilities.check(run, &subject, CONNECT);
        let (address, by_name) = (to.ip(), name.is_some());
        let authorised = check(
            name.map_or_else(|| Subject::address(to), |name| Subject::host(name, Some(to.port()))),
        )?;
        if let Some(name) = name {
            // A deny may spell the name with or without a search domain.
            let (settings, names) =
                (self.upstream.settings().map_err(failed)?, self.names.of(run, address));
            let longer = names
                .iter()
                .map(String::as_str)
                .filter(|known| settings.shortened(known).any(|short| short == name));
            for other in settings.shortened(name).chain(longer) {
                match check(Subject::host(other, Some(to.port()))) {
                    Err(refusal) if refusal.reason == Reason::Denied => return Err(refusal),
                    _ => {}
                }
            }
        }
        if authorised.broad && (by_name && !address::is_public(address) || is_this_host(address)) {
            let rule = &authorised.capability.token.resource;
            return Err(Reason::Missing.because(format!(
                "{rule} does not lead to {address}, a local or private address, without an {IP_RULE} for it"
            )));
        }
        Ok(())
    }

    /// Ends when a capability behind a permission is revoked or expires.
    pub async fn lapse(&self, run: &Run, permission: &Permission) -> Refusal {
        let mut changes = run.phase.subscribe();
        loop {
            let now_ms = self.capabilities.with_context(run, |context| context.now_ms());
            let still_leads = || {
                permission
                    .destinations
                    .borrow()
                    .iter()
                    .try_for_each(|to| self.leads_to(run, to.name.as_deref(), to.address))
            };
            if let Err(refusal) =
                self.capabilities.still_allow(run, permission).and_then(|()| still_leads())
            {
                return refusal;
            }
            let scope = run.scope();
            let lives = scope.held.iter().map(|one| one.token.expires_ms().saturating_sub(now_ms));
            let left = lives.filter(|left| *left > 0).fold(3_600_000, u64::min);
            drop(scope);
            let _ = tokio::time::timeout(Duration::from_millis(left), changes.changed()).await;
        }
    }
}

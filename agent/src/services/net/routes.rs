//! Whether a run's rules lead to an address, now and for as long as a connection lasts.

use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use beadle_authority::operation::{IP_RULE, Reason, Refusal};
use beadle_authority::pattern::{Subject, address};
use beadle_common::rights::CONNECT;

use super::ceiling;
use super::host::is_this_host;
use super::names::KnownNames;
use super::resolver::Upstream;
use crate::decide::{Capabilities, Decisions, Permission, Run};
use crate::events::error::failed;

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
        self.route(run, name, to).1
    }

    /// The same, with what the pipeline must be asked. The run's rules may know a server by its name
    /// and the ceiling by its address, or the other way round.
    pub(super) fn route(
        &self,
        run: &Run,
        name: Option<&str>,
        to: SocketAddr,
    ) -> (Subject, Result<(), Refusal>) {
        let subject = |name: Option<&str>| {
            name.map_or_else(|| Subject::address(to), |name| Subject::host(name, Some(to.port())))
        };
        if run.spec.policy.ceilings.is_empty() {
            return (
                subject(name),
                self.rules_lead_to(run, &subject(name), name, name.is_some(), to),
            );
        }
        let both = |own: Option<&str>, of_ceiling| {
            let subject = subject(own).seen_by_ceiling_as(subject(of_ceiling));
            let outcome = self.rules_lead_to(run, &subject, own.or(of_ceiling), own.is_some(), to);
            (subject, outcome.and_then(|()| ceiling::leads_to(run, of_ceiling, to)))
        };
        let plain = both(name, name);
        let is_missing = plain.1.as_ref().is_err_and(|refusal| refusal.reason == Reason::Missing);
        if name.is_none() || !is_missing || both(None, None).1.is_ok() {
            return plain;
        }
        [both(name, None), both(None, name)].into_iter().find(|(_, it)| it.is_ok()).unwrap_or(plain)
    }

    /// `by_name` if `subject` is `name`, and not the address.
    fn rules_lead_to(
        &self,
        run: &Run,
        subject: &Subject,
        name: Option<&str>,
        by_name: bool,
        to: SocketAddr,
    ) -> Result<(), Refusal> {
        let check = |subject| self.capabilities.check(run, &subject, CONNECT);
        let (address, authorised) = (to.ip(), self.capabilities.check(run, subject, CONNECT)?);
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

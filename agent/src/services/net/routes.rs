//! Whether a run's rules lead to an address, now and for as long as a connection lasts.

use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use beadle_authority::capability::Fallback;
use beadle_authority::operation::{IP_RULE, Reason, Refusal};
use beadle_authority::pattern::{Subject, address};
use beadle_common::rights::CONNECT;

use super::ceiling;
use super::host::is_this_host;
use super::names::KnownNames;
use super::resolver::Upstream;
use crate::decide::{Capabilities, Decisions, Permission, Run};
use crate::events::decision::Verdict;

/// On what a connection would rest, the firmest first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Basis {
    Rule,
    /// A person's yes.
    Answer,
    Audit,
    /// A person has said no, or has yet to be asked.
    Question,
}

impl Basis {
    pub fn of(run: &Run, subject: &Subject, fallback: Option<Fallback>) -> Self {
        let answer = || run.answer_about(&subject.endpoint()?).map(|answer| answer.verdict);
        match fallback {
            None => Self::Rule,
            Some(Fallback::Audit) => Self::Audit,
            Some(Fallback::Ask) if answer() == Some(Verdict::Allow) => Self::Answer,
            Some(Fallback::Ask) => Self::Question,
        }
    }
}

/// How the rules could lead to an address.
#[derive(Clone)]
pub(super) struct Route {
    pub basis: Basis,
    /// What the pipeline must decide on.
    pub subjects: Vec<Subject>,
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

    /// Whether there is a route that needs nobody's leave any more.
    pub(super) fn leads_to(
        &self,
        run: &Run,
        name: Option<&str>,
        to: SocketAddr,
    ) -> Result<(), Refusal> {
        match self.route(run, name, to)?.basis {
            Basis::Question => Err(Reason::ApprovalDenied.because("no person has allowed it")),
            _ => Ok(()),
        }
    }

    /// Whether a rule covers `name`, or with none the address, and is not too broad to lead there.
    /// The run's rules may know a server by its name and the ceiling by its address, or the other
    /// way round.
    pub(super) fn route(
        &self,
        run: &Run,
        name: Option<&str>,
        to: SocketAddr,
    ) -> Result<Route, Refusal> {
        let subject = |name: Option<&str>| {
            name.map_or_else(|| Subject::address(to), |name| Subject::host(name, Some(to.port())))
        };
        if run.spec.policy.ceilings.is_empty() {
            return self.rules_lead_to(run, subject(name), name, name.is_some(), to);
        }
        let both = |own: Option<&str>, of_ceiling| {
            let subject = subject(own).seen_by_ceiling_as(subject(of_ceiling));
            let route = self.rules_lead_to(run, subject, own.or(of_ceiling), own.is_some(), to)?;
            ceiling::leads_to(run, of_ceiling, to).map(|()| route)
        };
        let is_ruled =
            |route: &Result<Route, _>| route.as_ref().is_ok_and(|it| it.basis == Basis::Rule);
        let plain = both(name, name);
        let is_refused = plain.as_ref().is_err_and(|refusal| refusal.reason != Reason::Missing);
        if name.is_none() || is_refused || is_ruled(&plain) || is_ruled(&both(None, None)) {
            return plain;
        }
        let mixed = [both(name, None), both(None, name)];
        let first = mixed.iter().find(|it| is_ruled(it));
        first.or([&plain].into_iter().chain(&mixed).find(|it| it.is_ok())).unwrap_or(&plain).clone()
    }

    /// `by_name` if `subject` is `name`, and not the address.
    fn rules_lead_to(
        &self,
        run: &Run,
        subject: Subject,
        name: Option<&str>,
        by_name: bool,
        to: SocketAddr,
    ) -> Result<Route, Refusal> {
        let check = |subject| self.capabilities.check(run, &subject, CONNECT);
        let (address, authorised) = (to.ip(), self.capabilities.check(run, &subject, CONNECT)?);
        let basis = Basis::of(run, &subject, authorised.fallback);
        if let Some(name) = name {
            // A deny may spell the name with or without a search domain.
            let (settings, names) = (self.upstream.settings(run), self.names.of(run, address));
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
        // A sub-run's `--audit` stands on its parent's rules, which may name such an address.
        if basis == Basis::Audit && address::is_local(address) && !address.is_loopback() {
            return Err(Reason::Missing
                .because(format!("--audit opens no link-local address; that takes an {IP_RULE}")));
        }
        if authorised.broad && (by_name && !address::is_public(address) || is_this_host(address)) {
            // A fallback for the address makes up for the rule that it lacks.
            let further = by_name.then(|| self.route(run, None, to).ok()).flatten();
            if let Some(further) = further.filter(|further| further.basis != Basis::Rule) {
                let subjects = [vec![subject], further.subjects].concat();
                return Ok(Route { basis: basis.max(further.basis), subjects });
            }
            let rule = &authorised.capability.token.resource;
            return Err(Reason::Missing.because(format!(
                "{rule} does not lead to {address}, a local or private address, without an {IP_RULE} for it"
            )));
        }
        Ok(Route { basis, subjects: vec![subject] })
    }

    /// Does only `run --audit` lead to `name` at `to`?
    pub fn is_audited(&self, run: &Run, name: &str, to: SocketAddr) -> bool {
        let basis = |name| self.route(run, name, to).ok().map(|route| route.basis);
        [basis(Some(name)), basis(None)].into_iter().flatten().min() == Some(Basis::Audit)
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

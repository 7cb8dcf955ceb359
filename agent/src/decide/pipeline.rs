//! The one way by which a brokered request is decided.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

use beadle_authority::audit::Op;
use beadle_authority::budget::{Budget, Reservation};
use beadle_authority::capability::{Capability, Fallback};
use beadle_authority::operation::{Reason, Refusal};
use beadle_authority::scope::Authorised;
use beadle_common::rights::CONNECT;

use super::approvals::Approvals;
use super::capabilities::Capabilities;
use super::halt::HaltState;
use super::permission::Permission;
use super::refusals::log_refusal;
use super::request::Request;
use super::run::Run;
use crate::events::decision::{Access, Decision, Outcome};
use crate::events::metrics;
use crate::store::{Committed, Log};

/// Gives its reservations back unless they are taken, so also when the request is abandoned.
struct Reserved(Vec<Reservation<'static>>);

impl Drop for Reserved {
    fn drop(&mut self) {
        self.0.drain(..).for_each(|reservation| reservation.settle(0));
    }
}

pub struct Pipeline {
    log: Rc<Log>,
    capabilities: Rc<Capabilities>,
    approvals: Rc<Approvals>,
    halt: Rc<HaltState>,
}

impl Pipeline {
    pub(super) fn new(
        log: Rc<Log>,
        capabilities: Rc<Capabilities>,
        approvals: Rc<Approvals>,
        halt: Rc<HaltState>,
    ) -> Self {
        Self { log, capabilities, approvals, halt }
    }

    /// How long deciding on a request may take, beyond the log's own time.
    pub fn longest_wait_ms(&self, run: &Run, request: &Request) -> u64 {
        let may_ask = request
            .subjects
            .iter()
            .any(|subject| run.scope().mediated(subject).intersects(request.rights));
        if may_ask || request.capability.is_some() {
            self.approvals.timeout.as_millis() as u64
        } else {
            0
        }
    }

    /// Capability and policy. Charges nothing.
    fn authorise(&self, run: &Run, request: &Request) -> Result<Option<Authorised>, Refusal> {
        if let Some(cause) = self.halt.cause() {
            return Err(Reason::Revoked.because(format!("Beadle is halted: {cause}")));
        }
        if !run.is_live() {
            return Err(Reason::Revoked.because("the run has ended"));
        }
        let named = request
            .capability
            .as_ref()
            .map(|named| self.capabilities.named(run, named))
            .transpose()?;
        let mut all: Option<Authorised> = None;
        for subject in &request.subjects {
            let mut authorised = self.capabilities.with_context(run, |context| {
                let Some(named) = &named else {
                    return run.scope().check(context, subject, request.rights, request.may_be_own);
                };
                let own_scope = run
                    .delegated
                    .borrow()
                    .get(&named.token.id)
                    .cloned()
                    .unwrap_or_else(|| run.scope());
                let narrowly = own_scope.check_named(context, named, subject, request.rights);
                // Naming a capability escapes no deny, rate or approval.
                match (run.scope().check(context, subject, request.rights, false), narrowly) {
                    (Err(refusal), _) if refusal.reason == Reason::Denied => Err(refusal),
                    (broadly, narrowly) => Ok(narrowly?.join(broadly?)),
                }
            })?;
            if let Some(earlier) = all {
                authorised = earlier.join(authorised);
            }
            all = Some(authorised);
        }
        request.veto.clone().map_or(Ok(all), Err)
    }

    fn reserve(
        run: &Run,
        costs: &[(&'static [Budget], u64)],
        held: &mut Vec<Reservation<'static>>,
    ) -> Result<(), Refusal> {
        costs.iter().try_for_each(|(budgets, amount)| {
            run.ledger.reserve(budgets, *amount).map(|reservation| held.push(reservation))
        })
    }

    /// Everything before the log. Notes in `decision` what it finds.
    async fn evaluate(
        &self,
        run: &Rc<Run>,
        request: &Request,
        held: &mut Vec<Reservation<'static>>,
        decision: &mut Decision,
    ) -> Result<Option<Arc<Capability>>, Refusal> {
        let authorised = self.authorise(run, request)?;
        Self::reserve(run, &request.costs, held)?;
        let Some(authorised) = authorised else { return Ok(None) };
        self.capabilities.with_context(run, |context| context.charge(&authorised.metered))?;
        decision.capability = Some(authorised.capability.token.id);
        // A look-up does not wait: the name stays on this host until a connection is allowed.
        let asks = authorised.fallback == Some(Fallback::Ask) && request.rights == CONNECT;
        for subject in request.subjects.iter().filter(|_| asks) {
            if run.scope().fallback(subject, CONNECT, false) == Some(Fallback::Ask) {
                self.approvals.ask_about_host(run, request, subject, decision).await?;
            }
        }
        if authorised.approve {
            self.approvals.ask(run, request, decision).await?;
        }
        if asks || authorised.approve {
            // Minutes may have passed.
            self.authorise(run, request)?;
        }
        if authorised.fallback == Some(Fallback::Audit) {
            decision.would_deny = true;
            run.needs_summary();
        }
        Ok(Some(authorised.capability))
    }

    /// Capability, policy, budget, approval, and the entry. A refusal is logged too.
    pub async fn decide(&self, run: &Rc<Run>, request: Request) -> Result<Permission, Refusal> {
        self.decide_and_prepare(run, request, |_| ()).await.map(|(permission, ())| permission)
    }

    /// The same. `prepare` runs while the entry goes to disk, so it must have no effect but its
    /// result.
    pub async fn decide_and_prepare<T>(
        &self,
        run: &Rc<Run>,
        mut request: Request,
        prepare: impl FnOnce(Option<&Capability>) -> T,
    ) -> Result<(Permission, T), Refusal> {
        let (mut held, mut decision) = (Reserved(Vec::new()), Decision::default());
        let evaluated = self.evaluate(run, &request, &mut held.0, &mut decision).await;
        let outcome = match evaluated {
            Ok(capability) => {
                let draft = run.draft(Op::Decision, &request.access, &decision.allowed());
                let committed = self.log.commit_with(vec![draft], request.effect.take());
                let prepared = prepare(capability.as_deref());
                committed.await.map(|entry| (entry, capability, prepared))
            }
            Err(refusal) => {
                Err(log_refusal(&self.log, run, Op::Decision, &request.access, decision, refusal)
                    .await)
            }
        };
        let ((entry, capability, prepared), Request { rights, subjects, access, .. }) =
            (outcome?, request);
        metrics::decided("broker", "allow", 1);
        let (reservations, destinations) = (std::mem::take(&mut held.0), RefCell::default());
        Ok((
            Permission { entry, capability, reservations, destinations, rights, subjects, access },
            prepared,
        ))
    }

    /// Logs a request that could not even be evaluated.
    pub async fn refuse(&self, run: &Run, request: Request, refusal: Refusal) -> Refusal {
        log_refusal(&self.log, run, Op::Decision, &request.access, Decision::default(), refusal)
            .await
    }

    /// Logs what came of a permission. `cut` is why it was cut short.
    pub async fn conclude(
        &self,
        run: &Run,
        permission: &Permission,
        outcome: Outcome,
        cut: Option<Refusal>,
    ) -> Result<Committed, Refusal> {
        let access = Access {
            op: outcome.op().into(),
            decision: Some(permission.entry.seq),
            ..permission.access.clone()
        };
        let decision = Decision { outcome: Some(outcome), ..Decision::default() };
        match cut {
            Some(refusal) => {
                Err(log_refusal(&self.log, run, Op::Outcome, &access, decision, refusal).await)
            }
            None => self.log.commit(run.draft(Op::Outcome, &access, &decision.allowed())).await,
        }
    }
}

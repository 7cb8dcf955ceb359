//! New capabilities for a live run: `cap grant` from outside, and `cap.delegate` from inside.

use std::rc::Rc;
use std::sync::Arc;

use beadle_authority::audit::Op;
use beadle_authority::capability::{Capability, Grant, Limits};
use beadle_authority::headroom::Cut;
use beadle_authority::operation::{self, CEILING, Reason, Refusal};
use beadle_authority::pattern::Subject;
use beadle_authority::policy::{Context, Files, Found, List, Written};
use beadle_authority::scope::Scope;
use beadle_common::rights::{self, Rights};
use serde::Deserialize;

use super::leases::Leases;
use crate::decide::{Caller, Capabilities, HaltState, Named, Pipeline, Request, Run};
use crate::events::capabilities::CapabilityStatus;
use crate::events::decision::Details;
use crate::events::entries::{NewGrant, NewToken};
use crate::events::error::{failed, spawn_blocking};
use crate::services::net::names::KnownNames;
use crate::store::Log;
use crate::sys::credentials::as_user;
use crate::sys::host_files::HostFiles;

/// Capabilities that one run may delegate to itself.
const MAX_DELEGATED: usize = 1024;

/// The host's links, but for those that the run could have made.
struct TrustedLinks(Arc<Scope>);

impl Files for TrustedLinks {
    fn look_at(&self, path: &str) -> Found {
        let is_plantable =
            || self.0.reach(&Subject::path(path.as_bytes())).intersects(rights::LINK);
        match HostFiles.look_at(path) {
            Found::Link(_) if is_plantable() => Found::Other,
            found => found,
        }
    }

    fn is_directory(&self, path: &str) -> bool {
        HostFiles.is_directory(path)
    }
}

/// The parameters of `cap.delegate`. What is left out is as in the parent.
#[derive(Deserialize)]
pub struct Delegation {
    capability: Named,
    #[serde(alias = "resource")]
    pattern: Option<String>,
    methods: Option<Vec<String>>,
    #[serde(flatten)]
    limits: Limits,
}

/// The work of making the grant of a rule that is written now, in the run's surroundings. `follow`
/// allows links.
fn grant_of(
    run: &Run,
    right: Rights,
    text: &str,
    limits: Limits,
    follow: bool,
) -> impl FnOnce() -> Result<Grant, Refusal> + Send + use<> {
    let (around, files) = (run.spec.surroundings.clone(), TrustedLinks(run.scope()));
    let (text, exec_listed) = (text.to_owned(), run.spec.policy.exec_listed);
    // The host's links are not a container's.
    let follow = follow && run.spec.container.is_none();
    let state = run.spec.policy.state.as_ref().map(|state| state.folder.clone());
    move || {
        let files = follow.then_some(&files as &dyn Files);
        let context = Context {
            cwd: around.cwd,
            home: around.home,
            tmpdir: around.tmpdir,
            files,
            state,
            ..Context::default()
        };
        let list =
            List::allowing(right).ok_or_else(|| Reason::Malformed.because("name one operation"))?;
        let grant = Written { list, text: text.clone(), limits, source: 0, line: 0 }
            .to_grant(&context, exec_listed);
        grant.map_err(|cause| {
            Reason::Malformed.because(format!("{} {text:.200?}: {cause}", list.key()))
        })
    }
}

pub struct Grants {
    pub(super) log: Rc<Log>,
    pub(super) halt: Rc<HaltState>,
    pub(super) capabilities: Rc<Capabilities>,
    pub(super) pipeline: Rc<Pipeline>,
    pub(super) leases: Rc<Leases>,
    pub(super) names: Rc<KnownNames>,
}

impl Grants {
    /// `cap grant`. A sub-run still gets no more than its parent has.
    pub async fn widen(
        &self,
        caller: &Caller,
        run: &Rc<Run>,
        op: &str,
        pattern: &str,
        mut limits: Limits,
    ) -> Result<CapabilityStatus, Refusal> {
        let (_changing, _minting) = (run.changing.lock().await, self.capabilities.minting.add(1));
        let right = operation::right(op).map_err(|cause| Reason::Malformed.because(cause))?;
        limits.mediate |= run.spec.strict;
        limits.check().map_err(|cause| Reason::Malformed.because(cause))?;
        // The answer shows where links lead, so a user follows them with that user's own access.
        let (make, user) = (
            grant_of(run, right, pattern, limits, true),
            (!caller.is_admin()).then(|| run.spec.user.clone()),
        );
        let make = move || match user {
            Some(user) => as_user(&user, || Ok(make())).map_err(failed)?,
            None => make(),
        };
        let mut grants = vec![(spawn_blocking(make).await?, None)];
        if let Some(parent) = run.delegators().nth(1) {
            grants = self
                .capabilities
                .narrow(parent, parent.scope().held.clone(), vec![grants.remove(0).0])
                .await?;
        }
        let (grant, parent) = grants.remove(0);
        if grant.is_mediated() && !run.delegators().any(|run| run.spec.parks_calls) {
            return Err(Reason::Malformed.because(
                "this run cannot park file calls; start it with --strict or a mediated rule",
            ));
        }
        let capability = self.capabilities.mint(run.id, run.spec.epoch_ms, grant, parent)?;
        let held = [&run.scope().held[..], std::slice::from_ref(&capability)].concat();
        let scope = self.leases.compile(run.id, &run.spec, run.parent.as_deref(), held).await?;
        if scope.cuts().get(&capability.token.id) == Some(&Cut::Closed) {
            return Err(Reason::Denied.because(format!(
                "{CEILING} allows none of {:.200}; only root can widen it, and only for new runs",
                capability.grant.resource
            )));
        }
        let entry = NewGrant { grant: capability.grant.clone(), by: Some(caller.identity().await) };
        self.halt.require_open(run)?;
        self.log
            .commit(run.draft(
                Op::CapGrant,
                &entry,
                &NewToken { token: capability.token.without_mac() },
            ))
            .await?;
        self.halt.require_open(run)?;
        run.set_scope(scope);
        self.capabilities.inherit_revocations(std::slice::from_ref(&capability));
        self.leases.install(run).await?;
        self.names.learn_hosts_file(run);
        Ok(self.capabilities.describe(run, &capability, false))
    }

    async fn derive(&self, run: &Run, asked: &Delegation) -> Result<Arc<Capability>, Refusal> {
        let parent = self.capabilities.named(run, &asked.capability)?;
        if run.delegated.borrow().len() >= MAX_DELEGATED {
            return Err(
                Reason::Limit.because(format!("a run may delegate {MAX_DELEGATED} capabilities"))
            );
        }
        asked.limits.check().map_err(|cause| Reason::Malformed.because(cause))?;
        let methods = asked
            .methods
            .as_ref()
            .unwrap_or(&parent.token.methods)
            .iter()
            .map(|name| operation::right(name));
        let rights = methods
            .collect::<Result<Vec<_>, _>>()
            .map_err(|cause| Reason::Malformed.because(cause))?;
        // `net.dns` comes before `net.connect`, whose patterns can say more.
        let right = rights
            .iter()
            .copied()
            .min()
            .ok_or_else(|| Reason::Malformed.because("methods is empty"))?;
        let mut grant = match &asked.pattern {
            Some(pattern) => grant_of(run, right, pattern, asked.limits, false)()?,
            None => {
                Grant { key: "cap.delegate".into(), limits: asked.limits, ..parent.grant.clone() }
            }
        };
        let rights = rights.iter().copied().collect::<Rights>();
        let keeps = if asked.pattern.is_none() && parent.grant.rights().contains(rights) {
            Rights::empty()
        } else {
            rights
        };
        grant.rules.iter_mut().for_each(|rule| rule.rights = rule.rights & rights | keeps);
        grant.rules.retain(|rule| !rule.rights.is_empty());
        let (grant, parent) =
            self.capabilities.narrow(run, vec![parent], vec![grant]).await?.remove(0);
        self.capabilities.mint(run.id, run.spec.epoch_ms, grant, parent)
    }

    pub async fn delegate(
        &self,
        caller: &Caller,
        run: &Rc<Run>,
        asked: &Delegation,
    ) -> Result<CapabilityStatus, Refusal> {
        let (_changing, _minting) = (run.changing.lock().await, self.capabilities.minting.add(1));
        let request = Request::plain(
            "cap.delegate",
            "delegate",
            asked.pattern.as_deref().unwrap_or_default().as_bytes(),
            &caller.actor(),
        );
        let derived =
            async { self.leases.compile_delegated(run, self.derive(run, asked).await?).await }
                .await;
        let scope = match derived {
            Ok(scope) => scope,
            Err(refusal) => return Err(self.pipeline.refuse(run, request, refusal).await),
        };
        let capability = scope.held[0].clone();
        self.pipeline
            .decide(run, request.with(Details::Delegation { capability_id: capability.token.id }))
            .await?;
        self.log
            .commit(run.draft(
                Op::CapDelegate,
                &NewGrant { grant: capability.grant.clone(), by: None },
                &NewToken { token: capability.token.without_mac() },
            ))
            .await?;
        run.delegated.borrow_mut().insert(capability.token.id, scope);
        self.capabilities.inherit_revocations(std::slice::from_ref(&capability));
        Ok(self.capabilities.describe(run, &capability, true))
    }
}

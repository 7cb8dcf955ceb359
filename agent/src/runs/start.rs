//! Starting a run, step by step. The command executes only after the last.

use std::collections::BTreeMap;
use std::mem;
use std::os::fd::OwnedFd;
use std::rc::Rc;

use beadle_authority::audit::Op;
use beadle_authority::budget::Budget;
use beadle_authority::canonical;
use beadle_authority::capability::Grant;
use beadle_authority::id::Id;
use beadle_authority::operation::{Reason, Refusal};
use beadle_authority::policy::Effective;
use beadle_common::rights;

use sha2::{Digest, Sha256};

use super::ceiling;
use super::end::Supervisor;
use super::leases::Leases;
use super::requirements::{
    self, require_enforceable, require_room_under, require_sound, require_usual_tmpdir,
};
use crate::decide::{Caller, Capabilities, HaltState, LiveRuns, Pipeline, Request, Run};
use crate::enforce::{Enforcer, Needs, NewRun, Pending};
use crate::events::container::Container;
use crate::events::enforcer::Kind;
use crate::events::entries::Tokens;
use crate::events::error::failed;
use crate::events::requests::{Prepare, Start, Started};
use crate::events::run::RunSpec;
use crate::services::net::names::KnownNames;
use crate::store::Log;
use crate::store::runs::{self, RunListing};
use crate::sys::clock;
use crate::sys::credentials::User;
use crate::sys::os;
use crate::sys::process::Process;

/// What the command finds in its environment.
#[derive(Default)]
pub struct RunEnvironment {
    pub environment: BTreeMap<String, String>,
    /// Of the authority that the run must trust for its HTTP rules and secrets, in PEM.
    pub certificate: Option<String>,
}

/// The services that a run gets. The daemon joins them.
pub trait RunServices {
    fn provide<'a>(&'a self, run: &'a Rc<Run>) -> Pending<'a, Result<RunEnvironment, Refusal>>;

    /// For an adopted run: what the services kept of it in the store.
    fn restore(&self, run: &Run) -> anyhow::Result<()>;

    /// Serves the run's own socket, until the run closes.
    fn listen_for(&self, run: &Rc<Run>) -> Result<(), Refusal>;

    /// Serves its parked system calls.
    fn mediate(&self, run: &Rc<Run>, listener: OwnedFd) -> Result<(), Refusal>;
}

pub struct Starter {
    pub(super) log: Rc<Log>,
    pub(super) runs: Rc<LiveRuns>,
    pub(super) halt: Rc<HaltState>,
    pub(super) capabilities: Rc<Capabilities>,
    pub(super) pipeline: Rc<Pipeline>,
    pub(super) enforcer: Rc<dyn Enforcer>,
    pub(super) leases: Rc<Leases>,
    pub(super) names: Rc<KnownNames>,
    pub(super) supervisor: Rc<Supervisor>,
}

/// A run that has passed its checks, and is under the ceiling.
pub struct Accepted {
    pub id: Id,
    pub start: Start,
    pub container: Option<Container>,
    user: User,
    /// Each with the capability that it comes from.
    grants: Vec<(Grant, Option<Id>)>,
    parent: Option<Rc<Run>>,
    parks_calls: bool,
}

/// What the enforcer can get ready before the run's clocks start.
fn needs_of(policy: &Effective) -> Needs {
    let expires =
        |grant: &Grant| grant.limits.ttl_ms.is_some() && grant.rights().intersects(rights::CONTENT);
    Needs {
        counts_bytes: [Budget::FileBytes, Budget::Bytes]
            .iter()
            .any(|budget| policy.budgets.contains_key(budget)),
        rechecks_open_files: policy.grants.iter().any(expires),
        ..Needs::default()
    }
}

impl Starter {
    /// `run.start`. A refusal goes into the log of the run that asked, if any.
    pub async fn start(
        &self,
        caller: &Caller,
        start: Start,
        listener: Option<OwnedFd>,
        services: &dyn RunServices,
    ) -> Result<Started, Refusal> {
        let program = start.command.first().cloned().unwrap_or_default();
        match (self.try_start(caller, start, listener, services).await, &caller.run) {
            (Err(refusal), Some(parent)) => {
                let request =
                    Request::plain("run.start", "delegate", program.as_bytes(), &caller.actor());
                Err(self.pipeline.refuse(parent, request, refusal).await)
            }
            (outcome, _) => outcome,
        }
    }

    async fn try_start(
        &self,
        caller: &Caller,
        start: Start,
        listener: Option<OwnedFd>,
        services: &dyn RunServices,
    ) -> Result<Started, Refusal> {
        let _minting = self.capabilities.minting.add(1);
        let process = Process::of(start.pid);
        let parks_calls = listener.is_some() || self.enforcer.kind() == Kind::Landlock;
        let accepted = self.accept(caller, start, None, parks_calls).await?;
        let run = self.create(accepted, caller.process).await?;
        let started = async {
            let RunEnvironment { environment, certificate } = services.provide(&run).await?;
            self.confine(&run, process, listener, services).await?;
            let policy = &run.spec.policy;
            // What a sub-run passes on has passed the ceiling already.
            let ceiling = policy.ceilings.first().filter(|_| caller.run.is_none());
            Ok(Started {
                may_pass: ceiling.map(|ceiling| ceiling.0.environment.pass.clone()),
                wall_time_ms: policy.budgets.get(&Budget::WallTimeMs).copied(),
                run_id: run.id,
                entry_point: run.confinement.entry_point(),
                environment,
                certificate,
            })
        };
        self.end_unless_started(&run, started.await).await
    }

    async fn end_unless_started<T>(
        &self,
        run: &Rc<Run>,
        outcome: Result<T, Refusal>,
    ) -> Result<T, Refusal> {
        if outcome.is_err() {
            run.stop("a failed start");
            self.supervisor.finish(run, None).await?;
        }
        outcome
    }

    /// The checks for a container that has no process yet. Only root may ask.
    pub async fn accept_container(
        &self,
        caller: &Caller,
        Prepare { container, start }: Prepare,
    ) -> Result<Accepted, Refusal> {
        // It is root's, so that an image cannot pick a user's secrets by taking that user's id.
        let user = Some(User { name: "root".into(), ..User::default() });
        let name = Some(container.labels.container.clone());
        let (start, parks_calls) =
            (Start { pid: 0, user, name, serves: None, strict: false, ..start }, true);
        let mut accepted = self.accept(caller, start, Some(container), parks_calls).await?;
        accepted.parks_calls = accepted.start.policy.is_mediated();
        Ok(accepted)
    }

    /// Makes it a run. `first` is its first process, which waits for this.
    pub async fn start_container(
        &self,
        mut accepted: Accepted,
        first: Process,
        services: &dyn RunServices,
    ) -> Result<(), Refusal> {
        let _minting = self.capabilities.minting.add(1);
        accepted.start.pid = first.pid;
        let run = self.create(accepted, first).await?;
        let started = async {
            services.provide(&run).await?;
            self.confine(&run, Process::default(), None, services).await
        };
        self.end_unless_started(&run, started.await).await
    }

    /// The run that the caller is in, or the one that a tool server is for.
    fn parent_of(&self, caller: &Caller, start: &Start) -> Result<Option<Rc<Run>>, Refusal> {
        let Some((served, _)) = &start.serves else { return Ok(caller.run.clone()) };
        let run = self.runs.get(*served).filter(|_| caller.is_admin());
        run.map(Some).ok_or_else(|| Reason::Denied.because("only the broker starts tool servers"))
    }

    /// The policy's grants, each with the capability that it comes from. A sub-run's lie under its
    /// parent's, and its services are the parent's.
    async fn grants_of(
        &self,
        caller: &Caller,
        policy: &mut Effective,
    ) -> Result<Vec<(Grant, Option<Id>)>, Refusal> {
        require_sound(policy)?;
        let Some(parent) = &caller.run else {
            return Ok(policy.grants.iter().map(|grant| (grant.clone(), None)).collect());
        };
        let offered = parent.scope().held.clone();
        let live = self.capabilities.with_context(parent, |context| {
            Vec::from_iter(offered.iter().filter(|one| context.is_live(one)).map(|one| &one.grant))
        });
        policy.inherit(&parent.spec.policy, &live).map_err(|cause| Reason::Scope.because(cause))?;
        let grants =
            self.capabilities.narrow(parent, offered, mem::take(&mut policy.grants)).await?;
        policy.grants = grants.iter().map(|(grant, _)| grant.clone()).collect();
        Ok(grants)
    }

    /// Decides what the run gets.
    async fn accept(
        &self,
        caller: &Caller,
        mut start: Start,
        container: Option<Container>,
        parks_calls: bool,
    ) -> Result<Accepted, Refusal> {
        let (id, parent) = (clock::random_id(), self.parent_of(caller, &start)?);
        if caller.run.as_ref().is_some_and(|run| run.spec.container.is_some()) {
            return Err(
                Reason::Denied.because("a container has no sub-runs; start another container")
            );
        }
        self.halt.require_unhalted()?;
        let user = requirements::user_of(caller, &start, &*self.enforcer)?;
        if caller.run.is_none() {
            require_usual_tmpdir(&start.surroundings.tmpdir)?;
        }
        let grants = self.grants_of(caller, &mut start.policy).await?;
        let is_container = container.is_some();
        ceiling::apply(&mut start, &user, parent.as_deref(), is_container, &*self.enforcer).await?;
        let above = caller.run.iter().flat_map(|run| run.delegators()).map(|run| &run.spec.policy);
        start.policy.require_audit_allowed(&Vec::from_iter(above))?;
        let shares_a_listener = caller
            .run
            .iter()
            .flat_map(|parent| parent.delegators())
            .any(|run| run.spec.parks_calls);
        let pid = if start.pid == 0 { caller.process.pid } else { start.pid };
        require_enforceable(&start, pid, parks_calls || shares_a_listener)?;
        Ok(Accepted { id, start, container, user, grants, parent, parks_calls })
    }

    /// Commits the run's first entry. It has no lease yet.
    async fn create(&self, accepted: Accepted, launcher: Process) -> Result<Rc<Run>, Refusal> {
        let Accepted { id, start, container, user, grants, parent, parks_calls } = accepted;
        self.enforcer.prepare(needs_of(&start.policy)).await?;
        let (salt, command) =
            (clock::random(), canonical::to_string(&start.command).map_err(failed)?);
        let mut spec = RunSpec {
            name: start.name,
            serves: start.serves.map(|(_, server)| server),
            parent_run: parent.as_ref().map(|parent| parent.id),
            program: start.command.first().cloned().unwrap_or_default(),
            arguments_hash: hex::encode(
                Sha256::new().chain_update(salt).chain_update(command).finalize(),
            ),
            user,
            public_key: self.capabilities.public_key_of(id),
            surroundings: start.surroundings,
            strict: start.strict,
            policy: start.policy,
            pid: start.pid,
            launcher,
            boot_id: os::boot_id(),
            epoch_ms: parent.as_ref().map_or_else(
                || (clock::unix_ns() / 1_000_000).saturating_sub(clock::boot_ms()),
                |parent| parent.spec.epoch_ms,
            ),
            started_boot_ms: 0,
            tag: 0,
            parks_calls,
            enforcer: self.enforcer.kind(),
            has_proxy: start.company.proxy.is_some(),
            container,
            company: start.company,
        };
        let held = grants
            .into_iter()
            .map(|(grant, parent)| self.capabilities.mint(id, spec.epoch_ms, grant, parent));
        let scope = self
            .leases
            .compile(id, &spec, parent.as_deref(), held.collect::<Result<_, Refusal>>()?)
            .await?;

        // From here until the run is known there is no pause in which a halt could miss it.
        self.halt.require_unhalted()?;
        if let Some(parent) = &parent {
            require_room_under(parent, &self.runs).and(self.halt.require_open(parent))?;
        }
        let confinement = self.enforcer.confine(&NewRun {
            id,
            parent: spec.parent_run,
            is_tool_server: spec.serves.is_some(),
            launcher: spec.launcher,
            pid: spec.pid,
            is_container: spec.container.is_some(),
            budgets: &spec.policy.budgets,
        })?;
        (spec.tag, spec.started_boot_ms) = (confinement.tag(), clock::boot_ms());
        let run = Run::new(id, spec, parent, scope, confinement);
        self.runs.insert(&run);
        self.capabilities.inherit_revocations(&run.scope().held);

        // Only a committed capability is leased.
        let tokens = Vec::from_iter(run.scope().held.iter().map(|one| one.token.without_mac()));
        let (name, uid, parent) = (run.spec.name.clone(), run.spec.user.uid, run.spec.parent_run);
        let listed = runs::add(
            RunListing { id, name, uid, parent, command: start.command, ending: None },
            salt,
        );
        let entry = run.draft(Op::RunStart, &run.spec, &Tokens { tokens });
        self.log
            .commit_with(vec![entry], Some(listed))
            .await
            .inspect_err(|_| self.supervisor.release(&run))?;
        Ok(run)
    }

    async fn confine(
        &self,
        run: &Rc<Run>,
        process: Process,
        listener: Option<OwnedFd>,
        services: &dyn RunServices,
    ) -> Result<(), Refusal> {
        self.halt.require_open(run)?;
        self.serve(run, services).await?;
        listener.map_or(Ok(()), |listener| services.mediate(run, listener))?;
        // Root's launcher starts the command inside the run itself.
        if process.pid != 0 {
            run.confinement.take(process).await?;
            // A budget may have run out while the run still had no process.
            if run.ended_by.borrow().is_some() {
                run.confinement.kill().map_err(failed)?;
            }
        }
        self.halt.require_open(run)
    }

    /// What a new run and an adopted one both need.
    pub(super) async fn serve(
        &self,
        run: &Rc<Run>,
        services: &dyn RunServices,
    ) -> Result<(), Refusal> {
        let _task =
            run.task(usize::MAX).ok_or_else(|| Reason::NotFound.because("the run has ended"))?;
        self.leases.install(run).await?;
        run.confinement.join_network().await.map_err(failed)?;
        run.confinement.admit().map_err(failed)?;
        services.listen_for(run)?;
        self.names.learn_hosts_file(run);
        self.supervisor.watch(run);
        Ok(())
    }
}

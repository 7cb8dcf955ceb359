//! Starting a run, step by step. The command executes only after the last.

use std::collections::BTreeMap;
use std::os::fd::OwnedFd;
use std::os::unix::fs::MetadataExt;
use std::rc::Rc;
use std::sync::atomic::Ordering::SeqCst;
use std::{fs, mem};

use beadle_authority::audit::Op;
use beadle_authority::budget::{self, Budget};
use beadle_authority::canonical;
use beadle_authority::capability::Grant;
use beadle_authority::id::Id;
use beadle_authority::operation::Reason;
use beadle_authority::policy::{Effective, MAX_RULES};
use beadle_common::rights;
use beadle_common::run::{self as slots, MAX_DEPTH, Slot};
use rustix::process::{Pid, Resource, prlimit};
use serde_json::json;
use sha2::{Digest, Sha256};

use super::pipeline::Request;
use super::run::{Charter, Process, Run};
use super::socket::Caller;
use super::{Answer, Broker, aside, failed};
use crate::clock;
use crate::kernel::cgroup::{self, Cgroup};
use crate::kernel::hooks::Group;
use crate::kernel::os::{self, Status};
use crate::kernel::placement::{Origin, RunCgroup};
use crate::kernel::privileges;
use crate::places::TMPDIR_PREFIX;
use crate::protocol::{RUN_VARIABLE, SOCKET_VARIABLE, Start, Started, User};
use crate::store::runs::{self, Listed};

/// Live sub-runs under one outermost run, so that it cannot take every slot.
const MAX_SUB_RUNS: usize = 128;
/// The budgets that a cgroup's controller keeps.
const CONTROLLED: [(Budget, &str); 2] = [(Budget::MemoryBytes, "memory"), (Budget::Processes, "pids")];

/// The broker takes only root's word for who the command is.
fn inspect(caller: &Caller, start: &Start, instance: &str) -> Answer<User> {
    if let Some(user) = start.user.as_ref().filter(|_| caller.is_root() && caller.pid != 0 && start.pid == 0)
    {
        return Ok(user.clone());
    }
    let status = Status::of(start.pid).map_err(failed)?;
    let (uids, gids) = (status.numbers("Uid"), status.numbers("Gid"));
    let (uid, gid) = (uids.first().copied().unwrap_or(u32::MAX), gids.first().copied().unwrap_or(u32::MAX));
    let is_empty = |set: &str| status.field(set).bytes().all(|digit| digit == b'0');
    let requirements = [
        (
            status.numbers("PPid") == [caller.pid] && caller.is_alive(),
            "it is not the caller's child; the broker must be in the caller's PID namespace",
        ),
        (
            uids == [uid; 4] && gids == [gid; 4] && (caller.is_root() || uid == caller.uid),
            "it belongs to another user",
        ),
        (
            status.field("NoNewPrivs") == "1" && is_empty("CapPrm") && is_empty("CapAmb"),
            "it has not dropped its privileges",
        ),
        (
            cgroup::run_of(start.pid, instance) == caller.run.as_ref().map(|run| run.id),
            "it is in another run",
        ),
    ];
    match requirements.into_iter().find(|(holds, _)| !holds) {
        Some((_, cause)) => {
            Err(Reason::Denied.because(format!("cannot confine process {}: {cause}", start.pid)))
        }
        None => Ok(User { uid, gid, groups: status.numbers("Groups"), name: start.user_name.clone() }),
    }
}

/// What the policy's parser has checked, if the caller is `beadle run`.
fn require_sound(policy: &Effective) -> Answer<()> {
    // Profiles and secrets are grants besides the rules.
    if policy.grants.len() > 2 * MAX_RULES {
        return Err(Reason::Limit.because(format!("a policy may have {MAX_RULES} rules")));
    }
    policy
        .grants
        .iter()
        .try_for_each(|grant| grant.limits.check())
        .map_err(|cause| Reason::Malformed.because(cause))
}

/// Refuses a policy of which some part would go unenforced here.
fn require_enforceable(start: &Start, pid: u32, parks_calls: bool) -> Answer<()> {
    let policy = &start.policy;
    let namespace =
        |process: &str| fs::metadata(format!("/proc/{process}/ns/net")).map(|about| about.ino()).ok();
    let uses_network = policy
        .grants
        .iter()
        .any(|grant| grant.rights() & (rights::CONNECT | rights::LISTEN | rights::DNS | rights::INFER) != 0);
    let cause = if policy.budgets.get(&Budget::Processes) == Some(&0) {
        "budgets.processes: 0 leaves no room for the command itself; use 1 or more"
    } else if policy.is_mediated() && !parks_calls {
        "mediate: the command already has another seccomp listener; run it outside that sandbox, or drop mediation"
    } else if uses_network && namespace("self") != namespace(&pid.to_string()) {
        "net: the broker is in another network namespace; give this one its own with --state-dir"
    } else {
        return Ok(());
    };
    Err(Reason::Limit.because(cause))
}

fn needs_controllers(policy: &Effective) -> bool {
    CONTROLLED.iter().any(|(budget, _)| policy.budgets.contains_key(budget))
}

fn apply_limits(cgroup: &Cgroup, policy: &Effective) -> Answer<()> {
    for (budget, controller) in CONTROLLED {
        if let Some(&limit) = policy.budgets.get(&budget) {
            cgroup
                .limit(controller, limit)
                .map_err(|error| failed(error.context(format!("budgets.{}", budget.name()))))?;
        }
    }
    Ok(())
}

fn prepare(slot: &Slot, run: &Run) {
    let depth = run.lineage().count() - 1;
    let mut tags = Vec::from_iter(run.lineage().map(|run| run.charter.tag));
    slot.lineage.iter().for_each(|place| place.store(tags.pop().unwrap_or(0), SeqCst));
    slot.depth.store(depth as u64, SeqCst);
    slot.floor.store((depth + 1 - run.delegators().count()) as u64, SeqCst);
    slot.key.iter().for_each(|word| word.store(u64::from_ne_bytes(clock::random()), SeqCst));
    let counts = [
        &slot.flags,
        &slot.produced,
        &slot.committed,
        &slot.unrecorded,
        &slot.last_notification,
        &slot.streams_known,
    ];
    counts
        .into_iter()
        .chain(slot.streams.iter().map(|stream| &stream.inode))
        .for_each(|count| count.store(0, SeqCst));
    budget::reset(&slot.meters, &run.charter.policy.budgets);
    slot.tag.store(run.charter.tag, SeqCst);
}

impl Broker {
    fn require_room_under(&self, parent: &Run) -> Answer<()> {
        let top = |run: &Run| run.lineage().last().map(|top| top.id);
        if parent.lineage().count() >= MAX_DEPTH
            || self.runs().iter().filter(|run| top(run) == top(parent)).count() > MAX_SUB_RUNS
        {
            return Err(Reason::Limit
                .because(format!("runs nest {MAX_DEPTH} deep, with {MAX_SUB_RUNS} sub-runs at a time")));
        }
        self.require_open(parent)
    }

    /// Gives the cgroup with its budgets set, and the id of its leaf.
    fn make_cgroup(
        &self,
        id: Id,
        caller: &Caller,
        parent: Option<&Run>,
        policy: &Effective,
    ) -> Answer<(RunCgroup, u64)> {
        let callers;
        let origin = if let Some(parent) = parent {
            Origin::Parent(&parent.cgroup)
        } else {
            callers = Cgroup::of(caller.pid).map_err(failed)?;
            if !caller.is_alive() {
                return Err(Reason::NotFound.because("the caller's process is gone"));
            }
            Origin::Caller(&callers)
        };
        let (hooks, instance) = (&self.kernel.hooks, &self.places.instance);
        let cgroup =
            RunCgroup::create(hooks, instance, id, origin, needs_controllers(policy)).map_err(failed)?;
        let leaf_id = apply_limits(&cgroup.own(), policy).and_then(|()| cgroup.leaf().id().map_err(failed));
        leaf_id.inspect_err(|_| drop(cgroup.remove())).map(|leaf_id| (cgroup, leaf_id))
    }

    /// A sub-run's grants, each under one of its parent's. Services are the parent's.
    async fn derive_policy(&self, parent: &Run, policy: &mut Effective) -> Answer<Vec<(Grant, Option<Id>)>> {
        let offered = parent.scope().held.clone();
        let live = self.at_moment(parent, |moment| {
            Vec::from_iter(offered.iter().filter(|one| moment.is_live(one)).map(|one| &one.grant))
        });
        policy.inherit(&parent.charter.policy, &live).map_err(|cause| Reason::Scope.because(cause))?;
        self.narrow(parent, offered, mem::take(&mut policy.grants)).await
    }

    pub(super) async fn start(
        &'static self,
        caller: &Caller,
        start: Start,
        listener: Option<OwnedFd>,
    ) -> Answer<Started> {
        let program = start.command.first().cloned().unwrap_or_default();
        match (self.try_start(caller, start, listener).await, &caller.run) {
            (Err(refusal), Some(parent)) => Err(self
                .refuse(
                    parent,
                    Request::plain("run.start", "delegate", program.as_bytes(), &caller.actor()),
                    refusal,
                )
                .await),
            (outcome, _) => outcome,
        }
    }

    async fn try_start(
        &'static self,
        caller: &Caller,
        mut start: Start,
        listener: Option<OwnedFd>,
    ) -> Answer<Started> {
        let (_minting, id) = (self.minting(), clock::random_id());
        // Only the broker's own helper starts a tool server.
        let served = start.serves.as_ref().map(|(run, _)| {
            self.run(*run)
                .filter(|_| caller.is_root())
                .ok_or_else(|| Reason::Denied.because("only the broker starts tool servers"))
        });
        let parent = served.transpose()?.or(caller.run.clone());
        self.require_unhalted()?;
        let user = inspect(caller, &start, &self.places.instance)?;
        let name = start.surroundings.tmpdir.strip_prefix(TMPDIR_PREFIX);
        if caller.run.is_none() && !name.is_some_and(|name| name.len() == 16 && hex::decode(name).is_ok()) {
            return Err(
                Reason::Malformed.because(format!("a run's TMPDIR is {TMPDIR_PREFIX} and 16 hex digits"))
            );
        }
        let pid = start.pid;
        let process = Process { pid, start_time: os::start_time(pid).unwrap_or(0) };

        // Decide what it gets.
        require_sound(&start.policy)?;
        let grants = match &caller.run {
            Some(parent) => self.derive_policy(parent, &mut start.policy).await?,
            None => mem::take(&mut start.policy.grants).into_iter().map(|grant| (grant, None)).collect(),
        };
        start.policy.grants = grants.iter().map(|(grant, _)| grant.clone()).collect();
        require_enforceable(
            &start,
            if pid == 0 { caller.pid } else { pid },
            listener.is_some()
                || caller
                    .run
                    .iter()
                    .flat_map(|parent| parent.delegators())
                    .any(|run| run.charter.parks_calls),
        )?;
        // Before the run's clocks start: loading hooks takes a while.
        let counts =
            [Budget::FileBytes, Budget::Bytes].iter().any(|budget| start.policy.budgets.contains_key(budget));
        let expires = start
            .policy
            .grants
            .iter()
            .any(|grant| grant.limits.ttl_ms.is_some() && grant.rights() & rights::CONTENT != 0);
        for (group, _) in [(Group::Watch, counts || expires), (Group::Count, counts)]
            .into_iter()
            .filter(|(_, is_needed)| *is_needed)
        {
            self.attach(group).await?;
        }
        let salt = clock::random();
        let command = canonical::to_string(&start.command).map_err(failed)?;
        let mut charter = Charter {
            name: start.name,
            serves: start.serves.map(|(_, server)| server),
            parent_run: parent.as_ref().map(|parent| parent.id),
            program: start.command.first().cloned().unwrap_or_default(),
            arguments_hash: hex::encode(Sha256::new().chain_update(salt).chain_update(command).finalize()),
            user,
            public_key: self.keys.borrow().of_run(id).verifying_key().to_bytes(),
            surroundings: start.surroundings,
            strict: start.strict,
            policy: start.policy,
            pid,
            launcher: Process { pid: caller.pid, start_time: caller.start_time.unwrap_or(0) },
            boot_id: os::boot_id(),
            epoch_ms: parent.as_ref().map_or_else(
                || (clock::unix_ns() / 1_000_000).saturating_sub(clock::boot_ms()),
                |parent| parent.charter.epoch_ms,
            ),
            started_boot_ms: 0,
            tag: 0,
            parks_calls: listener.is_some(),
        };
        let held = grants
            .into_iter()
            .map(|(grant, parent)| self.mint(id, charter.epoch_ms, grant, parent))
            .collect::<Answer<_>>()?;
        let scope = self.compile(id, &charter, parent.as_deref(), held).await?;

        // Give it a cgroup and a slot, and make it known, with no pause in which a halt could miss it.
        parent.as_ref().map_or_else(|| self.require_unhalted(), |parent| self.require_room_under(parent))?;
        let free = self.kernel.shared.slots.iter().position(|slot| slot.tag.load(SeqCst) == 0);
        let slot = free.ok_or_else(|| {
            Reason::Limit.because(format!("{} runs are live, which is the limit; end some", slots::SLOTS))
        })?;
        let (cgroup, cgroup_id) = self.make_cgroup(id, caller, parent.as_deref(), &charter.policy)?;
        (charter.tag, charter.started_boot_ms) = (slots::tag(cgroup_id, slot as u32), clock::boot_ms());
        let run = Run::new(id, charter, parent, scope, &self.kernel.shared.slots[slot], cgroup);
        prepare(run.slot, &run);
        self.runs.borrow_mut().insert(id, run.clone());
        self.cascade();

        // Only a committed capability is leased.
        let tokens = Vec::from_iter(run.scope().held.iter().map(|one| one.token.without_mac()));
        let (name, uid, parent) = (run.charter.name.clone(), run.charter.user.uid, run.charter.parent_run);
        let listed = runs::add(Listed { id, name, uid, parent, command: start.command, ending: None }, salt);
        if let Err(refusal) = self
            .log
            .commit_with(
                vec![run.draft(Op::RunStart, &run.charter, &json!({"tokens": tokens}))],
                Some(listed),
            )
            .await
        {
            self.release(&run);
            return Err(refusal);
        }
        let started = async {
            let started = self.provision(&run).await?;
            self.confine(&run, process, listener).await.map(|()| started)
        };
        let outcome = started.await;
        if outcome.is_err() {
            self.stop_run(&run, "a failed start");
            self.finish(&run, None).await?;
        }
        outcome
    }

    /// What the command finds in its environment.
    async fn provision(&self, run: &Rc<Run>) -> Answer<Started> {
        let socket = self.places.run_socket(run.id).to_string_lossy().into_owned();
        let mut environment =
            BTreeMap::from([(SOCKET_VARIABLE.into(), socket), (RUN_VARIABLE.into(), run.id.to_string())]);
        environment.extend(self.model_variables(run));
        environment.extend(self.secret_variables(run).await?);
        Ok(Started {
            run_id: run.id,
            cgroup: run.leaf().file(""),
            environment,
            certificate: self.certificate_authority(run)?.map(|authority| authority.certificate.clone()),
        })
    }

    async fn confine(
        &'static self,
        run: &Rc<Run>,
        process: Process,
        listener: Option<OwnedFd>,
    ) -> Answer<()> {
        self.require_open(run)?;
        self.serve_run(run).await?;
        listener.map_or(Ok(()), |listener| self.mediate(run, listener))?;
        if process.pid == 0 {
            return self.require_open(run);
        }
        let leaf = run.leaf();
        aside(move || {
            // A hostile caller could have let its child die, so that the id names a stranger.
            let is_same = os::start_time(process.pid) == Some(process.start_time);
            if is_same {
                // The command checks the outcome. Most have set it themselves.
                let _ = prlimit(Pid::from_raw(process.pid as i32), Resource::Core, privileges::NO_CORE);
                leaf.take(process.pid).map_err(failed)
            } else {
                Err(Reason::NotFound.because("the command's process is gone"))
            }
        })
        .await?;
        // A budget may have run out while the cgroup was still empty.
        if run.ended_by.borrow().is_some() {
            run.cgroup.kill().map_err(failed)?;
        }
        self.require_open(run)
    }

    /// What a new run and an adopted one both need.
    pub(super) async fn serve_run(&'static self, run: &Rc<Run>) -> Answer<()> {
        let _task = run.task(usize::MAX).ok_or_else(|| Reason::NotFound.because("the run has ended"))?;
        self.lease(run).await?;
        self.kernel.maps.admit(run.charter.tag).map_err(failed)?;
        self.listen_for(run).map_err(failed)?;
        self.learn_hosts_file(run);
        self.throttle.watch(run);
        tokio::task::spawn_local(self.keep_time(run.clone()));
        tokio::task::spawn_local(self.follow_launcher(run.clone()));
        Ok(())
    }
}

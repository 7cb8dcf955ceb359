//! What must hold before a run starts, whatever its launcher says.

use std::fs;
use std::os::unix::fs::MetadataExt;

use beadle_authority::budget::Budget;
use beadle_authority::operation::{Reason, Refusal};
use beadle_authority::policy::{Effective, MAX_RULES};
use beadle_common::rights;
use beadle_common::run::MAX_DEPTH;

use crate::decide::{Caller, LiveRuns, Run};
use crate::enforce::Enforcer;
use crate::events::error::failed;
use crate::events::requests::Start;
use crate::sys::credentials::User;
use crate::sys::places::TMPDIR_PREFIX;
use crate::sys::process;

/// Live sub-runs under one outermost run, so that it cannot take every slot.
const MAX_SUB_RUNS: usize = 128;

/// The broker takes only root's word for who the command is.
pub fn user_of(caller: &Caller, start: &Start, enforcer: &dyn Enforcer) -> Result<User, Refusal> {
    if let Some(user) = start
        .user
        .as_ref()
        .filter(|_| caller.is_admin() && caller.process.pid != 0 && start.pid == 0)
    {
        return Ok(user.clone());
    }
    let status = process::status(start.pid).map_err(failed)?;
    let (uid, gid) = (status.ruid, status.rgid);
    let (uids, gids) =
        ([status.euid, status.suid, status.fuid], [status.egid, status.sgid, status.fgid]);
    let requirements = [
        (
            status.ppid as u32 == caller.process.pid && caller.process.exists(),
            "it is not the caller's child; the broker must be in the caller's PID namespace",
        ),
        (
            uids == [uid; 3] && gids == [gid; 3] && (caller.is_admin() || uid == caller.uid),
            "it belongs to another user",
        ),
        (
            status.nonewprivs == Some(1) && status.capprm == 0 && status.capamb.unwrap_or(0) == 0,
            "it has not dropped its privileges",
        ),
        (
            enforcer.run_of(start.pid) == caller.run.as_ref().map(|run| run.id),
            "it is in another run",
        ),
    ];
    match requirements.into_iter().find(|(holds, _)| !holds) {
        Some((_, cause)) => {
            Err(Reason::Denied.because(format!("cannot confine process {}: {cause}", start.pid)))
        }
        None => Ok(User { uid, gid, groups: status.groups, name: start.user_name.clone() }),
    }
}

/// What the policy's parser has checked, if the caller is `beadle run`.
pub fn require_sound(policy: &Effective) -> Result<(), Refusal> {
    // Profiles and secrets are grants besides the rules.
    if policy.grants.len() > 2 * MAX_RULES {
        return Err(Reason::Limit.because(format!("a policy may have {MAX_RULES} rules")));
    }
    let of_secrets = policy.services.secrets.values().flat_map(|secret| &secret.http);
    if policy.http.0.len() > 1 {
        return Err(Reason::Malformed.because("a policy has one set of HTTP rules"));
    }
    for set in policy.http.0.iter().chain(of_secrets) {
        set.check_size().map_err(|cause| Reason::Limit.because(format!("HTTP rules: {cause}")))?;
    }
    policy
        .grants
        .iter()
        .try_for_each(|grant| grant.limits.check())
        .map_err(|cause| Reason::Malformed.because(cause))
}

/// Refuses a policy of which some part would go unenforced here.
pub fn require_enforceable(start: &Start, pid: u32, parks_calls: bool) -> Result<(), Refusal> {
    let policy = &start.policy;
    let namespace = |process: &str| {
        fs::metadata(format!("/proc/{process}/ns/net")).map(|about| about.ino()).ok()
    };
    let uses_network = policy.grants.iter().any(|grant| {
        grant.rights().intersects(rights::CONNECT | rights::LISTEN | rights::DNS | rights::INFER)
    });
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

/// The guards know other runs' folders by the form of their names.
pub fn require_usual_tmpdir(tmpdir: &str) -> Result<(), Refusal> {
    if tmpdir
        .strip_prefix(TMPDIR_PREFIX)
        .is_some_and(|name| name.len() == 16 && hex::decode(name).is_ok())
    {
        return Ok(());
    }
    Err(Reason::Malformed.because(format!("a run's TMPDIR is {TMPDIR_PREFIX} and 16 hex digits")))
}

pub fn require_room_under(parent: &Run, runs: &LiveRuns) -> Result<(), Refusal> {
    let top = |run: &Run| run.lineage().last().map(|top| top.id);
    if parent.lineage().count() >= MAX_DEPTH
        || runs.all().iter().filter(|run| top(run) == top(parent)).count() > MAX_SUB_RUNS
    {
        return Err(Reason::Limit.because(format!(
            "runs nest {MAX_DEPTH} deep, with {MAX_SUB_RUNS} sub-runs at a time"
        )));
    }
    Ok(())
}

//! What the Landlock enforcer needs of a host, and what it cannot keep.

use crate::enforce::cgroup::{Cgroup, delegated};
use crate::sys::credentials::can_inspect_others;
use anyhow::{Result, bail};
use beadle_authority::budget::Budget;
use beadle_authority::capability::Grant;
use beadle_authority::operation::{Reason, Refusal};
use beadle_authority::policy::Effective;
use beadle_common::rights::{CONTENT, EXEC};

use super::floor;
use crate::enforce::Check;
use crate::sys::{os, seccomp};

/// Linux 5.19.
const OLDEST_ABI: u32 = 2;
/// Linux 6.12.
const ABI_WITH_SCOPES: u32 = 6;

/// Does Landlock itself keep a run's signals within the run?
pub fn has_scopes() -> bool {
    os::landlock_abi().is_ok_and(|abi| abi >= ABI_WITH_SCOPES)
}

fn landlock() -> Result<String, String> {
    match os::landlock_abi() {
        Ok(abi @ OLDEST_ABI..) => Ok(format!("ABI {abi}")),
        Ok(abi) => Err(format!("Landlock has ABI {abi}; use Linux 5.19 or later")),
        Err(error) if error.raw_os_error() == Some(libc::EOPNOTSUPP) => {
            Err("Landlock is switched off; add `landlock` to the kernel parameter lsm=".into())
        }
        Err(error) => Err(format!(
            "Landlock is not available: {error}; use Linux 5.19 or later with \
             CONFIG_SECURITY_LANDLOCK, and in a container a seccomp profile that allows it"
        )),
    }
}

fn tracing() -> Result<String, String> {
    let scope = std::fs::read_to_string("/proc/sys/kernel/yama/ptrace_scope").unwrap_or_default();
    match scope.trim() {
        "2" if can_inspect_others() => {}
        scope @ ("2" | "3") => {
            return Err(format!(
                "Yama's ptrace_scope is {scope}, so a call's arguments cannot be read; set kernel.yama.ptrace_scope=1"
            ));
        }
        _ => {}
    }
    Ok("`beadle run` may read the arguments of its descendants' calls".into())
}

pub fn checks() -> [Check; 3] {
    let parking = seccomp::can_park_calls().then(|| "a call can wait for the monitor".into());
    let remedy = "the kernel lacks SECCOMP_FILTER_FLAG_WAIT_KILLABLE_RECV; use Linux 5.19 or later";
    [
        Check { name: "Landlock", outcome: landlock() },
        Check { name: "seccomp", outcome: parking.ok_or(remedy.into()) },
        Check { name: "tracing", outcome: tracing() },
    ]
}

pub fn require() -> Result<()> {
    match checks().into_iter().find_map(|check| check.outcome.err()) {
        Some(cause) => bail!("this host cannot enforce with Landlock: {cause}"),
        None => Ok(()),
    }
}

/// Counting bytes and ending a grant both need a say in what happens to a file that is open.
pub fn require_keepable(
    policy: &Effective,
    grants: &mut dyn Iterator<Item = &Grant>,
) -> Result<(), Refusal> {
    let servers = policy.services.servers.values().filter_map(|server| server.resolved.as_deref());
    for (_, policy) in servers {
        require_keepable(policy, &mut policy.grants.iter())?;
    }
    let budgets = &policy.budgets;
    let counted =
        [Budget::FileBytes, Budget::Bytes].into_iter().find(|budget| budgets.contains_key(budget));
    let grants = Vec::from_iter(grants);
    let timed =
        grants.iter().find(|one| one.limits.ttl_ms.is_some() && one.rights().intersects(CONTENT));
    let is_beyond = |one: &&&Grant| {
        one.rights() == EXEC && !policy.grants.contains(one) && !floor::holds(policy, one)
    };
    if let Some(grant) = grants.iter().find(is_beyond) {
        return Err(Reason::Limit.because(format!(
  "fs.exec {:.200?}: Landlock has fixed where this run may execute; add the rule to its policy, and start the run again", grant.resource)));
    }
    let cause = match (counted, timed) {
        _ if policy.needs_ebpf => {
            "enforcer: the policy forbids the Landlock enforcer; remove the key".into()
        }
        (Some(budget), _) => format!(
            "budgets.{}: the Landlock enforcer cannot count a file's bytes; remove it",
            budget.name()
        ),
        (_, Some(grant)) => format!(
            "{} {:.200?}: ttl_ms: the Landlock enforcer cannot take back what is open; remove ttl_ms",
            grant.key, grant.resource
        ),
        (None, None) => return Ok(()),
    };
    Err(Reason::Limit.because(cause + ", or use the eBPF enforcer (see `beadle doctor`)"))
}

pub const CGROUP_REMEDY: &str =
    "start with `systemd-run --user --scope -p Delegate=yes beadle run …`";

/// Where a run of this process would get a cgroup for its budgets.
pub fn delegated_cgroup() -> Result<String> {
    Ok(delegated::place_for(&Cgroup::of("self")?, &Default::default())?
        .file("")
        .display()
        .to_string())
}

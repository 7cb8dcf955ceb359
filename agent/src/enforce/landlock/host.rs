//! What the Landlock enforcer needs of a host, and what it cannot keep.

use anyhow::{Result, bail};
use beadle_authority::budget::{Budget, Budgets};
use beadle_authority::capability::Grant;
use beadle_authority::operation::{Reason, Refusal};
use beadle_common::rights::CONTENT;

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

pub fn checks() -> [Check; 2] {
    let parking = seccomp::can_park_calls().then(|| "a call can wait for the monitor".into());
    let remedy = "the kernel lacks SECCOMP_FILTER_FLAG_WAIT_KILLABLE_RECV; use Linux 5.19 or later";
    [
        Check { name: "Landlock", outcome: landlock() },
        Check { name: "seccomp", outcome: parking.ok_or(remedy.into()) },
    ]
}

pub fn require() -> Result<()> {
    match checks().into_iter().find_map(|check| check.outcome.err()) {
        Some(cause) => bail!("this host cannot enforce with Landlock: {cause}"),
        None => Ok(()),
    }
}

/// Both need a say in what happens to a file that is already open.
pub fn require_keepable(budgets: &Budgets, grants: &[Grant]) -> Result<(), Refusal> {
    let counted =
        [Budget::FileBytes, Budget::Bytes].into_iter().find(|budget| budgets.contains_key(budget));
    let timed =
        grants.iter().find(|one| one.limits.ttl_ms.is_some() && one.rights().intersects(CONTENT));
    let cause = match (counted, timed) {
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

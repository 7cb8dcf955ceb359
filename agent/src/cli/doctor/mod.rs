//! `beadle doctor`.

pub mod probe;
mod sandbox;
mod trials;

use anyhow::Result;
use serde_json::json;

use self::sandbox::Folders;
use super::output::{self, Format, say};
use crate::enforce;
use crate::enforce::host::{self, Check};
use crate::sys::seccomp;

/// A check's name, its status, and what was found.
type Row = (&'static str, &'static str, String);

/// What only some policies need.
fn optional_rows() -> [Row; 3] {
    let controller = |controller, budget| match enforce::has_controller(controller) {
        true => (controller, "ok", "the cgroup controller is available".into()),
        false => (
            controller,
            "warn",
            format!(
                "the cgroup controller is not available, so a policy with budgets.{budget} is refused"
            ),
        ),
    };
    let seccomp = match seccomp::can_park_calls() {
        true => ("seccomp", "ok", "a call can wait for the broker".into()),
        false => (
            "seccomp",
            "warn",
            "the kernel lacks SECCOMP_FILTER_FLAG_WAIT_KILLABLE_RECV, so --strict and mediated files are refused".into(),
        ),
    };
    [controller("memory", "memory_bytes"), controller("pids", "processes"), seccomp]
}

pub fn run(format: Format) -> Result<u8> {
    let all_pass = |checks: &[Check]| {
        checks.iter().all(|check| check.outcome.is_ok() || check.name == trials::COPIES)
    };
    let (mut checks, mut leftovers) = (Vec::from(host::checks()), None);
    if all_pass(&checks) {
        checks.push(host::features());
    }
    if all_pass(&checks) {
        match Folders::create() {
            Ok(folders) => {
                checks.extend(trials::run(&folders));
                leftovers = folders.remove().err();
            }
            Err(error) => checks.push(trials::enforcement(Err(error))),
        }
    }
    let can_enforce = all_pass(&checks);
    let starts_commands =
        checks.iter().any(|check| check.name == trials::ENFORCEMENT && check.outcome.is_ok());
    let rows = checks.into_iter().map(|Check { name, outcome }| match outcome {
        Ok(detail) => (name, "ok", detail),
        Err(detail) if name == trials::COPIES => (name, "warn", detail),
        Err(detail) => (name, "fail", detail),
    });
    let leftovers = leftovers.map(|error| ("clean-up", "warn", format!("{error:#}")));
    for (check, status, detail) in rows.chain(optional_rows()).chain(leftovers) {
        if format.json {
            output::json(&json!({"check": check, "status": status, "detail": detail}))?;
        } else {
            format!("{status:4}  {check:11}  {detail}").lines().try_for_each(say)?;
        }
    }
    if !format.json {
        say(match (can_enforce, starts_commands) {
            (true, _) => "This host can enforce.",
            (false, true) => {
                "Beadle cannot enforce every rule here. Do not rely on it until all checks pass."
            }
            (false, false) => "Beadle cannot enforce here, and will start no command.",
        })?;
    }
    Ok(u8::from(!can_enforce))
}

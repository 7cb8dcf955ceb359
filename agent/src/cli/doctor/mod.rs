//! `beadle doctor`.

pub mod probe;
mod sandbox;
mod trials;

use anyhow::Result;
use serde::Deserialize;
use serde_json::json;
use std::path::Path;

use self::sandbox::Folders;
use super::output::{self, Format, say};
use crate::enforce::{self, Check, host, landlock};
use crate::events::enforcer::Kind;
use crate::events::status::BrokerStatus;
use crate::ipc::client::Client;
use crate::launch::{may_start_broker, stands_in_for_system};
use crate::runs::ceiling;
use crate::sys::places::CEILING_FILE;
use crate::sys::seccomp;

const EBPF_ADDS: &str = "budgets on file bytes, lifetimes for file rules, revocation that does not end \
    a run, a log that the run's user cannot change, and cheaper opens";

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

/// What was found of one enforcer.
struct Findings {
    kind: Kind,
    checks: Vec<Check>,
    leftovers: Option<anyhow::Error>,
}

impl Findings {
    fn of(kind: Kind) -> Self {
        let checks = if kind == Kind::Ebpf {
            host::checks().into()
        } else {
            landlock::host::checks().into()
        };
        let mut found = Self { kind, checks, leftovers: None };
        if kind == Kind::Ebpf && found.failure().is_none() {
            found.checks.push(host::features());
        }
        if found.failure().is_none() {
            match Folders::create(kind) {
                Ok(folders) => {
                    found.checks.extend(trials::run(&folders));
                    found.leftovers = folders.remove().err();
                }
                Err(error) => found.checks.push(trials::enforcement(kind, Err(error))),
            }
        }
        found
    }

    fn failure(&self) -> Option<&String> {
        self.failures().next()
    }

    fn failures(&self) -> impl Iterator<Item = &String> {
        let needed = self.checks.iter().filter(|check| check.name != trials::COPIES);
        needed.filter_map(|check| check.outcome.as_ref().err())
    }

    fn starts_commands(&self) -> bool {
        self.checks.iter().any(|check| check.name == trials::ENFORCEMENT && check.outcome.is_ok())
    }
}

/// The enforcer that a run would get, and the rows that say how the other compares.
fn examine(state: &Path, asked: Option<Kind>) -> Result<(Findings, Vec<Row>)> {
    let running = Client::running(state).ok().flatten();
    let serving = running.map(|client| BrokerStatus::deserialize(client.status)).transpose()?;
    let is_bound = !may_start_broker(state) || stands_in_for_system(state)?;
    let kind = asked.or(serving.map(|status| status.enforcer)).or(is_bound.then_some(Kind::Ebpf));
    let ebpf = (kind != Some(Kind::Landlock)).then(|| Findings::of(Kind::Ebpf));
    let causes = match ebpf {
        Some(found) if asked.is_some() => return Ok((found, Vec::new())),
        Some(found) if kind.is_some() || found.starts_commands() => {
            let other = "ebpf; Landlock would add only that it needs no root".into();
            return Ok((found, vec![("enforcer", "ok", other)]));
        }
        Some(found) => Vec::from_iter(found.failures().cloned()),
        None => Vec::from_iter(host::checks().into_iter().filter_map(|check| check.outcome.err())),
    };
    let mut rows = vec![
        ("enforcer", "ok", "landlock".into()),
        ("eBPF", "warn", format!("it would add {EBPF_ADDS}")),
    ];
    rows.extend(causes.into_iter().map(|cause| ("eBPF", "warn", cause)));
    Ok((Findings::of(Kind::Landlock), rows))
}

/// `None` on a host that has none.
fn ceiling_row() -> Option<Row> {
    Some(match ceiling::read().transpose()? {
        Ok(_) => (
            "ceiling",
            "ok",
            format!("{CEILING_FILE} bounds every run, so only a denial was tried"),
        ),
        Err(error) => ("ceiling", "fail", format!("{error:#}")),
    })
}

fn cgroup_row() -> Row {
    match landlock::host::delegated_cgroup() {
        Ok(place) => ("cgroup", "ok", format!("runs can have cgroups in {place}")),
        Err(error) => {
            let refused = "budgets.cpu_ns, memory_bytes and processes are refused";
            (
                "cgroup",
                "warn",
                format!("{error:#}, so {refused}; {}", landlock::host::CGROUP_REMEDY),
            )
        }
    }
}

pub fn run(state: &Path, asked: Option<Kind>, format: Format) -> Result<u8> {
    let (found, mut comparison) = examine(state, asked)?;
    let (can_enforce, starts_commands) = (found.failure().is_none(), found.starts_commands());
    let rows = found.checks.into_iter().map(|Check { name, outcome }| match outcome {
        Ok(detail) => (name, "ok", detail),
        Err(detail) if name == trials::COPIES => (name, "warn", detail),
        Err(detail) => (name, "fail", detail),
    });
    let [memory, pids, seccomp] = optional_rows();
    comparison
        .splice(..0, [memory, pids, if found.kind == Kind::Ebpf { seccomp } else { cgroup_row() }]);
    let leftovers = found.leftovers.map(|error| ("clean-up", "warn", format!("{error:#}")));
    for (check, status, detail) in rows.chain(ceiling_row()).chain(comparison).chain(leftovers) {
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

//! Does what a fleet's orders say, through the same parts as the control socket.

use std::rc::Rc;

use beadle_authority::fleet::{Action, Digest, LiveRun, Order, Status, request_hash};
use beadle_authority::operation::{Reason, Refusal};
use futures_util::future::join_all;
use serde_json::json;

use super::wiring::Broker;
use crate::decide::Run;
use crate::events::error::failed;
use crate::events::run::Identity;
use crate::fleet::host;
use crate::runs::ceiling;
use crate::sys::{clock, os};

/// The fewest digits that name a run or a capability.
const LEAST_DIGITS: usize = 4;

pub struct Orders(pub Rc<Broker>);

/// The operator is no user of this host.
fn identity(order: &Order) -> Identity {
    Identity { uid: u32::MAX, user: order.title(), pid: 0, login_uid: None }
}

impl Orders {
    async fn kill(&self, reference: &str, by: &Identity) -> Result<Option<String>, Refusal> {
        let mut runs = self.0.decisions.runs.all();
        runs.retain(|run| {
            run.spec.name.as_deref() == Some(reference)
                || reference.len() >= LEAST_DIGITS && run.id.to_string().starts_with(reference)
        });
        // All are stopped before any is waited for.
        runs.iter().for_each(|run| run.stop(&format!("`beadle kill` by {}", by.user)));
        let ended =
            join_all(runs.iter().map(|run| self.0.lifecycle.supervisor.kill(run, by))).await;
        ended.into_iter().try_for_each(|ending| ending.map(drop))?;
        let ids = Vec::from_iter(runs.iter().map(|run| run.id.to_string()));
        Ok((!ids.is_empty()).then(|| format!("ended run {}", ids.join(", "))))
    }

    async fn answer(
        &self,
        id: &str,
        request: &Digest,
        yes: bool,
        by: Identity,
    ) -> Result<Option<String>, Refusal> {
        let approvals = &self.0.decisions.approvals;
        let Some(question) = approvals.list_of(|_| true).into_iter().find(|one| one.id == id)
        else {
            return Ok(None);
        };
        if request_hash(&json!(question)).map_err(failed)? != *request {
            return Err(
                Reason::Conflict.because("the request that waits is not the one that was answered")
            );
        }
        let access = approvals.answer_as(by, |_| true, id, yes).await?.access;
        let done = if yes { "approved" } else { "rejected" };
        Ok(Some(format!("{done} {} {}", access.op(), access.target())))
    }
}

impl host::Broker for Orders {
    async fn obey(&self, order: &Order) -> Result<Option<String>, Refusal> {
        let (by, Broker { lifecycle, decisions, .. }) = (identity(order), &*self.0);
        if let Action::Ceiling { policy } = &order.action {
            ceiling::set_fleets(self.0.places.fleet_ceiling(), policy.clone());
        }
        Ok(Some(match &order.action {
            Action::Halt => {
                let halted = lifecycle.halter.halt_for_fleet(&order.title(), Some(by)).await?;
                format!("halted; runs frozen and revoked: {}", halted.frozen.len())
            }
            Action::Resume => {
                match (lifecycle.halter.resume_for_fleet(by).await?, decisions.halt.cause()) {
                    (_, Some(own)) => {
                        format!("it stays under its own halt ({own}) until `beadle resume` there")
                    }
                    (true, None) => "resumed".into(),
                    (false, None) => "it was not halted".into(),
                }
            }
            Action::Kill { run } => return self.kill(run, &by).await,
            Action::Revoke { capability } if capability.len() < LEAST_DIGITS => return Ok(None),
            Action::Revoke { capability } => {
                let ids = lifecycle.revoker.revoke_all_named(capability, &by).await?;
                let ids = Vec::from_iter(ids.iter().map(ToString::to_string));
                return Ok((!ids.is_empty()).then(|| format!("revoked {}", ids.join(", "))));
            }
            Action::Approve { expires_ms, .. } if clock::unix_ns() / 1_000_000 > *expires_ms => {
                return Err(Reason::Denied
                    .because("the approval has expired; give it again, or set the clocks"));
            }
            Action::Approve { approval, request, .. } => {
                return self.answer(approval, request, true, by).await;
            }
            Action::Reject { approval, request } => {
                return self.answer(approval, request, false, by).await;
            }
            Action::Ceiling { policy: Some(text) } => {
                // Not in the shared pool, where runs could hold up the orders behind this one.
                let text = text.clone();
                let parse = move || ceiling::parse_fleets("the fleet's ceiling", text.as_bytes());
                let parsed = os::on_own_thread(parse).await.map_err(failed)?;
                parsed
                    .map_err(|error| failed(error.context("no run starts until it is replaced")))?;
                "new runs are under the ceiling".into()
            }
            Action::Ceiling { policy: None } => "the fleet has no ceiling here".into(),
            // The member stores these two, and that is their effect.
            Action::HaltAfter { .. } => "the limit is in force".into(),
            Action::Rotate { .. } => "only the new key gives orders".into(),
            Action::Unknown => {
                return Err(Reason::Failed.because("this order needs a newer Beadle"));
            }
        }))
    }

    async fn halt(&self, cause: &str) -> Result<(), Refusal> {
        self.0.lifecycle.halter.halt_for_fleet(cause, None).await.map(drop)
    }

    fn is_halted_by_fleet(&self) -> bool {
        self.0.decisions.halt.fleets().is_some()
    }

    fn describe(&self) -> Status {
        let decisions = &self.0.decisions;
        let mut runs = decisions.runs.all();
        runs.sort_by_key(|run| (run.spec.started_boot_ms, run.id));
        let describe = |run: &Rc<Run>| LiveRun {
            run_id: run.id,
            name: run.spec.name.clone(),
            parent_run: run.spec.parent_run,
            user: run.spec.user.name.clone(),
            pid: run.pid(),
            program: format!("{:.256}", run.spec.program),
            started: run.spec.started(),
        };
        Status {
            halted: decisions.halt.cause(),
            runs: runs.iter().map(describe).collect(),
            approvals: decisions.approvals.list_of(|_| true).iter().map(|one| json!(one)).collect(),
            ..Status::default()
        }
    }
}

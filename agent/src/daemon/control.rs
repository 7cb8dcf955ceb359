//! The methods of the control socket. Root may use all; others see and touch their own runs only.

use std::rc::Rc;

use beadle_authority::id::Id;
use beadle_authority::operation::{Reason, Refusal};
use rusqlite::Connection;

use serde_json::{Value, json};

use super::activity::Activity;
use super::choice::Chosen;
use super::conversation::{Call, reply};
use super::launcher::LauncherMethods;
use crate::decide::{Approvals, Caller, Capabilities, GROUP, HaltState, LiveRuns, Run};
use crate::events::entries::CursorDrop;
use crate::events::error::{failed, spawn_blocking};
use crate::events::params::{GrantParams, OfId, OfRun};
use crate::events::replies::{Killed, Resumed};
use crate::events::status::{BrokerStatus, Live, RunState, RunStatus};
use crate::fleet::export::Exporter;
use crate::inspect::explain;
use crate::runs::{Grants, Halter, Recorder, Revoker, RunServices, Supervisor};
use crate::services::secrets::Secrets;
use crate::services::tools::{Nonces, Tools};
use crate::store::rows::{self, Filter};
use crate::store::{Health, Log, archive, cursors, reader, runs};
use crate::sys::places::Places;

/// Rows in one answer, roughly.
const PAGE: usize = 5000;

pub struct ControlMethods {
    pub(super) places: Places,
    pub(super) database: Rc<Connection>,
    pub(super) log: Rc<Log>,
    pub(super) runs: Rc<LiveRuns>,
    pub(super) halt: Rc<HaltState>,
    pub(super) capabilities: Rc<Capabilities>,
    pub(super) approvals: Rc<Approvals>,
    pub(super) supervisor: Rc<Supervisor>,
    pub(super) grants: Rc<Grants>,
    pub(super) revoker: Rc<Revoker>,
    pub(super) halter: Rc<Halter>,
    pub(super) recorder: Rc<Recorder>,
    pub(super) secrets: Rc<Secrets>,
    pub(super) nonces: Rc<Nonces>,
    pub(super) tools: Rc<Tools>,
    pub(super) launcher: Rc<LauncherMethods>,
    pub(super) activity: Rc<Activity>,
    pub(super) exporter: Option<Rc<Exporter>>,
    pub(super) chosen: Chosen,
}

impl ControlMethods {
    fn find(&self, caller: &Caller, reference: &str) -> Result<Id, Refusal> {
        runs::find(&self.database, reference, caller.only_uid())
    }

    fn find_live(&self, caller: &Caller, reference: &str) -> Result<Rc<Run>, Refusal> {
        let id = self.find(caller, reference)?;
        self.runs.get(id).ok_or_else(|| {
            Reason::NotFound
                .because(format!("run {} has ended; `beadle ps` lists the live ones", id.short()))
        })
    }

    fn status(&self, id: Id) -> Result<RunStatus, Refusal> {
        let Some(run) = self.runs.get(id) else {
            return runs::status(&self.database, id).map_err(failed);
        };
        let live = Live {
            pid: run.pid(),
            subject_id: hex::encode(run.spec.public_key),
            processes: run.confinement.processes().len(),
            launcher: run.spec.launcher.pid,
        };
        Ok(RunStatus {
            state: if self.halt.cause().is_some() {
                RunState::Frozen(live)
            } else {
                RunState::Running(live)
            },
            user: Some(run.spec.user.name.clone()),
            started: Some(run.spec.started()),
            enforcer: Some(run.spec.enforcer),
            budgets: run.budgets(),
            ..runs::outline(&self.database, id).map_err(failed)?
        })
    }

    /// Reads the log for a user who cannot open it.
    async fn read<T: Send + 'static>(
        &self,
        read: impl FnOnce(&rusqlite::Connection) -> anyhow::Result<T> + Send + 'static,
    ) -> Result<T, Refusal> {
        let log = self.places.log();
        spawn_blocking(move || {
            reader::open(&log).and_then(|database| read(&database)).map_err(failed)
        })
        .await
    }

    pub async fn call(
        &self,
        caller: &Caller,
        call: &mut Call,
        services: &dyn RunServices,
    ) -> Result<Value, Refusal> {
        let method = call.method.as_str();
        if matches!(
            method,
            "halt"
                | "resume"
                | "key.rotate"
                | "broker.stop"
                | "broker.yield"
                | "audit.archive"
                | "audit.drop_cursor"
        ) && !caller.is_admin()
        {
            return Err(Reason::Denied
                .because(format!("{method} affects every user's runs and needs root; use sudo")));
        }
        if matches!(method, "run.start" | "secret.set")
            && !caller.is_admin()
            && !caller.is_in_group().await
        {
            return Err(Reason::Denied.because(format!(
                "{method} needs root or the group `{GROUP}`; use sudo, or join it and log in again"
            )));
        }
        let reference = || call.params().map(|OfRun { run }| run);
        match method {
            "broker.status" => reply(BrokerStatus {
                pid: std::process::id(),
                version: env!("CARGO_PKG_VERSION").into(),
                on_demand: self.activity.is_on_demand,
                halted: self.halt.cause(),
                log_is_sound: *self.log.health.borrow() == Health::Sound,
                enforcer: self.chosen.kind,
                fallback: self.chosen.fallback.clone(),
                can_ask: true,
                can_pin: true,
                export: self.exporter.as_ref().map(|exporter| exporter.status()),
            }),
            "broker.stop" if self.runs.count() > 0 => Err(Reason::Conflict
                .because("the broker has live runs; let them end, or see `beadle ps` and `beadle kill`")),
            "broker.yield" if !self.activity.is_on_demand => Err(Reason::Conflict.because(format!(
                "a broker (process {}) already serves {}; stop it first, or use another --state-dir",
                std::process::id(),
                self.places.state.display()
            ))),
            "broker.stop" | "broker.yield" => {
                self.activity.stop.notify_one();
                Ok(Value::Null)
            }
            "run.find" => Ok(json!(self.find(caller, &reference()?)?)),
            "run.list" => {
                let mut runs = self.runs.all();
                runs.sort_by_key(|run| run.spec.started_boot_ms);
                let owned = runs.iter().filter(|run| caller.owns(run));
                reply(Vec::from_iter(owned.filter_map(|run| self.status(run.id).ok())))
            }
            "run.status" => reply(self.status(self.find(caller, &reference()?)?)?),
            "run.spec" => {
                reply(runs::spec(&self.database, self.find(caller, &reference()?)?).map_err(failed)?)
            }
            "run.kill" => {
                let run = self.find_live(caller, &reference()?)?;
                self.supervisor.kill(&run, &caller.identity().await).await?;
                reply(Killed { run_id: run.id })
            }
            "run.erase" => {
                let id = self.find(caller, &reference()?)?;
                runs::erase(&self.log, id, runs::ERASE_PATIENCE).await.map(|()| Value::Null)
            }
            "run.why" => {
                let id = self.find(caller, &reference()?)?;
                self.recorder.flush().await?;
                self.read(move |database| explain::denials(database, id).map(|denials| json!(denials))).await
            }
            "cap.list" => {
                let run = self.find_live(caller, &reference()?)?;
                let held = run.capabilities();
                reply(Vec::from_iter(held.iter().map(|one| self.capabilities.describe(&run, one, false))))
            }
            "cap.grant" => {
                let GrantParams { run, op, pattern, limits } = call.params()?;
                let run = self.find_live(caller, &run)?;
                reply(self.grants.widen(caller, &run, &op, &pattern, limits).await?)
            }
            "cap.revoke" => reply(self.revoker.revoke_one(caller, &call.params::<OfId>()?.id).await?),
            "nonce.redeem" => self.nonces.redeem_for_caller(caller, call.long_params().await?).await,
            "server.plan" if caller.is_admin() => {
                self.tools.server_plan(call.params()?).map(|plan| json!(plan))
            }
            "secret.set" | "secret.list" | "secret.remove" => {
                Ok(json!(self.secrets.manage(caller, method, call.params()?).await?))
            }
            "key.rotate" => reply(self.revoker.rotate_key(caller).await?),
            "approval.list" => Ok(json!(self.approvals.list(caller))),
            "approval.approve" | "approval.reject" => self
                .approvals
                .answer(caller, &call.params::<OfId>()?.id, method == "approval.approve")
                .await
                .map(|question| json!(question)),
            "halt" => {
                let by = caller.identity().await;
                reply(self.halter.halt(&format!("`beadle halt` by {}", by.user), Some(by)).await?)
            }
            "resume" => reply(Resumed { was_halted: self.halter.resume(caller.identity().await).await? }),
            "audit.flush" => self.recorder.flush().await.map(|()| Value::Null),
            "audit.anchor" => {
                self.recorder.flush().await?;
                self.log.anchor().await?;
                Ok(json!(reader::last_anchor(&self.database).map_err(failed)?.map(|(line, _)| line)))
            }
            "audit.archive" => archive::remove(&self.log, call.params()?).await.map(|()| Value::Null),
            "audit.drop_cursor" => {
                let request = CursorDrop { by: Some(caller.identity().await), ..call.params()? };
                cursors::remove(&self.log, request).await.map(|()| Value::Null)
            }
            "audit.rows" => {
                let mut filter = Filter { uid: caller.only_uid(), ..call.params()? };
                self.read(move |database| {
                    rows::next(database, &mut filter, PAGE).map(|rows| json!([rows, filter.from]))
                })
                .await
            }
            _ => self.launcher.call(caller, call, services).await,
        }
    }
}

//! The methods of the control socket. Root may use all; others see and touch their own runs only.

use std::rc::Rc;
use std::time::Duration;

use beadle_authority::capability::Limits;
use beadle_authority::id::Id;
use beadle_authority::operation::Reason;
use serde::Deserialize;
use serde_json::{Value, json};

use super::conversation::Call;
use super::run::Run;
use super::socket::{Caller, GROUP};
use super::{Answer, Broker, aside, failed};
use crate::explain;
use crate::store::rows::{self, Filter};
use crate::store::{Health, archive, reader, runs};

/// Rows in one answer, roughly.
const PAGE: usize = 5000;

#[derive(Deserialize)]
struct OfRun {
    run: String,
}

#[derive(Deserialize)]
struct OfId {
    id: String,
}

#[derive(Deserialize)]
struct Widening {
    run: String,
    op: String,
    pattern: String,
    limits: Limits,
}

impl Broker {
    fn find(&self, caller: &Caller, reference: &str) -> Answer<Id> {
        runs::find(&self.database, reference, caller.only_uid())
    }

    fn find_live(&self, caller: &Caller, reference: &str) -> Answer<Rc<Run>> {
        let id = self.find(caller, reference)?;
        self.run(id).ok_or_else(|| {
            Reason::NotFound.because(format!("run {} has ended; `beadle ps` lists the live ones", id.short()))
        })
    }

    fn status(&self, id: Id) -> Answer {
        let Some(run) = self.run(id) else { return runs::status(&self.database, id).map_err(failed) };
        let mut row = runs::outline(&self.database, id).map_err(failed)?.0;
        row["state"] = json!(if self.halted.borrow().is_some() { "frozen" } else { "running" });
        row["pid"] = json!(run.pid());
        row["user"] = json!(run.charter.user.name);
        row["started"] = json!(run.charter.started());
        row["subject_id"] = json!(hex::encode(run.charter.public_key));
        row["processes"] = json!(run.cgroup.processes().len());
        row["budgets"] = json!(run.budgets());
        Ok(row)
    }

    async fn kill(&'static self, caller: &Caller, run: &Rc<Run>) -> Answer {
        self.stop_run(
            run,
            &format!("`beadle kill` by {}", caller.identity()["user"].as_str().unwrap_or_default()),
        );
        // The launcher knows the exit status, unless it is stopped.
        let _ = tokio::time::timeout(Duration::from_secs(2), run.closing()).await;
        self.finish(run, None).await?;
        Ok(json!({"run_id": run.id}))
    }

    /// Reads the log for a user who cannot open it.
    async fn read<T: Send + 'static>(
        &self,
        read: impl FnOnce(&rusqlite::Connection) -> anyhow::Result<T> + Send + 'static,
    ) -> Answer<T> {
        let log = self.places.log();
        aside(move || reader::open(&log).and_then(|database| read(&database)).map_err(failed)).await
    }

    pub(super) async fn control(&'static self, caller: &Caller, call: &mut Call) -> Answer {
        let method = call.method.as_str();
        if matches!(
            method,
            "halt" | "resume" | "key.rotate" | "broker.stop" | "broker.yield" | "audit.archive"
        ) && !caller.is_root()
        {
            return Err(Reason::Denied
                .because(format!("{method} affects every user's runs and needs root; use sudo")));
        }
        if matches!(method, "run.start" | "secret.set") && !caller.is_root() && !caller.is_in_group() {
            return Err(Reason::Denied.because(format!(
                "{method} needs root or the group `{GROUP}`; use sudo, or join it and log in again"
            )));
        }
        let reference = || call.params().map(|OfRun { run }| run);
        match method {
            "broker.status" => Ok(json!({
                "pid": std::process::id(),
                "version": env!("CARGO_PKG_VERSION"),
                "on_demand": self.on_demand,
                "halted": *self.halted.borrow(),
                "log_is_sound": *self.log.health.borrow() == Health::Sound,
            })),
            "broker.stop" if !self.runs.borrow().is_empty() => Err(Reason::Conflict
                .because("the broker has live runs; let them end, or see `beadle ps` and `beadle kill`")),
            "broker.yield" if !self.on_demand => Err(Reason::Conflict.because(format!(
                "a broker (process {}) already serves {}; stop it first, or use another --state-dir",
                std::process::id(),
                self.places.state.display()
            ))),
            "broker.stop" | "broker.yield" => {
                self.stop.notify_one();
                Ok(Value::Null)
            }
            "run.find" => Ok(json!(self.find(caller, &reference()?)?)),
            "run.list" => {
                let mut runs = self.runs();
                runs.sort_by_key(|run| run.charter.started_boot_ms);
                Ok(runs
                    .iter()
                    .filter(|run| caller.owns(run))
                    .filter_map(|run| self.status(run.id).ok())
                    .collect())
            }
            "run.status" => self.status(self.find(caller, &reference()?)?),
            "run.kill" => self.kill(caller, &self.find_live(caller, &reference()?)?).await,
            "run.erase" => {
                let id = self.find(caller, &reference()?)?;
                runs::erase(&self.log, id, runs::ERASE_PATIENCE).await.map(|()| Value::Null)
            }
            "run.why" => {
                let id = self.find(caller, &reference()?)?;
                self.flush_records().await?;
                self.read(move |database| explain::denials(database, id).map(|denials| json!(denials))).await
            }
            "cap.list" => self
                .find_live(caller, &reference()?)
                .map(|run| run.capabilities().iter().map(|one| self.describe(&run, one, false)).collect()),
            "cap.grant" => {
                let Widening { run, op, pattern, limits } = call.params()?;
                self.widen(caller, &self.find_live(caller, &run)?, &op, &pattern, limits).await
            }
            "cap.revoke" => self.revoke_one(caller, &call.params::<OfId>()?.id).await,
            "nonce.redeem" => self.redeem_for_caller(caller, call.params()?).await,
            "server.plan" if caller.is_root() => self.server_plan(call.params()?).map(|plan| json!(plan)),
            "secret.set" | "secret.list" | "secret.remove" => {
                self.manage_secrets(caller, method, call.params()?)
            }
            "key.rotate" => self.rotate_mac_key(caller).await,
            "approval.list" => Ok(self.approvals.list(caller)),
            "approval.approve" | "approval.reject" => {
                self.approvals.answer(caller, &call.params::<OfId>()?.id, method == "approval.approve")
            }
            "halt" => {
                self.halt(
                    &format!("`beadle halt` by {}", caller.identity()["user"].as_str().unwrap_or_default()),
                    caller.identity(),
                )
                .await
            }
            "resume" => self.resume(caller).await,
            "audit.flush" => self.flush_records().await.map(|()| Value::Null),
            "audit.anchor" => {
                self.flush_records().await?;
                self.log.anchor().await?;
                Ok(json!(reader::last_anchor(&self.database).map_err(failed)?.map(|(line, _)| line)))
            }
            "audit.archive" => archive::remove(&self.log, call.params()?).await.map(|()| Value::Null),
            "audit.rows" => {
                let mut filter = Filter { uid: caller.only_uid(), ..call.params()? };
                self.read(move |database| {
                    rows::next(database, &mut filter, PAGE).map(|rows| json!([rows, filter.from]))
                })
                .await
            }
            _ => self.launcher_call(caller, call).await,
        }
    }
}

//! The methods that `beadle run` calls, from outside or from within the parent run.

use std::rc::Rc;

use beadle_authority::operation::{Reason, Refusal};
use rusqlite::Connection;

use serde_json::{Value, json};

use super::conversation::Call;
use crate::decide::{Caller, LiveRuns, Run};
use crate::events::credential::{LEND, Lending};
use crate::events::error::{failed, spawn_blocking};
use crate::events::params::OfLauncher;
use crate::events::requests::Finished;
use crate::inspect::explain;
use crate::runs::{RunServices, Starter, Supervisor};
use crate::services::models::Models;
use crate::store::{reader, runs};
use crate::sys::places::Places;

pub struct LauncherMethods {
    pub(super) places: Places,
    pub(super) database: Rc<Connection>,
    pub(super) runs: Rc<LiveRuns>,
    pub(super) starter: Rc<Starter>,
    pub(super) supervisor: Rc<Supervisor>,
    pub(super) models: Rc<Models>,
}

impl LauncherMethods {
    /// What was denied, and what to do about it.
    async fn summary(&self, run: &Run) -> Vec<String> {
        if !run.has_denials.get() {
            return Vec::new();
        }
        let (log, id) = (self.places.log(), run.id);
        let summary = spawn_blocking(move || {
            explain::summary(&reader::open(&log).map_err(failed)?, id).map_err(failed)
        });
        summary.await.unwrap_or_else(|refusal| vec![refusal.to_string()])
    }

    pub async fn call(
        &self,
        caller: &Caller,
        call: &mut Call,
        services: &dyn RunServices,
    ) -> Result<Value, Refusal> {
        match call.method.as_str() {
            "run.start" => {
                return Ok(json!(
                    self.starter
                        .start(caller, call.params()?, call.descriptor.take(), services)
                        .await?
                ));
            }
            "run.attach" | "run.finish" | LEND => {}
            _ => return Err(call.unknown()),
        }
        let OfLauncher { run_id, status } = call.params()?;
        let not_yours =
            || Reason::NotFound.because(format!("this process did not start run {run_id}"));
        let Some(run) = self.runs.get(run_id) else {
            // The broker has ended it already.
            let listed = runs::get(&self.database, run_id).map_err(failed)?;
            let ending = listed
                .filter(|listed| caller.is_admin() || listed.uid == caller.uid)
                .and_then(|listed| listed.ending);
            return Ok(json!(Finished {
                ending: ending.ok_or_else(not_yours)?,
                summary: Vec::new()
            }));
        };
        let is_launcher = run.spec.launcher == caller.process && run.spec.container.is_none();
        if !is_launcher || !caller.process.exists() {
            return Err(not_yours());
        }
        if call.method == LEND {
            let Lending { answer, .. } = call.params()?;
            return Ok(json!(self.models.loans().next(&run, answer).await));
        }
        if call.method == "run.finish" {
            let ending = self.supervisor.finish(&run, status).await?;
            return Ok(json!(Finished { ending, summary: self.summary(&run).await }));
        }
        call.reply_with = run.confinement.connect_launcher().map_err(failed)?;
        call.descriptor
            .take()
            .map_or(Ok(()), |listener| services.mediate(&run, listener))
            .map(|()| Value::Null)
    }
}

//! Running a call, and logging what came of it before the client can know.

use std::rc::Rc;

use beadle_authority::nonce::SignedNonce;
use beadle_authority::operation::{Reason, Refusal};
use serde_json::json;
use tokio::sync::Notify;
use tokio::task::spawn_local;

use super::Gateway;
use crate::decide::{Actor, Request};
use crate::events::decision::Outcome;
use crate::events::error::failed;
use crate::services::tools::arguments::Arguments;
use crate::services::tools::json::Json;
use crate::services::tools::nonces::Proof;
use crate::services::tools::remote::headers::Headers;
use crate::services::tools::tasks;

/// Adds the proof to the `result` of an answer or of a task.
pub fn attach(proof: &Proof, holder: &mut Json) {
    let Some(result) = holder.get_mut("result") else { return };
    let mut meta = result.take("_meta").filter(|it| *it != Json::Null).unwrap_or(Json::object([]));
    meta.set("beadle/proof", json!(proof).into());
    result.set("_meta", meta);
}

fn has_failed(holder: &Json) -> bool {
    holder["result"] == Json::Null || holder["result"]["isError"].as_literal() == Some("true")
}

impl Gateway {
    async fn hash(&self, outcome: &Json) -> Result<String, Refusal> {
        Arguments::from(outcome.clone()).hash(Some(&self.run)).await
    }

    /// Redeems the nonce, lets the tool run, and logs how that went. A cancelled call has a null
    /// answer.
    pub(super) async fn execute(
        self: &Rc<Self>,
        actor: &Actor,
        (request, headers): (Json, Headers),
        nonce: SignedNonce,
        cancelled: Rc<Notify>,
    ) -> Result<(Json, Rc<Proof>), Refusal> {
        let (this, actor, task) = (self.clone(), actor.clone(), self.run.task(usize::MAX));
        // Apart from the client's connection, so that the outcome is logged whatever the client
        // does.
        let call = spawn_local(async move {
            let (_task, expected) = (task, nonce.nonce.bound_to.clone());
            let proof =
                Rc::new(this.nonces.redeem(&this.run, &actor, nonce, &expected, None).await?);
            let answer = tokio::select! {
                answer = this.exchange(&request, headers) => answer,
                () = cancelled.notified() => Json::Null,
                () = this.run.closing() => Json::Null,
            };
            if let Some(id) = tasks::started_by(&answer["result"]) {
                this.tasks.add(&this.name, id, Some(proof.clone()));
            }
            this.note_header_mismatch(&answer);
            let outcome = Outcome::ToolResult {
                failed: has_failed(&answer),
                cancelled: answer == Json::Null,
                result_hash: this.hash(answer.get("result").unwrap_or(&answer["error"])).await.ok(),
            };
            this.pipeline.conclude(&this.run, &proof.permission, outcome, None).await?;
            Ok((answer, proof))
        });
        call.await.map_err(failed)?
    }

    /// Logs how a task ended, if `holder` says so: a task's state, or the answer to `tasks/result`.
    /// The same end is logged once.
    pub(super) async fn log_task(&self, id: &str, holder: &mut Json) -> Result<(), Refusal> {
        let status = holder["status"].as_str();
        let outcome =
            [&holder["result"], &holder["error"]].into_iter().find(|it| **it != Json::Null);
        if outcome.is_none() && !matches!(status, Some("failed" | "cancelled")) {
            return Ok(());
        }
        let _task = (self.run.task(usize::MAX))
            .ok_or_else(|| Reason::Revoked.because("the run has ended"))?;
        let task = self.tasks.find(&self.name, id);
        let result_hash = match outcome {
            Some(outcome) => Some(self.hash(outcome).await?),
            None => None,
        };
        let is_old = |logged: &Option<String>| result_hash.is_none() || *logged == result_hash;
        if !task.logged.borrow().as_ref().is_some_and(is_old) {
            let outcome = Outcome::TaskResult {
                task: task.id.clone(),
                failed: has_failed(holder),
                cancelled: status == Some("cancelled"),
                result_hash: result_hash.clone(),
            };
            let permission = match &task.proof {
                Some(proof) => &proof.permission,
                None => {
                    let name = self.name.as_bytes();
                    let request = Request::plain("tool.serve", "task", name, &self.actor);
                    &self.pipeline.decide(&self.run, request).await?
                }
            };
            self.pipeline.conclude(&self.run, permission, outcome, None).await?;
            task.logged.replace(Some(result_hash));
        }
        task.proof.iter().for_each(|proof| attach(proof, holder));
        Ok(())
    }
}

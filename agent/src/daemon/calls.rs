//! The methods that a run may call.

use std::rc::Rc;

use beadle_authority::operation::Refusal;
use serde::Deserialize;
use serde_json::{Value, json};

use super::conversation::{Call, reply};
use super::launcher::LauncherMethods;
use crate::decide::{Caller, Capabilities, Named, Run};
use crate::events::error::spawn_blocking;
use crate::inspect::advisor::Advisor;
use crate::inspect::fix::Fix;
use crate::runs::{Grants, Recorder, RunServices};
use crate::services::files::FileOpener;
use crate::services::heap::Heap;
use crate::services::tools::{Nonces, Tools};

#[derive(Deserialize)]
struct OptionalCapability {
    capability: Option<Named>,
}

pub struct RunMethods {
    pub(super) capabilities: Rc<Capabilities>,
    pub(super) grants: Rc<Grants>,
    pub(super) recorder: Rc<Recorder>,
    pub(super) opener: FileOpener,
    pub(super) heap: Heap,
    pub(super) nonces: Rc<Nonces>,
    pub(super) tools: Rc<Tools>,
    pub(super) launcher: Rc<LauncherMethods>,
}

impl RunMethods {
    pub async fn call(
        &self,
        caller: &Caller,
        run: &Rc<Run>,
        call: &mut Call,
        services: &dyn RunServices,
    ) -> Result<Value, Refusal> {
        match call.method.as_str() {
            "cap.delegate" => reply(self.grants.delegate(caller, run, &call.params()?).await?),
            "fs.open" => {
                let (result, file) = self.opener.open(caller, run, call.params()?).await?;
                call.reply_with = Some(file);
                reply(result)
            }
            "tool.authorize" => {
                self.nonces
                    .authorize_for_caller(run, &caller.actor(), call.long_params().await?)
                    .await
            }
            "tool.call" => self.tools.call(run, &caller.actor(), call.long_params().await?).await,
            "nonce.redeem" => {
                self.nonces.redeem_for_caller(caller, call.long_params().await?).await
            }
            "mcp.open" => {
                call.reply_with =
                    Some(self.tools.open_mcp(run, &caller.actor(), call.params()?).await?);
                Ok(Value::Null)
            }
            "heap.alloc" | "heap.read" | "heap.write" | "heap.delete" => {
                self.heap.call(caller, run, &call.method, call.long_params().await?).await
            }
            "cap.list" | "budget.status" | "last_denial" => {
                call.params::<OptionalCapability>()?
                    .capability
                    .map(|named| self.capabilities.named(run, &named))
                    .transpose()?;
                self.report(run, &call.method).await
            }
            _ => self.launcher.call(caller, call, services).await,
        }
    }

    async fn report(&self, run: &Run, method: &str) -> Result<Value, Refusal> {
        Ok(match method {
            "cap.list" => run
                .capabilities()
                .iter()
                .map(|one| json!(self.capabilities.describe(run, one, true)))
                .collect(),
            "budget.status" => json!(run.budgets()),
            _ => {
                self.recorder.flush().await?;
                let Some(row) = run.last_denial.borrow().clone() else { return Ok(Value::Null) };
                let advisor = Advisor::new(&run.spec);
                spawn_blocking(move || {
                    let fix = Fix::of(&row, &advisor).to_string();
                    let mut row = row.into_fields();
                    row.remove("time_ns");
                    row.insert("fix".into(), fix.into());
                    Ok(Value::from(row))
                })
                .await?
            }
        })
    }
}

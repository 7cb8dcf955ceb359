//! Logging a refusal.

use beadle_authority::audit::Op;
use beadle_authority::operation::Refusal;
use serde_json::json;

use super::run::Run;
use crate::events::decision::{Access, Decision};
use crate::events::metrics;
use crate::events::row::Row;
use crate::store::Log;

/// The entry takes its place at once, even if this is never awaited.
pub fn log_refusal(
    log: &Log,
    run: &Run,
    op: Op,
    access: &Access,
    decision: Decision,
    refusal: Refusal,
) -> impl Future<Output = Refusal> + use<> {
    let decision = decision.denied(&refusal);
    let entry = log.commit(run.draft(op, access, &decision));
    run.note_denial(Row::of_parts([json!(access), json!(decision)]));
    metrics::decided("broker", "deny", 1);
    async {
        // A refusal stands whether or not it could be logged.
        let _ = entry.await;
        refusal
    }
}

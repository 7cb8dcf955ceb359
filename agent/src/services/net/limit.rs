//! How many connections and queries one run may have under way.

use beadle_authority::operation::{Reason, Refusal};

use crate::decide::Run;

pub const MAX_PER_RUN: usize = 8192;
/// Those past the limit count too while their refusal is logged. Any more are dropped.
pub const MAX_WITH_REFUSALS: usize = MAX_PER_RUN + 256;

/// For a caller that holds a task of `run`.
pub fn is_past_limit(run: &Run) -> bool {
    run.task_count() > MAX_PER_RUN
}

pub fn too_many() -> Refusal {
    Reason::Limit
        .because(format!("the run has {MAX_PER_RUN} connections and queries under way; close some"))
}

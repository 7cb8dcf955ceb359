//! What a launcher lends the broker for one call of a model. None of it goes into the log.

use beadle_authority::id::Id;
use serde::{Deserialize, Serialize};

/// Gives the last answer, and waits. Its result is the API whose credential is wanted next, or null
/// once the run has ended.
pub const LEND: &str = "run.lend";

#[derive(Clone, Serialize, Deserialize)]
pub struct Credential {
    pub token: String,
    /// Which of a ChatGPT login's accounts pays.
    pub account: Option<String>,
}

#[derive(Serialize, Deserialize)]
pub struct Lending {
    pub run_id: Id,
    /// An error has the cause and the remedy.
    pub answer: Option<Result<Credential, String>>,
}

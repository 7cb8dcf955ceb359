//! The parts that every call uses.

use std::cell::RefCell;
use std::collections::HashMap;
use std::rc::Rc;

use beadle_authority::operation::Refusal;
use beadle_authority::pattern::Subject;
use beadle_common::rights::INFER;

use super::account::Accounts;
use super::connections::Connections;
use super::limit::Habits;
use super::loans::Loans;
use crate::decide::{Capabilities, PerRun, Pipeline, Run};
use crate::services::net::routes::Routes;
use crate::services::secrets::Secrets;

/// For a request, a whole response, or one event: the providers' own limit.
pub const MAX_BYTES: usize = 32 << 20;
/// Parsing more than this would hold up other runs' decisions.
const LONG_BODY: usize = 256 << 10;

pub struct Parts {
    pub pipeline: Rc<Pipeline>,
    pub capabilities: Rc<Capabilities>,
    pub routes: Rc<Routes>,
    pub secrets: Rc<Secrets>,
    pub loans: Loans,
    pub connections: Connections,
    pub accounts: Accounts,
    /// What servers' refusals have shown, by URL and model.
    pub habits: PerRun<RefCell<HashMap<(String, String), Habits>>>,
}

impl Parts {
    pub fn allows(&self, run: &Run, model: &str) -> bool {
        self.capabilities.check(run, &Subject::model(model), INFER).is_ok()
    }
}

/// Does work on a body of this many bytes, on another thread if it is long.
pub async fn work_on<T: Send + 'static>(
    run: &Rc<Run>,
    bytes: usize,
    work: impl FnOnce() -> Result<T, Refusal> + Send + 'static,
) -> Result<T, Refusal> {
    if bytes > LONG_BODY { run.in_turn(work).await } else { work() }
}

//! Keys and logins that are not stored. The run's launcher has them, and is asked for each call.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::time::Duration;

use beadle_authority::operation::{Reason, Refusal};
use beadle_authority::policy::Api;
use tokio::sync::{Notify, oneshot};

use crate::decide::{PerRun, Run};
use crate::events::credential::Credential;

/// Longer than a launcher waits for a login to be renewed.
const PATIENCE: Duration = Duration::from_secs(270);

type Answer = Result<Credential, String>;

#[derive(Default)]
struct Questions {
    waiting: RefCell<VecDeque<(Api, oneshot::Sender<Answer>)>>,
    arrived: Notify,
    /// The one that the launcher is working on.
    current: Cell<Option<oneshot::Sender<Answer>>>,
}

#[derive(Default)]
pub struct Loans(PerRun<Questions>);

impl Loans {
    pub(super) async fn borrow(&self, run: &Run, api: Api) -> Result<Credential, Refusal> {
        let (questions, (sender, answer)) = (self.0.of(run.outermost()), oneshot::channel());
        questions.waiting.borrow_mut().retain(|(_, sender)| !sender.is_closed());
        questions.waiting.borrow_mut().push_back((api, sender));
        questions.arrived.notify_one();
        let answer = tokio::select! {
            answer = tokio::time::timeout(PATIENCE, answer) => answer.ok().and_then(Result::ok),
            () = run.closing() => None,
        };
        let silent = "`beadle run` did not hand over the login; continue it if it is stopped";
        let answer = answer.unwrap_or(Err(silent.into()));
        answer.map_err(|cause| Reason::Failed.because(format!("{cause:.1000}")))
    }

    /// Takes the launcher's last answer, and gives its next question. `None` once the run ends.
    pub async fn next(&self, run: &Run, answer: Option<Answer>) -> Option<Api> {
        let questions = self.0.of(run);
        drop(questions.current.take().zip(answer).map(|(sender, answer)| sender.send(answer)));
        loop {
            let first = questions.waiting.borrow_mut().pop_front();
            if let Some((api, sender)) = first {
                questions.current.set(Some(sender));
                return Some(api);
            }
            tokio::select! {
                () = questions.arrived.notified() => {}
                () = run.closing() => return None,
            }
        }
    }
}

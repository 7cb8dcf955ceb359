//! Requests that wait for a person.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use beadle_authority::audit::Op;
use beadle_authority::id::Id;
use beadle_authority::operation::{Reason, Refusal};
use serde::Serialize;
use serde_json::json;
use tokio::sync::oneshot;

use super::caller::Caller;
use super::refusals::log_refusal;
use super::request::Request;
use super::run::{Run, Task};
use crate::events::decision::{Access, Decision};
use crate::events::run::Identity;
use crate::store::Log;
use crate::sys::clock;

/// More would only bury the person who has to read them.
const MOST_PER_RUN: usize = 64;
/// How often a request looks whether its caller still waits.
const CALLER_CHECK: Duration = Duration::from_millis(250);
const ABANDONED: &str = "its caller stopped waiting";

enum Reply {
    Approved(Identity),
    Rejected(Identity),
    Halted,
    Abandoned,
}

/// A request as the person who decides sees it.
#[derive(Clone, Debug, Serialize)]
pub struct Question {
    pub id: String,
    run_id: Id,
    time: String,
    #[serde(flatten)]
    access: Access,
    arguments: Option<String>,
}

struct Waiting {
    question: Question,
    run: Rc<Run>,
    caller_waits: Rc<dyn Fn() -> bool>,
    reply: oneshot::Sender<Reply>,
}

pub struct Approvals {
    log: Rc<Log>,
    waiting: RefCell<Vec<Waiting>>,
    /// Silence for this long is a no.
    pub timeout: Duration,
}

/// Gives a question its decision in the log if the task that asked it is dropped.
struct Unanswered<'a> {
    log: &'a Log,
    /// Gone once there is an answer.
    task: Option<Task>,
    access: &'a Access,
    decision: Decision,
}

impl Drop for Unanswered<'_> {
    fn drop(&mut self) {
        if let Some(Task(run)) = &self.task {
            let refusal = Reason::ApprovalDenied.because(ABANDONED);
            drop(log_refusal(
                self.log,
                run,
                Op::Decision,
                self.access,
                self.decision.clone(),
                refusal,
            ));
        }
    }
}

impl Approvals {
    pub(super) fn new(log: Rc<Log>, timeout: Duration) -> Self {
        Self { log, waiting: RefCell::default(), timeout }
    }

    fn forget_abandoned(&self) {
        let is_abandoned =
            |waiting: &mut Waiting| waiting.reply.is_closed() || !(waiting.caller_waits)();
        let abandoned = Vec::from_iter(self.waiting.borrow_mut().extract_if(.., is_abandoned));
        abandoned.into_iter().for_each(|waiting| drop(waiting.reply.send(Reply::Abandoned)));
    }

    pub fn list(&self, caller: &Caller) -> Vec<Question> {
        self.forget_abandoned();
        let all = self.waiting.borrow();
        all.iter()
            .filter(|waiting| caller.owns(&waiting.run))
            .map(|waiting| waiting.question.clone())
            .collect()
    }

    /// Gives the request that was answered.
    pub async fn answer(&self, caller: &Caller, id: &str, yes: bool) -> Result<Question, Refusal> {
        let person = caller.identity().await;
        self.forget_abandoned();
        let mut all = self.waiting.borrow_mut();
        let at =
            all.iter().position(|waiting| waiting.question.id == id && caller.owns(&waiting.run));
        let unknown =
            || Reason::NotFound.because(format!("no request {id:?} waits; see `beadle approvals`"));
        let waiting = all.remove(at.ok_or_else(unknown)?);
        let _ =
            waiting.reply.send(if yes { Reply::Approved(person) } else { Reply::Rejected(person) });
        Ok(waiting.question)
    }

    /// Says no to everything.
    pub fn reject_all(&self) {
        self.waiting.take().into_iter().for_each(|waiting| drop(waiting.reply.send(Reply::Halted)));
    }

    async fn wait(
        &self,
        run: &Run,
        reply: oneshot::Receiver<Reply>,
        caller_waits: &dyn Fn() -> bool,
        decision: &mut Decision,
    ) -> Result<(), Refusal> {
        let abandoned = async {
            while caller_waits() {
                tokio::time::sleep(CALLER_CHECK).await;
            }
        };
        let cause = tokio::select! {
            biased;
            Ok(reply) = reply => match reply {
                Reply::Approved(person) => {
                    decision.decided_by = Some(person);
                    return Ok(());
                }
                Reply::Rejected(person) => {
                    format!("{} rejected it", decision.decided_by.insert(person).user)
                }
                Reply::Halted => "Beadle was halted".into(),
                Reply::Abandoned => ABANDONED.into(),
            },
            () = run.closing() => "the run ended first".into(),
            () = abandoned => ABANDONED.into(),
            () = tokio::time::sleep(self.timeout) => format!("nobody answered in {} s", self.timeout.as_secs()),
        };
        Err(Reason::ApprovalDenied.because(cause))
    }

    /// Parks a request until someone outside the run decides. Notes in `decision` who did.
    pub(super) async fn ask(
        &self,
        run: &Rc<Run>,
        request: &Request,
        decision: &mut Decision,
    ) -> Result<(), Refusal> {
        self.forget_abandoned();
        if self.waiting.borrow().iter().filter(|waiting| waiting.run.id == run.id).count()
            >= MOST_PER_RUN
        {
            return Err(Reason::ApprovalDenied.because(format!(
                "{MOST_PER_RUN} requests of this run already wait for approval"
            )));
        }
        let id = hex::encode(clock::random::<4>());
        let asked = self.log.commit(run.draft(
            Op::ApprovalAsked,
            &request.access,
            &json!({"approval": id}),
        ));
        let question = Question {
            access: request.access.clone(),
            arguments: request.shown_to_approver.clone(),
            id: id.clone(),
            run_id: run.id,
            time: clock::format(clock::unix_ns()),
        };
        let ((sender, reply), caller_waits) = (oneshot::channel(), request.actor.watch());
        let waiting = Waiting {
            question,
            run: run.clone(),
            caller_waits: caller_waits.clone(),
            reply: sender,
        };
        self.waiting.borrow_mut().push(waiting);

        decision.approval = Some(id);
        let mut unanswered = Unanswered {
            log: &self.log,
            task: run.task(usize::MAX),
            access: &request.access,
            decision: decision.clone(),
        };
        let outcome = async {
            asked.await?;
            self.wait(run, reply, &*caller_waits, decision).await
        }
        .await;
        unanswered.task = None;
        outcome
    }
}

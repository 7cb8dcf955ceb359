//! Requests that wait for a person.

use std::cell::RefCell;
use std::collections::{HashMap, HashSet};
use std::rc::Rc;
use std::time::Duration;

use beadle_authority::audit::Op;
use beadle_authority::operation::{Reason, Refusal};
use beadle_authority::pattern::Subject;
use serde_json::json;
use tokio::sync::oneshot;

use super::caller::Caller;
use super::refusals::log_refusal;
use super::request::Request;
use super::run::{Answer, Run, Task};
use crate::events::decision::{ANSWER, Access, Decision, Verdict};
use crate::events::question::Question;
use crate::events::row::Row;
use crate::events::run::Identity;
use crate::store::{Committed, Log};
use crate::sys::clock;

/// More would only bury the person who has to read them.
const MOST_PER_RUN: usize = 64;
const MOST_HOSTS: usize = 16;
/// Connections that wait for those hosts. Each keeps looking at its caller.
const MOST_SHARING: usize = 1024;
/// How often a request looks whether its caller still waits.
const CALLER_CHECK: Duration = Duration::from_millis(250);
const ABANDONED: &str = "its caller stopped waiting";

enum Reply {
    Answered(Answer),
    Halted,
    Abandoned,
}

struct Waiting {
    question: Rc<Question>,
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

/// Notes in `decision` who decided.
fn obey(answer: Answer, decision: &mut Decision) -> Result<(), Refusal> {
    decision.approval = Some(answer.approval);
    let person = decision.decided_by.insert(answer.decided_by);
    match answer.verdict {
        Verdict::Allow => Ok(()),
        Verdict::Deny => {
            Err(Reason::ApprovalDenied.because(format!("{} rejected it", person.user)))
        }
    }
}

/// With an `endpoint`, it is about that host, which may be the address that the request's name has.
fn question(run: &Run, request: &Request, endpoint: Option<String>) -> Question {
    let (top, lasts) = (run.lineage().last().unwrap_or(run), endpoint.is_some());
    let named = &request.access.target;
    let target = endpoint.unwrap_or_else(|| named.clone());
    let note = (target != *named).then(|| format!("{named} leads to this address"));
    Question {
        id: hex::encode(clock::random::<4>()),
        run_id: run.id,
        top_run_id: top.id,
        uid: top.spec.user.uid,
        directory: top.spec.surroundings.cwd.clone(),
        time: clock::format(clock::unix_ns()),
        arguments: note.or_else(|| request.shown_to_approver.clone()),
        lasts,
        waiting: 0,
        policy_file: run.outermost().spec.policy_file().filter(|_| lasts),
        access: Row::of_parts([json!(Access { target, ..request.access.clone() })]),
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

    /// The oldest comes first, so that later ones cannot bury it.
    pub fn list(&self, caller: &Caller) -> Vec<Question> {
        self.list_of(|run| caller.owns(run))
    }

    pub fn list_of(&self, is_wanted: impl Fn(&Run) -> bool) -> Vec<Question> {
        self.forget_abandoned();
        let (mut questions, mut places) = (Vec::<Question>::new(), HashMap::new());
        let all = self.waiting.borrow();
        for Waiting { question, .. } in all.iter().filter(|waiting| is_wanted(&waiting.run)) {
            let at = *places.entry(&question.id).or_insert_with(|| {
                questions.push(Question::clone(question));
                questions.len() - 1
            });
            questions[at].waiting += 1;
        }
        questions
    }

    /// Gives the question that was answered.
    pub async fn answer(&self, caller: &Caller, id: &str, yes: bool) -> Result<Question, Refusal> {
        self.answer_as(caller.identity().await, |run| caller.owns(run), id, yes).await
    }

    pub async fn answer_as(
        &self,
        person: Identity,
        owns: impl Fn(&Run) -> bool,
        id: &str,
        yes: bool,
    ) -> Result<Question, Refusal> {
        self.forget_abandoned();
        let is_it = |waiting: &mut Waiting| waiting.question.id == id && owns(&waiting.run);
        let all = Vec::from_iter(self.waiting.borrow_mut().extract_if(.., is_it));
        let Waiting { question, run, .. } = all.first().ok_or_else(|| {
            Reason::NotFound.because(format!("no request {id:?} waits; see `beadle approvals`"))
        })?;
        let question = Question { waiting: all.len(), ..Question::clone(question) };
        let verdict = if yes { Verdict::Allow } else { Verdict::Deny };
        let answer = Answer { verdict, approval: id.into(), decided_by: person };
        let kept = question.lasts.then(|| self.keep(run, &question, &answer));
        all.into_iter().for_each(|one| drop(one.reply.send(Reply::Answered(answer.clone()))));
        if let Some(kept) = kept {
            kept.await?;
        }
        Ok(question)
    }

    /// Its entry takes its place before that of any request which it decides. The next broker learns
    /// the answer from there.
    fn keep(
        &self,
        run: &Run,
        Question { access, .. }: &Question,
        answer: &Answer,
    ) -> impl Future<Output = Result<Committed, Refusal>> + use<> {
        let mut decision = Decision::default();
        let decision = match obey(answer.clone(), &mut decision) {
            Ok(()) => decision.allowed(),
            Err(refusal) => decision.denied(&refusal),
        };
        let about = Row::of_parts([json!(access), json!({"op": ANSWER, "action": "answer"})]);
        run.keep_answer(access.target().into(), answer.clone());
        // A sub-run's entries are not read back once it has ended.
        self.log.commit(run.outermost().draft(Op::Decision, &about, &decision))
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
                Reply::Answered(answer) => return obey(answer, decision),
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
        self.park(run, request, question(run, request, None), decision).await
    }

    /// The same for a host. Like requests share a question, and its answer holds for later ones.
    pub(super) async fn ask_about_host(
        &self,
        run: &Rc<Run>,
        request: &Request,
        host: &Subject,
        decision: &mut Decision,
    ) -> Result<(), Refusal> {
        let endpoint =
            host.endpoint().ok_or_else(|| Reason::Malformed.because("it has no port"))?;
        match run.answer_about(&endpoint) {
            Some(answer) => obey(answer, decision),
            None => self.park(run, request, question(run, request, Some(endpoint)), decision).await,
        }
    }

    /// The question that `new` is like, if one waits. Sub-runs count with their run, and hosts apart
    /// from the rest, so that neither crowds out the other.
    fn make_room(&self, run: &Run, new: &Question) -> Result<Option<Rc<Question>>, Refusal> {
        let (all, outermost) = (self.waiting.borrow(), run.outermost().id);
        let ours = Vec::from_iter(all.iter().filter_map(|Waiting { question, run, .. }| {
            (run.outermost().id == outermost && question.lasts == new.lasts).then_some(question)
        }));
        let like = ours.iter().find(|old| new.lasts && old.access.target() == new.access.target());
        let questions = HashSet::<&str>::from_iter(ours.iter().map(|one| &*one.id)).len();
        let most = if new.lasts { MOST_HOSTS } else { MOST_PER_RUN };
        let cause = match like {
            None if questions >= most => format!("{most} requests"),
            Some(_) if ours.len() >= MOST_SHARING => format!("{MOST_SHARING} connections"),
            _ => return Ok(like.map(|&like| like.clone())),
        };
        Err(Reason::ApprovalDenied
            .because(format!("{cause} of this run already wait for approval")))
    }

    async fn park(
        &self,
        run: &Rc<Run>,
        request: &Request,
        new: Question,
        decision: &mut Decision,
    ) -> Result<(), Refusal> {
        // Each request looks after its own caller, so a flood need not look at them all.
        self.waiting.borrow_mut().retain(|waiting| !waiting.reply.is_closed());
        let like = self.make_room(run, &new)?;
        let asked = like.is_none().then(|| {
            self.log.commit(run.draft(Op::ApprovalAsked, &new.access, &json!({"approval": new.id})))
        });
        let question = like.unwrap_or_else(|| new.into());
        let id = question.id.clone();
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
            if let Some(asked) = asked {
                asked.await?;
            }
            self.wait(run, reply, &*caller_waits, decision).await
        }
        .await;
        unanswered.task = None;
        outcome
    }
}

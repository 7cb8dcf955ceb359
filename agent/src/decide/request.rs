//! What a service asks the pipeline to decide.

use std::rc::Rc;

use beadle_authority::budget::Budget;
use beadle_authority::capability::Token;
use beadle_authority::id::Id;
use beadle_authority::operation::{self, Refusal};
use beadle_authority::pattern::Subject;
use beadle_common::rights::Rights;
use serde::Deserialize;

use super::run::Run;
use crate::events::decision::{Access, Details};
use crate::store::SideEffect;
use crate::sys::process::Process;
use crate::sys::text;
use crate::sys::unix::Connection;

/// Who asks.
#[derive(Clone, Default)]
pub struct Actor {
    pub pid: u32,
    pub program: String,
    /// Says whether it still waits for its answer. Without this, it does so while its process
    /// lives.
    is_waiting: Option<Rc<dyn Fn() -> bool>>,
}

impl Actor {
    pub fn new(pid: u32, program: &[u8]) -> Self {
        let name = program.split(|&byte| byte == 0 || byte == b'\n').next().unwrap_or_default();
        Self { pid, program: text::of_bytes(name).0, is_waiting: None }
    }

    pub fn of(pid: u32) -> Self {
        Self::new(pid, &std::fs::read(format!("/proc/{pid}/comm")).unwrap_or_default())
    }

    /// The run's command, for what the broker does on its behalf.
    pub fn command_of(run: &Run) -> Self {
        Self { pid: run.spec.pid, program: run.spec.program.clone(), is_waiting: None }
    }

    pub fn waiting_while(self, is_waiting: impl Fn() -> bool + 'static) -> Self {
        Self { is_waiting: Some(Rc::new(is_waiting)), ..self }
    }

    /// It waits until it closes its end of `connection`.
    pub fn waiting_on(self, connection: &Rc<Connection>) -> Self {
        let connection = Rc::downgrade(connection);
        self.waiting_while(move || {
            connection.upgrade().is_some_and(|connection| !connection.has_hung_up())
        })
    }

    /// Gives a test of whether it still waits.
    pub(super) fn watch(&self) -> Rc<dyn Fn() -> bool> {
        self.is_waiting.clone().unwrap_or_else(|| {
            // A socket can outlive the process that made it, so one that is gone already says
            // nothing.
            let process = Some(Process::of(self.pid)).filter(|process| !process.has_ended());
            Rc::new(move || !process.is_some_and(|process| process.has_ended()))
        })
    }
}

/// The capability that a request wants to use.
#[derive(Clone, Debug, Deserialize)]
#[serde(untagged, expecting = "`capability` must be an id or a token from cap.list")]
pub enum Named {
    Id(Id),
    Token(Box<Token>),
}

#[derive(Default)]
pub struct Request {
    pub actor: Actor,
    pub rights: Rights,
    /// All must be allowed. None for what needs no capability.
    pub subjects: Vec<Subject>,
    pub capability: Option<Named>,
    /// Let rules for the run's own files count. Only where the hooks check that afterwards.
    pub may_be_own: bool,
    /// A refusal that the request's own kind has found.
    pub veto: Option<Refusal>,
    pub costs: Vec<(&'static [Budget], u64)>,
    /// Commits with the entry, if the request is allowed.
    pub effect: Option<SideEffect>,
    /// What a person needs in order to decide, and the log must not keep.
    pub shown_to_approver: Option<String>,
    /// What the log says of it.
    pub access: Access,
}

impl Request {
    /// A request that needs no capability.
    pub fn plain(op: &str, action: &str, target: &[u8], actor: &Actor) -> Self {
        let (target, target_hex) = text::of_bytes(target);
        let (op, action, pid, program) =
            (op.into(), action.into(), actor.pid, actor.program.clone());
        let access = Access { op, action, target, target_hex, pid, program, ..Access::default() };
        Self { actor: actor.clone(), access, ..Self::default() }
    }

    /// Named after the last of its rights, so that reading and writing is a write.
    pub fn new(
        rights: Rights,
        subject: Subject,
        action: &str,
        target: &[u8],
        actor: &Actor,
    ) -> Self {
        let op = operation::names(rights).last().unwrap_or("sys");
        Self { rights, subjects: vec![subject], ..Self::plain(op, action, target, actor) }
    }

    pub fn with(mut self, details: Details) -> Self {
        self.access.details = Some(details);
        self
    }
}

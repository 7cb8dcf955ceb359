//! Calls that a server turns into tasks. Their results come later, in other messages.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::rc::Rc;

use super::json::Json;
use super::nonces::Proof;

/// For one run. The result of an older task is still logged, but not under its call.
const MAX_KEPT: usize = 1024;
const MAX_ID: usize = 256;

pub struct Task {
    server: String,
    pub id: String,
    /// Of the call that made it, if that is known.
    pub proof: Option<Rc<Proof>>,
    /// What the log last said of it: the hash of its result, if it had one.
    pub logged: RefCell<Option<Option<String>>>,
}

#[derive(Default)]
pub struct Tasks(RefCell<VecDeque<Rc<Task>>>);

impl Tasks {
    pub fn add(&self, server: &str, id: &str, proof: Option<Rc<Proof>>) -> Rc<Task> {
        let (server, id) = (server.into(), format!("{id:.MAX_ID$}"));
        let task = Rc::new(Task { server, id, proof, logged: RefCell::default() });
        self.0.borrow_mut().truncate(MAX_KEPT - 1);
        self.0.borrow_mut().push_front(task.clone());
        task
    }

    pub fn find(&self, server: &str, id: &str) -> Rc<Task> {
        let short = format!("{id:.MAX_ID$}");
        let known =
            self.0.borrow().iter().find(|it| it.server == server && it.id == short).cloned();
        known.unwrap_or_else(|| self.add(server, id, None))
    }
}

/// The task that a tool's result stands for, in the form of either revision.
pub fn started_by(result: &Json) -> Option<&str> {
    let is_task = result["resultType"].as_str() == Some("task");
    (if is_task { result } else { &result["task"] })["taskId"].as_str()
}

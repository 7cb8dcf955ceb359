//! How an enforcer asks about a file that is mediated or has a rate.

use std::rc::Rc;

use beadle_common::record::Action;
use beadle_common::rights::Rights;

use super::Pending;
use super::network::Sender;

pub struct FileAccess {
    pub sender: Sender,
    pub path: Vec<u8>,
    pub action: Action,
    pub rights: Rights,
    /// Does the call still wait for the answer?
    pub is_waiting: Rc<dyn Fn() -> bool>,
}

pub trait FileHandler {
    /// Decides, charges and logs. A refusal is the call's error number.
    fn decide_access(&self, access: FileAccess) -> Pending<'_, Result<(), i32>>;
}

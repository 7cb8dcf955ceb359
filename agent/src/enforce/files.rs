//! How an enforcer asks about a file that is mediated or has a rate, and about git's config.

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

/// A rename of `config.lock` onto a `config` that a rule protects.
pub struct ConfigChange {
    pub sender: Sender,
    pub path: Vec<u8>,
    /// Without one, the broker does all of the work.
    pub waiter: Option<Waiter>,
}

/// A thread that waits within the rename for a permit, and keeps the directory locked meanwhile.
#[derive(Clone, Copy)]
pub struct Waiter {
    pub thread: u32,
    /// Tells this call from the thread's others.
    pub asked_ns: u64,
}

/// Is this how git replaces a config?
pub fn is_config_change(from: &[u8], to: &[u8]) -> bool {
    to.ends_with(b"/config") && from.strip_suffix(b".lock") == Some(to)
}

pub trait FileHandler {
    /// Decides, charges and logs. A refusal is the call's error number.
    fn decide_access(&self, access: FileAccess) -> Pending<'_, Result<(), i32>>;

    /// Checks it, logs it, and writes the broker's own copy. Gives whether it was allowed.
    fn change_config(&self, change: ConfigChange) -> Pending<'_, bool>;
}

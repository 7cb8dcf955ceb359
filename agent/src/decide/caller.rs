//! The process at the other end of one of the broker's sockets.

use std::fs;
use std::rc::Rc;

use super::request::Actor;
use super::run::Run;
use crate::events::run::Identity;
use crate::sys::process::{self, Process};
use crate::sys::unix::Connection;
use crate::sys::users;

/// Its members may start runs.
pub const GROUP: &str = "beadle";

pub struct Caller {
    /// As it was when it connected. A connection can outlive it, and its id be used again.
    pub process: Process,
    pub uid: u32,
    /// `None` outside any run.
    pub run: Option<Rc<Run>>,
    pub connection: Rc<Connection>,
}

impl Caller {
    /// Root or the broker's own user, outside any run.
    pub fn is_admin(&self) -> bool {
        [0, rustix::process::geteuid().as_raw()].contains(&self.uid) && self.run.is_none()
    }

    pub fn owns(&self, run: &Run) -> bool {
        self.is_admin() || self.run.is_none() && self.uid == run.spec.user.uid
    }

    /// The only user whose runs the caller may see, if not root.
    pub fn only_uid(&self) -> Option<u32> {
        (!self.is_admin()).then_some(self.uid)
    }

    pub async fn is_in_group(&self) -> bool {
        let (Some(group), Ok(status)) =
            (users::group_id(GROUP).await, process::status(self.process.pid))
        else {
            return false;
        };
        self.process.exists()
            && status.euid == self.uid
            && (status.groups.contains(&group)
                || [status.rgid, status.egid, status.sgid, status.fgid].contains(&group))
    }

    pub fn actor(&self) -> Actor {
        Actor::of(self.process.pid).waiting_on(&self.connection)
    }

    pub async fn identity(&self) -> Identity {
        let Process { pid, .. } = self.process;
        let login = fs::read_to_string(format!("/proc/{pid}/loginuid"))
            .ok()
            .and_then(|text| text.parse().ok());
        let login_uid = login.filter(|uid| *uid != u32::MAX && self.process.exists());
        Identity { uid: self.uid, user: users::name_of(self.uid).await, pid, login_uid }
    }
}

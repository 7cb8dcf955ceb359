//! The control socket and each run's own, and who calls on them.
//!
//! The hooks let a run connect to its own socket only, and the caller's cgroup is checked as well,
//! so a caller's run never depends on what it says.

use std::fs::{self, Permissions};
use std::os::fd::OwnedFd;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Context, Result};
use beadle_authority::operation::Reason;
use serde_json::{Value, json};

use super::conversation::{Call, Load, converse, turn_away};
use super::pipeline::{Actor, Request};
use super::run::Run;
use super::{Answer, Broker, Tally};
use crate::clock;
use crate::kernel::cgroup;
use crate::kernel::os::{self, Status};
use crate::kernel::unix::{Connection, Listener};

/// For one run, or for all users other than root together.
const MAX_CONNECTIONS: usize = 1024;
pub const GROUP: &str = "beadle";

pub struct Caller {
    pub pid: u32,
    /// Of that process, when it connected. A connection can outlive it, and its id be used again.
    pub start_time: Option<u64>,
    pub uid: u32,
    pub run: Option<Rc<Run>>,
}

impl Caller {
    /// Root outside any run.
    pub fn is_root(&self) -> bool {
        self.uid == 0 && self.run.is_none()
    }

    pub fn owns(&self, run: &Run) -> bool {
        self.is_root() || self.run.is_none() && self.uid == run.charter.user.uid
    }

    /// Does `pid` still name the process that connected? Ask after using it.
    pub fn is_alive(&self) -> bool {
        self.start_time.is_some() && os::start_time(self.pid) == self.start_time
    }

    /// The only user whose runs the caller may see, if not root.
    pub fn only_uid(&self) -> Option<u32> {
        (!self.is_root()).then_some(self.uid)
    }

    pub fn is_in_group(&self) -> bool {
        let (Ok(Some(group)), Ok(status)) = (nix::unistd::Group::from_name(GROUP), Status::of(self.pid))
        else {
            return false;
        };
        self.is_alive()
            && status.numbers("Uid").get(1) == Some(&self.uid)
            && ["Groups", "Gid"].iter().any(|field| status.numbers(field).contains(&group.gid.as_raw()))
    }

    pub fn actor(&self) -> Actor {
        Actor::of(self.pid)
    }

    /// For the log. `login_uid` survives sudo, and so names the person.
    pub fn identity(&self) -> Value {
        let name = nix::unistd::User::from_uid(self.uid.into())
            .ok()
            .flatten()
            .map_or(self.uid.to_string(), |user| user.name);
        let login = fs::read_to_string(format!("/proc/{}/loginuid", self.pid))
            .ok()
            .and_then(|text| text.parse::<u32>().ok());
        json!({"uid": self.uid, "user": name, "pid": self.pid, "login_uid": login.filter(|uid| *uid != u32::MAX && self.is_alive())})
    }
}

/// Anyone may connect; each method checks who did.
pub(super) fn bind(path: &Path) -> Result<Listener> {
    let _ = fs::remove_file(path);
    let listener = Listener::bind(path).with_context(|| format!("cannot listen at {}", path.display()))?;
    fs::set_permissions(path, Permissions::from_mode(0o666))?;
    Ok(listener)
}

impl Broker {
    async fn dispatch(&'static self, caller: &Caller, call: Answer<Call>) -> (Answer, Option<OwnedFd>) {
        let Some(run) = &caller.run else {
            let Ok(mut call) = call else { return (call.map(|_| Value::Null), None) };
            return (self.control(caller, &mut call).await, call.reply_with);
        };
        let Some(_task) = run.task(usize::MAX) else {
            return (Err(Reason::Revoked.because("the run has ended")), None);
        };
        match call {
            Ok(mut call) => (self.call(caller, run, &mut call).await, call.reply_with),
            Err(refusal) => (
                Err(self
                    .refuse(run, Request::plain("broker.call", "call", b"request", &caller.actor()), refusal)
                    .await),
                None,
            ),
        }
    }

    async fn serve_connection(&'static self, stream: Connection, run: Option<Rc<Run>>, load: Rc<Load>) {
        let Ok((pid, uid)) = stream.peer() else { return };
        let caller = Caller { pid, start_time: os::start_time(pid), uid, run };
        let _connection = Tally::new(&load.connections, usize::from(!caller.is_root()));
        let _client = Tally::new(&self.clients, usize::from(caller.is_root()));
        let refusal = if cgroup::run_of(caller.pid, &self.places.instance)
            != caller.run.as_ref().map(|run| run.id)
        {
            Reason::RunId.because("this socket belongs to another run")
        } else if load.connections.get() > MAX_CONNECTIONS && !caller.is_root() {
            Reason::Limit.because(format!("{MAX_CONNECTIONS} connections to the broker are open; close some"))
        } else {
            let _ = converse(&stream, &caller, &load, async |call| self.dispatch(&caller, call).await).await;
            return self.last_active_ms.set(clock::boot_ms());
        };
        turn_away(&stream, refusal).await;
    }

    pub(super) async fn accept(&'static self, listener: Listener, run: Option<Rc<Run>>) {
        let load = Rc::new(Load::default());
        loop {
            match listener.accept().await {
                Ok(stream) => {
                    drop(tokio::task::spawn_local(self.serve_connection(stream, run.clone(), load.clone())))
                }
                // Out of descriptors, most likely.
                Err(_) => tokio::time::sleep(Duration::from_millis(50)).await,
            }
        }
    }

    pub(super) fn listen_for(&'static self, run: &Rc<Run>) -> Result<()> {
        let (listener, run) = (bind(&self.places.run_socket(run.id))?, run.clone());
        tokio::task::spawn_local(async move {
            tokio::select! {
                () = self.accept(listener, Some(run.clone())) => {}
                () = run.closing() => {}
            }
        });
        Ok(())
    }
}

//! The control socket and each run's own.
//!
//! The enforcer lets a run connect to its own socket only, and is asked for the caller's run as
//! well, so that never depends on what the caller says.

use std::fs::{self, Permissions};
use std::os::fd::OwnedFd;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Context, Result};
use beadle_authority::operation::{Reason, Refusal};
use serde_json::Value;
use tokio::task::spawn_local;

use super::activity::Activity;
use super::calls::RunMethods;
use super::containers::ContainerMethods;
use super::control::ControlMethods;
use super::conversation::{Call, SocketUsage, converse, turn_away};
use super::provider::Provider;
use crate::decide::{Caller, Pipeline, Request, Run};
use crate::enforce::{Enforcer, Pending};
use crate::events::error::failed;
use crate::runs::{RunEnvironment, RunServices};
use crate::sys::process::Process;
use crate::sys::unix::{Connection, Listener};

/// For one run, or for all users other than root together.
const MAX_CONNECTIONS: usize = 1024;

/// Anyone may connect; each method checks who did.
pub fn bind(path: &Path) -> Result<Listener> {
    let _ = fs::remove_file(path);
    let listener =
        Listener::bind(path).with_context(|| format!("cannot listen at {}", path.display()))?;
    fs::set_permissions(path, Permissions::from_mode(0o666))?;
    Ok(listener)
}

pub struct Sockets {
    pub(super) enforcer: Rc<dyn Enforcer>,
    pub(super) pipeline: Rc<Pipeline>,
    pub(super) activity: Rc<Activity>,
    pub(super) control_methods: ControlMethods,
    pub(super) run_methods: RunMethods,
    pub(super) containers: Rc<ContainerMethods>,
    pub(super) provider: Provider,
}

impl Sockets {
    async fn dispatch(
        self: &Rc<Self>,
        caller: &Caller,
        call: Result<Call, Refusal>,
    ) -> (Result<Value, Refusal>, Option<OwnedFd>) {
        let Some(run) = &caller.run else {
            let Ok(mut call) = call else { return (call.map(|_| Value::Null), None) };
            if call.method.starts_with("container.") {
                return (self.containers.call(caller, &mut call, &self.provider, self).await, None);
            }
            return (self.control_methods.call(caller, &mut call, self).await, call.reply_with);
        };
        let Some(_task) = run.task(usize::MAX) else {
            return (Err(Reason::Revoked.because("the run has ended")), None);
        };
        match call {
            Ok(mut call) => {
                (self.run_methods.call(caller, run, &mut call, self).await, call.reply_with)
            }
            Err(refusal) => {
                let request = Request::plain("broker.call", "call", b"request", &caller.actor());
                (Err(self.pipeline.refuse(run, request, refusal).await), None)
            }
        }
    }

    async fn serve_connection(
        self: Rc<Self>,
        connection: Connection,
        run: Option<Rc<Run>>,
        load: Rc<SocketUsage>,
    ) {
        let Ok((peer, uid)) = connection.peer() else { return };
        let acted_for = self.enforcer.caller_of(&connection, peer);
        let pid = acted_for.unwrap_or(peer);
        let caller =
            Caller { process: Process::of(pid), uid, run, connection: Rc::new(connection) };
        let _counted =
            if caller.is_admin() { &self.activity.clients } else { &load.connections }.add(1);
        let refusal = if acted_for.is_none()
            || self.enforcer.run_of(pid) != caller.run.as_ref().map(|run| run.id)
        {
            Reason::RunId.because("this socket belongs to another run")
        } else if load.connections.get() > MAX_CONNECTIONS && !caller.is_admin() {
            Reason::Limit.because(format!(
                "{MAX_CONNECTIONS} connections to the broker are open; close some"
            ))
        } else {
            let _ = converse(&caller, &load, async |call| self.dispatch(&caller, call).await).await;
            return self.activity.note_client();
        };
        turn_away(&caller.connection, refusal).await;
    }

    /// Serves the socket of `run`, or with none the control socket.
    pub async fn accept(self: &Rc<Self>, listener: Listener, run: Option<Rc<Run>>) {
        let load = Rc::new(SocketUsage::default());
        loop {
            match listener.accept().await {
                Ok(connection) => drop(spawn_local(self.clone().serve_connection(
                    connection,
                    run.clone(),
                    load.clone(),
                ))),
                // Out of descriptors, most likely.
                Err(_) => tokio::time::sleep(Duration::from_millis(50)).await,
            }
        }
    }
}

impl RunServices for Rc<Sockets> {
    fn provide<'a>(&'a self, run: &'a Rc<Run>) -> Pending<'a, Result<RunEnvironment, Refusal>> {
        Box::pin(self.provider.provide(run))
    }

    fn restore(&self, run: &Run) -> Result<()> {
        self.provider.restore(run)
    }

    fn listen_for(&self, run: &Rc<Run>) -> Result<(), Refusal> {
        let path = match run.spec.container {
            Some(_) => self.provider.places.container_share(run.id).join("socket"),
            None => self.provider.places.run_socket(run.id),
        };
        let listener = bind(&path).map_err(failed)?;
        let (sockets, run) = (self.clone(), run.clone());
        spawn_local(async move {
            tokio::select! {
                () = sockets.accept(listener, Some(run.clone())) => {}
                () = run.closing() => {}
            }
        });
        Ok(())
    }

    fn mediate(&self, run: &Rc<Run>, listener: OwnedFd) -> Result<(), Refusal> {
        self.provider.mediator.serve(run, listener)
    }
}

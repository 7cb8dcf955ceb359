//! The methods that `beadle oci` calls. A container's variables must be known before its runtime
//! starts, and its cgroup only after, so its run starts in two steps.

use std::cell::RefCell;
use std::collections::HashMap;
use std::fs::{self, DirBuilder, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt, symlink};
use std::rc::Rc;

use beadle_authority::id::Id;
use beadle_authority::operation::{Reason, Refusal};
use rustix::process::{Pid, PidfdFlags, pidfd_open};
use serde_json::Value;
use tokio::task::spawn_local;

use super::conversation::{Call, reply};
use super::provider::Provider;
use crate::decide::{Caller, LiveRuns};
use crate::enforce::notify::{Bookmark, Listener};
use crate::events::container::{ATTACH, Attach, BEGIN, Begin, PREPARE, Prepared, is_plain_name};
use crate::events::enforcer::Kind;
use crate::events::error::failed;
use crate::events::requests::Prepare;
use crate::runs::{Accepted, RunEnvironment, RunServices, Starter, Supervisor};
use crate::sys::places::Places;
use crate::sys::process::Process;
use crate::sys::{network, os};

pub struct ContainerMethods {
    pub(super) places: Places,
    pub(super) kind: Kind,
    pub(super) runs: Rc<LiveRuns>,
    pub(super) starter: Rc<Starter>,
    pub(super) supervisor: Rc<Supervisor>,
    /// Those whose runtime has yet to call the hook.
    pub(super) waiting: RefCell<HashMap<Id, Accepted>>,
}

impl ContainerMethods {
    pub async fn call(
        self: &Rc<Self>,
        caller: &Caller,
        call: &mut Call,
        provider: &Provider,
        services: &dyn RunServices,
    ) -> Result<Value, Refusal> {
        if !caller.is_admin() || caller.uid != 0 {
            return Err(
                Reason::Denied.because("confining a container needs root; rootless engines cannot")
            );
        }
        match call.method.as_str() {
            PREPARE => reply(self.prepare(caller, call.params()?, provider).await?),
            BEGIN => self.begin(call.params()?, services).await.map(|()| Value::Null),
            ATTACH => self.attach(caller, call, provider).map(|()| Value::Null),
            _ => Err(call.unknown()),
        }
    }

    /// An engine can start a container again before its last run's records are on disk.
    async fn await_last_run(&self, container: &str) -> Result<(), Refusal> {
        for run in self.runs.all() {
            let labels = run.spec.container.as_ref().map(|known| &known.labels);
            if labels.is_some_and(|it| it.container == container) && run.spec.launcher.has_ended() {
                self.supervisor.finish(&run, None).await?;
            }
        }
        Ok(())
    }

    fn make_folder(&self, run: Id, container: &str) -> io::Result<()> {
        let folder = self.places.container(container);
        if folder.exists() {
            return Err(ErrorKind::AlreadyExists.into());
        }
        // The link comes first, so that no folder is ever left without one.
        symlink(&folder, self.places.container_of(run))?;
        let mut builder = DirBuilder::new();
        builder.recursive(true).mode(0o755).create(folder)?;
        builder.create(self.places.container_share(run))
    }

    async fn prepare(
        self: &Rc<Self>,
        caller: &Caller,
        prepare: Prepare,
        provider: &Provider,
    ) -> Result<Prepared, Refusal> {
        if !network::has_helper() || self.kind != Kind::Ebpf {
            return Err(Reason::Limit.because(
                "containers need a broker with the eBPF enforcer that stays; start `beadle daemon --enforcer ebpf`",
            ));
        }
        let container = prepare.container.clone();
        let name = &container.labels.container;
        if !is_plain_name(name) {
            return Err(Reason::Malformed.because(format!("{name:.80?} is no container's id")));
        }
        // The caller becomes the runtime, so with it goes any hope of the hook.
        let runtime = Pid::from_raw(caller.process.pid as i32).ok_or(rustix::io::Errno::SRCH);
        let runtime =
            runtime.and_then(|pid| pidfd_open(pid, PidfdFlags::empty())).map_err(|_| {
                Reason::Denied
                    .because("the broker is not in the engine's PID namespace; start it there")
            })?;
        let runtime = os::watch(runtime).map_err(failed)?;
        self.await_last_run(name).await?;
        let accepted = self.starter.accept_container(caller, prepare).await?;
        let run_id = accepted.id;
        let made = self.make_folder(run_id, name).map_err(|error| match error.kind() {
            ErrorKind::AlreadyExists => Reason::Conflict
                .because(format!("another container has the id {name}; end it, or choose another")),
            _ => failed(error),
        });
        let RunEnvironment { environment, certificate } = made
            .and_then(|()| provider.foresee(run_id, &accepted.start.policy, &container))
            .inspect_err(|_| self.supervisor.remove_files(run_id))?;
        self.waiting.borrow_mut().insert(run_id, accepted);
        let this = self.clone();
        spawn_local(async move {
            let _ = runtime.readable().await;
            if this.waiting.borrow_mut().remove(&run_id).is_some() {
                this.supervisor.remove_files(run_id);
            }
        });
        Ok(Prepared { run_id, environment, certificate })
    }

    async fn begin(&self, begin: Begin, services: &dyn RunServices) -> Result<(), Refusal> {
        let accepted = self.waiting.borrow_mut().remove(&begin.run_id).ok_or_else(|| {
            Reason::NotFound
                .because("this broker has not prepared it; start it again, through `beadle oci`")
        })?;
        let started =
            self.starter.start_container(accepted, Process::of(begin.pid), services).await;
        started.inspect_err(|_| self.supervisor.remove_files(begin.run_id))
    }

    fn attach(&self, caller: &Caller, call: &mut Call, provider: &Provider) -> Result<(), Refusal> {
        let Attach { run_id } = call.params()?;
        let descriptor = call.descriptor.take();
        let descriptor =
            descriptor.ok_or_else(|| Reason::Malformed.because("it has no listener"))?;
        let Process { pid, start_time } = caller.process;
        let path = self.places.container_of(run_id).join(format!("calls-{pid}-{start_time}"));
        let file = File::options().read(true).write(true).create(true).truncate(false).open(&path);
        let listener = Listener::new(descriptor, Bookmark::File(file.map_err(failed)?))?;
        let mediator = provider.mediator.clone();
        spawn_local(async move {
            mediator.answer_all(run_id, listener.into()).await;
            fs::remove_file(path)
        });
        Ok(())
    }

    /// Removes the files of containers that the last broker prepared, and that never began.
    pub fn clear_strays(&self) {
        for entry in fs::read_dir(self.places.runtime()).into_iter().flatten().flatten() {
            let name = entry.file_name();
            let run = name.to_str().and_then(|name| name.strip_suffix(".container")?.parse().ok());
            run.filter(|run| self.runs.get(*run).is_none())
                .inspect(|run| self.supervisor.remove_files(*run));
        }
    }
}

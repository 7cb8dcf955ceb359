//! Mediated files: decide and commit while the call is parked. A hook is then left a permit, and a
//! monitor is answered.

use std::cell::OnceCell;
use std::os::fd::OwnedFd;
use std::rc::Rc;

use beadle_authority::id::Id;
use beadle_authority::operation::{Reason, Refusal};
use beadle_authority::pattern::Subject;
use beadle_common::record::Action;
use beadle_common::rights::{EXEC, LINK, READ, Rights, WRITE};
use tokio::task::spawn_local;

use super::git_config::GitConfigs;
use crate::decide::{Actor, Decisions, LiveRuns, PerRun, Permission, Pipeline, Request, Run};
use crate::enforce::files::{ConfigChange, FileAccess, FileHandler, is_config_change};
use crate::enforce::notify::{Listener, Parked, PathUse, Plan};
use crate::enforce::{Enforcer, PathPermit, Pending};
use crate::events::decision::Details;
use crate::events::error::{failed, spawn_blocking};
use crate::sys::credentials::looking_as;
use crate::sys::process::{is_entering, process_of, shares_our_ids};

fn errno(reason: Reason) -> i32 {
    match reason {
        Reason::Denied => libc::EPERM,
        Reason::Budget => libc::ENOSPC,
        _ => libc::EACCES,
    }
}

fn permit_for(_: &Permission, used: PathUse, rights: Rights) -> PathPermit {
    PathPermit {
        path: used.path,
        actions: used.actions,
        rights: rights | if rights.intersects(WRITE) { LINK } else { Rights::empty() },
    }
}

pub struct Mediator {
    pipeline: Rc<Pipeline>,
    runs: Rc<LiveRuns>,
    enforcer: Rc<dyn Enforcer>,
    listeners: PerRun<OnceCell<Rc<Listener>>>,
    configs: GitConfigs,
}

impl Mediator {
    pub fn new(decisions: &Decisions, enforcer: Rc<dyn Enforcer>) -> Self {
        Self {
            pipeline: decisions.pipeline.clone(),
            runs: decisions.runs.clone(),
            enforcer,
            listeners: PerRun::default(),
            configs: GitConfigs::new(decisions),
        }
    }

    /// Serves the listener of a run, which its sub-runs share.
    pub fn serve(self: &Rc<Self>, run: &Rc<Run>, listener: OwnedFd) -> Result<(), Refusal> {
        let kept = self.listeners.of(run);
        if kept.get().is_some() {
            return Err(Reason::Malformed.because("the descriptor is not a new seccomp listener"));
        }
        let listener = Rc::new(run.confinement.listen(listener)?);
        // It stays open until the run is gone, so that calls wait rather than fail while it is
        // ended.
        kept.get_or_init(|| listener.clone());
        let (this, run) = (self.clone(), run.clone());
        spawn_local(async move {
            tokio::select! { () = this.answer_all(run.id, listener) => (), () = run.closing() => () }
        });
        Ok(())
    }

    /// Ends when no process is left under the listener's filter. A container's runtime is under it
    /// too, from before the run `owner` has begun.
    pub async fn answer_all(self: Rc<Self>, owner: Id, listener: Rc<Listener>) {
        while let Ok(Some(parked)) = listener.next().await {
            let (this, listener) = (self.clone(), listener.clone());
            spawn_local(async move {
                listener.answer(&parked, this.decide(owner, &listener, parked).await)
            });
        }
    }

    /// The run that `pid` is in, if that is `top` or has its authority from it.
    fn run_below(&self, top: Id, pid: u32) -> Option<Rc<Run>> {
        self.runs
            .get(self.enforcer.run_of(pid)?)
            .filter(|run| run.delegators().any(|above| above.id == top))
    }

    /// The hooks call the run's own entries in `/proc` by the name `self`.
    fn as_hooks_name(&self, run: &Run, path: Vec<u8>) -> Vec<u8> {
        let own = path.strip_prefix(b"/proc/").and_then(|rest| {
            let (pid, below) =
                rest.split_at(rest.iter().position(|&byte| byte == b'/').unwrap_or(rest.len()));
            self.run_below(run.id, str::from_utf8(pid).ok()?.parse().ok()?)
                .map(|_| [b"/proc/self", below].concat())
        });
        own.unwrap_or(path)
    }

    async fn decide(&self, owner: Id, listener: &Rc<Listener>, parked: Parked) -> Result<(), i32> {
        // A thread that is not yet, or not at all, in this family is the hooks' affair alone.
        let Some(run) = self.run_below(owner, parked.thread) else { return Ok(()) };
        let is_container = run.spec.container.is_some();
        if is_container && shares_our_ids(parked.thread).unwrap_or(false) {
            return Ok(());
        }
        let _task = run.task(usize::MAX).ok_or(libc::EACCES)?;
        let _ = run.confinement.permit(parked.thread, &[]);
        let user = run.spec.user.clone();
        let plan = spawn_blocking(move || looking_as(&user, || parked.plan()).map_err(failed));
        let mut uses = match plan.await.map_err(|_| libc::EACCES)? {
            Plan::Uses(uses) => uses,
            // Callers then make a file with a name.
            Plan::Unnamed(directory)
                if !run
                    .scope()
                    .mediated(&Subject::path(&[&directory[..], b"/#0"].concat()))
                    .is_empty() =>
            {
                return Err(libc::EOPNOTSUPP);
            }
            Plan::Unnamed(_) => Vec::new(),
        };

        // The hooks confine a runtime's process only from its `execve` on.
        let executes = uses.iter().any(|used| used.actions.contains(&Action::Exec));
        if is_container && !executes && is_entering(parked.thread) {
            return Ok(());
        }

        // The hooks ask about a protected config themselves.
        if let [from, to] = &uses[..]
            && to.actions == [Action::Rename]
            && is_config_change(&from.path, &to.path)
            && run.scope().denied(&Subject::path(&to.path)).contains(WRITE)
        {
            uses.pop();
        }

        let mut permits = Vec::new();
        for used in uses {
            let used = PathUse { path: self.as_hooks_name(&run, used.path), ..used };
            let (subject, action) = (Subject::path(&used.path), used.actions[0]);
            // To execute a file, the kernel opens it under either right.
            let covered = if action == Action::Exec { READ | EXEC } else { used.rights };
            let mediated = run.scope().mediated(&subject) & covered;
            if mediated.is_empty() {
                continue;
            }
            if !listener.is_waiting(&parked) {
                return Err(libc::EACCES);
            }
            let (process, listener) =
                (process_of(parked.thread).unwrap_or(parked.thread), listener.clone());
            let actor = Actor::of(process).waiting_while(move || listener.is_waiting(&parked));
            let request =
                Request::new(used.rights | mediated, subject, action.name(), &used.path, &actor)
                    .with(Details::File { mediated: true });
            let decided = self.pipeline.decide(&run, Request { may_be_own: true, ..request }).await;
            permits.push(permit_for(
                &decided.map_err(|refusal| errno(refusal.reason))?,
                used,
                covered,
            ));
        }
        run.confinement.permit(parked.thread, &permits).map_err(|_| libc::EACCES)
    }
}

impl FileHandler for Mediator {
    fn change_config(&self, change: ConfigChange) -> Pending<'_, bool> {
        Box::pin(async move {
            let Some(run) = self.runs.tagged(change.sender.tag) else { return false };
            self.configs.change(&run, change).await
        })
    }

    fn decide_access(&self, access: FileAccess) -> Pending<'_, Result<(), i32>> {
        Box::pin(async move {
            let FileAccess { sender, path, action, rights, is_waiting } = access;
            let run = self.runs.tagged(sender.tag).ok_or(libc::EACCES)?;
            let _task = run.task(usize::MAX).ok_or(libc::EACCES)?;
            let subject = Subject::path(&path);
            let is_mediated = run.scope().mediated(&subject).intersects(rights);
            let actor = Actor::new(sender.pid, &sender.program).waiting_while(move || is_waiting());
            let mut request = Request::new(rights, subject, action.name(), &path, &actor);
            request.access.details = is_mediated.then_some(Details::File { mediated: true });
            let decided = self.pipeline.decide(&run, Request { may_be_own: true, ..request }).await;
            decided.map(drop).map_err(|refusal| errno(refusal.reason))
        })
    }
}

//! Ending a run, and what makes the broker end one.

use std::fs;
use std::path::PathBuf;
use std::rc::Rc;
use std::time::Duration;

use beadle_authority::audit::Op;
use beadle_authority::budget::Budget;
use beadle_authority::id::Id;
use beadle_authority::operation::{Reason, Refusal};
use rustix::process::{Pid, PidfdFlags, pidfd_open};

use tokio::task::spawn_local;
use tokio::time::sleep;

use super::recorder::Recorder;
use crate::decide::{Actor, LiveRuns, Phase, Pipeline, Request, Run};
use crate::events::error::{failed, spawn_blocking};
use crate::events::params::Empty;
use crate::events::run::{Ending, Identity};
use crate::store::{Health, Log, runs};
use crate::sys::credentials::as_user;
use crate::sys::places::Places;
use crate::sys::{clock, os};

/// A killed process can be stuck in the kernel. After this the run ends without it, and the
/// enforcer refuses it everything.
const DYING_MS: u64 = 10_000;
/// The shortest pause between two looks at a run's CPU time.
const CPU_POLL_MS: u64 = 10;
/// What ended a run that systemd has removed with its caller's service.
pub(super) const REMOVED: &str = "the removal of its cgroup";
const CPU_UNREADABLE: &str = "a failure to read its CPU time";

pub struct Supervisor {
    pub(super) places: Places,
    pub(super) log: Rc<Log>,
    pub(super) runs: Rc<LiveRuns>,
    pub(super) pipeline: Rc<Pipeline>,
    pub(super) recorder: Rc<Recorder>,
}

impl Supervisor {
    /// From now on, ends the run at its time limits and when its launcher is gone.
    pub(super) fn watch(self: &Rc<Self>, run: &Rc<Run>) {
        spawn_local(self.clone().keep_time(run.clone()));
        spawn_local(self.clone().follow_launcher(run.clone()));
    }

    async fn log_excess(&self, run: &Run, budget: Budget, what: String) {
        let request =
            Request::plain("budget", "exceed", budget.name().as_bytes(), &Actor::command_of(run));
        self.pipeline.refuse(run, request, Reason::Budget.because(what)).await;
    }

    /// Enforces `wall_time_ms` and `cpu_ns`.
    async fn keep_time(self: Rc<Self>, run: Rc<Run>) {
        let (cpus, limits) = (os::online_cpus(), &run.spec.policy.budgets);
        // `Some(None)` if there is a limit and the use cannot be read.
        let left =
            |budget| limits.get(&budget).map(|limit| Some(limit.saturating_sub(run.used(budget)?)));
        let exceeded = loop {
            let pause_ms = match (left(Budget::WallTimeMs).flatten(), left(Budget::CpuNs)) {
                (None, None) => return,
                (Some(0), _) => break Budget::WallTimeMs,
                (_, Some(Some(0))) => break Budget::CpuNs,
                (_, Some(None)) => {
                    return run.stop(if run.confinement.is_removed() {
                        REMOVED
                    } else {
                        CPU_UNREADABLE
                    });
                }
                // The run cannot spend CPU time faster than all CPUs together. The timer stops
                // during suspend, hence the cap.
                (wall, cpu) => cpu
                    .flatten()
                    .map_or(u64::MAX, |ns| (ns / 1_000_000 / cpus).max(CPU_POLL_MS))
                    .min(wall.unwrap_or(u64::MAX))
                    .min(1000),
            };
            tokio::select! {
                biased;
                () = run.closing() => return,
                () = sleep(Duration::from_millis(pause_ms)) => {}
            }
        };
        run.stop(exceeded.name());
        self.log_excess(
            &run,
            exceeded,
            format!("the run was ended at its limit of {}", limits[&exceeded]),
        )
        .await;
    }

    /// A run does not outlive its `beadle run`, nor a container's its first process.
    async fn follow_launcher(self: Rc<Self>, run: Rc<Run>) {
        let launcher = run.spec.launcher;
        let handle = Pid::from_raw(launcher.pid as i32)
            .and_then(|pid| pidfd_open(pid, PidfdFlags::empty()).ok());
        if let Some(handle) =
            handle.and_then(|handle| os::watch(handle).ok()).filter(|_| launcher.exists())
        {
            tokio::select! {
                () = run.closing() => return,
                _ = handle.readable() => {}
            }
        }
        if run.spec.container.is_some() {
            return drop(self.finish(&run, None).await);
        }
        run.stop("the loss of its launcher");
        let _ = self.finish(&run, None).await;
        remove_tmpdir(&run).await;
    }

    /// `beadle kill`.
    pub async fn kill(self: &Rc<Self>, run: &Rc<Run>, by: &Identity) -> Result<Ending, Refusal> {
        run.stop(&format!("`beadle kill` by {}", by.user));
        // The launcher knows the exit status, unless it is stopped.
        let _ = tokio::time::timeout(Duration::from_secs(2), run.closing()).await;
        self.finish(run, None).await
    }

    /// Ends the run if nobody has, and waits until its last entry is on disk.
    pub async fn finish(
        self: &Rc<Self>,
        run: &Rc<Run>,
        status: Option<u8>,
    ) -> Result<Ending, Refusal> {
        if run.is_live() {
            run.phase.send_replace(Phase::Closing);
            spawn_local(self.clone().close(run.clone(), status));
        }
        let (mut phase, mut health) = (run.phase.subscribe(), self.log.health.subscribe());
        loop {
            if let Phase::Finished(ending) = &*phase.borrow_and_update() {
                return Ok(ending.clone());
            }
            let log_fails = async {
                sleep(Duration::from_secs(2)).await;
                health.wait_for(|health| *health != Health::Sound).await.map(drop)
            };
            tokio::select! {
                _ = phase.changed() => {}
                _ = log_fails => return Err(self.log.health.borrow().refusal()),
            }
        }
    }

    async fn close(self: Rc<Self>, run: Rc<Run>, status: Option<u8>) {
        let _ = run.confinement.kill();
        for child in self.runs.all().iter().filter(|other| other.spec.parent_run == Some(run.id)) {
            child.ended_by.borrow_mut().get_or_insert_with(|| "the end of its parent".into());
            while Box::pin(self.finish(child, None)).await.is_err() {}
        }
        let began = clock::boot_ms();
        while run.confinement.has_processes() && clock::boot_ms() < began + DYING_MS {
            sleep(Duration::from_millis((clock::boot_ms() - began) / 4)).await;
        }
        run.confinement.withdraw();
        run.tasks_done().await;

        let counted = [
            (Budget::MemoryBytes, "processes killed for passing it"),
            (Budget::Processes, "new processes or threads refused"),
        ];
        for (budget, what) in
            counted.into_iter().filter(|(budget, _)| run.spec.policy.budgets.contains_key(budget))
        {
            if let count @ 1.. = run.confinement.limit_hits(budget) {
                self.log_excess(&run, budget, format!("{what}: {count}")).await;
            }
        }

        let totals = Budget::ALL
            .iter()
            .filter(|budget| !matches!(budget, Budget::MemoryBytes | Budget::Processes));
        let used = totals
            .filter_map(|&budget| Some((budget.name().to_owned(), budget.shown(run.used(budget)?))))
            .collect();
        let ending = Ending { status, ended_by: run.ended_by.take(), used };
        let entry = run.draft(Op::RunEnd, &ending, &Empty {}).anchored();
        // The run stays known until its records are safe, however long the disk is full.
        while self
            .recorder
            .flush_then(vec![entry.clone()], Some(runs::end(run.id, &ending)))
            .await
            .is_err()
        {
            sleep(Duration::from_millis(500)).await;
        }
        if run.outermost().id == run.id {
            self.recorder.leftovers.note(&run).await;
            remove_ipc_objects(&run).await;
        }
        self.release(&run);
        run.phase.send_replace(Phase::Finished(ending));
    }

    /// Takes a run out of the kernel and out of memory.
    pub(super) fn release(&self, run: &Run) {
        run.confinement.release();
        self.remove_files(run.id);
        self.runs.remove(run);
    }

    pub fn remove_files(&self, id: Id) {
        if let Ok(folder) = fs::read_link(self.places.container_of(id)) {
            let _ = fs::remove_dir_all(folder);
        }
        for file in
            [Places::run_socket, Places::authority_key, Places::company, Places::container_of]
        {
            let _ = fs::remove_file(file(&self.places, id));
        }
    }
}

/// The launcher does this when it can. The path is the launcher's word, so act only as its user,
/// and never for a launcher in a run, which could name another's. A sub-run's goes with its
/// parent's.
async fn remove_tmpdir(run: &Run) {
    let (path, user) = (run.spec.surroundings.tmpdir.clone(), run.spec.user.clone());
    if run.outermost().id == run.id {
        let _ = spawn_blocking(move || {
            as_user(&user, || fs::remove_dir_all(PathBuf::from(path))).map_err(failed)
        })
        .await;
    }
}

/// As the run's user, since the list may be its launcher's word.
async fn remove_ipc_objects(run: &Run) {
    let (objects, user) = (run.confinement.ipc_objects().await, run.spec.user.clone());
    if !objects.is_empty() {
        let remove = move || {
            objects.into_iter().for_each(|object| drop(object.remove()));
            Ok(())
        };
        let _ = spawn_blocking(move || as_user(&user, remove).map_err(failed)).await;
    }
}

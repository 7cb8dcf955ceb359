//! Ending a run, and what makes the broker end one.

use std::fs;
use std::path::PathBuf;
use std::rc::Rc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use beadle_authority::audit::Op;
use beadle_authority::budget::Budget;
use beadle_authority::operation::Reason;
use beadle_common::run::cgroup_of;
use rustix::process::{Pid, PidfdFlags, pidfd_open};
use serde_json::json;
use tokio::time::sleep;

use super::pipeline::{Actor, Request};
use super::run::{Phase, Run};
use super::{Answer, Broker, aside, failed};
use crate::kernel::hooks::OPTIONAL;
use crate::kernel::os;
use crate::protocol::{Ending, Finished};
use crate::store::{Health, reader, runs};
use crate::{clock, explain};

/// A killed process can be stuck in the kernel. After this the run ends without it, and the hooks
/// refuse it everything.
const DYING_MS: u64 = 10_000;
/// The shortest pause between two looks at a run's CPU time.
const CPU_POLL_MS: u64 = 10;
/// What ended a run whose cgroup systemd has removed with its caller's.
pub(super) const CGROUP_REMOVED: &str = "the removal of its cgroup";

impl Broker {
    /// Kills a run's processes, its sub-runs' too. The launcher then finishes it.
    pub(super) fn stop_run(&self, run: &Run, cause: &str) {
        run.ended_by.borrow_mut().get_or_insert_with(|| cause.into());
        if let Err(error) = run.cgroup.kill() {
            tracing::warn!("cannot kill run {}: {error:#}", run.id);
            // The hooks refuse it everything until the next tidying tries again.
            self.kernel.maps.withdraw(run.charter.tag);
            self.untidy.set(true);
        }
    }

    async fn log_excess(&self, run: &Run, budget: Budget, what: String) {
        let actor = Actor { pid: run.charter.pid, program: run.charter.program.clone() };
        self.refuse(
            run,
            Request::plain("budget", "exceed", budget.name().as_bytes(), &actor),
            Reason::Budget.because(what),
        )
        .await;
    }

    /// Enforces `wall_time_ms` and `cpu_ns`.
    pub(super) async fn keep_time(&'static self, run: Rc<Run>) {
        let cpus = os::online_cpus();
        let left = |budget| {
            Some(
                run.charter.policy.budgets.get(&budget)?.saturating_sub(run.used(budget).unwrap_or(u64::MAX)),
            )
        };
        let exceeded = loop {
            let pause_ms = match (left(Budget::WallTimeMs), left(Budget::CpuNs)) {
                (None, None) => return,
                (Some(0), _) => break Budget::WallTimeMs,
                (_, Some(0)) if run.leaf().is_gone() => return self.stop_run(&run, CGROUP_REMOVED),
                (_, Some(0)) => break Budget::CpuNs,
                // The run cannot spend CPU time faster than all CPUs together. The timer stops
                // during suspend, hence the cap.
                (wall, cpu) => cpu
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
        self.stop_run(&run, exceeded.name());
        self.log_excess(
            &run,
            exceeded,
            format!("the run was ended at its limit of {}", run.charter.policy.budgets[&exceeded]),
        )
        .await;
    }

    /// A run does not outlive its `beadle run`.
    pub(super) async fn follow_launcher(&'static self, run: Rc<Run>) {
        let launcher = run.charter.launcher;
        let handle =
            Pid::from_raw(launcher.pid as i32).and_then(|pid| pidfd_open(pid, PidfdFlags::empty()).ok());
        if let Some(handle) = handle
            .and_then(|handle| os::watch(handle).ok())
            .filter(|_| os::start_time(launcher.pid) == Some(launcher.start_time))
        {
            tokio::select! {
                () = run.closing() => return,
                _ = handle.readable() => {}
            }
        }
        self.stop_run(&run, "the loss of its launcher");
        let _ = self.finish(&run, None).await;
        remove_tmpdir(&run).await;
    }

    /// Ends the run if nobody has, and waits until its last entry is on disk.
    pub(super) async fn finish(&'static self, run: &Rc<Run>, status: Option<u8>) -> Answer<Finished> {
        if run.is_live() {
            run.phase.send_replace(Phase::Closing);
            tokio::task::spawn_local(self.close(run.clone(), status));
        }
        let (mut phase, mut health) = (run.phase.subscribe(), self.log.health.subscribe());
        loop {
            if let Phase::Finished(finished) = &*phase.borrow_and_update() {
                return Ok(finished.clone());
            }
            tokio::select! {
                _ = phase.changed() => {}
                _ = async { sleep(Duration::from_secs(2)).await; health.wait_for(|health| *health != Health::Sound).await.map(drop) } => {
                    return Err(self.log.health.borrow().refusal());
                }
            }
        }
    }

    async fn close(&'static self, run: Rc<Run>, status: Option<u8>) {
        let _ = run.cgroup.kill();
        for child in self.runs().iter().filter(|other| other.charter.parent_run == Some(run.id)) {
            child.ended_by.borrow_mut().get_or_insert_with(|| "the end of its parent".into());
            while Box::pin(self.finish(child, None)).await.is_err() {}
        }
        let began = clock::boot_ms();
        while run.cgroup.is_populated() && clock::boot_ms() < began + DYING_MS {
            sleep(Duration::from_millis((clock::boot_ms() - began) / 4)).await;
        }
        self.kernel.maps.withdraw(run.charter.tag);
        let _ = run.tasks.subscribe().wait_for(|count| *count == 0).await;

        let limited = |budget| run.charter.policy.budgets.contains_key(&budget);
        for (budget, file, key, what) in [
            (Budget::MemoryBytes, "memory.events", "oom_kill ", "processes killed for passing it"),
            (Budget::Processes, "pids.events", "max ", "new processes or threads refused"),
        ] {
            // Before Linux 6.11, a refused fork counts only in the cgroup that it was tried in.
            let count = run.cgroup.own().number(file, key).max(run.leaf().number(file, key));
            if let Some(count) = count.filter(|count| *count > 0 && limited(budget)) {
                self.log_excess(&run, budget, format!("{what}: {count}")).await;
            }
        }

        let totals =
            Budget::ALL.iter().filter(|budget| !matches!(budget, Budget::MemoryBytes | Budget::Processes));
        let used = totals.filter_map(|&budget| Some((budget.name().to_owned(), run.used(budget)?))).collect();
        let ending = Ending { status, ended_by: run.ended_by.take(), used };
        // The run stays known until its records are safe, however long the disk is full.
        while self.log_end(&run, &ending).await.is_err() {
            sleep(Duration::from_millis(500)).await;
        }
        self.release(&run);
        let (log, id) = (self.places.log(), run.id);
        let summarise = move || explain::summary(&reader::open(&log).map_err(failed)?, id).map_err(failed);
        let summary = if run.has_denials.get() {
            aside(summarise).await.unwrap_or_else(|refusal| vec![refusal.to_string()])
        } else {
            Vec::new()
        };
        run.phase.send_replace(Phase::Finished(Finished { ending, summary }));
    }

    async fn log_end(&self, run: &Run, ending: &Ending) -> Answer<()> {
        let draft = run.draft(Op::RunEnd, ending, &json!({})).anchored();
        self.flush_records_then(vec![draft], Some(runs::end(run.id, ending))).await
    }

    /// Takes a run out of the kernel and out of memory.
    pub(super) fn release(&self, run: &Run) {
        self.kernel.maps.withdraw(run.charter.tag);
        self.throttle.forget(run);
        if OPTIONAL.into_iter().any(|group| run.needs(group)) {
            self.last_needed_ms.set(clock::boot_ms());
        }
        self.kernel.shared.uninstall(run.slot, run.cgroup.is_populated());
        run.slot.tag.store(0, SeqCst);
        run.permitted.take().into_iter().for_each(|thread| drop(self.kernel.maps.permit(thread, &[])));
        let was_there = run.leaf().id().is_ok_and(|id| id == cgroup_of(run.charter.tag));
        match run.cgroup.remove() {
            Ok(()) if was_there => self.kernel.maps.forget(run.charter.tag),
            // The next sweep makes sure that it is nowhere.
            Ok(()) => {}
            Err(error) => tracing::warn!("{error:#}"),
        }
        [self.places.run_socket(run.id), self.places.authority_key(run.id)]
            .iter()
            .for_each(|file| drop(fs::remove_file(file)));
        self.runs.borrow_mut().remove(&run.id);
        self.untidy.set(true);
        self.last_active_ms.set(clock::boot_ms());
    }
}

/// The launcher does this when it can. The path is the launcher's word, so act only as its user, and
/// never for a launcher in a run, which could name another's. A sub-run's goes with its parent's.
async fn remove_tmpdir(run: &Run) {
    let (path, user) = (run.charter.surroundings.tmpdir.clone(), run.charter.user.clone());
    if run.outermost().id == run.id {
        let _ = aside(move || os::as_user(&user, || fs::remove_dir_all(PathBuf::from(path))).map_err(failed))
            .await;
    }
}

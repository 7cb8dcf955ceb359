//! The incident response: freeze, revoke, anchor, and refuse new runs until `resume`.

use std::cell::Cell;
use std::fs;
use std::rc::Rc;
use std::time::Duration;

use beadle_authority::audit::Op;
use beadle_authority::operation::{Reason, Refusal};
use serde_json::{Value, json};

use super::leases::REVOKED_IN_USE;
use super::log_check;
use super::recorder::Recorder;
use super::retries::Retries;
use super::revoke::Revoker;
use crate::decide::{Approvals, Capabilities, HaltState, LiveRuns};
use crate::enforce::Enforcer;
use crate::events::entries::{ByPerson, Halt};
use crate::events::error::failed;
use crate::events::params::Empty;
use crate::events::replies::Halted;
use crate::events::run::Identity;
use crate::store::{self, Author, Draft, Log};
use crate::sys::count::Count;
use crate::sys::places::Places;
use crate::sys::{clock, os};

/// For the runs' processes to stop, before the halt's entry is written without that.
const FREEZE_MS: u64 = 2000;

pub struct Halter {
    pub(super) places: Places,
    pub(super) log: Rc<Log>,
    pub(super) runs: Rc<LiveRuns>,
    pub(super) state: Rc<HaltState>,
    pub(super) capabilities: Rc<Capabilities>,
    pub(super) approvals: Rc<Approvals>,
    pub(super) enforcer: Rc<dyn Enforcer>,
    pub(super) revoker: Rc<Revoker>,
    pub(super) recorder: Rc<Recorder>,
    pub(super) retries: Retries,
    /// How many halts have begun, and how many of them are not finished.
    pub(super) begun: Cell<u64>,
    pub(super) under_way: Count,
    /// Held while the marker is written, since two halts would share a draft file.
    pub(super) marking: Rc<tokio::sync::Mutex<()>>,
}

impl Halter {
    /// Before adoption: takes up a halt that the last broker had begun. The marker is a file beside
    /// the log, so that a broken log need not be touched to keep it.
    pub fn restore(&self) -> anyhow::Result<()> {
        let path = self.places.halt_marker();
        let read = || serde_json::from_slice::<Value>(&fs::read(&path).ok()?).ok();
        if let Some(marker) = path.exists().then(|| read().unwrap_or_default()) {
            let cause = Some(marker["cause"].as_str().unwrap_or("the cause is unreadable").into());
            // On a host that has left its fleet, the halt is the host's own.
            if marker["by_fleet"] == true && self.places.enrolment().exists() {
                self.state.set_fleets(cause);
            } else {
                self.state.set(cause);
            }
        }
        self.enforcer.freeze(self.state.cause().is_some() || self.enforcer.was_told_to_freeze())
    }

    /// After adoption: does what the last broker could not store of that halt.
    pub async fn complete(&self) -> Result<(), Refusal> {
        let holds_any = || {
            self.runs
                .all()
                .iter()
                .flat_map(|run| run.capabilities())
                .any(|one| !self.capabilities.is_revoked(&one))
        };
        match self.state.cause() {
            Some(cause) if holds_any() => self.stop_all(&cause, None).await.map(drop),
            None if self.enforcer.was_told_to_freeze() => {
                self.halt("its cause could not be stored", None).await.map(drop)
            }
            _ => Ok(()),
        }
    }

    /// With both kinds of halt it names the host's own. The enrolment remembers the fleet's.
    async fn write_marker(&self) -> Result<(), Refusal> {
        let (path, marking) = (self.places.halt_marker(), self.marking.clone());
        let (state, time) = (self.state.clone(), clock::format(clock::unix_ns()));
        let write = async move || {
            let (_marking, path) = (marking.lock().await, path.clone());
            let mut marker = json!({"version": 1, "cause": state.cause(), "time": time});
            if state.own().is_none() {
                marker["by_fleet"] = true.into();
            }
            let marker = marker.to_string();
            let written =
                os::on_own_thread(move || store::replace_file(&path, marker.as_bytes(), 0o644));
            written.await.map_err(failed)?.map_err(failed)
        };
        write().await.map_err(|refusal| self.retries.keep_trying(refusal, write))
    }

    /// Gives the runs that were frozen.
    pub async fn halt(&self, cause: &str, by: Option<Identity>) -> Result<Halted, Refusal> {
        self.state.set(Some(cause.into()));
        self.stop_all(cause, by).await
    }

    pub async fn halt_for_fleet(
        &self,
        cause: &str,
        by: Option<Identity>,
    ) -> Result<Halted, Refusal> {
        self.state.set_fleets(Some(cause.into()));
        self.stop_all(cause, by).await
    }

    /// Every step is tried, whatever becomes of the others.
    async fn stop_all(&self, cause: &str, by: Option<Identity>) -> Result<Halted, Refusal> {
        let _under_way = self.under_way.add(1);
        self.begun.set(self.begun.get() + 1);
        let (frozen, runs) = (self.enforcer.freeze(true).map_err(failed), self.runs.all());
        self.approvals.reject_all();
        let revoke = async {
            let mut outcome = Ok(());
            for run in &runs {
                let held = run.capabilities().iter().map(|one| one.token.id).collect();
                outcome = outcome.and(self.revoker.revoke(run, held, by.as_ref()).await.map(drop));
            }
            outcome
        };
        let (marked, revoked) = tokio::join!(self.write_marker(), revoke);
        let deadline = clock::boot_ms() + FREEZE_MS;
        while !self.enforcer.is_frozen() && clock::boot_ms() < deadline {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
        let result = Halted { frozen: runs.iter().map(|run| run.id).collect() };
        let entry =
            Draft::new(Author::default(), Op::Halt, &Halt { cause, by }, &result).anchored();
        let recorder = self.recorder.clone();
        let log = async move || recorder.flush_then(vec![entry.clone()], None).await;
        let logged = log().await.map_err(|refusal| self.retries.keep_trying(refusal, log));
        frozen.and(marked).and(revoked).and(logged).map(|()| result)
    }

    /// Thaws the runs. What was revoked stays revoked. Gives whether Beadle was halted.
    pub async fn resume(&self, by: Identity) -> Result<bool, Refusal> {
        if let Some(cause) = self.state.fleets() {
            return Err(Reason::Denied.because(format!(
                "the fleet has halted this host ({cause}); its operator ends that with `beadle fleet resume`"
            )));
        }
        if self.state.own().is_none() {
            return Ok(false);
        }
        self.thaw(by).await.map(|()| true)
    }

    /// The host's own halt stays. Gives whether the fleet had halted it.
    pub async fn resume_for_fleet(&self, by: Identity) -> Result<bool, Refusal> {
        let was_halted = self.state.fleets().is_some();
        if was_halted && self.state.own().is_none() {
            self.thaw(by).await?;
        }
        self.state.set_fleets(None);
        Ok(was_halted)
    }

    async fn thaw(&self, by: Identity) -> Result<(), Refusal> {
        if self.retries.unwritten.get() > 0 {
            return Err(Reason::AuditUnavailable.because(
                "the halt is not yet on disk; free space on the state directory's disk, and try again",
            ));
        }
        // It ends only the halts that were complete when it was asked for.
        let complete = self.begun.get() - self.under_way.get() as u64;
        let require_no_later_halt = || {
            let refusal = || {
                Reason::Conflict
                    .because("Beadle was halted again meanwhile; when it is safe, resume again")
            };
            (self.begun.get() == complete).then_some(()).ok_or_else(refusal)
        };
        log_check::verify(&self.log, self.places.log(), self.public_key()).await?;
        require_no_later_halt()?;
        self.log
            .commit(
                Draft::new(Author::default(), Op::Resume, &ByPerson { by }, &Empty {}).anchored(),
            )
            .await?;
        require_no_later_halt()?;
        if !self.enforcer.takes_back_open_files() {
            self.runs.all().iter().for_each(|run| run.stop(REVOKED_IN_USE));
        }
        let _ = fs::remove_file(self.places.halt_marker());
        self.enforcer.freeze(false).map_err(failed)?;
        self.state.set(None);
        Ok(())
    }

    fn public_key(&self) -> [u8; 32] {
        self.capabilities.signing_key().verifying_key().to_bytes()
    }

    /// Checks the chain in the background, and halts at a break.
    pub async fn guard_log(self: Rc<Self>, schedule: Rc<log_check::Schedule>) {
        log_check::until_broken(&self.log, &schedule, self.public_key()).await;
        let cause = self.log.health.borrow().refusal().detail;
        tracing::error!("halting: {cause}");
        // Its entries are refused, as they must be.
        let _ = self.halt(&cause, None).await;
    }
}

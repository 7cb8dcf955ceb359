//! The incident response: freeze, revoke, anchor, and refuse new runs until `resume`.

use std::fs;
use std::time::Duration;

use beadle_authority::audit::{Break, Op, Verifier};
use beadle_authority::operation::Reason;
use serde_json::{Value, json};

use super::socket::Caller;
use super::{Answer, Broker, aside, failed};
use crate::clock;
use crate::places::Places;
use crate::store::{self, Author, Draft, Health, reader};

/// The pause before the whole chain is checked: short after a start, then long.
const FIRST_CHECK: Duration = Duration::from_secs(1);
const LATER_CHECKS: Duration = Duration::from_secs(3600);

/// The marker is a file beside the log, so that a broken log need not be touched to keep it.
pub(super) fn stored_cause(places: &Places) -> Option<String> {
    let marker = places.halt_marker();
    let cause = || {
        Some(serde_json::from_slice::<Value>(&fs::read(&marker).ok()?).ok()?["cause"].as_str()?.to_owned())
    };
    marker.exists().then(|| cause().unwrap_or("the cause is unreadable".into()))
}

impl Broker {
    pub(super) fn require_unhalted(&self) -> Answer<()> {
        let refusal = |cause| {
            Reason::Revoked
                .because(format!("Beadle is halted ({cause}); when it is safe, run `beadle resume`"))
        };
        self.halted.borrow().as_ref().map_or(Ok(()), |cause| Err(refusal(cause)))
    }

    /// Every step is tried, whatever becomes of the others.
    pub(super) async fn halt(&'static self, cause: &str, by: Value) -> Answer {
        self.halted.replace(Some(cause.into()));
        let mut outcome = self.kernel.freeze(true).map_err(failed);
        let marker = json!({"version": 1, "cause": cause, "time": clock::format(clock::unix_ns())});
        let mark = async move || {
            store::replace_file(&self.places.halt_marker(), marker.to_string().as_bytes(), 0o644)
                .map_err(failed)
        };
        outcome = outcome.and(mark().await.map_err(|refusal| self.write_later(refusal, mark)));
        self.approvals.reject_all();
        let runs = self.runs();
        for run in &runs {
            let held = run.capabilities().iter().map(|one| one.token.id).collect();
            outcome = outcome.and(self.revoke(run, held, &by).await.map(drop));
        }
        let deadline = clock::boot_ms() + 2000;
        while !self.kernel.is_frozen() && clock::boot_ms() < deadline {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
        let result = json!({"frozen": Vec::from_iter(runs.iter().map(|run| run.id))});
        let entry =
            Draft::new(Author::default(), Op::Halt, &json!({"cause": cause, "by": by}), &result).anchored();
        let log = async move || self.flush_records_then(vec![entry.clone()], None).await;
        outcome.and(log().await.map_err(|refusal| self.write_later(refusal, log))).map(|()| result)
    }

    /// Thaws the runs. What was revoked stays revoked.
    pub(super) async fn resume(&self, caller: &Caller) -> Answer {
        if self.halted.borrow().is_none() {
            return Ok(json!({"was_halted": false}));
        }
        if self.unwritten.get() > 0 {
            return Err(Reason::AuditUnavailable.because(
                "the halt is not yet on disk; free space on the state directory's disk, and try again",
            ));
        }
        self.verify_log().await?;
        self.log
            .commit(
                Draft::new(Author::default(), Op::Resume, &json!({"by": caller.identity()}), &json!({}))
                    .anchored(),
            )
            .await?;
        let _ = fs::remove_file(self.places.halt_marker());
        self.kernel.freeze(false).map_err(failed)?;
        self.halted.replace(None);
        Ok(json!({"was_halted": true}))
    }

    /// A break also stops the writer.
    async fn verify_log(&self) -> Answer<()> {
        let (log, key) = (self.places.log(), self.keys.borrow().signing.verifying_key().to_bytes());
        let verify = move || {
            let _ = rustix::process::setpriority_process(Some(rustix::thread::gettid()), 19);
            reader::verify(&reader::open(&log)?, Verifier::new().with_key(key), |_| ())
        };
        // On a thread of its own, since its priority cannot be raised again.
        let found = aside(move || match std::thread::spawn(verify).join() {
            Ok(Ok(_)) => Ok(None),
            Ok(Err(error)) => error.downcast::<Break>().map(Some).map_err(failed),
            Err(_) => Err(Reason::Failed.because("the log's check failed")),
        });
        let Some(found) = found.await? else { return Ok(()) };
        self.log.health.send_replace(Health::Broken(found));
        Err(self.log.health.borrow().refusal())
    }

    /// Checks the chain in the background, and halts at a break, whoever finds it.
    pub(super) async fn guard_log(&'static self) {
        let mut health = self.log.health.subscribe();
        let patrol = async {
            tokio::time::sleep(FIRST_CHECK).await;
            loop {
                if let Err(refusal) = self.verify_log().await {
                    tracing::warn!("{refusal}");
                }
                tokio::time::sleep(LATER_CHECKS).await;
            }
        };
        tokio::select! {
            _ = health.wait_for(|health| matches!(health, Health::Broken(_))) => {}
            () = patrol => {}
        }
        let cause = health.borrow().refusal().detail;
        tracing::error!("halting: {cause}");
        // Its entries are refused, as they must be.
        let _ = self.halt(&cause, Value::Null).await;
    }
}

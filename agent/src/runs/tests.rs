//! The life of runs, with a real log and an enforcer that only notes what it is told.

use std::rc::Rc;
use std::time::Duration;

use beadle_authority::capability::Limits;
use beadle_authority::operation::{Reason, Refusal};
use beadle_authority::pattern::Subject;
use beadle_authority::policy::{Context, Policy};
use beadle_common::rights::TOOL;
use rusqlite::Connection;
use serde_json::{Value, json};
use tokio::task::{JoinHandle, LocalSet, spawn_local};

use super::{Lifecycle, RunEnvironment, RunServices, adopt_runs};
use crate::decide::{Caller, Decisions, Request, Run};
use crate::enforce::fake::{Fake, FakeRun};
use crate::enforce::{Enforcer, Pending};
use crate::events::requests::Start;
use crate::events::run::Surroundings;
use crate::store::keys::Keys;
use crate::store::rows::{self, Filter};
use crate::store::{Log, reader, runs};
use crate::sys::credentials::User;
use crate::sys::places::{Places, TMPDIR_PREFIX};
use crate::sys::process::Process;
use crate::sys::unix::Connection as Socket;

struct NoServices;

impl RunServices for NoServices {
    fn provide<'a>(&'a self, _: &'a Rc<Run>) -> Pending<'a, Result<RunEnvironment, Refusal>> {
        Box::pin(async { Ok(RunEnvironment::default()) })
    }

    fn restore(&self, _: &Run) -> anyhow::Result<()> {
        Ok(())
    }

    fn listen_for(&self, _: &Rc<Run>) -> Result<(), Refusal> {
        Ok(())
    }

    fn mediate(&self, _: &Rc<Run>, _: std::os::fd::OwnedFd) -> Result<(), Refusal> {
        Ok(())
    }
}

/// What outlives a broker: its state directory, and the kernel.
struct Host {
    folder: tempfile::TempDir,
    kernel: Rc<Fake>,
}

struct Broker {
    kernel: Rc<Fake>,
    database: Connection,
    decisions: Decisions,
    lifecycle: Lifecycle,
}

impl Host {
    fn new() -> Self {
        Self { folder: tempfile::tempdir().unwrap(), kernel: Rc::default() }
    }

    /// Starts a broker as the daemon does, and drops it with its tasks when `test` ends.
    fn with_broker<T>(&self, test: impl AsyncFnOnce(&Broker) -> T) -> T {
        let places = Places::create(self.folder.path()).unwrap();
        let keys = Keys::open(&places).unwrap();
        let log = Log::open(&places.log(), &keys.signing).unwrap();
        let (database, enforcer) =
            (reader::open(&places.log()).unwrap(), self.kernel.clone() as Rc<dyn Enforcer>);
        let decisions = Decisions::new(log, keys, &[], Duration::from_secs(300));
        let lifecycle = Lifecycle::new(&decisions, &enforcer, &places, &Rc::default(), &database);
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        LocalSet::new().block_on(&runtime, async {
            lifecycle.halter.restore().unwrap();
            adopt_runs(&lifecycle.starter, &database, &NoServices).await.unwrap();
            lifecycle.halter.complete().await.unwrap();
            let broker = Broker { kernel: self.kernel.clone(), database, decisions, lifecycle };
            let outcome = test(&broker).await;
            broker.decisions.log.anchor().await.unwrap();
            outcome
        })
    }
}

/// A caller, and its own end of its connection.
fn caller(uid: u32, run: Option<&Rc<Run>>) -> (Caller, std::os::unix::net::UnixStream) {
    let ((ours, theirs), process) = (Socket::pair().unwrap(), Process::of(std::process::id()));
    (Caller { process, uid, run: run.cloned(), connection: Rc::new(ours) }, theirs)
}

fn root() -> Caller {
    caller(0, None).0
}

const OWNER: u32 = 1000;

fn tools(allowed: Value) -> Value {
    json!({"profiles": [], "tools": {"allow": allowed}})
}

impl Broker {
    async fn try_start(&self, policy: Value) -> Result<Rc<Run>, Refusal> {
        let policy = Policy::parse("test", policy.to_string().as_bytes())
            .unwrap()
            .resolve(&Context::default())
            .unwrap();
        let surroundings = Surroundings {
            cwd: "/w".into(),
            home: None,
            tmpdir: format!("{TMPDIR_PREFIX}{:016x}", 7),
        };
        let start = Start {
            user: Some(User { uid: OWNER, ..User::default() }),
            ..Start::new(surroundings, policy)
        };
        let started = self.lifecycle.starter.start(&root(), start, None, &NoServices).await?;
        Ok(self.decisions.runs.get(started.run_id).unwrap())
    }

    async fn start(&self, policy: Value) -> Rc<Run> {
        self.try_start(policy).await.unwrap()
    }

    fn in_kernel(&self, run: &Run) -> Rc<FakeRun> {
        self.kernel.runs.borrow()[&run.id].clone()
    }

    fn ask(&self, caller: Caller, tool: &str) -> JoinHandle<Result<(), Reason>> {
        let request =
            Request::new(TOOL, Subject::tool("s", tool), "call", tool.as_bytes(), &caller.actor());
        let pipeline = self.decisions.pipeline.clone();
        spawn_local(async move {
            let outcome = pipeline.decide(caller.run.as_ref().unwrap(), request).await;
            // A request is abandoned once its connection closes, so that lives until here.
            drop(caller);
            outcome.map(drop).map_err(|refusal| refusal.reason)
        })
    }

    async fn call(&self, run: &Rc<Run>, tool: &str) -> Result<(), Reason> {
        let (caller, _open) = caller(OWNER, Some(run));
        self.ask(caller, tool).await.unwrap()
    }

    /// The id of the one request that waits, once there is one.
    async fn question(&self) -> String {
        for _ in 0..1000 {
            if let [question] = &self.decisions.approvals.list(&root())[..] {
                return question.id.clone();
            }
            tokio::task::yield_now().await;
        }
        panic!("no request waits");
    }

    fn last_row(&self) -> Value {
        json!(rows::next(&self.database, &mut Filter::default(), 1000).unwrap().pop().unwrap())
    }

    async fn revoke_first(&self, run: &Run) {
        self.lifecycle
            .revoker
            .revoke_one(&root(), &run.scope().held[0].token.id.to_string())
            .await
            .unwrap();
    }
}

#[test]
fn a_run_is_leased_and_admitted_and_at_its_end_released() {
    Host::new().with_broker(async |broker| {
        let run = broker.start(tools(json!(["read"]))).await;
        let kernel = broker.in_kernel(&run);
        assert!(kernel.is_admitted.get() && !kernel.lease.borrow().is_empty());
        assert_eq!(
            [broker.call(&run, "read").await, broker.call(&run, "write").await],
            [Ok(()), Err(Reason::Missing)]
        );

        assert_eq!(
            broker.lifecycle.supervisor.finish(&run, Some(3)).await.unwrap().status,
            Some(3)
        );
        assert!(kernel.is_killed.get() && kernel.is_released.get() && !kernel.is_admitted.get());
        assert_eq!(
            (broker.decisions.runs.count(), runs::live(&broker.database).unwrap()),
            (0, Vec::new())
        );
        assert_eq!(broker.call(&run, "read").await, Err(Reason::Revoked));
    });
}

#[test]
fn cpu_time_that_cannot_be_read_ends_the_run_but_is_no_spent_budget() {
    Host::new().with_broker(async |broker| {
        for (used, cause) in [(None, "a failure to read its CPU time"), (Some(1000), "cpu_ns")] {
            let run = broker.start(json!({"profiles": [], "budgets": {"cpu_ns": 1000}})).await;
            broker.in_kernel(&run).cpu_ns.set(used);
            while !broker.in_kernel(&run).is_killed.get() {
                tokio::time::sleep(Duration::from_millis(1)).await;
            }
            let ending = broker.lifecycle.supervisor.finish(&run, None).await.unwrap();
            assert_eq!(
                (ending.ended_by.unwrap().as_str(), run.has_denials.get()),
                (cause, used.is_some())
            );
        }
    });
}

#[test]
fn a_grant_and_a_revocation_reach_the_pipeline_and_the_kernel() {
    Host::new().with_broker(async |broker| {
        let run = broker.start(json!({"profiles": [], "fs": {"read": ["/data/**"]}})).await;
        let (kernel, grants) = (broker.in_kernel(&run), &broker.lifecycle.grants);
        grants.widen(&root(), &run, "tool.call", "write", Limits::default()).await.unwrap();
        assert_eq!(broker.call(&run, "write").await, Ok(()));

        let before = kernel.lease.borrow().clone();
        assert!(!kernel.needs.get().rechecks_open_files);
        broker.revoke_first(&run).await;
        assert!(kernel.needs.get().rechecks_open_files && *kernel.lease.borrow() != before);
    });
}

#[test]
fn a_run_whose_lease_cannot_be_replaced_is_ended() {
    Host::new().with_broker(async |broker| {
        let run = broker.start(tools(json!(["read"]))).await;
        let kernel = broker.in_kernel(&run);
        kernel.refuses_leases.set(true);
        broker.revoke_first(&run).await;
        assert!(kernel.is_killed.get() && kernel.lease.borrow().is_empty());
    });
}

#[test]
fn only_the_owner_or_root_answers_and_the_log_says_who() {
    Host::new().with_broker(async |broker| {
        let run = broker.start(tools(json!([{"pattern": "deploy", "approve": true}]))).await;
        for (yes, outcome) in [(true, Ok(())), (false, Err(Reason::ApprovalDenied))] {
            let (asker, _open) = caller(OWNER, Some(&run));
            let (call, approvals) = (broker.ask(asker, "deploy"), &broker.decisions.approvals);
            let id = broker.question().await;
            for stranger in [caller(OWNER + 1, None).0, caller(OWNER, Some(&run)).0] {
                assert_eq!(
                    approvals.answer(&stranger, &id, true).await.unwrap_err().reason,
                    Reason::NotFound
                );
            }
            approvals.answer(&caller(OWNER, None).0, &id, yes).await.unwrap();
            assert_eq!(call.await.unwrap(), outcome);
            assert_eq!(broker.last_row()["decided_by"]["uid"], OWNER);
        }
    });
}

#[test]
fn a_request_whose_caller_has_gone_cannot_be_approved() {
    Host::new().with_broker(async |broker| {
        let run = broker.start(tools(json!([{"pattern": "deploy", "approve": true}]))).await;
        let (asker, connection) = caller(OWNER, Some(&run));
        let (call, id) = (broker.ask(asker, "deploy"), broker.question().await);
        // One that has only stopped writing still waits for its answer.
        connection.shutdown(std::net::Shutdown::Write).unwrap();
        assert_eq!(broker.question().await, id);
        connection.shutdown(std::net::Shutdown::Both).unwrap();
        assert_eq!(
            broker.decisions.approvals.answer(&root(), &id, true).await.unwrap_err().reason,
            Reason::NotFound
        );
        assert_eq!(call.await.unwrap(), Err(Reason::ApprovalDenied));
        assert_eq!(broker.last_row()["detail"], "its caller stopped waiting");
    });
}

#[test]
fn a_halt_freezes_revokes_rejects_and_holds_for_the_next_broker() {
    let host = Host::new();
    let id = host.with_broker(async |broker| {
        let run =
            broker.start(tools(json!(["read", {"pattern": "deploy", "approve": true}]))).await;
        let (asker, _open) = caller(OWNER, Some(&run));
        let (call, _) = (broker.ask(asker, "deploy"), broker.question().await);
        broker.lifecycle.halter.halt("a drill", None).await.unwrap();
        assert!(broker.kernel.frozen.get());
        assert_eq!(call.await.unwrap(), Err(Reason::ApprovalDenied));
        run.id
    });
    host.with_broker(async |broker| {
        assert_eq!(broker.decisions.halt.cause().unwrap(), "a drill");
        assert_eq!(broker.try_start(tools(json!([]))).await.err().unwrap().reason, Reason::Revoked);
        assert!(broker.lifecycle.halter.resume(root().identity().await).await.unwrap());
        assert!(!broker.kernel.frozen.get());
        assert_eq!(
            broker.call(&broker.decisions.runs.get(id).unwrap(), "read").await,
            Err(Reason::Revoked)
        );
        broker.start(tools(json!([]))).await;
    });
}

#[test]
fn a_resume_that_waits_does_not_undo_a_later_halt() {
    let host = Host::new();
    host.with_broker(async |broker| {
        let halter = &broker.lifecycle.halter;
        halter.halt("the first", None).await.unwrap();
        let by = root().identity().await;
        // Polled in this order, the halt begins while the resume waits for its check of the log.
        let (resumed, halted) =
            tokio::join!(biased; halter.resume(by), halter.halt("the second", None));
        assert_eq!((resumed.unwrap_err().reason, halted.is_ok()), (Reason::Conflict, true));
        assert!(broker.kernel.frozen.get());
    });
    host.with_broker(async |broker| {
        assert_eq!(broker.decisions.halt.cause().unwrap(), "the second")
    });
}

#[test]
fn a_halt_that_reached_only_the_kernel_is_completed_by_the_next_broker() {
    let host = Host::new();
    let id = host.with_broker(async |broker| broker.start(tools(json!(["read"]))).await.id);
    host.kernel.frozen.set(true);
    host.with_broker(async |broker| {
        broker.lifecycle.halter.resume(root().identity().await).await.unwrap();
        assert_eq!(
            broker.call(&broker.decisions.runs.get(id).unwrap(), "read").await,
            Err(Reason::Revoked)
        );
    });
}

#[test]
fn the_next_broker_adopts_grants_and_revocations_and_closes_what_is_gone() {
    let host = Host::new();
    let (kept, lost) = host.with_broker(async |broker| {
        let run = broker.start(tools(json!(["read"]))).await;
        broker
            .lifecycle
            .grants
            .widen(&root(), &run, "tool.call", "write", Limits::default())
            .await
            .unwrap();
        broker.revoke_first(&run).await;
        (run.id, broker.start(tools(json!([]))).await.id)
    });
    host.kernel.runs.borrow_mut().remove(&lost);
    host.with_broker(async |broker| {
        let run = broker.decisions.runs.get(kept).unwrap();
        assert_eq!(
            [broker.call(&run, "read").await, broker.call(&run, "write").await],
            [Err(Reason::Revoked), Ok(())]
        );
        let ending = runs::get(&broker.database, lost).unwrap().unwrap().ending.unwrap();
        assert_eq!(ending.ended_by.unwrap(), "a restart of the host");
    });
}

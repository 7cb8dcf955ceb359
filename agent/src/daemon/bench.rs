//! The native part of the benchmark: durable tool decisions, and a long log to measure others on.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

use anyhow::Result;
use beadle_authority::audit::Op;
use beadle_authority::operation::Refusal;
use beadle_authority::policy::{Context, Policy};
use beadle_authority::scope::Scope;
use serde_json::{Value, json};
use tokio::task::{JoinSet, LocalSet, spawn_blocking, spawn_local};

use super::conversation::{Call, SocketUsage, converse};
use crate::decide::{Caller, Decisions, Run};
use crate::enforce::Enforcer;
use crate::enforce::NewRun;
use crate::enforce::fake::Fake;
use crate::events::run::RunSpec;
use crate::ipc::client::Client;
use crate::ipc::wire::MAX_MESSAGE;
use crate::services::tools::Nonces;
use crate::store::keys::Keys;
use crate::store::{Author, Draft, Log, reader};
use crate::sys::clock;
use crate::sys::places::Places;
use crate::sys::process::Process;
use crate::sys::unix::Connection;

const CALL: &str =
    r#"{"server": "files", "tool": "read_file", "arguments": {"path": "/work/src/main.rs"}}"#;
/// The disk's speed drifts, so the two sides of a ratio take turns.
const ROUNDS: u32 = 10;
const ALONE: u32 = 200;
const CALLERS: u32 = 64;
/// How long latencies are taken for, in each round and on each side.
const SAMPLING: Duration = Duration::from_millis(500);

fn assemble(places: &Places) -> Result<Decisions> {
    let keys = Keys::open(places)?;
    Ok(Decisions::new(Log::open(&places.log(), &keys.signing)?, keys, &[], Duration::ZERO))
}

fn start_run(decisions: &Decisions) -> Result<Rc<Run>> {
    let policy = Policy::parse("bench", br#"{"profiles": [], "tools": {"allow": ["read_*"]}}"#)?
        .resolve(&Context::default())?;
    let id = clock::random_id();
    let held =
        policy.grants.iter().map(|grant| decisions.capabilities.mint(id, 0, grant.clone(), None));
    let scope = Scope::new(id, held.collect::<Result<_, _>>()?, Vec::new(), Vec::new(), None)?;
    let new = NewRun {
        is_container: false,
        pid: 0,
        id,
        parent: None,
        is_tool_server: false,
        launcher: Process::default(),
        budgets: &policy.budgets,
    };
    let confinement = Fake::default().confine(&new)?;
    Ok(Run::new(id, RunSpec { policy, ..RunSpec::default() }, None, scope, confinement))
}

/// A caller's connection, served as those to a run's socket are.
fn connect(nonces: &Rc<Nonces>, run: &Rc<Run>) -> Result<Client> {
    let ((ours, theirs), nonces, run) = (Connection::pair()?, nonces.clone(), run.clone());
    spawn_local(async move {
        let caller = Caller {
            process: Process::of(std::process::id()),
            uid: 1,
            run: Some(run.clone()),
            connection: Rc::new(ours),
        };
        let authorize = async |call: Result<Call, Refusal>| {
            nonces.authorize_for_caller(&run, &caller.actor(), call?.long_params().await?).await
        };
        converse(&caller, &SocketUsage::default(), async |call| (authorize(call).await, None)).await
    });
    Ok(theirs.into())
}

/// Each caller is a thread, which sends its next request when it has the answer to the last.
async fn decide(nonces: &Rc<Nonces>, run: &Rc<Run>, callers: u32, each: u32) -> Result<Duration> {
    let (began, mut all) = (Instant::now(), JoinSet::new());
    for _ in 0..callers {
        let mut client = connect(nonces, run)?;
        all.spawn_blocking(move || {
            (0..each)
                .try_for_each(|_| client.call_with::<Value>("tool.authorize", CALL, None).map(drop))
        });
    }
    all.join_all().await.into_iter().collect::<Result<()>>().map(|()| began.elapsed())
}

/// The longest request, with values as small as a run's share of memory allows in that many bytes.
fn largest_call() -> String {
    let values = "1234,".repeat((MAX_MESSAGE - 200) / 5);
    format!(r#"{{"server": "files", "tool": "read_file", "arguments": {{"values": [{values}0]}}}}"#)
}

/// How long each of one caller's decisions takes. A `neighbour` sends the largest requests meanwhile,
/// and the last of those is seen through.
async fn latencies(
    nonces: &Rc<Nonces>,
    run: &Rc<Run>,
    neighbour: Option<&Rc<Run>>,
) -> Result<Vec<Duration>> {
    let (mut client, neighbour) =
        (connect(nonces, run)?, neighbour.map(|run| connect(nonces, run)).transpose()?);
    let is_done = Arc::new(AtomicBool::new(false));
    let timing = spawn_blocking({
        let is_done = is_done.clone();
        move || {
            let mut taken = Vec::new();
            while !is_done.load(SeqCst) {
                let began = Instant::now();
                client.call_with::<Value>("tool.authorize", CALL, None)?;
                taken.push(began.elapsed());
            }
            Ok(taken)
        }
    });
    let loading = spawn_blocking(move || {
        let Some(mut neighbour) = neighbour else {
            std::thread::sleep(SAMPLING);
            return Ok(());
        };
        let (call, began) = (largest_call(), Instant::now());
        while began.elapsed() < SAMPLING {
            neighbour.call_with::<Value>("tool.authorize", &call, None)?;
        }
        anyhow::Ok(())
    });
    let loaded = loading.await;
    is_done.store(true, SeqCst);
    loaded??;
    timing.await?
}

fn print_latencies(case: &str, mut taken: Vec<Duration>) {
    taken.sort();
    if let Some(worst) = taken.last() {
        println!(
            "one caller's latency, {case}: {:.1?} at the 99th percentile, {worst:.1?} at worst",
            taken[taken.len() * 99 / 100]
        );
    }
}

/// The least that a durable append can be: one page, and one fsync.
fn sync(file: &File, count: u32) -> Result<Duration> {
    let (began, end) = (Instant::now(), file.metadata()?.len());
    (0..u64::from(count)).try_for_each(|page| {
        file.write_all_at(&[1; 4096], end + page * 4096).and_then(|()| file.sync_all())
    })?;
    Ok(began.elapsed())
}

/// Appends tool decisions until the log has `entries`, and prints the microseconds that opening it
/// then takes.
pub fn fill(state: &Path, entries: u64) -> Result<()> {
    let places = Places::create(state)?;
    let keys = Keys::open(&places)?;
    let (log, author) = (
        Log::open(&places.log(), &keys.signing)?,
        Author { agent_id: clock::random_id(), run_id: clock::random_id() },
    );
    let request = json!({"action": "authorize", "arguments_hash": hex::encode([7; 32]), "nonce_id": author.run_id, "op": "tool.call", "pid": 4242, "program": "agent", "target": "files/read_file"});
    let (request, response) = (
        request.to_string(),
        json!({"capability": author.agent_id, "verdict": "allow"}).to_string(),
    );
    let (runtime, mut length) = (
        tokio::runtime::Builder::new_current_thread().build()?,
        reader::length(&reader::open(&places.log())?)?,
    );
    while length < entries {
        let drafts = (length..entries)
            .take(5000)
            .map(|_| Draft::canonical(author, Op::Decision, request.clone(), response.clone()));
        length = runtime.block_on(log.commit_with(drafts.collect(), None))?.seq + 1;
    }
    let open = |_| {
        let began = Instant::now();
        Log::open(&places.log(), &keys.signing).map(|_| began.elapsed())
    };
    println!(
        "{}",
        (0..20)
            .map(open)
            .collect::<Result<Vec<_>>>()?
            .into_iter()
            .min()
            .unwrap_or_default()
            .as_micros()
    );
    Ok(())
}

pub fn run(state: &Path) -> Result<()> {
    let places = Places::create(state)?;
    let (decisions, bare) = (assemble(&places)?, File::create(places.state.join("bare"))?);
    let (nonces, run, neighbour) =
        (Rc::new(Nonces::new(&decisions)), start_run(&decisions)?, start_run(&decisions)?);
    let (mut quiet, mut crowded) = (Vec::new(), Vec::new());
    let (mut syncing, mut alone, mut together) = (Duration::ZERO, Duration::ZERO, Duration::ZERO);
    LocalSet::new().block_on(
        &tokio::runtime::Builder::new_current_thread().enable_io().build()?,
        async {
            for _ in 0..ROUNDS {
                syncing += sync(&bare, ALONE)?;
                alone += decide(&nonces, &run, 1, ALONE).await?;
                together += decide(&nonces, &run, CALLERS, ALONE / 4).await?;
            }
            for _ in 0..ROUNDS {
                quiet.extend(latencies(&nonces, &run, None).await?);
                crowded.extend(latencies(&nonces, &run, Some(&neighbour)).await?);
            }
            anyhow::Ok(())
        },
    )?;
    println!(
        "tool decisions a second, {CALLERS} callers: {:.0}",
        f64::from(ROUNDS * CALLERS * ALONE / 4) / together.as_secs_f64()
    );
    let each = |total: Duration| total / (ROUNDS * ALONE);
    println!(
        "one caller against a bare fsync: {:.2} ({:.0?} and {:.0?})",
        alone.div_duration_f64(syncing),
        each(alone),
        each(syncing)
    );
    print_latencies("with no neighbour", quiet);
    print_latencies(
        &format!("beside a run that sends {} MiB requests", MAX_MESSAGE >> 20),
        crowded,
    );
    Ok(())
}

//! The native part of the benchmark: durable tool decisions, and a long log to measure others on.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::rc::Rc;
use std::time::{Duration, Instant};

use anyhow::Result;
use beadle_authority::audit::Op;
use beadle_authority::budget::{self, Budgets};
use beadle_authority::policy::{Context, Policy};
use beadle_authority::scope::Scope;
use beadle_common::run::Slot;
use serde_json::{Value, json};
use tokio::task::{JoinSet, LocalSet};

use super::conversation::{Call, Load, converse};
use super::run::{Charter, Run};
use super::socket::Caller;
use super::{Answer, Arbiter};
use crate::client::Client;
use crate::clock;
use crate::kernel::placement::RunCgroup;
use crate::places::Places;
use crate::store::keys::Keys;
use crate::store::{Author, Draft, Log, reader};

const CALL: &str = r#"{"server": "files", "tool": "read_file", "arguments": {"path": "/work/src/main.rs"}}"#;
/// The disk's speed drifts, so the two sides of a ratio take turns.
const ROUNDS: u32 = 10;
const ALONE: u32 = 200;
const CALLERS: u32 = 64;

fn assemble(places: &Places) -> Result<(&'static Arbiter, Rc<Run>)> {
    let keys = Keys::open(places)?;
    let arbiter = Box::leak(Box::new(Arbiter::new(
        Log::open(&places.log(), &keys.signing)?,
        keys,
        &[],
        None,
        Duration::ZERO,
    )));
    let policy = Policy::parse("bench", br#"{"profiles": [], "tools": {"allow": ["read_*"]}}"#)?
        .resolve(&Context::default())?;
    let (id, slot): (_, &Slot) = (clock::random_id(), Box::leak(Box::default()));
    budget::reset(&slot.meters, &Budgets::new());
    let held = policy
        .grants
        .iter()
        .map(|grant| arbiter.mint(id, 0, grant.clone(), None))
        .collect::<Result<_, _>>()?;
    let scope = Scope::new(id, held, Vec::new(), Vec::new(), None)?;
    let run = Run::new(
        id,
        Charter { policy, ..Charter::default() },
        None,
        scope,
        slot,
        RunCgroup::find("bench", id, None, 0)?,
    );
    Ok((arbiter, run))
}

/// A caller's connection, served as those to a run's socket are.
fn connect(arbiter: &'static Arbiter, run: &Rc<Run>) -> Result<Client> {
    let (ours, theirs) = crate::kernel::unix::Connection::pair()?;
    let run = run.clone();
    tokio::task::spawn_local(async move {
        let caller = Caller { pid: std::process::id(), start_time: None, uid: 1, run: Some(run.clone()) };
        let authorize = async |call: Answer<Call>| {
            arbiter.authorize_for_caller(&run, &caller.actor(), call?.params()?).await
        };
        converse(&ours, &caller, &Load::default(), async |call| (authorize(call).await, None)).await
    });
    Ok(theirs.into())
}

/// Each caller is a thread, which sends its next request when it has the answer to the last.
async fn decide(arbiter: &'static Arbiter, run: &Rc<Run>, callers: u32, each: u32) -> Result<Duration> {
    let (began, mut all) = (Instant::now(), JoinSet::new());
    for _ in 0..callers {
        let mut client = connect(arbiter, run)?;
        all.spawn_blocking(move || {
            (0..each).try_for_each(|_| client.call_with::<Value>("tool.authorize", CALL, None).map(drop))
        });
    }
    all.join_all().await.into_iter().collect::<Result<()>>().map(|()| began.elapsed())
}

/// The least that a durable append can be: one page, and one fsync.
fn sync(file: &File, count: u32) -> Result<Duration> {
    let (began, end) = (Instant::now(), file.metadata()?.len());
    (0..u64::from(count)).try_for_each(|page| {
        file.write_all_at(&[1; 4096], end + page * 4096).and_then(|()| file.sync_all())
    })?;
    Ok(began.elapsed())
}

/// Appends tool decisions until the log has `entries`, and prints the microseconds that opening it then takes.
pub fn fill(state: &Path, entries: u64) -> Result<()> {
    let places = Places::create(state)?;
    let keys = Keys::open(&places)?;
    let (log, author) = (
        Log::open(&places.log(), &keys.signing)?,
        Author { agent_id: clock::random_id(), run_id: clock::random_id() },
    );
    let request = json!({"action": "authorize", "arguments_hash": hex::encode([7; 32]), "nonce_id": author.run_id, "op": "tool.call", "pid": 4242, "program": "agent", "target": "files/read_file"});
    let (request, response) =
        (request.to_string(), json!({"capability": author.agent_id, "verdict": "allow"}).to_string());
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
        (0..20).map(open).collect::<Result<Vec<_>>>()?.into_iter().min().unwrap_or_default().as_micros()
    );
    Ok(())
}

pub fn run(state: &Path) -> Result<()> {
    let places = Places::create(state)?;
    let ((arbiter, run), bare) = (assemble(&places)?, File::create(places.state.join("bare"))?);
    let (mut syncing, mut alone, mut together) = (Duration::ZERO, Duration::ZERO, Duration::ZERO);
    LocalSet::new().block_on(&tokio::runtime::Builder::new_current_thread().enable_io().build()?, async {
        for _ in 0..ROUNDS {
            syncing += sync(&bare, ALONE)?;
            alone += decide(arbiter, &run, 1, ALONE).await?;
            together += decide(arbiter, &run, CALLERS, ALONE / 4).await?;
        }
        anyhow::Ok(())
    })?;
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
    Ok(())
}

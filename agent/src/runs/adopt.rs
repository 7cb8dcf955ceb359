//! Taking over the runs that the last broker left. The log says what they hold; the kernel, what
//! they used.

use std::net::IpAddr;
use std::ops::ControlFlow;
use std::rc::Rc;

use anyhow::{Context, Result, bail, ensure};
use beadle_authority::audit::{Op, agent_id};
use beadle_authority::capability::{Grant, Token};
use beadle_authority::id::Id;
use rusqlite::Connection;
use serde::Deserialize;
use serde_json::from_str;
use tokio::task::spawn_local;

use super::end::REMOVED;
use super::start::{RunServices, Starter};
use crate::decide::{Answer, Run};
use crate::events::decision::ANSWER;
use crate::events::entries::{NewGrant, NewToken, Revocation, Tokens};
use crate::events::params::Empty;
use crate::events::run::{Ending, RunSpec};
use crate::store::{Author, Draft, reader, runs};
use crate::sys::process::Process;

/// The fields that adoption needs of either side of a `net.answer`.
#[derive(Default, Deserialize)]
#[serde(default)]
struct Lookup {
    target: Option<String>,
    name: Option<String>,
    addresses: Vec<IpAddr>,
}

#[derive(Default)]
struct History {
    tokens: Vec<Token>,
    granted: Vec<(Token, Grant)>,
    delegated: Vec<(Token, Grant)>,
    revoked: Vec<Id>,
    answers: Vec<(String, Vec<IpAddr>)>,
    hosts: Vec<(String, Answer)>,
}

fn replay(database: &Connection, id: Id) -> Result<History> {
    let mut history = History::default();
    let ops = [Op::RunStart, Op::CapGrant, Op::CapDelegate, Op::CapRevoke].map(|op| op as u16);
    let condition = "run_id = ? AND (op IN (?, ?, ?, ?) \
        OR op = ? AND request ->> 'op' = 'net.answer' OR op = ? AND request ->> 'op' = ?)";
    reader::entries(
        database,
        condition,
        (id.0, ops[0], ops[1], ops[2], ops[3], Op::Outcome as u16, Op::Decision as u16, ANSWER),
        |entry| {
            if let Some(flaw) = entry.flaw() {
                bail!("entry {} is bad: {flaw}", entry.seq);
            }
            let (request, response, is) =
                (&*entry.request, &*entry.response, |op: Op| entry.op == op as u16);
            if is(Op::RunStart) {
                history.tokens.extend(from_str::<Tokens>(response)?.tokens);
            } else if is(Op::CapRevoke) {
                history.revoked.extend(from_str::<Revocation>(request)?.capabilities);
            } else if is(Op::Decision) {
                let endpoint = from_str::<Lookup>(request)?.target;
                history.hosts.extend(endpoint.zip(Some(from_str(response)?)));
            } else if is(Op::Outcome) {
                let (asked, found): (Lookup, Lookup) = (from_str(request)?, from_str(response)?);
                if let Some(name) = found.name {
                    let names = asked.target.into_iter().chain([name]);
                    history.answers.extend(names.map(|name| (name, found.addresses.clone())));
                }
            } else {
                let list =
                    if is(Op::CapGrant) { &mut history.granted } else { &mut history.delegated };
                list.push((
                    from_str::<NewToken>(response)?.token,
                    from_str::<NewGrant>(request)?.grant,
                ));
            }
            Ok(ControlFlow::Continue(()))
        },
    )?;
    Ok(history)
}

async fn rebuild(
    starter: &Starter,
    database: &Connection,
    id: Id,
    mut spec: RunSpec,
    revoked: &mut Vec<Id>,
) -> Result<Rc<Run>> {
    let Starter { runs, capabilities, leases, .. } = starter;
    let parent =
        spec.parent_run.map(|parent| runs.get(parent).context("its parent is gone")).transpose()?;
    // A broker does not start while the other enforcer has runs.
    ensure!(spec.enforcer == starter.enforcer.kind(), "a restart of the host");
    let confinement = starter.enforcer.adopt(id, &spec)?;
    let (is_removed, launcher) = (confinement.is_removed(), spec.launcher);
    if is_removed || launcher.has_ended() {
        // Its mounts went with its launcher, so it must not go on. It is adopted for the sake of
        // its waiting records, under a launcher that can be read and counts as lost.
        confinement.kill()?;
        spec.launcher = Process { pid: std::process::id(), start_time: 0 };
    }
    let history = replay(database, id)?;
    let original = history.tokens.into_iter().zip(spec.policy.grants.clone());
    let held =
        original.chain(history.granted).map(|(token, grant)| capabilities.activate(token, grant));
    let scope =
        leases.compile(id, &spec, parent.as_deref(), held.collect::<Result<_, _>>()?).await?;
    let run = Run::new(id, spec, parent, scope, confinement);
    run.ended_by.replace((is_removed && run.spec.container.is_none()).then(|| REMOVED.into()));
    for (token, grant) in history.delegated {
        let (id, scope) =
            (token.id, leases.compile_delegated(&run, capabilities.activate(token, grant)?).await?);
        run.delegated.borrow_mut().insert(id, scope);
    }
    for (name, addresses) in &history.answers {
        addresses.iter().for_each(|address| starter.names.learn(&run, name, *address));
    }
    history.hosts.into_iter().for_each(|(endpoint, answer)| run.keep_answer(endpoint, answer));
    run.has_denials.set(true);
    revoked.extend(history.revoked);
    Ok(run)
}

/// A run that cannot be adopted is closed in the log, and the enforcer ends what is left of it.
pub async fn adopt_runs(
    starter: &Starter,
    database: &Connection,
    services: &dyn RunServices,
) -> Result<()> {
    let mut revoked = Vec::new();
    for id in runs::live(database)? {
        let spec = runs::spec(database, id);
        let agent_id = spec.as_ref().map_or(Id::default(), |spec| agent_id(&spec.public_key));
        let rebuilt = async {
            let run = rebuild(starter, database, id, spec?, &mut revoked).await?;
            services.restore(&run).map(|()| run)
        };
        match rebuilt.await {
            Ok(run) => starter.runs.insert(&run),
            Err(cause) => {
                starter.supervisor.remove_files(id);
                let ending = Ending { ended_by: Some(format!("{cause:#}")), ..Ending::default() };
                let entry =
                    Draft::new(Author { agent_id, run_id: id }, Op::RunEnd, &ending, &Empty {})
                        .anchored();
                starter.log.commit_with(vec![entry], Some(runs::end(id, &ending))).await?;
            }
        }
    }
    starter.capabilities.revoke(&revoked);
    starter.enforcer.finish_adoption();
    for run in starter.runs.all() {
        // The last broker may have died between a revocation and its entry; the new lease is the
        // log's.
        drop(starter.log.commit(run.draft(Op::RunAdopt, &Empty {}, &Empty {})));
        if let Err(refusal) = starter.serve(&run, services).await {
            run.stop(&format!("a failed adoption: {refusal}"));
            let supervisor = starter.supervisor.clone();
            spawn_local(async move { supervisor.finish(&run, None).await });
        }
    }
    Ok(())
}

//! Taking over the runs that the last broker left. The log says what they hold; their slots, what they used.

use std::net::IpAddr;
use std::ops::ControlFlow;
use std::rc::Rc;
use std::sync::atomic::Ordering::SeqCst;

use anyhow::{Context, Result, bail};
use beadle_authority::audit::{Op, agent_id};
use beadle_authority::budget::Budget;
use beadle_authority::capability::{Grant, Token};
use beadle_authority::id::Id;
use beadle_common::run::{cgroup_of, slot_of};
use serde::Deserialize;
use serde_json::json;

use super::end::CGROUP_REMOVED;
use super::run::{Charter, Process, Run};
use super::{Broker, failed};
use crate::kernel::cgroup::{Cgroup, LEAF};
use crate::kernel::os;
use crate::kernel::placement::RunCgroup;
use crate::protocol::Ending;
use crate::store::{Author, Draft, heap, nonces, reader, runs};

/// The fields of the entries that change what a run holds.
#[derive(Default, Deserialize)]
#[serde(default)]
struct Change {
    tokens: Vec<Token>,
    token: Option<Token>,
    grant: Option<Grant>,
    capabilities: Vec<Id>,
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
}

impl Broker {
    fn replay(&self, id: Id) -> Result<History> {
        let mut history = History::default();
        let ops = [Op::RunStart, Op::CapGrant, Op::CapDelegate, Op::CapRevoke].map(|op| op as u16);
        let condition = "run_id = ? AND (op IN (?, ?, ?, ?) OR op = ? AND request ->> 'op' = 'net.answer')";
        reader::entries(
            &self.database,
            condition,
            (id.0, ops[0], ops[1], ops[2], ops[3], Op::Outcome as u16),
            |entry| {
                if let Some(flaw) = entry.flaw() {
                    bail!("entry {} is bad: {flaw}", entry.seq);
                }
                let (request, response): (Change, Change) =
                    (serde_json::from_str(&entry.request)?, serde_json::from_str(&entry.response)?);
                let list = if entry.op == Op::CapGrant as u16 {
                    &mut history.granted
                } else {
                    &mut history.delegated
                };
                list.extend(response.token.zip(request.grant));
                history.tokens.extend(response.tokens);
                if let Some(name) = response.name {
                    let names = request.target.into_iter().chain([name]);
                    history.answers.extend(names.map(|name| (name, response.addresses.clone())));
                }
                history.revoked.extend(request.capabilities);
                Ok(ControlFlow::Continue(()))
            },
        )?;
        Ok(history)
    }

    async fn rebuild(&'static self, id: Id, mut charter: Charter) -> Result<Rc<Run>> {
        let parent =
            charter.parent_run.map(|parent| self.run(parent).context("its parent is gone")).transpose()?;
        let slot = &self.kernel.shared.slots[slot_of(charter.tag) as usize];
        if charter.boot_id != os::boot_id() || slot.tag.load(SeqCst) != charter.tag {
            bail!("a restart of the host");
        }
        let (above, leaf_id) = (parent.as_ref().map(|parent| &parent.cgroup), cgroup_of(charter.tag));
        let cgroup = RunCgroup::find(&self.places.instance, id, above, leaf_id)?;
        let is_removed = cgroup.leaf().id().ok() != Some(leaf_id);
        let Process { pid, start_time } = charter.launcher;
        if is_removed
            || os::start_time(pid) != Some(start_time)
            || std::fs::read_link(format!("/proc/{pid}/ns/mnt")).is_err()
        {
            // Its mounts went with its launcher, so it must not go on. It is adopted for the sake of
            // its waiting records, under a launcher that can be read and counts as lost.
            cgroup.kill()?;
            charter.launcher = Process { pid: std::process::id(), start_time: 0 };
        }
        let history = self.replay(id)?;
        let original = history.tokens.into_iter().zip(charter.policy.grants.clone());
        let held = original
            .chain(history.granted)
            .map(|(token, grant)| self.activate(token, grant))
            .collect::<Result<_, _>>()?;
        let scope = self.compile(id, &charter, parent.as_deref(), held).await?;
        let run = Run::new(id, charter, parent, scope, slot, cgroup);
        run.ended_by.replace(is_removed.then(|| CGROUP_REMOVED.into()));
        for (token, grant) in history.delegated {
            let (id, scope) = (token.id, self.compile_delegated(&run, self.activate(token, grant)?).await?);
            run.delegated.borrow_mut().insert(id, scope);
        }
        self.revoked.borrow_mut().extend(history.revoked);
        for (name, addresses) in &history.answers {
            addresses.iter().for_each(|address| self.learn(&run, name, *address));
        }
        // A change to the heap may have been reserved but not committed.
        let (objects, bytes) = heap::held_by(&self.database, id)?;
        run.tools.nonces.borrow_mut().0 = nonces::of_run(&self.database, id)?;
        slot.meters[Budget::HeapObjects as usize].used.store(objects, SeqCst);
        slot.meters[Budget::HeapBytes as usize].used.store(bytes, SeqCst);
        run.has_denials.set(true);
        Ok(run)
    }

    /// A run that cannot be adopted is closed in the log, and `clear_strays` ends what is left of it.
    pub(super) async fn adopt_runs(&'static self) -> Result<()> {
        self.kernel.maps.forget_connections();
        for id in runs::live(&self.database)? {
            let charter = runs::charter(&self.database, id);
            let agent_id = charter.as_ref().map_or(Id::default(), |charter| agent_id(&charter.public_key));
            let author = Author { agent_id, run_id: id };
            match async { self.rebuild(id, charter?).await }.await {
                Ok(run) => drop(self.runs.borrow_mut().insert(id, run)),
                Err(cause) => {
                    let ending = Ending { ended_by: Some(format!("{cause:#}")), ..Ending::default() };
                    let entry = Draft::new(author, Op::RunEnd, &ending, &json!({})).anchored();
                    self.log.commit_with(vec![entry], Some(runs::end(id, &ending))).await?;
                }
            }
        }
        self.cascade();
        self.clear_strays();
        for slot in self
            .kernel
            .shared
            .slots
            .iter()
            .filter(|slot| slot.tag.load(SeqCst) != 0 && self.run_tagged(slot.tag.load(SeqCst)).is_none())
        {
            self.kernel.maps.withdraw(slot.tag.swap(0, SeqCst));
            self.kernel.shared.uninstall(slot, true);
        }
        for run in self.runs() {
            // The last broker may have died between a revocation and its entry; the new lease is the log's.
            drop(self.log.commit(run.draft(Op::RunAdopt, &json!({}), &json!({}))));
            if let Err(refusal) = run.leaf().freeze(false).map_err(failed).and(self.serve_run(&run).await) {
                self.stop_run(&run, &format!("a failed adoption: {refusal}"));
                tokio::task::spawn_local(async move { self.finish(&run, None).await });
            }
        }
        self.untidy.set(true);
        Ok(())
    }

    /// Ends the cgroups that belong to no run.
    pub(super) fn clear_strays(&self) {
        self.clear_strays_under(&self.kernel.root);
        let Ok(tops) = self.kernel.tops() else { return self.untidy.set(true) };
        for top in tops {
            if self.run(top.run).is_some() {
                self.clear_strays_under(&top.cgroup);
            } else if top.cgroup.kill().and_then(|()| top.remove()).is_err() {
                self.untidy.set(true);
            }
        }
    }

    fn clear_strays_under(&self, under: &Cgroup) {
        for cgroup in under.children().iter().filter(|cgroup| cgroup.name() != LEAF) {
            if cgroup.name().parse().is_ok_and(|id| self.run(id).is_some()) {
                self.clear_strays_under(cgroup);
            } else if cgroup.kill().and_then(|()| cgroup.remove()).is_err() {
                self.untidy.set(true);
            }
        }
    }
}

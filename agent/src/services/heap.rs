//! `heap.*`: versioned JSON objects that a run shares with its sub-runs.

use std::rc::Rc;
use std::sync::atomic::Ordering::SeqCst;

use beadle_authority::budget::Budget;
use beadle_authority::canonical;
use beadle_authority::id::Id;
use beadle_authority::operation::{Reason, Refusal};
use rusqlite::Connection;
use serde::Deserialize;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use crate::decide::{Caller, Decisions, LiveRuns, Named, Pipeline, Request, Run};
use crate::events::decision::Details;
use crate::events::error::failed;
use crate::store::heap::{self, Object};
use crate::sys::clock;

/// For a family with no budget: its heap shares a disk with the log.
const MAX_BYTES: u64 = 256 << 20;

#[derive(Deserialize)]
pub struct Params {
    id: Option<Id>,
    #[serde(default, deserialize_with = "present")]
    value: Option<Value>,
    /// If given, the change is made only to this version.
    version: Option<u32>,
    capability: Option<Named>,
}

/// `null` is a value like any other.
fn present<'de, D: serde::Deserializer<'de>>(deserializer: D) -> Result<Option<Value>, D::Error> {
    Value::deserialize(deserializer).map(Some)
}

/// For an adopted run: a change to the heap may have been reserved but not committed.
pub fn recount(database: &Connection, run: &Run) -> anyhow::Result<()> {
    let ((objects, bytes), meters) = (heap::held_by(database, run.id)?, run.confinement.meters());
    meters[Budget::HeapObjects as usize].used.store(objects, SeqCst);
    meters[Budget::HeapBytes as usize].used.store(bytes, SeqCst);
    Ok(())
}

pub struct Heap {
    pipeline: Rc<Pipeline>,
    runs: Rc<LiveRuns>,
    database: Rc<Connection>,
}

impl Heap {
    pub fn new(decisions: &Decisions, database: Rc<Connection>) -> Self {
        Self { pipeline: decisions.pipeline.clone(), runs: decisions.runs.clone(), database }
    }

    /// Takes an object off the budgets of its live holders, or with `sign` 1 puts it back.
    fn count(&self, object: &Object, sign: i64) {
        for run in object.holders.iter().filter_map(|holder| self.runs.get(*holder)) {
            for (budget, amount) in
                [(Budget::HeapObjects, 1), (Budget::HeapBytes, object.value.len() as i64)]
            {
                run.confinement.meters()[budget as usize]
                    .used
                    .fetch_add((sign * amount) as u64, SeqCst);
            }
        }
    }

    pub async fn call(
        &self,
        caller: &Caller,
        run: &Rc<Run>,
        method: &str,
        params: Params,
    ) -> Result<Value, Refusal> {
        let (family, _changing) = (run.outermost(), run.outermost().changing.lock().await);
        let missing = |field| Reason::Malformed.because(format!("{method} needs `{field}`"));
        let id = if method == "heap.alloc" {
            clock::random_id()
        } else {
            params.id.ok_or_else(|| missing("id"))?
        };
        let old = heap::get(&self.database, family.id, id).map_err(failed)?;
        let version = old.as_ref().map_or(0, |old| old.version);
        let new = match method {
            "heap.alloc" | "heap.write" => {
                let value = canonical::to_string(&params.value.ok_or_else(|| missing("value"))?)
                    .map_err(failed)?;
                Some(Object {
                    version: version.saturating_add(1),
                    holders: run.lineage().map(|run| run.id).collect(),
                    value,
                })
            }
            _ => None,
        };

        let mut request = Request::plain(
            method,
            method.trim_start_matches("heap."),
            id.to_string().as_bytes(),
            &caller.actor(),
        );
        request.capability = params.capability;
        if old.is_none() && method != "heap.alloc" {
            request.veto = Some(Reason::NotFound.because(format!("there is no object {id}")));
        } else if params.version.is_some_and(|expected| expected != version) {
            request.veto = Some(
                Reason::Conflict
                    .because(format!("the object is at version {version}; read it again")),
            );
        }
        if method == "heap.read" {
            self.pipeline.decide(run, request.with(Details::HeapRead { version })).await?;
            let value: Value = serde_json::from_str(&old.map_or(String::new(), |old| old.value))
                .map_err(failed)?;
            return Ok(json!({"id": id, "version": version, "value": value}));
        }

        // The family's lock keeps others from taking the room that is freed here.
        old.iter().for_each(|old| self.count(old, -1));
        let result = json!({"id": id, "version": new.as_ref().map_or(version, |new| new.version)});
        if let Some(new) = &new {
            let size = new.value.len() as u64;
            if family.used(Budget::HeapBytes).unwrap_or(0) + size > MAX_BYTES
                && !family.ledger.is_limited(&[Budget::HeapBytes])
            {
                request.veto.get_or_insert(Reason::Limit.because(format!(
                    "without budgets.heap_bytes the heap holds {} MiB",
                    MAX_BYTES >> 20
                )));
            }
            request.costs = vec![(&[Budget::HeapObjects], 1), (&[Budget::HeapBytes], size)];
            let value_hash = hex::encode(Sha256::digest(&new.value));
            request =
                request.with(Details::HeapWrite { version: new.version, bytes: size, value_hash });
        }
        request.effect = Some(heap::put(family.id, id, new));
        self.pipeline
            .decide(run, request)
            .await
            .inspect_err(|_| old.iter().for_each(|old| self.count(old, 1)))?;
        Ok(result)
    }
}

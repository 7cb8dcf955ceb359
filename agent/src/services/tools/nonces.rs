//! Authorizing a tool call, and redeeming its nonce.

use std::cell::RefCell;
use std::collections::HashMap;
use std::rc::Rc;

use beadle_authority::budget::Budget;

use beadle_authority::capability::Capability;
use beadle_authority::nonce::{Binding, NonceError, Outstanding, SignedNonce, SignedReceipt};
use beadle_authority::operation::{Reason, Refusal};
use beadle_authority::pattern::Subject;
use beadle_common::rights::TOOL;
use ed25519_dalek::SigningKey;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::arguments::{Arguments, Summary};
use crate::decide::{
    Actor, Caller, Capabilities, Decisions, LiveRuns, Named, PerRun, Permission, Pipeline, Request,
    Run,
};
use crate::events::decision::Details;
use crate::events::error::failed;
use crate::store::nonces;
use crate::sys::clock;

const MAX_NAME: usize = 256;
const MAX_START_MS: u64 = 3_600_000;

/// One call of one tool.
#[derive(Deserialize)]
pub struct Invocation {
    pub server: String,
    pub tool: String,
    #[serde(default)]
    pub arguments: Arguments,
    pub request_id: Option<String>,
    pub capability: Option<Named>,
}

/// The parameters of `nonce.redeem`.
#[derive(Deserialize)]
pub struct Redemption {
    execution_nonce: Value,
    #[serde(flatten)]
    call: Invocation,
    subject_id: Option<String>,
    capability_id: Option<String>,
}

/// What shows that a call was allowed.
#[derive(Serialize)]
pub struct Proof {
    pub execution_nonce: SignedNonce,
    pub receipt: SignedReceipt,
    #[serde(skip)]
    pub permission: Permission,
}

fn unix_seconds() -> i64 {
    (clock::unix_ns() / 1_000_000_000) as i64
}

impl Invocation {
    fn target(&self) -> String {
        format!("{:.MAX_NAME$}/{:.MAX_NAME$}", self.server, self.tool)
    }

    /// Without subject and capability.
    fn binding(&self, parameter_hash: String) -> Binding {
        let (tool_server, tool_name, request_id) =
            (self.server.clone(), self.tool.clone(), self.request_id.clone());
        Binding { tool_server, tool_name, parameter_hash, request_id, ..Binding::default() }
    }

    /// A `/` in a server's name would let it pass for part of another's tool.
    fn flaw(&self) -> Option<Refusal> {
        let is_name = |name: &String| {
            (1..=MAX_NAME).contains(&name.len()) && !name.contains(char::is_control)
        };
        let is_sound = [&self.server, &self.tool].into_iter().chain(&self.request_id).all(is_name)
            && !self.server.contains('/');
        (!is_sound).then(|| {
            Reason::Malformed.because(format!(
                "server, tool and request_id are 1 to {MAX_NAME} plain characters, and a server has no /"
            ))
        })
    }
}

pub struct Nonces {
    pipeline: Rc<Pipeline>,
    capabilities: Rc<Capabilities>,
    runs: Rc<LiveRuns>,
    key: SigningKey,
    outstanding: PerRun<RefCell<Outstanding>>,
}

impl Nonces {
    pub fn new(decisions: &Decisions) -> Self {
        Self {
            pipeline: decisions.pipeline.clone(),
            capabilities: decisions.capabilities.clone(),
            runs: decisions.runs.clone(),
            key: decisions.capabilities.signing_key(),
            outstanding: PerRun::default(),
        }
    }

    /// For an adopted run: the nonces that were issued and not redeemed, each with the time at
    /// which it lapses.
    pub fn restore(&self, run: &Run, issued: HashMap<String, u64>) {
        self.outstanding.of(run).borrow_mut().0 = issued;
    }

    /// Decides on a call, and issues its nonce. The store keeps it `start_ms` longer, for a server
    /// to start.
    pub(super) async fn authorize(
        &self,
        run: &Rc<Run>,
        actor: &Actor,
        call: &Invocation,
        veto: Option<Refusal>,
        start_ms: u64,
    ) -> Result<SignedNonce, Refusal> {
        let Summary { hash, is_canonical, shown } = call.arguments.summary(run).await?;
        let (binding, ttl_secs) = (call.binding(hash), run.spec.policy.services.nonce_ttl_secs());
        let id = uuid::Builder::from_unix_timestamp_millis(
            clock::unix_ns() / 1_000_000,
            &clock::random(),
        )
        .into_uuid()
        .to_string();
        let request = Request::new(
            TOOL,
            Subject::tool(&call.server, &call.tool),
            "authorize",
            call.target().as_bytes(),
            actor,
        );
        let mut request = request.with(Details::ToolCall {
            arguments_hash: binding.parameter_hash.clone(),
            nonce_id: id.clone(),
        });
        // The lifetime starts with the decision, which an approval may hold up.
        let now_ms = clock::boot_ms();
        let lapses_ms = now_ms
            + ttl_secs * 1000
            + self.pipeline.longest_wait_ms(run, &request)
            + start_ms.min(MAX_START_MS);
        request.veto = call
            .flaw()
            .or(veto)
            .or_else(|| self.outstanding.of(run).borrow_mut().issue(&id, now_ms, lapses_ms).err());
        request.capability = call.capability.clone();
        request.costs = vec![(&[Budget::ToolCalls], 1)];
        request.effect = Some(nonces::issue(run.id, id.clone(), now_ms, lapses_ms));
        request.shown_to_approver = Some(shown);
        let sign = |capability: Option<&Capability>| {
            let capability_id =
                capability.map_or(String::new(), |capability| capability.token.id.to_string());
            let subject_id = hex::encode(run.spec.public_key);
            self.sign(
                run,
                id.clone(),
                is_canonical,
                Binding { subject_id, capability_id, ..binding },
            )
        };
        let decided = self.pipeline.decide_and_prepare(run, request, sign).await;
        decided.inspect_err(|_| _ = self.outstanding.of(run).borrow_mut().0.remove(&id))?.1
    }

    pub(super) fn sign(
        &self,
        run: &Run,
        id: String,
        is_canonical: bool,
        bound_to: Binding,
    ) -> Result<SignedNonce, Refusal> {
        let ttl_secs = run.spec.policy.services.nonce_ttl_secs() as i64;
        let new = if is_canonical { SignedNonce::new } else { SignedNonce::over_text };
        new(&self.key, id, unix_seconds(), ttl_secs, bound_to).map_err(failed)
    }

    pub async fn authorize_for_caller(
        &self,
        run: &Rc<Run>,
        actor: &Actor,
        call: Invocation,
    ) -> Result<Value, Refusal> {
        Ok(json!({"execution_nonce": self.authorize(run, actor, &call, None, 0).await?}))
    }

    /// The checks before single use, in their order. `run` is the subject's, if it is live.
    fn examine(
        &self,
        run: Option<&Run>,
        nonce: &SignedNonce,
        expected: &Binding,
    ) -> Result<(), Refusal> {
        nonce.verify(self.key.verifying_key().as_bytes(), expected, unix_seconds())?;
        let run = run.ok_or_else(|| {
            Reason::Revoked.because("the nonce's run has ended, or is another user's")
        })?;
        self.capabilities
            .named(run, &Named::Id(expected.capability_id.parse().map_err(failed)?))
            .map(drop)
    }

    /// Succeeds once. The id leaves the store before anything is awaited, so racing callers cannot
    /// both find it.
    pub(super) async fn redeem(
        &self,
        run: &Rc<Run>,
        actor: &Actor,
        nonce: SignedNonce,
        expected: &Binding,
        named: Option<&Named>,
    ) -> Result<Proof, Refusal> {
        let (id, target) = (
            nonce.nonce.nonce_id.clone(),
            format!("{:.MAX_NAME$}/{:.MAX_NAME$}", expected.tool_server, expected.tool_name),
        );
        let is_the_nonces = |named| {
            let is_same =
                self.capabilities.named(run, named)?.token.id.to_string() == expected.capability_id;
            is_same.then_some(()).ok_or_else(|| {
                Reason::Scope.because("the nonce was issued under another capability")
            })
        };
        let taken = self
            .examine(Some(run), &nonce, expected)
            .and_then(|()| named.map_or(Ok(()), is_the_nonces))
            .and_then(|()| {
                Ok(self.outstanding.of(run).borrow_mut().redeem(&id, clock::boot_ms())?)
            });
        let mut request = Request::plain("nonce.redeem", "redeem", target.as_bytes(), actor)
            .with(Details::Redemption { nonce_id: format!("{id:.64}") });
        request.effect =
            taken.as_ref().ok().map(|lapses_ms| nonces::redeem(run.id, id.clone(), *lapses_ms));
        request.veto = taken.clone().err();
        let permission =
            self.pipeline.decide(run, request).await.map_err(|refusal| match taken {
                Ok(lapses_ms) if refusal.reason == Reason::AuditUnavailable => {
                    self.outstanding.of(run).borrow_mut().0.insert(id, lapses_ms);
                    Reason::NonceStore.because(refusal.detail)
                }
                _ => refusal,
            })?;
        let receipt = SignedReceipt::new(
            &self.key,
            &nonce.nonce,
            permission.entry.seq,
            &permission.entry.hash,
        )
        .map_err(failed)?;
        Ok(Proof { execution_nonce: nonce, receipt, permission })
    }

    /// `nonce.redeem`, from inside a run or from its owner outside.
    pub async fn redeem_for_caller(
        &self,
        caller: &Caller,
        asked: Redemption,
    ) -> Result<Value, Refusal> {
        let nonce = SignedNonce::deserialize(&asked.execution_nonce).map_err(|error| Refusal {
            detail: format!("not a nonce: {error:.200}"),
            ..NonceError::Schema.into()
        })?;
        let subject_of = |run: &Run| hex::encode(run.spec.public_key);
        let subject_id = caller.run.as_deref().map(subject_of).or(asked.subject_id);
        let subject_id = subject_id.ok_or_else(|| {
            Reason::Malformed.because(
                "outside a run, give the subject_id that you expect; `beadle status --json` has it",
            )
        })?;
        let bound = &nonce.nonce.bound_to;
        let capability_id = asked.capability_id.unwrap_or(bound.capability_id.clone());
        let request_id = asked.call.request_id.clone().or(bound.request_id.clone());
        let hash = asked.call.arguments.hash(caller.run.as_ref()).await?;
        let expected =
            Binding { subject_id, capability_id, request_id, ..asked.call.binding(hash) };
        let owned = || {
            self.runs
                .all()
                .into_iter()
                .find(|run| caller.owns(run) && subject_of(run) == expected.subject_id)
        };
        let Some(task) = caller.run.clone().or_else(owned).and_then(|run| run.task(usize::MAX))
        else {
            return self.examine(None, &nonce, &expected).map(|()| Value::Null);
        };
        let proof = self
            .redeem(&task.0, &caller.actor(), nonce, &expected, asked.call.capability.as_ref())
            .await?;
        Ok(json!({"receipt": proof.receipt}))
    }
}

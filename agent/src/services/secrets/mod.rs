//! Secrets that a run can use but never sees.

mod swap;

use std::rc::Rc;

use anyhow::Result;
use beadle_authority::id::Id;
use beadle_authority::operation::{Reason, Refusal};
use beadle_authority::pattern::Subject;
use beadle_authority::policy::Effective;
use beadle_common::rights::SECRET;
use serde::{Deserialize, Serialize};
use serde_json::json;
use sha2::{Digest, Sha256};
use zeroize::Zeroizing;

use crate::decide::{Actor, Caller, Decisions, Pipeline, Request, Run};
use crate::events::container::Container;
use crate::events::decision::Details;
use crate::events::error::{failed, spawn_blocking};
use crate::store::secrets::Vault;
use crate::sys::places::{NAMESPACES_FILE, Places};

const HIDDEN: &str = "[secret]";

/// The parameters of `secret.*`.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Change {
    pub name: String,
    pub value: String,
}

impl Change {
    /// Gives the names that are stored afterwards.
    pub fn apply(self, method: &str, vault: &Vault) -> Result<Vec<String>> {
        match method {
            "secret.set" => vault.set(&self.name, &Zeroizing::new(self.value))?,
            "secret.remove" => vault.remove(&self.name)?,
            _ => {}
        }
        Ok(vault.names())
    }
}

/// Hides secrets in text, also where that text is itself JSON. All are found before any is
/// replaced, since one may lie within another.
pub fn scrub(text: &str, secrets: &[Zeroizing<String>]) -> String {
    let mut hidden = vec![false; text.len()];
    for secret in secrets {
        let quoted = Zeroizing::new(json!(secret.as_str()).to_string());
        // Output is read a line at a time. Short lines are a format's punctuation, not the secret.
        let lines = secret.lines().map(str::trim).filter(|line| line.len() >= 8);
        for form in [secret.as_str(), &quoted[1..quoted.len() - 1]].into_iter().chain(lines) {
            text.match_indices(form).for_each(|(at, _)| hidden[at..at + form.len()].fill(true));
        }
    }
    let (mut shown, mut at) = (String::new(), 0);
    for stretch in hidden.chunk_by(bool::eq) {
        shown += if stretch[0] { HIDDEN } else { &text[at..at + stretch.len()] };
        at += stretch.len();
    }
    shown
}

/// What a run and its sub-runs see in place of a secret. It is worth nothing to any other run.
fn placeholder(run: &Run, name: &str) -> String {
    placeholder_of(run.outermost().id, name)
}

fn placeholder_of(outermost: Id, name: &str) -> String {
    format!("beadle-secret-{}", hex::encode(&Sha256::digest(format!("{outermost} {name}"))[..16]))
}

pub struct Secrets {
    pipeline: Rc<Pipeline>,
    places: Places,
    changing: tokio::sync::Mutex<()>,
}

impl Secrets {
    pub fn new(decisions: &Decisions, places: Places) -> Self {
        Self { pipeline: decisions.pipeline.clone(), places, changing: Default::default() }
    }

    /// Gives the names that the caller has stored afterwards.
    pub async fn manage(
        &self,
        caller: &Caller,
        method: &str,
        change: Change,
    ) -> Result<Vec<String>, Refusal> {
        // One at a time, since two changes to one secret would share a draft file.
        let (_changing, vault, method) =
            (self.changing.lock().await, Vault::of(&self.places, caller.uid), method.to_owned());
        spawn_blocking(move || change.apply(&method, &vault).map_err(failed)).await
    }

    pub fn value_of(&self, run: &Run, name: &str) -> Result<Zeroizing<String>, Refusal> {
        self.stored(run.spec.user.uid, run.container(), name)
    }

    fn stored(
        &self,
        uid: u32,
        container: Option<&Container>,
        name: &str,
    ) -> Result<Zeroizing<String>, Refusal> {
        if let Some(Container { secrets: Some(given), labels, .. }) = container
            && !given.iter().any(|one| one == name)
        {
            return Err(Reason::Denied.because(format!(
                "the namespace {} has no secret {name:?}; add it in {NAMESPACES_FILE}",
                labels.namespace.as_deref().unwrap_or_default()
            )));
        }
        Vault::of(&self.places, uid).get(name).map_err(failed)
    }

    /// The variables of a container whose run has yet to begin.
    pub fn placeholders(
        &self,
        run: Id,
        policy: &Effective,
        container: &Container,
    ) -> Result<Vec<(String, String)>, Refusal> {
        let mut variables = Vec::new();
        for (name, secret) in &policy.services.secrets {
            self.stored(0, Some(container), name)?;
            variables.extend(secret.env.clone().zip(Some(placeholder_of(run, name))));
        }
        Ok(variables)
    }

    /// The value, once its use is on disk. The log gets the name, and where it goes.
    async fn use_secret(
        &self,
        run: &Rc<Run>,
        actor: &Actor,
        name: &str,
        (action, to): (&str, &str),
        veto: Option<Refusal>,
    ) -> Result<Zeroizing<String>, Refusal> {
        let may_go = run.spec.policy.require_secret_may_go(name, (action != "env").then_some(to));
        let value = may_go.err().or(veto).map_or_else(|| self.value_of(run, name), Err);
        let request = Request::new(SECRET, Subject::secret(name), action, name.as_bytes(), actor)
            .with(Details::Secret { to: to.into() });
        self.pipeline
            .decide(run, Request { veto: value.as_ref().err().cloned(), ..request })
            .await
            .and(value)
    }

    /// Logs that a remote tool server gets a secret as its token. The run holds no capability for
    /// it, as it holds none for a provider's key.
    pub async fn log_token(
        &self,
        run: &Rc<Run>,
        actor: &Actor,
        name: &str,
        host: &str,
    ) -> Result<(), Refusal> {
        let mut request = Request::plain("secret.use", "token", name.as_bytes(), actor)
            .with(Details::Secret { to: host.into() });
        request.veto = self.value_of(run, name).err();
        self.pipeline.decide(run, request).await.map(drop)
    }

    /// Placeholders; but a tool server gets the value of a secret that names no host.
    pub async fn variables(&self, run: &Rc<Run>) -> Result<Vec<(String, String)>, Refusal> {
        let (mut variables, actor) = (Vec::new(), Actor::command_of(run));
        for (name, secret) in &run.spec.policy.services.secrets {
            let value = match &secret.env {
                Some(variable) if run.spec.serves.is_some() && !secret.has_hosts() => {
                    match self.use_secret(run, &actor, name, ("env", variable), None).await {
                        // The server starts, without it.
                        Err(_) if run.spec.policy.require_secret_may_go(name, None).is_err() => {
                            continue;
                        }
                        outcome => outcome?.to_string(),
                    }
                }
                _ => self.value_of(run, name).map(|_| placeholder(run, name))?,
            };
            variables.extend(secret.env.clone().map(|variable| (variable, value)));
        }
        Ok(variables)
    }
}

#[test]
fn a_secret_is_hidden_line_by_line() {
    let secrets = ["first-line\nsecond-line".to_owned().into()];
    assert_eq!(scrub("a second-line b", &secrets), format!("a {HIDDEN} b"));
}

#[test]
fn a_secret_within_another_uncovers_neither() {
    let secrets = ["shop", "db://u:password@h/shop", "e"].map(|secret| secret.to_owned().into());
    assert_eq!(scrub("no db://u:password@h/shop, é shop", &secrets), "no [secret], é [secret]");
}

//! Which of the administrator's policies and secrets a container gets.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::path::Path;

use anyhow::{Context, Result, anyhow, ensure};
use beadle_authority::policy::Policy;
use serde::Deserialize;

use super::engine::Facts;
use crate::events::container::is_plain_name;
use crate::runs::ceiling;
use crate::sys::places::{NAMESPACES_FILE, POLICIES_DIR};

const DEFAULT: &str = "default";
/// Stands for each namespace that is not listed.
const OTHERS: &str = "*";

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Namespaces {
    version: u32,
    namespaces: BTreeMap<String, Given>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Given {
    /// The first is for a pod that asks for none.
    policies: Vec<String>,
    #[serde(default)]
    secrets: Vec<String>,
}

pub struct Choice {
    pub policy: String,
    /// `None` is any.
    pub secrets: Option<Vec<String>>,
}

fn given_to(namespace: &str) -> Result<Given> {
    if Path::new(NAMESPACES_FILE)
        .symlink_metadata()
        .is_err_and(|it| it.kind() == ErrorKind::NotFound)
    {
        return Ok(Given { policies: vec![DEFAULT.into()], secrets: Vec::new() });
    }
    let text = ceiling::open(NAMESPACES_FILE).map_err(anyhow::Error::msg)?.bytes;
    let Namespaces { version, mut namespaces } = serde_json::from_slice(&text)?;
    ensure!(version == 1, "this Beadle reads only \"version\": 1");
    let given = namespaces.remove(namespace).or_else(|| namespaces.remove(OTHERS));
    given.filter(|given| !given.policies.is_empty()).with_context(|| {
        format!(
            "the namespace {namespace:.100?} has no policy; add it, or {OTHERS:?} for all others"
        )
    })
}

/// The runtime's `flag` comes before the annotation.
pub fn choose(facts: &Facts, flag: Option<&str>) -> Result<Choice> {
    let asked = flag.or(facts.policy.as_deref()).filter(|_| !facts.is_sandbox);
    let Some(namespace) = &facts.labels.namespace else {
        return Ok(Choice { policy: asked.unwrap_or(DEFAULT).into(), secrets: None });
    };
    let Given { policies, secrets } = given_to(namespace).context(NAMESPACES_FILE)?;
    let policy = policies.iter().find(|name| asked.is_none_or(|asked| asked == *name));
    let policy = policy.cloned().with_context(|| {
        format!(
            "the namespace {namespace:.100?} has no policy {:.100?}; choose among {}, or add it in {NAMESPACES_FILE}",
            asked.unwrap_or_default(),
            policies.join(", ")
        )
    })?;
    Ok(Choice { policy, secrets: Some(secrets) })
}

/// Gives its file too.
pub fn load(name: &str) -> Result<(String, Policy)> {
    ensure!(
        is_plain_name(name),
        "{name:.100?} is no policy's name; give the NAME of {POLICIES_DIR}/NAME.json"
    );
    let file = format!("{POLICIES_DIR}/{name}.json");
    // Podman would take the usual words for a missing file to be about the container's program.
    ensure!(Path::new(&file).exists(), "there is no policy {file}; write it, or choose another");
    let first =
        ceiling::open(&file).map_err(|cause| anyhow!("cannot read the policy {file}: {cause}"))?;
    let policy = Policy::load(&file, first, None, &ceiling::open)?;
    Ok((file, policy))
}

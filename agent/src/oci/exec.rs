//! `exec`: another process in a live container. It needs no broker.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::{Context, Result};
use beadle_authority::id::Id;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::spec::{self, Process, read_json};
use super::{inheritance, refusals};
use crate::sys::places::Places;

/// In a live container's folder. Its name holds the version of its form.
pub const NOTE: &str = "exec-1.json";

/// What each of a container's processes gets.
#[derive(Serialize, Deserialize)]
pub struct Note {
    pub run_id: Id,
    pub variables: BTreeMap<String, String>,
    pub is_mediated: bool,
}

/// `process` is the file with its settings, if it has one. Gives the flags to add.
pub fn prepare(
    state: &Path,
    id: &str,
    process: Option<&Path>,
    capabilities: &[String],
) -> Result<Vec<String>> {
    let places = Places::find(state)?.filter(|places| places.container(id).exists());
    let places = places.context("it is no live run; start it again, through Beadle")?;
    let Note { run_id, variables, is_mediated } = read_json(&places.container(id).join(NOTE))?;
    refusals::require_usual(capabilities.iter())?;
    let mut flags = Vec::new();
    if let Some(file) = process {
        let mut settings: Value = read_json(file)?;
        refusals::require_unprivileged(&Process::deserialize(&settings)?)?;
        spec::adapt(&mut settings, &variables)?;
        spec::replace_json(file, &settings)?;
    } else {
        flags.extend(variables.iter().map(|(name, value)| format!("--env={name}={value}")));
    }
    inheritance::pass_on(&places.control_socket(), run_id, is_mediated).map(|()| flags)
}

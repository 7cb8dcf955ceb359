//! A container's `config.json`, and the settings of one of its processes. Beadle reads a few fields,
//! and keeps all others as they are.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use serde::Deserialize;
use serde::de::{DeserializeOwned, IgnoredAny};
use serde_json::Value;

use super::USUAL_PATH;
use crate::sys::places::SHARE;

/// For each of an engine's files.
const MAX_BYTES: u64 = 16 << 20;

#[derive(Deserialize)]
pub struct Spec {
    pub root: Root,
    pub process: Process,
    pub mounts: Option<Vec<Mount>>,
    pub annotations: Option<BTreeMap<String, String>>,
    pub hooks: Option<Hooks>,
    pub linux: Linux,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Hooks {
    pub create_container: Option<Vec<IgnoredAny>>,
}

#[derive(Deserialize)]
pub struct Root {
    pub path: PathBuf,
}

#[derive(Deserialize)]
pub struct Process {
    pub args: Option<Vec<String>>,
    pub env: Option<Vec<String>>,
    pub cwd: Option<String>,
    pub user: Option<User>,
    /// By the name of their set.
    pub capabilities: Option<BTreeMap<String, Option<Vec<String>>>>,
}

#[derive(Deserialize)]
pub struct User {
    #[serde(default)]
    pub uid: u32,
}

#[derive(Deserialize)]
pub struct Mount {
    pub destination: String,
    #[serde(rename = "type")]
    kind: Option<String>,
    source: Option<PathBuf>,
    options: Option<Vec<String>>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Linux {
    namespaces: Option<Vec<Namespace>>,
    pub cgroups_path: Option<String>,
    pub resources: Option<Resources>,
}

#[derive(Deserialize)]
pub struct Namespace {
    #[serde(rename = "type")]
    kind: String,
    /// Absent or empty for a new one.
    pub path: Option<PathBuf>,
}

#[derive(Deserialize)]
pub struct Resources {
    pub devices: Option<Vec<DeviceRule>>,
}

#[derive(Deserialize)]
pub struct DeviceRule {
    #[serde(default)]
    pub allow: bool,
    pub major: Option<i64>,
    pub access: Option<String>,
}

impl Spec {
    pub fn annotation(&self, name: &str) -> Option<&str> {
        self.annotations.as_ref()?.get(name).map(String::as_str)
    }

    pub fn namespace(&self, kind: &str) -> Option<&Namespace> {
        self.linux.namespaces.iter().flatten().find(|namespace| namespace.kind == kind)
    }

    /// The host's file that is mounted at `destination`, with that mount's place in the list.
    pub fn source_of(&self, destination: &str) -> Option<(usize, &Path)> {
        let mut mounts = self.mounts.as_deref().unwrap_or_default().iter().enumerate();
        let (at, mount) = mounts.rfind(|(_, mount)| mount.destination == destination)?;
        Some((at, mount.bound()?))
    }
}

impl Mount {
    /// What it shows of the host, if it is a bind mount.
    pub fn bound(&self) -> Option<&Path> {
        let mut words = self.kind.iter().chain(self.options.iter().flatten());
        self.source.as_deref().filter(|_| words.any(|word| word == "bind" || word == "rbind"))
    }
}

impl Process {
    pub fn variables(&self) -> impl Iterator<Item = (&str, &str)> {
        self.env.iter().flatten().filter_map(|entry| entry.split_once('='))
    }
}

pub fn read_json<T: DeserializeOwned>(path: &Path) -> Result<T> {
    let read = || {
        let mut bytes = Vec::new();
        File::open(path)?.take(MAX_BYTES + 1).read_to_end(&mut bytes)?;
        ensure!(bytes.len() as u64 <= MAX_BYTES, "it is longer than {} MiB", MAX_BYTES >> 20);
        Ok(serde_json::from_slice(&bytes)?)
    };
    read().with_context(|| format!("cannot read {}", path.display()))
}

/// In one step, and with the same mode, since it can hold the container's secrets.
pub fn replace_json(path: &Path, value: &Value) -> Result<()> {
    let draft = path.with_extension("beadle-draft");
    let write = || {
        let (mut file, about) = (File::create(&draft)?, path.metadata()?);
        file.set_permissions(about.permissions())?;
        std::io::Write::write_all(&mut file, value.to_string().as_bytes())?;
        fs::rename(&draft, path)
    };
    write().with_context(|| format!("cannot write {}", path.display()))
}

/// The value under `name`, which is null if there was none.
pub fn field<'a>(object: &'a mut Value, name: &str) -> Result<&'a mut Value> {
    ensure!(object.is_object() || object.is_null(), "what should hold {name:?} is not an object");
    Ok(&mut object[name])
}

/// The list under `name`, which is empty if there was none.
pub fn list<'a>(object: &'a mut Value, name: &str) -> Result<&'a mut Vec<Value>> {
    let value = field(object, name)?;
    if value.is_null() {
        *value = Value::Array(Vec::new());
    }
    value.as_array_mut().with_context(|| format!("{name:?} is not a list"))
}

pub fn remove_variables(process: &mut Value, is_unwanted: impl Fn(&str) -> bool) -> Result<()> {
    let name_of = |entry: &Value| Some(is_unwanted(entry.as_str()?.split('=').next()?));
    list(process, "env")?.retain(|entry| name_of(entry) != Some(true));
    Ok(())
}

/// Gives a process the run's variables, `beadle` on its `PATH`, and the limit on core dumps that it
/// inherits.
pub fn adapt(process: &mut Value, variables: &BTreeMap<String, String>) -> Result<()> {
    let own = list(process, "env")?.iter().rev().find_map(|it| it.as_str()?.strip_prefix("PATH="));
    let (path, ours) = (
        variables.get("PATH").map(String::as_str).or(own).unwrap_or(USUAL_PATH),
        format!(":{SHARE}/bin"),
    );
    let mut variables = variables.clone();
    variables.insert("PATH".into(), path.trim_end_matches(&ours).to_owned() + &ours);
    remove_variables(process, |name| variables.contains_key(name))?;
    list(process, "env")?
        .extend(variables.iter().map(|(name, value)| format!("{name}={value}").into()));
    if let Some(limits) = field(process, "rlimits")?.as_array_mut() {
        limits.retain(|limit| limit["type"] != "RLIMIT_CORE");
    }
    Ok(())
}

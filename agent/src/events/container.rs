//! What the log says of a container, and what `beadle oci` asks of the broker.

use std::collections::BTreeMap;
use std::path::PathBuf;

use beadle_authority::id::Id;
use serde::{Deserialize, Serialize};

/// Takes a [`super::requests::Prepare`], before the runtime is started. Its reply is a [`Prepared`].
pub const PREPARE: &str = "container.prepare";
/// Takes a [`Begin`], once the container has a process and a cgroup.
pub const BEGIN: &str = "container.begin";
/// Takes an [`Attach`], with a seccomp listener.
pub const ATTACH: &str = "container.attach";

/// The fields that each row of a container has.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Labels {
    /// Its engine's id for it.
    pub container: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub image: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pod: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub namespace: Option<String>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Container {
    #[serde(flatten)]
    pub labels: Labels,
    /// The host's files that its engine mounts as `/etc/resolv.conf` and `/etc/hosts`.
    pub resolver: Option<PathBuf>,
    pub hosts: Option<PathBuf>,
    /// For a pod: the only stored secrets that it may use.
    pub secrets: Option<Vec<String>>,
}

#[derive(Serialize, Deserialize)]
pub struct Prepared {
    pub run_id: Id,
    pub environment: BTreeMap<String, String>,
    /// Of the authority that the container must trust for its HTTP rules and secrets, in PEM.
    pub certificate: Option<String>,
}

#[derive(Serialize, Deserialize)]
pub struct Begin {
    pub run_id: Id,
    /// The container's first process.
    pub pid: u32,
}

#[derive(Serialize, Deserialize)]
pub struct Attach {
    pub run_id: Id,
}

/// May it name a file? That is so of every engine's ids, and asked of policies' names.
pub fn is_plain_name(name: &str) -> bool {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"._-+".contains(&byte);
    (1..=200).contains(&name.len()) && !name.starts_with('.') && name.bytes().all(is_plain)
}

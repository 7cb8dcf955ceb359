//! `operator.json`, and a reader's file, which is the same without the keys.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use beadle_authority::fleet::{Member, PublicKey};
use serde::{Deserialize, Serialize};

use super::accounts::Accounts;
use crate::fleet::bus::Access;
use crate::fleet::file::{self, Secret};
use crate::store::replace_file;

pub const SERVER_FILE: &str = "nats-server.conf";

#[derive(Serialize, Deserialize)]
pub struct Keys {
    /// One key, but for a rotation that is not finished.
    pub orders: Vec<Secret>,
    pub accounts: Secret,
}

#[derive(Serialize, Deserialize)]
pub struct Settings {
    pub version: u32,
    pub bus: Access,
    /// Signed the first order and the roster's first entry. Each later key is named by the one before.
    pub first_key: PublicKey,
    /// How many entries the roster had when this file was made.
    #[serde(default)]
    pub roster: u64,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub keys: Option<Keys>,
    #[serde(skip)]
    pub path: PathBuf,
}

impl Settings {
    pub fn read(path: &Path) -> Result<Self> {
        let settings = file::read(path, "beadle fleet init")?;
        Ok(Self { path: path.canonicalize().unwrap_or(path.into()), ..settings })
    }

    pub fn save(&self) -> Result<()> {
        file::write(&self.path, self)
    }

    pub fn folder(&self) -> &Path {
        self.path.parent().unwrap_or(Path::new("/"))
    }

    pub fn keys(&self) -> Result<&Keys> {
        let name = self.path.display();
        self.keys.as_ref().with_context(|| format!("{name} is read-only; this needs operator.json"))
    }

    pub fn accounts(&self) -> Result<Accounts<'_>> {
        Ok(Accounts { seed: &self.keys()?.accounts, names: self.bus.fleet })
    }

    pub fn write_server_file(&self, members: &[Member]) -> Result<()> {
        let text = self.accounts()?.server_settings(members)?;
        replace_file(&self.folder().join(SERVER_FILE), text.as_bytes(), 0o644)
    }
}

//! The files that hold a member's settings and keys.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, anyhow, ensure};
use ed25519_dalek::SigningKey;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use crate::store::replace_file;
use crate::sys::clock;

pub const VERSION: u32 = 1;
const MAX_BYTES: u64 = 4 << 20;

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Secret(#[serde(with = "hex")] pub [u8; 32]);

impl Secret {
    pub fn random() -> Self {
        Self(clock::random())
    }

    pub fn key(&self) -> SigningKey {
        SigningKey::from_bytes(&self.0)
    }
}

pub fn read_bytes(path: &Path) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let read = File::open(path).and_then(|file| file.take(MAX_BYTES + 1).read_to_end(&mut bytes));
    let length = read.with_context(|| format!("cannot read {}", path.display()))? as u64;
    ensure!(length <= MAX_BYTES, "{} is larger than {} MiB", path.display(), MAX_BYTES >> 20);
    Ok(bytes)
}

/// `origin` is the command that makes such a file.
pub fn read<T: DeserializeOwned>(path: &Path, origin: &str) -> Result<T> {
    #[derive(Deserialize)]
    struct Versioned {
        version: u32,
    }
    let (bytes, name) = (Zeroizing::new(read_bytes(path)?), path.display());
    // The parser's message could quote a key.
    let unusable = |error: serde_json::Error| {
        anyhow!("{name}:{}: this is not what `{origin}` writes, or it is damaged", error.line())
    };
    let Versioned { version } = serde_json::from_slice(&bytes).map_err(unusable)?;
    ensure!(version <= VERSION, "{name} has version {version}, which needs a newer Beadle");
    serde_json::from_slice(&bytes).map_err(unusable)
}

pub fn write(path: &Path, settings: &impl Serialize) -> Result<()> {
    let text = Zeroizing::new(serde_json::to_string_pretty(settings)? + "\n");
    replace_file(path, text.as_bytes(), 0o600)
}

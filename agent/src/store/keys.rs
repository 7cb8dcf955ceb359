//! The signing key and the MAC keys.

use std::collections::BTreeMap;
use std::fs;
use std::io::ErrorKind;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use beadle_authority::capability::Keyring;
use beadle_authority::id::Id;
use ed25519_dalek::{Signer, SigningKey};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use zeroize::Zeroizing;

use super::file::replace_file;
use crate::sys::clock;
use crate::sys::places::Places;

const VERSION: u32 = 1;

#[derive(Serialize, Deserialize)]
struct Key(#[serde(with = "hex")] [u8; 32]);

#[derive(Serialize, Deserialize)]
struct Stored {
    version: u32,
    signing: Key,
    mac: BTreeMap<u32, Key>,
}

#[derive(Clone)]
pub struct Keys {
    path: PathBuf,
    pub signing: SigningKey,
    pub mac: Keyring,
}

/// Anyone may read this one.
pub fn public_key_file(places: &Places) -> PathBuf {
    places.state.join("signing.pub")
}

impl Keys {
    /// Makes keys for a new state directory. The caller holds the instance's lock.
    pub fn open(places: &Places) -> Result<Self> {
        let path = places.state.join("keys.json");
        let keys = match fs::read(&path).map(Zeroizing::new) {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                ensure!(
                    !places.log().exists(),
                    "{} is missing, but its log is there; restore it, or move the log away",
                    path.display()
                );
                let mut keys = Self {
                    path,
                    signing: SigningKey::from_bytes(&clock::random()),
                    mac: Keyring::default(),
                };
                keys.mac.rotate(clock::random());
                keys.save()?;
                keys
            }
            bytes => {
                let bytes = bytes.with_context(|| format!("cannot read {}", path.display()))?;
                // The parser's message could quote a key.
                let stored: Stored = serde_json::from_slice(&bytes)
                    .ok()
                    .with_context(|| format!("{} is damaged; restore it", path.display()))?;
                ensure!(
                    stored.version <= VERSION,
                    "{} has version {}, which needs a newer Beadle",
                    path.display(),
                    stored.version
                );
                let mac = Keyring(stored.mac.iter().map(|(id, key)| (*id, key.0.into())).collect());
                Self { path, signing: SigningKey::from_bytes(&stored.signing.0), mac }
            }
        };
        let public = format!("{}\n", hex::encode(keys.signing.verifying_key()));
        if fs::read_to_string(public_key_file(places)).ok().as_ref() != Some(&public) {
            replace_file(&public_key_file(places), public.as_bytes(), 0o644)?;
        }
        Ok(keys)
    }

    pub fn save(&self) -> Result<()> {
        let mac = self.mac.0.iter().map(|(id, key)| (*id, Key(**key))).collect();
        let stored = Stored { version: VERSION, signing: Key(self.signing.to_bytes()), mac };
        replace_file(&self.path, &Zeroizing::new(serde_json::to_vec(&stored)?), 0o600)
    }

    /// A run's own key. Signatures are deterministic, so the next broker derives the same.
    pub fn of_run(&self, run: Id) -> SigningKey {
        let secret = self.signing.sign(format!("beadle run key {run}").as_bytes());
        SigningKey::from_bytes(&Sha256::digest(secret.to_bytes()).into())
    }
}

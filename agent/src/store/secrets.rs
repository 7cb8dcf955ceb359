//! Each user's secrets: a file apiece, which only root can read.

use std::fs::{self, DirBuilder};
use std::io::ErrorKind;
use std::os::unix::fs::DirBuilderExt;
use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use crate::sys::places::Places;

const VERSION: u32 = 1;
pub const MAX_BYTES: usize = 64 << 10;
const MAX_PER_USER: usize = 1024;

#[derive(Serialize, Deserialize)]
struct Stored {
    version: u32,
    value: String,
}

pub struct Vault(PathBuf);

impl Vault {
    pub fn of(places: &Places, uid: u32) -> Self {
        Self(places.state.join("secrets").join(uid.to_string()))
    }

    fn file(&self, name: &str) -> Result<PathBuf> {
        let is_name = (1..=64).contains(&name.len())
            && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-.".contains(&byte));
        ensure!(
            is_name && !name.starts_with('.'),
            "{name:.80?} is no name for a secret; use up to 64 letters, digits, dots, dashes and underscores"
        );
        Ok(self.0.join(format!("{name}.json")))
    }

    pub fn set(&self, name: &str, value: &str) -> Result<()> {
        let file = self.file(name)?;
        ensure!(
            (1..=MAX_BYTES).contains(&value.len()) && !value.contains('\0'),
            "a secret is 1 byte to 64 KiB of text; give it on standard input"
        );
        ensure!(
            file.exists() || self.names().len() < MAX_PER_USER,
            "a user may keep {MAX_PER_USER} secrets; remove some"
        );
        DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(&self.0)
            .with_context(|| format!("cannot create {}", self.0.display()))?;
        super::file::replace_file(
            &file,
            &Zeroizing::new(serde_json::to_vec(&Stored { version: VERSION, value: value.into() })?),
            0o600,
        )
    }

    pub fn get(&self, name: &str) -> Result<Zeroizing<String>> {
        let bytes = match fs::read(self.file(name)?) {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                bail!("this user has no secret {name:?}; store it with `beadle secret set {name}`")
            }
            other => {
                Zeroizing::new(other.with_context(|| format!("cannot read the secret {name:?}"))?)
            }
        };
        // The parser's message could quote the value.
        let stored = serde_json::from_slice::<Stored>(&bytes)
            .ok()
            .filter(|stored| stored.version <= VERSION);
        Ok(stored
            .with_context(|| {
                format!("the secret {name:?} is damaged or needs a newer Beadle; set it again")
            })?
            .value
            .into())
    }

    pub fn names(&self) -> Vec<String> {
        let files = fs::read_dir(&self.0).into_iter().flatten().flatten();
        let mut names =
            Vec::from_iter(files.filter_map(|file| {
                Some(file.file_name().to_str()?.strip_suffix(".json")?.to_owned())
            }));
        names.sort();
        names
    }

    pub fn remove(&self, name: &str) -> Result<()> {
        fs::remove_file(self.file(name)?)
            .with_context(|| format!("cannot remove the secret {name:?}; see `beadle secret list`"))
    }
}

//! What `fleet enroll` prints, and the state directory then keeps up to date.

use std::fs;
use std::io::ErrorKind;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use beadle_authority::audit::Op;
use beadle_authority::fleet::{Receipt, Standing};
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::events::params::Empty;
use crate::fleet::bus::Access;
use crate::fleet::file::{self, Secret};
use crate::store::keys::Keys;
use crate::store::{Author, Draft, Log, replace_file};
use crate::sys::places::Places;

const ORIGIN: &str = "beadle fleet enroll";

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Enrolment {
    pub version: u32,
    pub host: String,
    /// Signs all that the host sends. The roster has its public half.
    pub key: Secret,
    pub bus: Access,
    pub heartbeat_ms: u64,
    pub standing: Standing,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub receipts: Vec<Receipt>,
    /// Whether the log has its entry.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_logged: bool,
}

fn remove(path: &Path) -> Result<()> {
    match fs::remove_file(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        other => other.with_context(|| format!("cannot remove {}", path.display())),
    }
}

impl Enrolment {
    pub fn read(path: &Path) -> Result<Self> {
        let found: Self = file::read(path, ORIGIN)?;
        let usable = found.bus.servers().and_then(|_| found.bus.tls());
        usable.with_context(|| format!("cannot use {}", path.display())).map(|_| found)
    }

    /// The state directory's, or else the one that is offered. The caller holds the instance's lock.
    pub fn settle(places: &Places, offered: Option<Self>) -> Result<Option<Self>> {
        let path = places.enrolment();
        let kept = match fs::symlink_metadata(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => None,
            _ => Some(Self::read(&path)?),
        };
        let settled = match (kept, offered) {
            (None, None) => return Ok(None),
            (Some(one), None) | (None, Some(one)) => one,
            (Some(kept), Some(offered)) => {
                ensure!(
                    kept.key == offered.key,
                    "{} is enrolled already, as {}, and --fleet names another enrolment; to replace \
                     it, run `beadle fleet leave` first",
                    places.state.display(),
                    kept.host
                );
                // The servers may have moved. The orders that came since must not be forgotten.
                Self { bus: offered.bus, ..kept }
            }
        };
        settled.save(places).map(|()| Some(settled))
    }

    /// Writes only what has changed, so that a broker can start on a full disk.
    pub(super) fn save(&self, places: &Places) -> Result<()> {
        let (ceiling, path) = (places.fleet_ceiling(), places.enrolment());
        let is_kept = file::read(&path, ORIGIN).ok().as_ref() == Some(self);
        let saved = if is_kept { Ok(()) } else { file::write(&path, self) };
        saved.and(match &self.standing.ceiling {
            Some(text) if fs::read_to_string(&ceiling).is_ok_and(|kept| kept == *text) => Ok(()),
            Some(text) => replace_file(&ceiling, text.as_bytes(), 0o644),
            None => remove(&ceiling),
        })
    }

    /// `action` is `join` or `leave`.
    pub(super) fn entry(&self, action: &str) -> Draft {
        let Self { host, bus, standing, .. } = self;
        let request = json!({
            "action": action, "fleet": bus.fleet, "host": host, "id": bus.member, "standing": standing,
        });
        Draft::new(Author::default(), Op::FleetEnrolment, &request, &Empty {}).anchored()
    }
}

/// `beadle fleet leave`. Gives why it could not be logged, if it could not.
pub async fn leave(state: &Path) -> Result<Option<anyhow::Error>> {
    let places = Places::existing(state)?;
    ensure!(places.are_ours(), "leaving the fleet affects every user and needs root; use sudo");
    ensure!(places.enrolment().exists(), "{} is in no fleet", places.state.display());
    let _lock =
        places.lock()?.context("a broker is running; stop it first, as by `beadle stop`")?;
    let note = async {
        let entry = Enrolment::read(&places.enrolment())?.entry("leave");
        let log = Log::open(&places.log(), &Keys::open(&places)?.signing)?;
        anyhow::Ok(log.commit(entry).await?)
    };
    let unlogged = note.await.err();
    let files = [places.fleet_contact(), places.fleet_ceiling(), places.enrolment()];
    files.iter().try_for_each(|path| remove(path)).map(|()| unlogged)
}

//! Taking the place of whichever broker holds a state directory.

use std::fs::File;
use std::path::Path;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use beadle_authority::operation::Refusal;
use serde_json::Value;

use crate::enforce;
use crate::events::params::Empty;
use crate::ipc::client::{Client, PATIENCE};

use crate::sys::places::Places;

const RETRY: Duration = Duration::from_millis(50);

/// Calls `method` until the lock is free. Once is too few: the holder may still be loading its
/// hooks, and a launcher may start another as soon as it has left.
fn claim(places: &Places, method: &str) -> Result<File> {
    let deadline = Instant::now() + PATIENCE;
    loop {
        if let Some(held) = places.lock()? {
            return Ok(held);
        }
        ensure!(
            Instant::now() < deadline,
            "another broker holds the lock of {} and does not stop; end that process",
            places.state.display()
        );
        let answer = Client::connect(&places.control_socket())?
            .map(|mut holder| holder.call::<Value>(method, Empty {}));
        // It may leave before it has answered.
        if let Some(Err(error)) = answer
            && let Some(refusal) = error.downcast_ref::<Refusal>()
        {
            bail!("{}", refusal.detail);
        }
        thread::sleep(RETRY);
    }
}

/// For `beadle daemon`. A broker that was started on demand gives way, and leaves its runs to
/// adopt.
pub(super) fn take_over(places: &Places) -> Result<File> {
    claim(places, "broker.yield")
}

/// `beadle stop`.
pub fn stop(state: &Path) -> Result<()> {
    let places = Places::existing(state)?;
    ensure!(places.are_ours(), "stopping the broker affects every user and needs root; use sudo");
    let _lock = claim(&places, "broker.stop")?;
    ensure!(
        enforce::unload(&places)?,
        "runs are still confined, so the hooks stay; see `beadle ps` and `beadle kill`"
    );
    Ok(())
}

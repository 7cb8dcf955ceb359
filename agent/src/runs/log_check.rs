//! Checking the whole chain while the broker runs.

use std::path::PathBuf;
use std::time::Duration;

use beadle_authority::audit::{Break, Verifier};
use beadle_authority::operation::{Reason, Refusal};

use crate::events::error::{failed, spawn_blocking};
use crate::store::{Health, Log, reader};

/// The pause before the whole chain is checked: short after a start, then long.
const FIRST_CHECK: Duration = Duration::from_secs(1);
const LATER_CHECKS: Duration = Duration::from_secs(3600);

/// A break also stops the writer. `key` is the public key that must have signed it.
pub async fn verify(log: &Log, path: PathBuf, key: [u8; 32]) -> Result<(), Refusal> {
    let verify = move || {
        let _ = rustix::process::setpriority_process(Some(rustix::thread::gettid()), 19);
        reader::verify(&reader::open(&path)?, Verifier::new().with_key(key), |_| ())
    };
    // On a thread of its own, since its priority cannot be raised again.
    let found = spawn_blocking(move || match std::thread::spawn(verify).join() {
        Ok(Ok(_)) => Ok(None),
        Ok(Err(error)) => error.downcast::<Break>().map(Some).map_err(failed),
        Err(_) => Err(Reason::Failed.because("the log's check failed")),
    });
    let Some(found) = found.await? else { return Ok(()) };
    log.health.send_replace(Health::Broken(found));
    Err(log.health.borrow().refusal())
}

/// Ends once the chain is known to be broken, whoever has found that.
pub async fn until_broken(log: &Log, path: PathBuf, key: [u8; 32]) {
    let mut health = log.health.subscribe();
    let patrol = async {
        tokio::time::sleep(FIRST_CHECK).await;
        loop {
            if let Err(refusal) = verify(log, path.clone(), key).await {
                tracing::warn!("{refusal}");
            }
            tokio::time::sleep(LATER_CHECKS).await;
        }
    };
    tokio::select! {
        _ = health.wait_for(|health| matches!(health, Health::Broken(_))) => {}
        () = patrol => {}
    }
}

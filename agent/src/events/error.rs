//! The broker's own faults. Each is a refusal to whoever asked.

use beadle_authority::operation::{Reason, Refusal};

pub fn failed(error: impl Into<anyhow::Error>) -> Refusal {
    let error = error.into();
    error.downcast_ref().cloned().unwrap_or_else(|| Reason::Failed.because(format!("{error:#}")))
}

/// Does slow work off the broker's thread. A panic in it is a refusal.
pub async fn spawn_blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, Refusal> + Send + 'static,
) -> Result<T, Refusal> {
    tokio::task::spawn_blocking(work).await.map_err(failed)?
}

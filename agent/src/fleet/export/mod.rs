//! The log as OCSF events, and the thread that sends them to an OpenTelemetry receiver.
//!
//! The log itself is the queue. The thread holds one batch, and nothing waits for it.

mod classes;
mod client;
mod delivery;
mod events;
mod otlp;
mod settings;

use std::path::PathBuf;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};
use tokio::sync::{oneshot, watch};

use self::delivery::Progress;
pub use self::events::Events;
pub use self::settings::Settings;
use crate::events::status::ExportStatus;
use crate::store::Log;

/// How long a broker that stops waits for its last entries to go out.
const LAST_CALL: Duration = Duration::from_secs(2);

pub struct Exporter {
    log: Log,
    progress: watch::Receiver<Progress>,
    stop: parking_lot::Mutex<Option<oneshot::Sender<()>>>,
}

impl Exporter {
    /// `path` is that of the log's file.
    pub fn start(settings: Settings, log: &Log, path: PathBuf) -> Result<Self> {
        let (reporter, progress) = watch::channel(Progress::default());
        let (stop, stopped) = oneshot::channel();
        // The only blocking work is looking up the receiver's name.
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .max_blocking_threads(2)
            .build()?;
        let exporter = Self { log: log.clone(), progress, stop: Some(stop).into() };
        let log = log.clone();
        let work = move || {
            runtime.block_on(async {
                tokio::select! {
                    biased;
                    _ = stopped => {}
                    () = delivery::run(&settings, &log, &path, &reporter) => {}
                }
            });
            runtime.shutdown_background();
        };
        thread::Builder::new()
            .name("export".into())
            .spawn(work)
            .context("cannot start the export")?;
        Ok(exporter)
    }

    pub fn status(&self) -> ExportStatus {
        let Progress { next, mut status } = self.progress.borrow().clone();
        status.behind = self.log.end().entries.saturating_sub(next);
        if self.progress.has_changed().is_err() {
            status.problem = Some("the export has stopped; restart the broker".into());
        }
        status
    }

    /// Gives a receiver that works a moment to get the rest. The next broker sends what is left.
    pub async fn stop(&self) {
        let (mut progress, end) = (self.progress.clone(), self.log.end().entries);
        let is_over = |now: &Progress| now.next >= end || now.status.problem.is_some();
        let _ = tokio::time::timeout(LAST_CALL, progress.wait_for(is_over)).await;
        self.stop.lock().take();
        // The thread has ended when its side of the channel is gone. It saves no cursor after that.
        let _ = tokio::time::timeout(LAST_CALL, progress.wait_for(|_| false)).await;
    }
}

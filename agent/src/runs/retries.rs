//! Writing what has taken effect already, once the disk takes it.

use std::rc::Rc;
use std::time::Duration;

use beadle_authority::operation::Refusal;
use tokio::task::spawn_local;

use crate::store::Log;
use crate::sys::count::Count;

const PAUSE: Duration = Duration::from_millis(500);

#[derive(Clone)]
pub struct Retries {
    pub log: Rc<Log>,
    pub unwritten: Count,
}

impl Retries {
    /// Repeats `write`, which has just failed with `refusal`. Gives what to tell the caller.
    pub fn keep_trying(
        &self,
        refusal: Refusal,
        write: impl AsyncFn() -> Result<(), Refusal> + 'static,
    ) -> Refusal {
        if self.log.is_broken() {
            return refusal;
        }
        let (log, unwritten) = (self.log.clone(), self.unwritten.add(1));
        spawn_local(async move {
            while write().await.is_err() && !log.is_broken() {
                tokio::time::sleep(PAUSE).await;
            }
            drop(unwritten);
        });
        refusal.reason.because(format!(
            "it is in effect, and this broker will go on trying to store it: {}",
            refusal.detail
        ))
    }
}

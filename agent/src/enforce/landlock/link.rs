//! The broker's way to one monitor. What is told while none is connected is told again later.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::fs::File;
use std::rc::Rc;
use std::time::Duration;

use tokio::sync::{mpsc, oneshot};

use super::protocol::Notice;

/// A monitor that is silent for this long has been stopped, most likely.
const PATIENCE: Duration = Duration::from_secs(5);

pub type Outgoing = (Notice, Option<Rc<File>>);

#[derive(Default)]
pub struct Link {
    outbox: RefCell<Option<mpsc::UnboundedSender<Outgoing>>>,
    syncs: RefCell<HashMap<u64, oneshot::Sender<Vec<u64>>>>,
    last_sync: Cell<u64>,
}

impl Link {
    /// The last connection's queue ends.
    pub fn connect(&self) -> mpsc::UnboundedReceiver<Outgoing> {
        let (outbox, queue) = mpsc::unbounded_channel();
        self.outbox.replace(Some(outbox));
        queue
    }

    pub fn tell_with(&self, notice: Notice, file: Option<Rc<File>>) -> bool {
        self.outbox.borrow().as_ref().is_some_and(|outbox| outbox.send((notice, file)).is_ok())
    }

    pub fn tell(&self, notice: Notice) -> bool {
        self.tell_with(notice, None)
    }

    /// For a notice that is not told again: waits for a monitor, and until that has obeyed.
    pub async fn deliver(&self, notice: Notice) -> bool {
        let is_connected = self.outbox.borrow().as_ref().is_some_and(|outbox| !outbox.is_closed());
        (is_connected || self.sync().await.is_some())
            && self.tell(notice)
            && self.sync().await.is_some()
    }

    /// Waits until all that was told holds. Gives the runs that hold a revoked file, or `None` if
    /// the monitor does not answer.
    pub async fn sync(&self) -> Option<Vec<u64>> {
        let (id, (sender, holding)) = (self.last_sync.get() + 1, oneshot::channel());
        self.last_sync.set(id);
        self.syncs.borrow_mut().insert(id, sender);
        let ask = async {
            // Its launcher may be about to find this broker.
            while !self.tell(Notice::Sync(id)) {
                tokio::time::sleep(Duration::from_millis(10)).await;
            }
            holding.await
        };
        let holding = tokio::time::timeout(PATIENCE, ask).await;
        self.syncs.borrow_mut().remove(&id);
        holding.ok()?.ok()
    }

    pub fn note_synced(&self, id: u64, holding: Vec<u64>) {
        drop(self.syncs.borrow_mut().remove(&id).map(|waiting| waiting.send(holding)));
    }
}

//! The thread that talks to the bus: it fetches orders, sends heartbeats, and ships the log.

use std::fs::File;
use std::future::pending;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use beadle_authority::fleet::{Action, Order, Sequence, Signed, Standing, Status};
use beadle_authority::id::Id;
use ed25519_dalek::SigningKey;
use futures_util::StreamExt;
use tokio::sync::{mpsc, oneshot, watch};
use tokio::time::{Instant, sleep, timeout_at};

use super::enrolment::Enrolment;
use super::shipper::{Progress, Shipper};
use crate::fleet::bus::{Access, Bus, Stream};
use crate::store::Log;
use crate::store::cursors::Follower;
use crate::sys::clock;
use crate::sys::places::Places;

const CURSOR: &str = "fleet";
/// News is only a hint, so what comes faster than we read it can be dropped.
const NEWS_KEPT: usize = 8;
/// Pauses after failures double from the first to the second.
const PAUSES: (Duration, Duration) = (Duration::from_millis(100), Duration::from_secs(4));

/// An order whose signature and number are right.
pub struct Delivery {
    pub order: Order,
    pub signature: [u8; 64],
    /// With this order.
    pub orders: Sequence,
}

/// What the main thread can see of the link.
#[derive(Clone, Default)]
pub struct Condition {
    /// When the bus last gave an order or said that it has none, by the boot clock.
    pub contact_ms: Option<u64>,
    /// On the present connection.
    pub has_caught_up: bool,
    pub has_failed: bool,
    /// The numbers of the last order for this host that was delivered, and of the last such halt.
    pub last_own: u64,
    pub last_halt: u64,
    /// The last heartbeat that the bus has stored.
    pub reported: Option<Status>,
}

/// The main thread's ends of the channels.
pub struct Link {
    pub condition: watch::Receiver<Condition>,
    pub progress: watch::Receiver<Progress>,
    pub status: watch::Sender<Option<Status>>,
}

/// Waits longer after each failure. The randomness keeps a fleet from coming back all at once.
struct Backoff {
    pause: Duration,
    since: Instant,
}

impl Backoff {
    fn new() -> Self {
        Self { pause: PAUSES.0, since: Instant::now() }
    }

    async fn wait(&mut self) {
        let has_worked = self.since.elapsed() > PAUSES.1 * 4;
        self.pause = if has_worked { PAUSES.0 } else { (self.pause * 2).min(PAUSES.1) };
        sleep(self.pause.mul_f32(0.5 + f32::from(clock::random::<1>()[0]) / 512.0)).await;
        self.since = Instant::now();
    }
}

struct Listener {
    id: Id,
    heartbeat_ms: u64,
    places: Places,
    /// It runs ahead of the main thread's.
    standing: Standing,
    deliveries: mpsc::UnboundedSender<Delivery>,
    condition: watch::Sender<Condition>,
}

impl Listener {
    fn note_contact(&self) {
        self.condition.send_modify(|condition| condition.contact_ms = Some(clock::boot_ms()));
        if self.standing.halt_after_ms.is_some() {
            // Its time tells the next broker. A failure only makes that one halt sooner.
            let _ = File::create(self.places.fleet_contact());
        }
    }

    fn take(&mut self, message: &[u8]) -> Result<()> {
        let sealed = self.standing.orders.accept::<Order>(message)?;
        let order = sealed.value;
        if order.is_for(self.id) {
            self.standing.note(&order);
            self.condition.send_modify(|condition| {
                condition.last_own = order.number;
                if order.action == Action::Halt {
                    condition.last_halt = order.number;
                }
            });
        }
        self.note_contact();
        let delivery =
            Delivery { order, signature: sealed.signature, orders: self.standing.orders };
        self.deliveries.send(delivery).ok().context("the broker has stopped")
    }

    /// Gives why the next order was refused, if the bus has one that is not right.
    async fn catch_up(&mut self, bus: &Bus) -> Result<Option<String>> {
        loop {
            let number = self.standing.orders.next_number();
            let Some(next) = bus.last(Stream::Orders, number).await? else { break };
            if let Err(error) = self.take(&next.data) {
                return Ok(Some(format!("refusing the bus's order {number}: {error}")));
            }
        }
        self.note_contact();
        self.condition.send_modify(|condition| condition.has_caught_up = true);
        Ok(None)
    }

    /// Until the connection fails.
    async fn listen(&mut self, bus: &Bus) -> Result<()> {
        let (mut news, mut said) = (bus.subscribe(bus.names.news(self.id)).await?, None);
        loop {
            let refusal = self.catch_up(bus).await?;
            if let Some(words) = refusal.as_ref().filter(|_| refusal != said) {
                tracing::warn!("{words}");
            }
            said = refusal;
            let often = self.standing.halt_after_ms.map_or(u64::MAX, |limit| limit / 4);
            let due = Instant::now() + Duration::from_millis(often.min(self.heartbeat_ms).max(100));
            let limit = self.standing.halt_after_ms;
            while limit == self.standing.halt_after_ms && Instant::now() < due {
                match timeout_at(due, news.next()).await {
                    Ok(Some(message)) if self.take(&message.payload).is_ok() => {}
                    Ok(None) => bail!("the connection to the bus was closed"),
                    // It is time to ask, or orders for others lie before this one.
                    _ => break,
                }
            }
        }
    }
}

/// Sends each new status. A failure stops neither orders nor shipping.
async fn report(
    bus: &Bus,
    (id, key): (Id, &SigningKey),
    mut status: watch::Receiver<Option<Status>>,
    condition: &watch::Sender<Condition>,
) -> Result<()> {
    let (mut backoff, mut has_warned) = (Backoff::new(), false);
    loop {
        let latest = status.borrow_and_update().clone();
        if let Some(latest) = latest {
            if let Err(error) = bus.store(Stream::Status, id, latest.seal(key, &[])?).await {
                if !std::mem::replace(&mut has_warned, true) {
                    tracing::warn!(
                        "cannot send a heartbeat, and trying again: {:?}",
                        format!("{error:#}")
                    );
                }
                backoff.wait().await;
                continue;
            }
            condition.send_modify(|condition| condition.reported = Some(latest));
        }
        status.changed().await?;
    }
}

/// Connects again and again, and offers each connection to the shipper.
async fn stay_connected(
    (access, key): (&Access, &SigningKey),
    mut listener: Listener,
    status: watch::Receiver<Option<Status>>,
    offer: watch::Sender<Option<Bus>>,
) {
    let (condition, mut backoff, mut said) = (listener.condition.clone(), Backoff::new(), None);
    loop {
        let session = async {
            let bus = access.connect(NEWS_KEPT).await?;
            offer.send_replace(Some(bus.clone()));
            tokio::select! {
                biased;
                outcome = listener.listen(&bus) => outcome,
                outcome = report(&bus, (access.member, key), status.clone(), &condition) => outcome,
                error = bus.until_flooded() => Err(error),
            }
        };
        let cause = session.await.err().map(|error| format!("{error:#}"));
        offer.send_replace(None);
        let is_news = cause != said || condition.borrow().has_caught_up;
        if let Some(cause) = cause.as_ref().filter(|_| is_news) {
            tracing::warn!("out of contact with the fleet, and trying again: {cause:.500?}");
        }
        said = cause;
        condition.send_modify(|now| (now.has_failed, now.has_caught_up) = (true, false));
        backoff.wait().await;
    }
}

/// A full stream stops only this, so orders and heartbeats go on.
async fn keep_shipping(
    shipper: &mut Option<Shipper>,
    open: impl AsyncFn() -> Result<Shipper>,
    mut offered: watch::Receiver<Option<Bus>>,
    progress: &watch::Sender<Progress>,
) {
    let mut backoff = Backoff::new();
    loop {
        let attempt = async {
            let shipper = match shipper {
                Some(shipper) => shipper,
                None => shipper.insert(open().await?),
            };
            let bus = offered.borrow_and_update().clone();
            let ship = async {
                match &bus {
                    Some(bus) => shipper.ship(bus).await,
                    None => pending().await,
                }
            };
            tokio::select! {
                outcome = ship => outcome,
                _ = offered.changed() => Ok(()),
            }
        };
        if let Err(error) = attempt.await {
            let cause = Some(format!("{:.500}", format!("{error:#}")));
            if progress.borrow().stuck != cause {
                tracing::warn!("cannot ship the log, and trying again: {:?}", format!("{error:#}"));
                progress.send_modify(|progress| progress.stuck = cause);
            }
            backoff.wait().await;
        }
    }
}

impl Link {
    /// The thread ends when `stop` does. The last that it does is to close `progress`.
    pub fn start(
        enrolment: &Enrolment,
        places: &Places,
        log: Log,
        stop: oneshot::Receiver<()>,
    ) -> Result<(Self, mpsc::UnboundedReceiver<Delivery>)> {
        let (access, key, path) = (enrolment.bus.clone(), enrolment.key.key(), places.log());
        let (deliveries, delivered) = mpsc::unbounded_channel();
        let (condition, progress) = (watch::Sender::default(), watch::Sender::default());
        let (status, statuses) = watch::channel(None);
        let link =
            Self { condition: condition.subscribe(), progress: progress.subscribe(), status };
        let listener = Listener {
            id: access.member,
            heartbeat_ms: enrolment.heartbeat_ms,
            places: places.clone(),
            standing: enrolment.standing.clone(),
            deliveries,
            condition,
        };
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let work = move || {
            let open = async || {
                let follower = Follower::open(&log, &path, CURSOR).await?;
                Ok(Shipper::new(follower, key.clone(), progress.clone()))
            };
            runtime.block_on(async {
                let ((offer, offered), mut shipper) = (watch::channel(None), None);
                tokio::select! {
                    biased;
                    _ = stop => {}
                    () = stay_connected((&access, &key), listener, statuses, offer) => {}
                    () = keep_shipping(&mut shipper, open, offered, &progress) => {}
                }
                if let Some(shipper) = &mut shipper {
                    shipper.save().await;
                }
            });
            runtime.shutdown_background();
        };
        std::thread::Builder::new().name("fleet".into()).spawn(work)?;
        Ok((link, delivered))
    }
}

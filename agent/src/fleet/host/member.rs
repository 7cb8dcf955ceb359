//! Obeys the orders that the link delivers, says how the host stands, and halts it without contact.

use std::cell::{Cell, RefCell};
use std::fs::{self, File};
use std::rc::Rc;
use std::time::Duration;

use anyhow::Result;
use beadle_authority::audit::Op;
use beadle_authority::fleet::{Action, Digest, Order, Outcome, Receipt, Status};
use beadle_authority::operation::{Reason, Refusal};
use serde::Serialize;
use serde_json::json;
use tokio::sync::{Mutex, Notify, mpsc, oneshot};
use tokio::task::spawn_local;
use tokio::time::{sleep, timeout};

use super::enrolment::Enrolment;
use super::link::{Condition, Delivery, Link};
use crate::events::error::failed;
use crate::store::{Author, Draft, Health, Log};
use crate::sys::places::Places;
use crate::sys::{clock, os};

/// How long a broker that starts waits for the orders that it missed, and one that stops for its
/// last entries to go out. Neither waits for a bus that is known to be down.
const GRACE: Duration = Duration::from_secs(2);
/// The same at a start, if the host must otherwise halt.
const LAST_CHANCE: Duration = Duration::from_secs(10);
const TICK: Duration = Duration::from_millis(200);
/// A heartbeat repeats the receipts of this long, those of failures, and the last.
const RECEIPT_MS: u64 = 60_000;
const LATE_MS: u64 = 20_000;
const MOST_RECEIPTS: usize = 64;
/// For a heartbeat's runs, and as much for its requests.
const LIST_BYTES: usize = 192 << 10;

/// What the fleet needs of the broker.
pub trait Broker: 'static {
    /// Gives what it did, or `None` if the host has nothing that the order names.
    async fn obey(&self, order: &Order) -> Result<Option<String>, Refusal>;
    async fn halt(&self, cause: &str) -> Result<(), Refusal>;
    fn is_halted_by_fleet(&self) -> bool;
    /// Fills in `halted`, `runs` and `approvals`.
    fn describe(&self) -> Status;
}

pub struct Member<B> {
    broker: B,
    log: Log,
    places: Places,
    link: Link,
    enrolment: RefCell<Enrolment>,
    /// The heartbeat's part of the enrolment. It moves on only once an order is dealt with in full.
    confirmed: RefCell<Status>,
    /// Held while the enrolment is written.
    saving: Mutex<()>,
    /// What has taken effect, and the disk did not take.
    is_unsaved: Cell<bool>,
    unlogged: RefCell<Vec<Draft>>,
    /// When this broker started, and how long before that the host last had contact.
    began_ms: u64,
    silence_before_ms: u64,
    /// The log's length at some time, by the boot clock, until that much is shipped.
    awaited: Cell<(u64, u64)>,
    has_news: Notify,
    stop: Cell<Option<oneshot::Sender<()>>>,
    is_stopping: Cell<bool>,
}

fn now_ms() -> u64 {
    clock::unix_ns() / 1_000_000
}

fn clip(text: &str) -> String {
    format!("{text:.500}")
}

/// Leaves out what finds no room, and gives how many those are.
fn fit(items: &mut Vec<impl Serialize>) -> usize {
    let (all, mut room) = (items.len(), LIST_BYTES);
    items.retain(|item| {
        let left = serde_json::to_vec(item).ok().and_then(|text| room.checked_sub(text.len() + 1));
        left.inspect(|left| room = *left).is_some()
    });
    all - items.len()
}

/// A time in the future counts as long ago.
fn silence_so_far(places: &Places, enrolment: &Enrolment) -> u64 {
    match fs::metadata(places.fleet_contact()).and_then(|about| about.modified()) {
        Ok(time) => time.elapsed().map_or(u64::MAX, |since| since.as_millis() as u64),
        Err(_) if enrolment.is_logged => u64::MAX,
        Err(_) => File::create(places.fleet_contact()).map_or(u64::MAX, |_| 0),
    }
}

impl<B: Broker> Member<B> {
    /// Returns once the host has caught up, or has given up waiting for that.
    pub async fn start(
        broker: B,
        enrolment: Enrolment,
        places: &Places,
        log: &Log,
    ) -> Result<Rc<Self>> {
        let ((stop, stopped), silence_before_ms) =
            (oneshot::channel(), silence_so_far(places, &enrolment));
        let (link, deliveries) = Link::start(&enrolment, places, log.clone(), stopped)?;
        let (halt, is_logged) = (enrolment.standing.halt.clone(), enrolment.is_logged);
        let member = Rc::new(Self {
            broker,
            log: log.clone(),
            places: places.clone(),
            link,
            confirmed: RefCell::default(),
            saving: Mutex::default(),
            is_unsaved: Cell::new(false),
            unlogged: RefCell::default(),
            enrolment: enrolment.into(),
            began_ms: clock::boot_ms(),
            silence_before_ms,
            awaited: Cell::default(),
            has_news: Notify::new(),
            stop: Some(stop).into(),
            is_stopping: Cell::new(false),
        });
        if !is_logged {
            let entry = member.enrolment.borrow().entry("join");
            member.unlogged.borrow_mut().push(entry);
            member.enrolment.borrow_mut().is_logged = true;
            member.is_unsaved.set(true);
            member.store_what_is_left().await;
        }
        if let Some(cause) = halt.filter(|_| !member.broker.is_halted_by_fleet()) {
            member.halt(&cause).await;
        }
        member.confirm();
        spawn_local(member.clone().serve(deliveries));
        spawn_local(member.clone().beat());
        let has_caught_up = |link: &Condition| {
            let done = link.reported.as_ref().map(|status| status.order);
            let is_over = link.has_failed || link.has_caught_up;
            let is_obeyed = link.last_own == 0 || done >= Some(link.last_own);
            is_over && is_obeyed && (link.has_failed || done.is_some())
        };
        // Runs that it has adopted are waiting for it, and the bus must not slow them.
        let patience = match member.overdue() {
            Some(_) => LAST_CHANCE,
            None if member.broker.describe().runs.is_empty() => GRACE,
            None => Duration::ZERO,
        };
        let _ = timeout(patience, member.until(has_caught_up)).await;
        member.halt_if_overdue().await;
        spawn_local(member.clone().keep_watch());
        Ok(member)
    }

    /// Never returns if the link has ended first.
    async fn until(&self, holds: impl FnMut(&Condition) -> bool) {
        if self.link.condition.clone().wait_for(holds).await.is_err() {
            std::future::pending().await
        }
    }

    async fn save(&self) -> Result<(), Refusal> {
        let _saving = self.saving.lock().await;
        let (enrolment, places) = (self.enrolment.borrow().clone(), self.places.clone());
        let saved = os::on_own_thread(move || enrolment.save(&places)).await;
        let saved = saved.map_err(failed).and_then(|saved| saved.map_err(failed));
        self.is_unsaved.set(saved.is_err());
        saved
    }

    async fn store_what_is_left(&self) {
        let entries = self.unlogged.take();
        if !entries.is_empty()
            && self.log.commit_with(entries.clone(), None).await.is_err()
            && !self.log.is_broken()
        {
            self.unlogged.borrow_mut().splice(..0, entries);
        }
        if self.is_unsaved.get() {
            let _ = self.save().await;
        }
    }

    async fn halt(&self, cause: &str) {
        tracing::warn!("halting: {cause}");
        if let Err(refusal) = self.broker.halt(cause).await {
            tracing::warn!("{refusal}");
        }
    }

    /// The limit, if the host has been out of contact for longer.
    fn overdue(&self) -> Option<Duration> {
        let silence_ms = match self.link.condition.borrow().contact_ms {
            Some(contact_ms) => clock::boot_ms().saturating_sub(contact_ms),
            None => self.silence_before_ms.saturating_add(clock::boot_ms() - self.began_ms),
        };
        let limit_ms = self.enrolment.borrow().standing.halt_after_ms;
        limit_ms.filter(|limit_ms| silence_ms > *limit_ms).map(Duration::from_millis)
    }

    async fn halt_if_overdue(&self) {
        if let Some(limit) = self.overdue().filter(|_| !self.broker.is_halted_by_fleet()) {
            let cause =
                format!("no contact with the fleet for {}", humantime::format_duration(limit));
            self.enrolment.borrow_mut().standing.halt = Some(cause.clone());
            self.is_unsaved.set(true);
            self.halt(&cause).await;
        }
    }

    async fn keep_watch(self: Rc<Self>) {
        let storing = async {
            while !self.is_stopping.get() {
                self.store_what_is_left().await;
                sleep(TICK * 5).await;
            }
        };
        // A disk that hangs must not hold up the halt.
        let watching = async {
            while !self.is_stopping.get() {
                self.halt_if_overdue().await;
                sleep(TICK * 2).await;
            }
        };
        tokio::join!(storing, watching);
    }

    /// A halt waits for no order before it, though `resume` checks the whole log and `kill` waits for
    /// a run's end.
    async fn act(&self, order: &Order) -> Result<Option<String>, Refusal> {
        let later_halt = self.until(|link| link.last_halt > order.number);
        match order.action {
            Action::Resume => tokio::select! {
                biased;
                () = later_halt => Err(Reason::Conflict.because("a later order halts it again")),
                outcome = self.broker.obey(order) => outcome,
            },
            Action::Kill { .. } => tokio::select! {
                biased;
                outcome = self.broker.obey(order) => outcome,
                () = later_halt => Ok(Some("killed".into())),
            },
            _ => self.broker.obey(order).await,
        }
    }

    /// What restricts takes effect even if the disk fails. What lets a run go on is logged first.
    async fn obey(&self, Delivery { order, signature, orders }: Delivery) {
        let proof = json!({"digest": orders.digest, "signature": hex::encode(signature)});
        let draft = Draft::new(Author::default(), Op::FleetOrder, &order, &proof).anchored();
        let entry = self.log.commit(draft.clone());
        let (logged, outcome);
        let is_outdated = order.may_loosen() && order.time_ms < orders.time_ms;
        if is_outdated {
            logged = entry.await;
            outcome = Err(Reason::Replay
                .because("it was given before an order that this host has had; give it again"));
        } else if matches!(order.action, Action::Resume | Action::Approve { .. }) {
            logged = entry.await;
            outcome = match &logged {
                Ok(_) => self.act(&order).await,
                Err(refusal) => Err(refusal.clone()),
            };
        } else {
            outcome = self.act(&order).await;
            logged = entry.await;
        }
        if logged.is_err() {
            self.unlogged.borrow_mut().push(draft);
        }
        let mut receipt = Receipt {
            order: order.number,
            digest: orders.digest,
            time_ms: now_ms(),
            outcome: Outcome::Failed,
            detail: String::new(),
            seq: logged.as_ref().ok().map(|entry| entry.seq),
        };
        let is_void = is_outdated || order.action == Action::Resume && outcome.is_err();
        (receipt.outcome, receipt.detail) = match outcome.and_then(|done| logged.map(|_| done)) {
            Ok(Some(done)) => (Outcome::Done, clip(&done)),
            Ok(None) => (Outcome::NoMatch, String::new()),
            Err(refusal) => (Outcome::Failed, clip(&refusal.detail)),
        };
        {
            let Enrolment { standing, receipts, .. } = &mut *self.enrolment.borrow_mut();
            standing.orders = orders;
            if !is_void {
                standing.note(&order);
            }
            receipts.drain(..receipts.len().saturating_sub(MOST_RECEIPTS - 1));
            receipts.push(receipt);
        }
        if let Err(refusal) = self.save().await
            && let Some(receipt) = self.enrolment.borrow_mut().receipts.last_mut()
        {
            let detail = format!("this broker will go on trying to store it: {}", refusal.detail);
            (receipt.outcome, receipt.detail) = (Outcome::Failed, clip(&detail));
        }
    }

    async fn serve(self: Rc<Self>, mut deliveries: mpsc::UnboundedReceiver<Delivery>) {
        while let Some(delivery) = deliveries.recv().await.filter(|_| !self.is_stopping.get()) {
            if delivery.order.is_for(self.enrolment.borrow().bus.member) {
                self.obey(delivery).await;
                self.has_news.notify_one();
            } else {
                // Stored too, so that the bus cannot later offer another order of that number.
                self.enrolment.borrow_mut().standing.orders = delivery.orders;
                self.is_unsaved.set(true);
            }
            self.confirm();
        }
    }

    fn confirm(&self) {
        let Enrolment { standing, receipts, .. } = &*self.enrolment.borrow();
        self.confirmed.replace(Status {
            ceiling: standing.ceiling.as_ref().map(Digest::of),
            halt_after_ms: standing.halt_after_ms,
            order: standing.orders.number,
            order_digest: standing.orders.digest,
            receipts: receipts.clone(),
            ..Status::default()
        });
    }

    /// Says so if entries wait for long, though nothing fails: the bus may just never answer.
    fn delay(&self, shipped: u64) -> Option<String> {
        if shipped >= self.awaited.get().0 {
            self.awaited.set((self.log.end().entries, clock::boot_ms()));
        }
        let is_late = clock::boot_ms() - self.awaited.get().1 > LATE_MS;
        is_late.then(|| format!("they have waited for the bus for more than {} s", LATE_MS / 1000))
    }

    fn status(&self) -> Status {
        let Status { halted, mut runs, mut approvals, .. } = self.broker.describe();
        let (mut confirmed, time_ms) = (self.confirmed.borrow().clone(), now_ms());
        let last = confirmed.receipts.last().map(|receipt| receipt.order);
        let is_recent = |receipt: &Receipt| time_ms.saturating_sub(receipt.time_ms) < RECEIPT_MS;
        confirmed.receipts.retain(|receipt| {
            is_recent(receipt) || receipt.outcome == Outcome::Failed || Some(receipt.order) == last
        });
        let progress = self.link.progress.borrow().clone();
        Status {
            time_ms,
            version: env!("CARGO_PKG_VERSION").into(),
            stopped: self.is_stopping.get(),
            halted: halted.as_deref().map(clip),
            entries: self.log.end().entries,
            shipped: progress.shipped.entries,
            broken: match &*self.log.health.borrow() {
                Health::Broken(found) => Some(clip(&format!("its broker found that {found}"))),
                _ => None,
            },
            stuck: progress.stuck.or(self.delay(progress.shipped.entries)),
            left_out: fit(&mut runs) + fit(&mut approvals),
            runs,
            approvals,
            ..confirmed
        }
    }

    /// Sends a status when one is due, and sooner if more than the counts of entries has changed.
    async fn beat(self: Rc<Self>) {
        let period_ms = self.enrolment.borrow().heartbeat_ms;
        let (mut due_ms, mut seen, mut sent) = (0, [None, None], Status::default());
        while !self.is_stopping.get() {
            // Whatever else changes is logged, so with these the same there is no need to look.
            let signs = Some((
                (self.log.end(), self.log.is_broken()),
                self.link.progress.borrow().stuck.clone(),
                self.confirmed.borrow().order,
            ));
            let is_due = clock::boot_ms() >= due_ms;
            if is_due || seen.iter().any(|before| *before != signs) {
                let status = self.status();
                // Nor does a whole fleet answer an order to one host.
                let Status { time_ms, entries, shipped, order, order_digest, .. } = status;
                let same =
                    Status { time_ms, entries, shipped, order, order_digest, ..sent.clone() };
                if is_due || status != same {
                    (due_ms, sent) = (clock::boot_ms().saturating_add(period_ms), status.clone());
                    self.link.status.send_replace(Some(status));
                }
            }
            // Some changes come just after their entry, so it looks once more.
            seen = [seen[1].take(), signs];
            let _ = timeout(TICK, self.has_news.notified()).await;
        }
    }

    /// Before the broker's last entry: no order is taken from here on.
    pub fn stop_obeying(&self) {
        self.is_stopping.set(true);
    }

    /// After it: ships what is left, and says that the broker has stopped.
    pub async fn stop(&self) {
        let mut progress = self.link.progress.clone();
        let farewell = async {
            let end = self.log.end();
            let _ = progress.wait_for(|now| now.shipped == end || now.stuck.is_some()).await;
            self.link.status.send_replace(Some(self.status()));
            self.until(|link| link.reported.as_ref().is_some_and(|status| status.stopped)).await
        };
        tokio::select! {
            _ = timeout(GRACE, farewell) => {}
            () = self.until(|link| !link.has_caught_up) => {}
        }
        self.stop.take();
        let _ = timeout(GRACE, progress.wait_for(|_| false)).await;
    }
}

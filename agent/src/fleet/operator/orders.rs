//! Giving an order, and hearing who has confirmed it.

use std::collections::HashMap;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use beadle_authority::fleet::{
    Action, Change, Member, Order, PublicKey, Receipt, Signed, Status, alias,
};
use futures_util::StreamExt;
use tokio::time::{Instant, timeout_at};

use super::{Operator, login_name, now_ms};
use crate::fleet::bus::Stream;
use crate::fleet::file::Secret;

/// How often an order is announced again, for a host that was just connecting.
const REPEAT: Duration = Duration::from_secs(1);

pub struct Answer {
    pub host: Member,
    /// `None` if the host has not answered.
    pub receipt: Option<Receipt>,
}

impl Operator {
    /// Gives the order's number, and an answer for each host that it is for.
    pub async fn give(
        &mut self,
        action: Action,
        only: Option<&str>,
        patience: Duration,
    ) -> Result<(u64, Vec<Answer>)> {
        let (hosts, bus) = (self.hosts(only)?, &self.bus);
        let host = only.and(hosts.first());
        ensure!(host.is_none_or(|host| host.removed_at.is_none()), "that host has been removed");
        let keys = &self.settings.keys()?.orders;
        // Before the order, so that no answer is missed.
        let mut heard = bus.subscribe(bus.names.subject(Stream::Status, "*")).await?;
        let given = self.orders.append(bus, keys, |orders| {
            Ok(Order {
                number: orders.end.next_number(),
                time_ms: now_ms().max(orders.end.time_ms),
                by: login_name(),
                host: host.map(|host| alias(host.id)),
                action: action.clone(),
            })
        });
        let given = given.await.context("cannot give the order")?;
        let (number, digest, message) = (given.value.number, given.digest, given.message.clone());

        let receipt = |status: Status| status.receipts.into_iter().find(|one| one.digest == digest);
        let subject = |host: &Member| bus.names.subject(Stream::Status, host.id);
        let mut waiting =
            HashMap::<_, _>::from_iter(hosts.iter().map(|host| (subject(host), host)));
        let (mut receipts, deadline) = (HashMap::new(), Instant::now() + patience);
        // From here on the order stands, so a failure of the bus only leaves it unconfirmed.
        'waiting: loop {
            for host in waiting.values() {
                if bus.announce(host.id, &message).await.is_err() {
                    break 'waiting;
                }
            }
            let until = deadline.min(Instant::now() + REPEAT);
            while !waiting.is_empty() && Instant::now() < until {
                let Ok(Some(next)) = timeout_at(until, heard.next()).await else { break };
                let Some(host) = waiting.get(next.subject.as_str()) else { continue };
                let status = Status::open(&host.key, &next.payload).ok();
                if let Some(receipt) = status.and_then(|sealed| receipt(sealed.value)) {
                    receipts.insert(host.id, receipt);
                    waiting.remove(next.subject.as_str());
                }
            }
            if waiting.is_empty() || Instant::now() >= deadline {
                break;
            }
            tokio::time::sleep_until(until).await;
        }
        // Our own connection may have missed some.
        let late = Vec::from_iter(waiting.into_values().cloned());
        for (host, status) in late.iter().zip(self.statuses(&late).await.unwrap_or_default()) {
            receipts.extend(status.and_then(receipt).map(|receipt| (host.id, receipt)));
        }
        let answer = |host: Member| Answer { receipt: receipts.remove(&host.id), host };
        Ok((number, hosts.into_iter().map(answer).collect()))
    }

    /// The new key is on disk before anything names it, and the old one goes only when nothing does.
    pub async fn rotate(&mut self, patience: Duration) -> Result<(u64, Vec<Answer>)> {
        self.settings.keys()?;
        let secret = Secret::random();
        let key = PublicKey::of(&secret.key());
        self.settings.keys.iter_mut().for_each(|keys| keys.orders.push(secret.clone()));
        self.settings.save()?;
        self.change_roster(Change::Rotate { key }, |_| Ok(())).await?;
        let answers = self.give(Action::Rotate { key }, None, patience).await?;
        self.settings.keys.iter_mut().for_each(|keys| keys.orders = vec![secret.clone()]);
        self.settings.save().map(|()| answers)
    }

    pub fn orders(&self) -> impl Iterator<Item = &Order> {
        self.orders.entries.iter().map(|kept| &kept.value)
    }

    /// The orders for a host that its last heartbeat does not confirm.
    pub fn unconfirmed(&self, host: &Member, status: Option<&Status>) -> Vec<u64> {
        let all = &self.orders.entries;
        let mut done = status.map_or(0, |status| status.order);
        // It may have been given another order of that number.
        let last = done.checked_sub(1).and_then(|at| all.get(at as usize));
        if last.zip(status).is_some_and(|(last, status)| last.digest != status.order_digest) {
            done -= 1;
        }
        let later = self.orders().skip(done.max(host.joined_after) as usize);
        later.filter(|order| order.is_for(host.id)).map(|order| order.number).collect()
    }
}

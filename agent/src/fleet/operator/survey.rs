//! Reading what the hosts have sent.

use std::collections::HashMap;
use std::time::Duration;

use anyhow::{Context, Result};
use beadle_authority::fleet::{Fault, FaultKind, Member, Signed, Status};
use futures_util::{StreamExt, TryStreamExt, stream};
use serde_json::{Value, json};

use super::{Operator, now_ms};
use crate::fleet::bus::{Stored, Stream};

/// Requests that are under way at once. Their answers must fit in what a server lets a client lag.
const WINDOW: usize = 32;
/// A host is silent after this many of its heartbeats.
const MISSED_BEATS: u64 = 4;

/// Whether a host has been silent for longer than `limit_ms`, or else than is usual for it.
pub fn silence(host: &Member, status: Option<&Status>, limit_ms: Option<u64>) -> Option<Fault> {
    let Some(status) = status else {
        return Some(FaultKind::Silent.because("the bus has no heartbeat of it"));
    };
    let (now_ms, usual_ms) = (now_ms(), host.heartbeat_ms.saturating_mul(MISSED_BEATS));
    let apart_ms = now_ms.abs_diff(status.time_ms);
    let apart = humantime::format_duration(Duration::from_secs(apart_ms / 1000));
    let cause = match status.stopped {
        _ if status.time_ms > now_ms => {
            format!("its last heartbeat is dated {apart} ahead; set the clocks")
        }
        true => format!("its broker stopped {apart} ago"),
        false => format!("its last heartbeat was {apart} ago"),
    };
    (apart_ms > limit_ms.unwrap_or(usual_ms)).then(|| FaultKind::Silent.because(cause))
}

impl Operator {
    /// Each host's last heartbeat, if it is signed by that host.
    pub async fn statuses(&self, hosts: &[Member]) -> Result<Vec<Option<Status>>> {
        let fetch = async |host: &Member| {
            let last = self.bus.last(Stream::Status, host.id).await?;
            anyhow::Ok(last.and_then(|last| Some(Status::open(&host.key, &last.data).ok()?.value)))
        };
        stream::iter(hosts).map(fetch).buffered(WINDOW).try_collect().await
    }

    /// The first and the last message of the log stream.
    async fn log_range(&self) -> Result<(u64, u64)> {
        let about: Value = self.bus.api("INFO", Stream::Log, &json!({})).await?;
        let [first, last] = ["first_seq", "last_seq"].map(|field| about["state"][field].as_u64());
        first.zip(last).context("the bus does not say how long the log stream is")
    }

    pub(super) async fn log_end(&self) -> Result<u64> {
        Ok(self.log_range().await?.1)
    }

    /// Visits the hosts' messages after `after`, each with its host's index. Gives where to go on.
    pub async fn read_logs(
        &self,
        hosts: &[Member],
        after: u64,
        mut visit: impl FnMut(usize, &[u8]) -> Result<()>,
    ) -> Result<u64> {
        let subject = |host: &Member| self.bus.names.subject(Stream::Log, host.id);
        let places = HashMap::<_, _>::from_iter(hosts.iter().map(subject).zip(0..));
        let mut pass_on = |message: Stored| match places.get(&message.subject) {
            Some(&at) if hosts[at].removed_at.is_none_or(|end| message.seq <= end) => {
                visit(at, &message.data)
            }
            _ => Ok(()),
        };
        let (first, last) = self.log_range().await?;
        let mut next = first.max(after.saturating_add(1));
        if let [host] = hosts {
            // The server finds one host's messages faster than we can fetch everyone's.
            let which = |seq| json!({"seq": seq, "next_by_subj": subject(host)});
            while next <= last {
                let found = self.bus.get(Stream::Log, which(next)).await?;
                let Some(found) = found.filter(|it| (next..=last).contains(&it.seq)) else { break };
                next = found.seq.saturating_add(1);
                pass_on(found)?;
            }
        } else {
            let fetch = |seq| self.bus.get(Stream::Log, json!({"seq": seq}));
            let mut all = stream::iter(next..=last).map(fetch).buffered(WINDOW);
            while let Some(found) = all.next().await {
                found?.map_or(Ok(()), &mut pass_on)?;
            }
        }
        Ok(last.max(after))
    }
}

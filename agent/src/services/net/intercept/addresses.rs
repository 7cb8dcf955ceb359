//! Which hosts with HTTP rules are at an address. A run need not look a host up to reach it, so the
//! broker does so too.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::Duration;

use beadle_authority::pattern::Subject;
use beadle_common::rights::DNS;
use hickory_proto::rr::RecordType;
use tokio::sync::Mutex;
use tokio::task::JoinSet;
use tokio::time::{Instant, timeout};

use crate::decide::{PerRun, Permission, Run};
use crate::services::net::dns::is_asked_about;
use crate::services::net::judge::Judge;

/// Behind a proxy, the host's DNS may never answer.
const PATIENCE: Duration = Duration::from_secs(2);
const LIFETIME: Duration = Duration::from_secs(60);
/// Pairs of address and name for one run. Past this, only the latest answers are kept.
const MOST: usize = 4096;

#[derive(Default)]
struct Found {
    /// Earlier answers stay, since a host does not leave an address when its DNS moves on.
    pairs: BTreeSet<(IpAddr, String)>,
    asked: Option<Instant>,
}

#[derive(Default)]
pub struct RuledAddresses(PerRun<Mutex<Found>>);

async fn look_up(judge: &Judge, run: &Run, permission: &Permission) -> Vec<(IpAddr, String)> {
    let settings = judge.upstream.settings(run);
    let Ok(resolver) = settings.resolver(permission) else { return Vec::new() };
    // A run writes its sub-runs' policies, and must not send data out in their names.
    let may_ask = |name: &&String| {
        run.outermost().spec.policy.http.all().any(|rule| rule.host == **name)
            || judge.capabilities.check(run, &Subject::host(name, None), DNS).is_ok()
                && (!is_asked_about(run, name) || run.may_reveal(name))
    };
    let names = run.spec.policy.http.all().map(|rule| &rule.host);
    let names = BTreeSet::from_iter(names.filter(|name| !name.contains('*')));
    let mut lookups = JoinSet::new();
    for name in names.into_iter().filter(may_ask) {
        for kind in [RecordType::A, RecordType::AAAA] {
            let (resolver, name) = (resolver.clone(), name.clone());
            lookups.spawn_local(async move {
                let found = timeout(PATIENCE, resolver.lookup(format!("{name}."), kind)).await;
                let found = found.ok().and_then(Result::ok);
                let records = found.iter().flat_map(|found| found.answers());
                let addresses = records.filter_map(|record| record.data.ip_addr());
                Vec::from_iter(addresses.map(|address| (address.to_canonical(), name.clone())))
            });
        }
    }
    lookups.join_all().await.concat()
}

impl RuledAddresses {
    /// The one that the run itself looked up last comes last.
    pub async fn hosts_at(
        &self,
        judge: &Judge,
        run: &Run,
        permission: &Permission,
        address: IpAddr,
    ) -> Vec<String> {
        let rules = &run.spec.policy.http;
        if rules.is_empty() {
            return Vec::new();
        }
        let found = self.0.of(run);
        let mut found = found.lock().await;
        if found.asked.is_none_or(|asked| asked.elapsed() > LIFETIME) {
            let pairs = look_up(judge, run, permission).await;
            if found.pairs.len() > MOST {
                found.pairs.clear();
            }
            found.pairs.extend(pairs);
            found.asked = Some(Instant::now());
        }
        let ours = found.pairs.iter().filter(|(at, _)| *at == address).map(|(_, name)| name);
        let runs = Vec::from_iter(run.delegators());
        let given = runs.iter().rev().flat_map(|run| judge.names.of(run, address));
        ours.cloned().chain(given.filter(|name| rules.binds(name))).collect()
    }
}

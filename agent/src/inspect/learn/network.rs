//! The rules for what a run resolved, dialled and accepted.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, SocketAddr};

use beadle_authority::operation::Reason;
use beadle_authority::pattern::Subject;
use beadle_authority::pattern::address::is_public;
use beadle_authority::scope::{CheckContext, Scope};
use beadle_common::rights::{CONNECT, DNS};

use crate::events::decision::ANSWER;
use crate::events::question::rule_for;
use crate::events::row::Row;

#[derive(Default)]
pub(super) struct Network {
    asked: BTreeSet<String>,
    names: BTreeMap<IpAddr, BTreeSet<String>>,
    /// Each with what the log called it.
    dialled: BTreeSet<(Option<SocketAddr>, String)>,
    accepted: BTreeSet<String>,
}

impl Network {
    pub fn note(&mut self, row: &Row) {
        let target = row.target().to_owned();
        match row.op() {
            "net.dns" => drop(self.asked.insert(target)),
            "net.listen" => drop(self.accepted.insert(format!("ip:{target}"))),
            "net.connect" | ANSWER => drop(self.dialled.insert((row.address(), target))),
            "net.answer" => {
                for address in row.addresses() {
                    self.names.entry(address).or_default().extend(row.name().map(String::from));
                }
            }
            _ => {}
        }
    }

    /// What `scope` lacks in `net.dns`, `net.connect` and `net.listen`. Any name that led to an
    /// address may be the one that was meant.
    pub fn rules(
        &self,
        scope: &Scope,
        now: &CheckContext,
    ) -> (Vec<String>, Vec<String>, Vec<String>) {
        // A wildcard does not lead to a private address.
        let lacks = |subject, right, address: Option<IpAddr>| match scope
            .check(now, &subject, right, false)
        {
            Ok(rule) => {
                rule.fallback.is_some() || rule.broad && address.is_some_and(|to| !is_public(to))
            }
            Err(refusal) => refusal.reason != Reason::Denied,
        };
        let (mut resolved, mut connect) = (self.asked.clone(), BTreeSet::new());
        for (address, target) in &self.dialled {
            let to = address.map(|address| address.ip());
            let Some((host, Ok(port))) =
                target.rsplit_once(':').map(|(host, port)| (host, port.parse()))
            else {
                continue;
            };
            let by_address = target.parse::<SocketAddr>().ok();
            if by_address.is_some_and(|to| lacks(Subject::address(to), CONNECT, None)) {
                connect.insert(rule_for(target));
            }
            let others = to.and_then(|to| self.names.get(&to)).into_iter().flatten();
            for name in others.map(String::as_str).chain(by_address.is_none().then_some(host)) {
                resolved.remove(name);
                if lacks(Subject::host(name, Some(port)), CONNECT, to) {
                    connect.insert(format!("dns:{name}:{port}"));
                }
            }
        }
        resolved.retain(|name| lacks(Subject::host(name, None), DNS, None));
        (Vec::from_iter(resolved), Vec::from_iter(connect), Vec::from_iter(self.accepted.clone()))
    }
}

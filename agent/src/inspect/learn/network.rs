//! The rules for what a run resolved, dialled and accepted.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, SocketAddr};

use crate::events::row::Row;

#[derive(Default)]
pub(super) struct Network {
    asked: BTreeSet<String>,
    names: BTreeMap<IpAddr, BTreeSet<String>>,
    /// Each with what the log called it.
    dialled: BTreeSet<(SocketAddr, String)>,
    accepted: BTreeSet<String>,
}

impl Network {
    pub fn note(&mut self, row: &Row) {
        let target = row.target().to_owned();
        match row.op() {
            "net.dns" => drop(self.asked.insert(target)),
            "net.listen" => drop(self.accepted.insert(format!("ip:{target}"))),
            "net.connect" => self.dialled.extend(row.address().zip(Some(target))),
            "net.answer" => {
                for address in row.addresses() {
                    self.names.entry(address).or_default().extend(row.name().map(String::from));
                }
            }
            _ => {}
        }
    }

    /// `net.dns`, `net.connect` and `net.listen`. Any name that led to an address may be the one
    /// that was meant.
    pub fn rules(&self) -> (Vec<String>, Vec<String>, Vec<String>) {
        let (mut resolved, mut connect) = (self.asked.clone(), BTreeSet::new());
        for (address, target) in &self.dialled {
            connect.insert(format!(
                "{}:{target}",
                if target.parse::<SocketAddr>().is_ok() { "ip" } else { "dns" }
            ));
            for name in self.names.get(&address.ip()).into_iter().flatten() {
                resolved.remove(name);
                connect.insert(format!("dns:{name}:{}", address.port()));
            }
        }
        (Vec::from_iter(resolved), Vec::from_iter(connect), Vec::from_iter(self.accepted.clone()))
    }
}

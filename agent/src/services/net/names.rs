//! The addresses that a run was given, and for which names.

use std::cell::RefCell;
use std::collections::{BTreeSet, HashMap, HashSet, VecDeque};
use std::net::IpAddr;

use beadle_authority::pattern::address::Port;
use beadle_authority::pattern::{Pattern, Subject, host};
use beadle_common::rights::{CONNECT, DNS};

use crate::decide::{PerRun, Run};
use crate::sys::{clock, policy_file};

/// Pairs of address and name that a run keeps. Past this the oldest must be looked up again.
const MOST: usize = 4096;
/// More than a run looks up while a record waits for the log.
const RECENT: usize = 256;

#[derive(Default)]
struct Names {
    by_address: HashMap<IpAddr, Vec<String>>,
    order: VecDeque<(IpAddr, String)>,
    listed: HashSet<(IpAddr, String)>,
    /// When each of the latest pairs was given, in nanoseconds since boot.
    recent: VecDeque<(u64, IpAddr, String)>,
}

impl Names {
    fn of(&self, address: IpAddr) -> &[String] {
        self.by_address.get(&address).map_or(&[], Vec::as_slice)
    }

    /// Gives an address that had to be forgotten to make room. A pair that is `listed` in the hosts
    /// file stays, since no program would look it up again.
    fn add(&mut self, address: IpAddr, name: &str, listed: bool) -> Option<IpAddr> {
        let (pair, names) =
            ((address, name.to_owned()), self.by_address.entry(address).or_default());
        if let Some(at) = names.iter().position(|known| known == name) {
            names.remove(at);
            self.order.retain(|known| *known != pair);
        }
        names.push(name.into());
        if listed && self.listed.len() < MOST {
            self.listed.insert(pair);
        } else if !self.listed.contains(&pair) {
            self.order.push_back(pair);
        }
        self.recent.push_back((clock::boot_ns(), address, name.into()));
        self.recent.drain(..self.recent.len().saturating_sub(RECENT));
        let (oldest, name) = (self.order.len() > MOST).then(|| self.order.pop_front())??;
        let names = self.by_address.get_mut(&oldest)?;
        names.retain(|known| *known != name);
        names.is_empty().then(|| self.by_address.remove(&oldest)).map(|_| oldest)
    }
}

/// The ports in the run's `dns:` rules, with 0 for any.
fn ports(run: &Run) -> BTreeSet<u16> {
    let port = |pattern: &Pattern| match pattern {
        Pattern::Host(_, Some(Port::Only(port))) => Some(*port),
        Pattern::Host(_, Some(Port::Any)) => Some(0),
        _ => None,
    };
    run.scope()
        .held
        .iter()
        .flat_map(|one| &one.grant.rules)
        .flat_map(|rule| &rule.patterns)
        .filter_map(port)
        .collect()
}

#[derive(Default)]
pub struct KnownNames(PerRun<RefCell<Names>>);

impl KnownNames {
    /// The names for which the run was given `address`. The latest comes last.
    pub fn of(&self, run: &Run, address: IpAddr) -> Vec<String> {
        self.0.of(run).borrow().of(address).to_vec()
    }

    /// The latest of them at `boot_ns`. A record is read some time after it was made.
    pub fn at(&self, run: &Run, address: IpAddr, boot_ns: u64) -> Option<String> {
        let names = self.0.of(run);
        let names = names.borrow();
        let known =
            names.recent.iter().rfind(|(since, one, _)| *one == address && *since <= boot_ns);
        known.map(|(.., name)| name).or(names.of(address).last()).cloned()
    }

    /// Lets the run's `connect` to `address` reach the broker, on the ports that `name` may use.
    pub fn learn(&self, run: &Run, name: &str, address: IpAddr) {
        self.remember(run, name, address, false);
    }

    fn remember(&self, run: &Run, name: &str, address: IpAddr, listed: bool) {
        let (address, ports) = (address.to_canonical(), ports(run));
        if let Some(forgotten) = self.0.of(run).borrow_mut().add(address, name, listed) {
            ports
                .iter()
                .for_each(|&port| drop(run.confinement.route((forgotten, port).into(), false)));
        }
        for port in ports
            .into_iter()
            .filter(|&port| run.scope().reach(&Subject::host(name, Some(port))).intersects(CONNECT))
        {
            if let Err(error) = run.confinement.route((address, port).into(), true) {
                tracing::warn!("run {} cannot be given {address}: {error:#}", run.id);
            }
        }
    }

    /// Programs find these names without DNS, so the run is given them up front. So too, again, the
    /// names that it knows, in case its rules have changed.
    pub fn learn_hosts_file(&self, run: &Run) {
        if ports(run).is_empty() {
            return;
        }
        let known = self.0.of(run).borrow().by_address.clone();
        known.iter().for_each(|(address, names)| {
            names.iter().for_each(|name| self.learn(run, name, *address))
        });
        let file = match &run.spec.container {
            None => std::fs::read("/etc/hosts").ok(),
            Some(container) => (container.hosts.as_ref())
                .and_then(|file| Some(policy_file::read_regular(file).ok()?.bytes)),
        };
        let file = file.unwrap_or_default();
        for line in String::from_utf8_lossy(&file).lines() {
            let mut words = line.split('#').next().unwrap_or_default().split_whitespace();
            let Some(address) = words
                .next()
                .and_then(|word| word.parse::<IpAddr>().ok())
                .filter(|address| !address.is_unspecified())
            else {
                continue;
            };
            let allowed = words
                .filter_map(host::normalise)
                .filter(|name| run.scope().reach(&Subject::host(name, None)).intersects(DNS));
            allowed.for_each(|name| self.remember(run, &name, address, true));
        }
    }
}

#[test]
fn the_pair_that_goes_is_the_least_recent_that_can_be_looked_up_again() {
    let (mut names, address) =
        (Names::default(), |n: usize| IpAddr::from((n as u32).to_be_bytes()));
    assert!((0..=MOST).all(|n| names.add(address(n), "a", n == 0).is_none()));
    assert_eq!(
        [0, 1, MOST + 1].map(|n| names.add(address(n), "a", false)),
        [None, None, Some(address(2))]
    );
    assert_eq!([0, 1, 2].map(|n| names.of(address(n)).len()), [1, 1, 0]);
}

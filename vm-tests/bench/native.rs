//! The Landlock enforcer beside its peers, by the clock. Contenders take turns, so that whatever
//! else the machine does falls on all of them.

use std::io;
use std::process::Command;

use crate::contenders::{BARE, Contender, beadle, peers};
use crate::workloads;

const ROUNDS: usize = 15;
const STARTS: usize = 10;

fn median(mut figures: Vec<f64>) -> f64 {
    figures.sort_by(f64::total_cmp);
    figures[figures.len() / 2]
}

/// Prints each contender's median ratio to the first, whose own median it gives in microseconds.
fn compare(what: &str, contenders: &[(&str, Contender)], cost: impl Fn(&Contender) -> f64) {
    let round = |_| Vec::from_iter(contenders.iter().map(|(_, contender)| cost(contender)));
    // The first fills the caches.
    let rounds = Vec::from_iter((0..=ROUNDS).map(round).skip(1));
    let ratio = |at: usize| median(rounds.iter().map(|costs| costs[at] / costs[0]).collect());
    let ratios = (1..contenders.len()).map(|at| format!("{} {:.2}", contenders[at].0, ratio(at)));
    let bare = median(rounds.iter().map(|costs| costs[0]).collect()) / 1000.0;
    println!("{what}: {} (bare {bare:.1} µs)", Vec::from_iter(ratios).join(", "));
}

pub fn run() -> io::Result<()> {
    workloads::prepare(true)?;
    let mut contenders = vec![("bare", BARE), ("Beadle", beadle(1, ""))];
    let others = peers().into_iter().filter(|(name, _)| *name != "bubblewrap");
    contenders.extend(others.filter_map(|(name, peer)| Some((name, peer?))));

    compare("open and close of a file already seen", &contenders, |one| one.time("reopen", 5000));
    compare("first open of each of 1,000 files", &contenders, |one| one.time("first", 1000));
    for (at, (what, _)) in workloads::COMMANDS.iter().enumerate() {
        compare(what, &contenders, |one| one.time("command", at));
    }
    compare("starting `true`", &contenders, |one| one.time_start(STARTS, "empty"));
    Command::new("beadle").arg("stop").status().map(drop)
}

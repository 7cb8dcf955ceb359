//! Budgets: reserve, act, settle. A use is charged to a run and to every run above it.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::SeqCst;

use beadle_common::run::{self, METERS, Meter};
use serde::{Deserialize, Serialize};
use serde_json::Number;

use crate::operation::{Reason, Refusal};

macro_rules! budgets {
    ($($variant:ident = $index:expr, $name:literal;)*) => {
        /// The number is the budget's place among a slot's meters.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
        #[serde(rename_all = "snake_case")]
        #[repr(usize)]
        pub enum Budget { $($variant = $index,)* }

        impl Budget {
            pub const ALL: &[Self] = &[$(Self::$variant),*];

            pub fn name(self) -> &'static str {
                match self { $(Self::$variant => $name,)* }
            }
        }
    };
}

budgets! {
    FileBytes = run::FILE_BYTES, "file_bytes";
    Bytes = run::BYTES, "bytes";
    NetworkBytes = 2, "network_bytes";
    Tokens = 3, "tokens";
    TokensIn = 4, "tokens_in";
    TokensOut = 5, "tokens_out";
    ToolCalls = 6, "tool_calls";
    HeapObjects = 7, "heap_objects";
    HeapBytes = 8, "heap_bytes";
    WallTimeMs = 9, "wall_time_ms";
    CpuNs = 10, "cpu_ns";
    MemoryBytes = 11, "memory_bytes";
    Processes = 12, "processes";
    CostNanoUsd = 13, "cost_usd";
}

/// Money is counted and stored in billionths of a dollar, and written and shown in dollars.
pub const NANO_PER_USD: f64 = 1e9;

impl Budget {
    /// Those that a call of a model is charged to.
    pub const OF_MODELS: [Self; 4] =
        [Self::TokensIn, Self::TokensOut, Self::Tokens, Self::CostNanoUsd];

    /// An amount in the unit of the budget's name.
    pub fn shown(self, amount: u64) -> Number {
        let dollars = Number::from_f64(amount as f64 / NANO_PER_USD);
        dollars.filter(|_| self == Self::CostNanoUsd).unwrap_or(amount.into())
    }
}

/// A budget that is absent is unlimited.
pub type Budgets = BTreeMap<Budget, u64>;

pub const UNLIMITED: u64 = u64::MAX;

/// Sets a run's meters to its limits and to no use.
pub fn reset(meters: &[Meter; METERS], budgets: &Budgets) {
    for budget in Budget::ALL {
        meters[*budget as usize]
            .limit
            .store(budgets.get(budget).copied().unwrap_or(UNLIMITED), SeqCst);
        meters[*budget as usize].used.store(0, SeqCst);
    }
}

/// The meters of a run and of its ancestors.
#[derive(Clone, Debug, Default)]
pub struct Ledger<'a>(pub Vec<&'a [Meter; METERS]>);

/// An amount that is held until it is settled. Dropping it keeps the whole amount charged.
#[derive(Debug)]
#[must_use]
pub struct Reservation<'a> {
    meters: Vec<&'a Meter>,
    amount: u64,
}

impl<'a> Ledger<'a> {
    fn meters(&self, budgets: &[Budget]) -> impl Iterator<Item = (Budget, &'a Meter)> {
        self.0.iter().flat_map(move |&run| {
            budgets.iter().map(move |&budget| (budget, &run[budget as usize]))
        })
    }

    /// The most that could be reserved now.
    pub fn left(&self, budgets: &[Budget]) -> u64 {
        let left = |meter: &Meter| meter.limit.load(SeqCst).saturating_sub(meter.used.load(SeqCst));
        self.meters(budgets).map(|(_, meter)| left(meter)).min().unwrap_or(UNLIMITED)
    }

    pub fn is_limited(&self, budgets: &[Budget]) -> bool {
        self.meters(budgets).any(|(_, meter)| meter.limit.load(SeqCst) != UNLIMITED)
    }

    /// Holds `amount` of each of `budgets`, or nothing.
    pub fn reserve(&self, budgets: &[Budget], amount: u64) -> Result<Reservation<'a>, Refusal> {
        let mut reservation = Reservation { meters: Vec::new(), amount };
        for (budget, meter) in self.meters(budgets) {
            let limit = meter.limit.load(SeqCst);
            let fits =
                |used: u64| used.checked_add(amount).filter(|&total| total <= limit || amount == 0);
            if let Err(used) = meter.used.fetch_update(SeqCst, SeqCst, fits) {
                reservation.settle(0);
                let [left, limit, amount] =
                    [limit.saturating_sub(used), limit, amount].map(|it| budget.shown(it));
                return Err(Reason::Budget.because(format!(
                    "{} has {left} of {limit} left, and this needs {amount}",
                    budget.name()
                )));
            }
            reservation.meters.push(meter);
        }
        Ok(reservation)
    }

    /// Holds as much of `most` as there is, which must be something.
    pub fn reserve_up_to(&self, budgets: &[Budget], most: u64) -> Result<Reservation<'a>, Refusal> {
        loop {
            let left = self.left(budgets);
            match self.reserve(budgets, most.min(left.max(1))) {
                Err(_) if left > 0 => {}
                outcome => return outcome,
            }
        }
    }

    /// Gives back what is no longer held, such as a deleted heap object.
    pub fn release(&self, budgets: &[Budget], amount: u64) {
        Reservation { meters: self.meters(budgets).map(|(_, meter)| meter).collect(), amount }
            .settle(0);
    }
}

impl Reservation<'_> {
    pub fn amount(&self) -> u64 {
        self.amount
    }

    /// Charges what was really used in place of what was held.
    pub fn settle(self, used: u64) {
        for meter in self.meters {
            meter.used.fetch_add(used.wrapping_sub(self.amount), SeqCst);
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    const NETWORK: [Budget; 2] = [Budget::NetworkBytes, Budget::Bytes];

    fn meters(limit: u64) -> [Meter; METERS] {
        let meters = Default::default();
        reset(&meters, &Budgets::from([(Budget::Bytes, limit)]));
        meters
    }

    proptest! {
        #![proptest_config(seeded(300))]

        /// A parent, two children and a grandchild against four plain numbers.
        #[test]
        fn the_ledger_follows_the_model(limits in vec(0..60_u64, 4), steps in vec((0..4_usize, 0..25_u64, 0..25_u64, any::<bool>()), 0..40)) {
            let runs: Vec<_> = limits.iter().map(|&limit| meters(limit)).collect();
            let (mut model, mut open) = ([0_u64; 4], Vec::new());
            for (run, amount, used, settles) in steps {
                let lineage = [&[0][..], &[0, 1], &[0, 2], &[0, 2, 3]][run];
                let fits = lineage.iter().all(|&at| model[at] + amount <= limits[at]);
                let reservation = Ledger(lineage.iter().map(|&at| &runs[at]).collect()).reserve(&NETWORK, amount);
                prop_assert_eq!(reservation.is_ok(), fits);
                if let Ok(reservation) = reservation {
                    lineage.iter().for_each(|&at| model[at] += amount);
                    open.push((lineage, reservation));
                }
                if settles && !open.is_empty() {
                    let (lineage, reservation) = open.remove(0);
                    let used = used.min(reservation.amount());
                    lineage.iter().for_each(|&at| model[at] -= reservation.amount() - used);
                    reservation.settle(used);
                }
                for budget in NETWORK {
                    prop_assert_eq!(Vec::from_iter(runs.iter().map(|run| run[budget as usize].used.load(SeqCst))), model);
                }
            }
        }
    }

    #[test]
    fn only_money_is_stored_under_another_name() {
        let differs = |budget: &&Budget| serde_json::json!(budget) != budget.name();
        assert_eq!(Vec::from_iter(Budget::ALL.iter().filter(differs)), [&Budget::CostNanoUsd]);
    }

    #[test]
    fn racing_threads_get_the_budget_exactly() {
        let run = meters(100_003);
        let take = || {
            std::iter::from_fn(|| Ledger(vec![&run]).reserve_up_to(&NETWORK, 7).ok())
                .map(|held| held.amount())
                .sum::<u64>()
        };
        let total: u64 = std::thread::scope(|scope| {
            Vec::from_iter((0..16).map(|_| scope.spawn(take)))
                .into_iter()
                .map(|t| t.join().unwrap())
                .sum()
        });
        assert_eq!(total, 100_003);
    }
}

//! What a run's budgets leave for a call, now and once the calls under way have settled.

use std::cell::Cell;
use std::rc::Rc;

use beadle_authority::budget::Budget;
use beadle_authority::operation::{Reason, Refusal};
use beadle_authority::policy::{Rates, TokenCounts};
use tokio::sync::Notify;

use crate::decide::{PerRun, Run};

/// An amount for each of [`Budget::OF_MODELS`].
type Amounts = [u64; 4];

/// What a call may use at most, or has used.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Charge {
    pub input: u64,
    pub output: u64,
    /// In billionths of a dollar.
    pub cost: u64,
}

impl Charge {
    /// For the pipeline, in the order of the fields.
    pub fn costs(self) -> Vec<(&'static [Budget], u64)> {
        vec![
            (&[Budget::TokensIn, Budget::Tokens], self.input),
            (&[Budget::TokensOut, Budget::Tokens], self.output),
            (&[Budget::CostNanoUsd], self.cost),
        ]
    }

    fn amounts(self) -> Amounts {
        [self.input, self.output, self.input.saturating_add(self.output), self.cost]
    }
}

/// What a call needs room for.
#[derive(Clone, Copy)]
pub struct Need {
    pub input: u64,
    /// The limit on each answer that it would like, and the lowest that it can do with.
    pub wanted: u64,
    pub least: u64,
    pub choices: u64,
    pub rates: Rates,
    pub caches_long: bool,
}

impl Need {
    pub fn charge(self, limit: u64) -> Charge {
        let output = limit.saturating_mul(self.choices);
        let for_output = self.rates.cost(TokenCounts { output, ..TokenCounts::default() });
        let cost =
            self.rates.most_for_input(self.input, self.caches_long).saturating_add(for_output);
        Charge { input: self.input, output, cost }
    }

    /// The highest limit that `room` pays for.
    pub fn limit_within(self, room: Amounts) -> Result<u64, Refusal> {
        let least = self.charge(self.least).amounts();
        for ((budget, left), needed) in Budget::OF_MODELS.into_iter().zip(room).zip(least) {
            if needed > left {
                let (name, left, needed) =
                    (budget.name(), budget.shown(left), budget.shown(needed));
                return Err(Reason::Budget.because(format!(
                    "{name} has {left} left, and this needs {needed}; raise budgets.{name}"
                )));
            }
        }
        let [_, output, both, money] = room;
        let paid_for = self.rates.output_for(money.saturating_sub(self.charge(0).cost));
        let most = output.min(both.saturating_sub(self.input)).min(paid_for);
        Ok(self.wanted.min(most / self.choices))
    }
}

/// The reservations of a run's calls, and of those below it.
#[derive(Default)]
struct Account {
    held: Cell<Amounts>,
    settled: Notify,
}

#[derive(Default)]
pub struct Accounts(PerRun<Account>);

/// Marks a reservation as one that will be settled. Dropping it wakes the calls that wait.
pub struct Hold {
    accounts: Vec<Rc<Account>>,
    amounts: Amounts,
}

impl Hold {
    fn apply(&self, change: fn(u64, u64) -> u64) {
        for account in &self.accounts {
            let held = account.held.get();
            account.held.set(std::array::from_fn(|at| change(held[at], self.amounts[at])));
        }
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        self.apply(u64::wrapping_sub);
        self.accounts.iter().for_each(|account| account.settled.notify_waiters());
    }
}

impl Accounts {
    fn room(&self, run: &Run, once_settled: bool) -> Amounts {
        std::array::from_fn(|at| {
            let budget = Budget::OF_MODELS[at];
            let left = |run: &Run| {
                let held = if once_settled { self.0.of(run).held.get()[at] } else { 0 };
                let spent = run.used(budget).unwrap_or(0).saturating_sub(held);
                Some(run.spec.policy.budgets.get(&budget)?.saturating_sub(spent))
            };
            run.lineage().filter_map(left).min().unwrap_or(u64::MAX)
        })
    }

    fn room_now(&self, run: &Run) -> Amounts {
        self.room(run, false)
    }

    /// Could a lower figure for its input spare the call a refusal, a lower limit or a wait?
    pub fn turns_on_input(&self, run: &Run, need: Need) -> bool {
        let now = need.limit_within(self.room_now(run)).ok();
        now != Need { input: 0, ..need }.limit_within(self.room(run, true)).ok()
    }

    /// Gives the call's limit, once no other call's reservation is what lowers it.
    pub async fn wait_for_room(&self, run: &Run, need: Need) -> Result<u64, Refusal> {
        let top = self.0.of(run.outermost());
        loop {
            let at_best = need.limit_within(self.room(run, true))?;
            if need.limit_within(self.room_now(run)) == Ok(at_best) {
                return Ok(at_best);
            }
            top.settled.notified().await;
        }
    }

    /// The pipeline must reserve the same before anything else runs.
    pub fn hold(&self, run: &Run, charge: Charge) -> Hold {
        let accounts = run.lineage().map(|run| self.0.of(run)).collect();
        let hold = Hold { accounts, amounts: charge.amounts() };
        hold.apply(u64::wrapping_add);
        hold
    }
}

#[test]
fn the_limit_is_the_most_that_every_budget_pays_for() {
    let need = Need {
        input: 10,
        wanted: 90,
        least: 16,
        choices: 2,
        rates: Rates::default(),
        caches_long: false,
    };
    let all = u64::MAX;
    assert_eq!(need.limit_within([all; 4]), Ok(90));
    assert_eq!(need.limit_within([10, 101, all, 0]), Ok(50));
    assert_eq!(need.limit_within([all, all, 50, all]), Ok(20));
    let refusal = need.limit_within([all, all, 41, all]).unwrap_err();
    assert!(refusal.detail.starts_with("tokens has 41 left, and this needs 42"));
}

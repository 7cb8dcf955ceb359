//! `infer.prices`: what a model's tokens cost.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::fault::Fault;
use super::json::Node;
use crate::budget::NANO_PER_USD;
use crate::pattern::matches_name;

const MILLION: u128 = 1_000_000;
const MAX_PATTERNS: usize = 1024;
const KEYS: [&str; 5] = ["input", "output", "cache_read", "cache_write", "cache_write_1h"];

/// Dollars for a million tokens, as written.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Price {
    pub input: f64,
    pub output: f64,
    pub cache_read: Option<f64>,
    pub cache_write: Option<f64>,
    pub cache_write_1h: Option<f64>,
}

/// One file's prices, by the pattern of a model's name.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct PriceList(pub BTreeMap<String, Price>);

/// Tokens, by what they cost. None is in two fields.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct TokenCounts {
    pub input: u64,
    pub output: u64,
    pub cache_read: u64,
    pub cache_write: u64,
    pub cache_write_1h: u64,
}

impl TokenCounts {
    fn in_order(self) -> [u64; 5] {
        [self.input, self.output, self.cache_read, self.cache_write, self.cache_write_1h]
    }

    pub fn all_input(self) -> u64 {
        self.input + self.cache_read + self.cache_write + self.cache_write_1h
    }
}

/// Billionths of a dollar for a million tokens, in the order of [`KEYS`].
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Rates([u64; 5]);

impl Price {
    /// A cache price that is left out is the most that providers ask.
    fn rates(self) -> Rates {
        let write = self.cache_write.unwrap_or(self.input * 1.25);
        let write_1h = self.cache_write_1h.unwrap_or(write.max(self.input * 2.0));
        let all = [self.input, self.output, self.cache_read.unwrap_or(self.input), write, write_1h];
        Rates(all.map(|dollars| (dollars * NANO_PER_USD).round() as u64))
    }
}

impl Rates {
    /// The higher of each.
    pub fn max(self, other: Self) -> Self {
        Self(std::array::from_fn(|at| self.0[at].max(other.0[at])))
    }

    /// In billionths of a dollar, rounded up.
    pub fn cost(self, tokens: TokenCounts) -> u64 {
        let parts = tokens.in_order().into_iter().zip(self.0);
        let parts = parts.map(|(count, rate)| u128::from(count) * u128::from(rate));
        parts.fold(0, u128::saturating_add).div_ceil(MILLION).try_into().unwrap_or(u64::MAX)
    }

    /// The most that this much input can cost, whatever the cache does with it.
    pub fn most_for_input(self, count: u64, caches_long: bool) -> u64 {
        let [input, _, read, write, write_1h] = self.0;
        let dearest = input.max(read).max(write).max(if caches_long { write_1h } else { 0 });
        Self([dearest; 5]).cost(TokenCounts { input: count, ..TokenCounts::default() })
    }

    /// How many tokens of output `money` pays for.
    pub fn output_for(self, money: u64) -> u64 {
        let count = (u128::from(money) * MILLION).checked_div(self.0[1].into());
        count.and_then(|count| count.try_into().ok()).unwrap_or(u64::MAX)
    }
}

impl PriceList {
    /// By the pattern that spells out the most of the name. Of equals, the dearer counts.
    pub fn rates_of(&self, model: &str) -> Option<Rates> {
        let matching = || self.0.iter().filter(|(pattern, _)| matches_name(pattern, model));
        let length = |pattern: &str| pattern.bytes().filter(|&byte| byte != b'*').count();
        let longest = matching().map(|(pattern, _)| length(pattern)).max()?;
        let closest = matching().filter(|(pattern, _)| length(pattern) == longest);
        closest.map(|(_, price)| price.rates()).reduce(Rates::max)
    }

    pub(super) fn read(node: &Node) -> Result<Self, Fault> {
        let mut list = Self::default();
        for (pattern, entry) in node.entries()? {
            let mut given = BTreeMap::new();
            for (key, value) in entry.members(&KEYS)? {
                given.insert(key, value.dollars()?);
            }
            let [Some(input), Some(output), cache_read, cache_write, cache_write_1h] =
                KEYS.map(|key| given.get(key).copied())
            else {
                return Err(entry.fault(
                    "a price needs \"input\" and \"output\", in dollars for a million tokens",
                ));
            };
            let price = Price { input, output, cache_read, cache_write, cache_write_1h };
            list.0.insert(pattern.into(), price);
        }
        if list.0.len() > MAX_PATTERNS {
            return Err(node.fault(format!("it has more than {MAX_PATTERNS} prices; use globs")));
        }
        Ok(list)
    }
}

#[test]
fn the_closest_pattern_counts_and_each_kind_of_token_has_its_price() {
    let text = r#"{"infer": {"prices": {"*": {"input": 9, "output": 9},
        "a-*": {"input": 3, "output": 15, "cache_read": 0.3}, "free": {"input": 0, "output": 0}}}}"#;
    let list = crate::testing::resolved(text).services.infer.prices.remove(0);
    let rates = list.rates_of("a-1").unwrap();
    let tokens =
        TokenCounts { input: 1, output: 10, cache_read: 100, cache_write: 1000, cache_write_1h: 2 };
    assert_eq!(rates.cost(tokens), 3000 + 150_000 + 30_000 + 3_750_000 + 12_000);
    assert_eq!([false, true].map(|long| rates.most_for_input(2, long)), [7500, 12_000]);
    assert_eq!([29_999, 30_000].map(|money| rates.output_for(money)), [1, 2]);
    assert_eq!(list.rates_of("free").unwrap().output_for(0), u64::MAX);
}

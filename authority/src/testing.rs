//! What the unit tests share.

use std::collections::HashSet;
use std::sync::Arc;

use beadle_common::rate::Counter;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::RngSeed;

use crate::automaton::Automaton;
use crate::capability::{Capability, Keyring, Token};
use crate::id::Id;
use crate::policy::{Ceiling, Context, Effective, Policy};
use crate::scope::{CheckContext, Scope};

pub fn seeded(cases: u32) -> ProptestConfig {
    ProptestConfig {
        cases,
        rng_seed: RngSeed::Fixed(0xbead1e),
        failure_persistence: None,
        ..ProptestConfig::default()
    }
}

/// Few names, so that globs and paths meet often.
pub fn globs() -> impl Strategy<Value = String> {
    let names = [
        "a", "b", "ab", ".e", "é", "*", "**", "?", "a*", "*b", "*.*", "?b", "[ab]", "[a-c]*",
        "{a,b}", "{a,ab/b}", "\\*",
    ];
    vec(select(names.to_vec()), 1..5).prop_map(|names| format!("/{}", names.join("/")))
}

pub fn paths() -> impl Strategy<Value = Vec<u8>> {
    let names: [&[u8]; 10] =
        [b"a", b"a", b"b", b"ab", b".e", "é".as_bytes(), b"*", b"a.b", b"\xffb", b"a\nb"];
    vec(select(names.to_vec()), 1..5).prop_map(|names| [b"/".to_vec(), names.join(&b'/')].concat())
}

pub fn context() -> Context<'static> {
    Context {
        cwd: "/w".into(),
        home: Some("/home/u".into()),
        tmpdir: "/tmp/t".into(),
        ..Context::default()
    }
}

/// The policy's own rules, without `base`.
pub fn resolved(json: &str) -> Effective {
    let mut policy = Policy::parse("test.json", json.as_bytes()).unwrap();
    policy.profiles.clear();
    policy.resolve(&context()).unwrap()
}

pub fn ceiling(json: &str) -> Ceiling {
    Ceiling(Policy::parse("ceiling.json", json.as_bytes()).unwrap().resolve(&context()).unwrap())
}

/// A broker's state, in small.
pub struct World {
    pub keys: Keyring,
    pub revoked: HashSet<Id>,
    pub boot_ms: u64,
    counters: Vec<Counter>,
}

const RUN: Id = Id([7; 16]);

impl World {
    pub fn new() -> Self {
        let mut keys = Keyring::default();
        keys.rotate([1; 32]);
        Self { keys, revoked: HashSet::new(), boot_ms: 500, counters: Vec::new() }
    }

    pub fn context(&self) -> CheckContext<'_> {
        CheckContext {
            keys: &self.keys,
            revoked: &self.revoked,
            counters: &self.counters,
            boot_ms: self.boot_ms,
            epoch_ms: 9000,
        }
    }

    pub fn mint(&mut self, json: &str) -> Vec<Arc<Capability>> {
        let mint = |grant| {
            let counter = self.counters.len() as u16;
            self.counters.push(Counter::default());
            let mut token = Token {
                key_id: 1,
                ..Token::new(Id([counter as u8; 16]), None, RUN, self.context().now_ms(), &grant)
            };
            self.keys.sign(&mut token);
            Arc::new(Capability { token, grant, counter })
        };
        resolved(json).grants.into_iter().map(mint).collect()
    }

    pub fn scope(&mut self, json: &str) -> Scope {
        self.scope_under(json, &[])
    }

    pub fn scope_under(&mut self, json: &str, ceilings: &[&str]) -> Scope {
        let (held, denies) = (self.mint(json), resolved(json).restrictions);
        let ceilings = ceilings.iter().map(|text| ceiling(text).rules()).collect();
        Scope::with_compiler(RUN, held, Vec::new(), denies, ceilings, None, Automaton::of).unwrap()
    }
}

//! What the ceilings in a scope leave of a subject, and of each capability.

use std::collections::HashMap;
use std::sync::Arc;

use beadle_common::rights::{self, Rights};

use crate::capability::{Capability, Rule};
use crate::headroom::{Cut, Headroom};
use crate::id::Id;
use crate::pattern::{Pattern, Subject};
use crate::scope::{Clause, Scope};

impl Scope {
    pub(crate) fn headroom_in(&self, set: &[u32]) -> Headroom {
        let of = |ceiling: usize| {
            let rules = set.iter().filter_map(|&group| match self.clauses[group as usize] {
                Clause::Ceiling(owner, headroom) if owner == ceiling => Some(headroom),
                _ => None,
            });
            rules.fold(Headroom::default(), |all, rule| all.join(rule, Rights::union))
        };
        (0..self.ceilings.len())
            .map(of)
            .fold(Headroom::ALL, |all, one| all.join(one, Rights::intersection))
    }

    pub fn headroom(&self, subject: &Subject) -> Headroom {
        if self.ceilings.is_empty() {
            return Headroom::ALL;
        }
        self.headroom_in(self.automaton.matches(subject.for_ceiling()))
    }

    /// The capabilities of which the ceilings close something.
    pub fn cuts(&self) -> HashMap<Id, Cut> {
        let mut found = HashMap::<Id, (bool, bool)>::new();
        for set in self.automaton.sets().iter().filter(|_| !self.ceilings.is_empty()) {
            let headroom = self.headroom_in(set);
            for (capability, rights, own, _) in self.rules_in(set).filter(|rule| rule.3) {
                let (rights, (keeps, loses)) = (
                    rights - rights::LINK - rights::CLAIM,
                    found.entry(capability.token.id).or_default(),
                );
                *keeps |= rights.intersects(headroom.owned - headroom.denied);
                *loses |= headroom.require(rights, own).is_err();
            }
        }
        // A connection may pass one by its name and the other by its address.
        let is_by = |rules: &[Rule], name: bool| {
            let connecting = rules.iter().filter(|rule| rule.rights.intersects(rights::CONNECT));
            connecting
                .flat_map(|rule| &rule.patterns)
                .any(|one| matches!(one, Pattern::Host(..)) == name)
        };
        let has = [false, true].map(|name| {
            self.ceilings.iter().all(|one| one.grants.iter().any(|grant| is_by(&grant.rules, name)))
        });
        let cut = |capability: &Arc<Capability>| {
            let (keeps, _) = found.get(&capability.token.id).filter(|(_, loses)| *loses)?;
            let rules = &capability.grant.rules;
            let may_cross = is_by(rules, true) && has[0] || is_by(rules, false) && has[1];
            Some((
                capability.token.id,
                if *keeps || may_cross { Cut::Narrowed } else { Cut::Closed },
            ))
        };
        self.held.iter().filter_map(cut).collect()
    }
}

#[cfg(test)]
mod tests {
    use beadle_common::lease::{CLASS_CELL, Class, NAME_CELL, START, Subtree, step};
    use beadle_common::rights::{CLAIM, READ, WRITE};
    use proptest::collection::vec;
    use proptest::prelude::*;
    use serde_json::{Value, json};

    use super::*;
    use crate::lease::encode;
    use crate::testing::{World, globs, paths, seeded};

    fn at(cells: &[u32], path: &[u8]) -> (Class, Subtree) {
        let cell = |index: u32| cells[index as usize];
        let state = path.iter().fold(START, |state, &byte| step(cell, state, byte));
        (Class::read(cell, cell(state + CLASS_CELL) >> 8), Subtree(cell(state + NAME_CELL) >> 8))
    }

    fn files(rules: &[Vec<String>]) -> String {
        json!({"profiles": [], "fs": {"read": rules[0], "write": rules[1], "deny": rules[2]}})
            .to_string()
    }

    proptest! {
        #![proptest_config(seeded(100))]

        /// The model: each policy is asked by itself.
        #[test]
        fn an_access_needs_the_policy_and_every_ceiling(rules in vec(vec(globs(), 0..3), 9), paths in vec(paths(), 30)) {
            let mut world = World::new();
            let texts = Vec::from_iter(rules.chunks(3).map(files));
            let apart = Vec::from_iter(texts.iter().map(|text| world.scope(text)));
            let joined = world.scope_under(&texts[0], &[&texts[1], &texts[2]]);
            let cells = encode(&joined, &world.context());
            for (path, right) in paths.iter().flat_map(|path| [(path, READ), (path, WRITE)]) {
                let allows = |scope: &Scope| scope.check(&world.context(), &Subject::path(path), right, false).is_ok();
                let (class, _) = at(&cells, path);
                prop_assert_eq!(allows(&joined), apart.iter().all(allows));
                prop_assert_eq!(allows(&joined), (class.open & !class.denied) & right.byte() != 0);
            }
        }
    }

    fn lease(own: &Value, most: &Value) -> Vec<u32> {
        let mut world = World::new();
        let scope = world.scope_under(&own.to_string(), &[&most.to_string()]);
        encode(&scope, &world.context())
    }

    #[test]
    fn a_wide_policy_under_base_keeps_only_its_own_files_and_the_named_devices() {
        let everything = json!({"fs": {"read": ["/**", "/dev/**"], "write": ["/**"]}});
        let cells = lease(&everything, &json!({}));
        let (temporary, _) = at(&cells, b"/tmp/x");
        assert!(temporary.open == 0 && Rights::from_byte(temporary.owned).contains(WRITE | CLAIM));
        let cells = lease(&everything, &json!({"fs": {"read": ["/**"]}}));
        assert_eq!(
            [&b"/dev/null"[..], b"/dev/kvm"].map(|path| at(&cells, path).0.devices),
            [READ.byte(), 0]
        );
    }

    #[test]
    fn no_move_makes_readable_what_the_ceiling_only_lets_be_written() {
        let most = json!({"fs": {"read": ["/w/**"], "write": ["/w/**", "/drop/**"]}});
        let moves = |own: Value| {
            let cells = lease(&own, &most);
            let bounds = |path: &str| at(&cells, path.as_bytes()).1.bounds(false);
            [("/drop/a", "/w/a"), ("/w/a", "/w/b"), ("/drop/a", "/drop/b")]
                .map(|(from, to)| bounds(from).may_move(bounds(to)))
        };
        assert_eq!(moves(json!({"fs": {"read": ["/**"], "write": ["/**"]}})), [false, true, true]);
        assert_eq!(moves(json!({"fs": {"write": ["/**"]}}))[..2], [false, true]);
    }

    #[test]
    fn a_capability_is_whole_narrowed_or_closed() {
        let own = json!({"fs": {"read": ["/a/b", "/**", "/z"]}, "net": {"connect": ["dns:a.test:1", "ip:10.0.0.1:1"]}});
        let most = json!({"fs": {"read": ["/a/**"]}, "net": {"connect": ["dns:b.test:1"]}});
        let scope = World::new().scope_under(&own.to_string(), &[&most.to_string()]);
        let cuts =
            Vec::from_iter(scope.held.iter().map(|one| scope.cuts().get(&one.token.id).copied()));
        let (narrowed, closed) = (Some(Cut::Narrowed), Some(Cut::Closed));
        assert_eq!(cuts, [None, narrowed, closed, closed, narrowed]);
    }
}

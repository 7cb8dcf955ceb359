//! Encodes a scope for the kernel. `beadle_common::lease` describes the cells.

use std::collections::HashMap;

use beadle_common::lease::{Bounds, CLASS_CELL, Class, NAME_CELL, SUBTREE_CELL, Subtree, Term};
use beadle_common::rights::{self, Rights};

use crate::headroom::{Headroom, with_claim};
use crate::scope::{CheckContext, Clause, Scope};

/// What the rules of one match set come to.
fn classify(scope: &Scope, context: &CheckContext, set: &[u32]) -> (Class, Vec<Term>) {
    let mut class = Class { denied: scope.denied_in(set).byte(), ..Class::default() };
    let (mut terms, mut broadly, mut named_for_now) = (Vec::<Term>::new(), 0, 0);
    if set.iter().any(|&group| matches!(scope.clauses[group as usize], Clause::BrokerSocket)) {
        return (Class { open: rights::UNIX.byte(), ..Class::default() }, terms);
    }
    for (capability, rights, own, held) in scope.deciding_in(set, false, Some(context)) {
        let (rights, limits) = (rights.byte(), capability.grant.limits);
        if limits.is_mediated() {
            class.mediated |= rights;
        }
        if context.revoked.contains(&capability.token.id) {
            class.revoked |= if held && !own { rights } else { 0 };
            continue;
        }
        if held && capability.grant.base {
            class.free |= rights & rights::READ.byte();
        }
        match (held && !own, capability.grant.broad, limits.ttl_ms) {
            (false, ..) => {}
            (_, true, _) => broadly |= rights,
            (_, false, Some(_)) => named_for_now |= rights,
            (_, false, None) => class.devices |= rights,
        }
        let mut term = Term {
            grants: 0,
            metered: limits.rate_limit.map_or(0, |_| rights),
            counter: capability.counter,
            expires_ms: capability.token.expires_ms().saturating_sub(context.epoch_ms),
            limit: limits.rate_limit.unwrap_or(0),
            window_ms: limits.window_ms(),
        };
        match (held, own, limits.ttl_ms) {
            (false, ..) => {}
            (true, false, None) => class.open |= rights,
            (true, false, Some(_)) => term.grants = rights,
            (true, true, None) => class.owned |= rights,
            // The kernel has no term for this. It arises only by delegation, and grants nothing.
            (true, true, Some(_)) => {}
        }
        // Two rules of one capability are one use.
        let twin = terms
            .iter_mut()
            .find(|other| term.metered != 0 && other.metered != 0 && other.counter == term.counter);
        if let Some(twin) = twin {
            twin.grants |= term.grants;
            twin.metered |= term.metered;
        } else if term.grants | term.metered != 0 {
            terms.push(term);
        }
    }
    // A broad rule must not keep a device open once the rule that names it has expired.
    class.devices =
        (class.devices | named_for_now & !broadly) & (rights::READ | rights::WRITE).byte();
    class.terms = terms.len() as u16;
    if !scope.ceilings.is_empty() {
        narrow(&mut class, &mut terms, scope.headroom_in(set));
    }
    (class, terms)
}

/// Leaves what the ceilings allow too.
fn narrow(class: &mut Class, terms: &mut [Term], headroom: Headroom) {
    // The broker decides every connection, and only it knows the name that a ceiling may allow.
    let open = (headroom.open | rights::CONNECT).byte();
    let only_if_own = Rights::from_byte(class.open & !open);
    class.owned = (class.owned | with_claim(only_if_own).byte()) & headroom.owned.byte();
    class.open &= open;
    class.revoked &= open;
    class.devices &= headroom.named.byte();
    terms.iter_mut().for_each(|term| term.grants &= open);
}

/// Can the run put a file where it cannot read it, but where the ceilings let another run?
fn hands_on(scope: &Scope, context: &CheckContext) -> bool {
    let is_such = |set: &Vec<u32>| {
        let (class, terms) = classify(scope, context, set);
        let (name, open) = (bounds(class, &terms, false, [true; 2]), scope.headroom_in(set).open);
        let mut rights = [false, true].into_iter().map(|is_own| name.bounds(is_own).most);
        rights.any(|most| most.intersects(rights::WRITE) && (open - most).intersects(rights::READ))
    };
    !scope.ceilings.is_empty() && scope.automaton.sets().iter().any(is_such)
}

/// A right with a lifetime, a rate or a permit is less than the same right without. `may_leave`
/// says whether others' files, and the run's own, may be moved away at all.
fn bounds(class: Class, terms: &[Term], whole_directory: bool, may_leave: [bool; 2]) -> Subtree {
    let timed = terms.iter().fold(0, |all, term| all | term.grants);
    let hindered = terms.iter().fold(class.mediated, |all, term| all | term.metered);
    let for_owner = |owned: u8, may_leave: bool| {
        let most = Rights::from_byte((class.open | owned | timed) & !class.denied);
        // Writing under a permit is decided name by name, so a directory cannot bring it along.
        let everywhere =
            most & !Rights::from_byte(if whole_directory { class.mediated } else { 0 });
        let least = if may_leave { (class.open | owned) & !class.denied & !hindered } else { 0 };
        Bounds { most, least: Rights::from_byte(least), everywhere }
    };
    Subtree::new(for_owner(0, may_leave[0]), for_owner(class.owned, may_leave[1]))
}

pub fn encode(scope: &Scope, context: &CheckContext) -> Vec<u32> {
    let automaton = &scope.automaton;
    let mut cells = automaton.cells().to_vec();
    let mut places: HashMap<(Class, Vec<Term>), u32> = HashMap::new();
    let (mut by_set, hands_on) = (Vec::new(), hands_on(scope, context));
    for set in automaton.sets() {
        let (class, terms) = classify(scope, context, set);
        let Headroom { open, owned, .. } = scope.headroom_in(set);
        let may_leave = [open, owned].map(|rights| !hands_on || rights.intersects(rights::READ));
        let [as_name, as_content] =
            [false, true].map(|whole| bounds(class, &terms, whole, may_leave));
        let place = *places.entry((class, terms)).or_insert_with_key(|(class, terms)| {
            let place = cells.len() as u32;
            cells.extend(
                class.to_cells().into_iter().chain(terms.iter().flat_map(|term| term.to_cells())),
            );
            place
        });
        by_set.push((place, as_name, as_content));
    }

    // A state's bounds below are those of every state that it can reach.
    let rows = automaton.rows();
    let mut below: Vec<Subtree> = rows.iter().map(|&row| by_set[automaton.set_of(row)].2).collect();
    let mut changed: Vec<u32> = (0..rows.len() as u32).collect();
    let incoming = automaton.incoming();
    while let Some(state) = changed.pop() {
        for &(_, earlier) in incoming[state as usize] {
            let joined = below[earlier as usize].join(below[state as usize]);
            if std::mem::replace(&mut below[earlier as usize], joined) != joined {
                changed.push(earlier);
            }
        }
    }

    for (&row, below) in rows.iter().zip(below) {
        let (place, as_name, _) = by_set[automaton.set_of(row)];
        for (cell, value) in [(CLASS_CELL, place), (SUBTREE_CELL, below.0), (NAME_CELL, as_name.0)]
        {
            cells[(row + cell) as usize] = value << 8;
        }
    }
    cells
}

#[cfg(test)]
mod tests {
    use beadle_common::lease::{START, step};
    use beadle_common::rights::{READ, WRITE};
    use proptest::collection::vec;
    use proptest::prelude::*;
    use serde_json::json;

    use super::*;
    use crate::pattern::Subject;
    use crate::testing::{World, globs, paths, seeded};

    #[test]
    fn no_scope_has_more_terms_than_a_class_can_count() {
        let timed = World::new()
            .mint(r#"{"profiles": [], "fs": {"read": [{"pattern": "/f", "ttl_ms": 9}]}}"#)
            .remove(0);
        let scope =
            Scope::new(Default::default(), vec![timed; 65_536], Vec::new(), Vec::new(), None);
        assert!(scope.is_err_and(|refusal| refusal.detail.contains("65,535")));
    }

    proptest! {
        #![proptest_config(seeded(150))]

        /// What the kernel reads from a lease is what the broker decides, for a name and below it.
        #[test]
        fn the_lease_says_what_the_scope_says(rules in vec(vec(globs(), 0..3), 4), paths in vec(paths(), 30), revoke: bool) {
            let mut world = World::new();
            let policy = json!({"fs": {"read": rules[0], "write": rules[1], "readonly": rules[2], "deny": rules[3]}});
            let scope = world.scope(&policy.to_string());
            world.revoked.extend(scope.held.first().filter(|_| revoke).map(|one| one.token.id));
            let cells = encode(&scope, &world.context());
            let cell = |index: u32| cells[index as usize];
            let walk = |path: &[u8]| path.iter().fold(START, |state, &byte| step(cell, state, byte));
            for (path, right) in paths.iter().flat_map(|path| [(path, READ), (path, WRITE)]) {
                let allowed = scope.check(&world.context(), &Subject::path(path), right, false).is_ok();
                let class = Class::read(cell, cell(walk(path) + CLASS_CELL) >> 8);
                prop_assert_eq!(Rights::from_byte(class.open & !class.denied).intersects(right), allowed);
                for end in (0..path.len()).filter(|&at| path[at] == b'/') {
                    let bounds = Subtree(cell(walk(&path[..=end]) + SUBTREE_CELL) >> 8).bounds(false);
                    let within_bounds = if allowed { bounds.most.intersects(right) } else { !bounds.least.intersects(right) };
                    prop_assert!(within_bounds);
                }
            }
        }
    }
}

//! Handing on part of a capability. Inclusion is decided on the automaton, so it is exact.

use std::ops::Range;
use std::sync::Arc;

use beadle_common::rights::{EXEC, Rights, SECRET};

use crate::automaton::Automaton;
use crate::capability::{Capability, Grant, Limits, Rule};
use crate::id::Id;
use crate::operation::{Reason, Refusal};
use crate::pattern::expressions;
use crate::policy::Effective;
use crate::scope::CheckContext;

/// The limits that a child gets under `parent`: what it asked for, with the parent's where it is
/// silent.
fn inherit(asked: Limits, parent: &Capability, context: &CheckContext) -> Result<Limits, String> {
    let above = parent.grant.limits;
    let left = above.ttl_ms.map(|_| parent.token.expires_ms().saturating_sub(context.now_ms()));
    // A child may restate its parent's lifetime, and then gets what is left of it.
    if asked.ttl_ms.zip(above.ttl_ms).is_some_and(|(asked, whole)| asked > whole) {
        return Err("its ttl_ms is longer than the parent's".into());
    }
    if let (Some(limit), Some(most)) = (asked.rate_limit, above.rate_limit)
        && (limit > most
            || u64::from(limit) * u64::from(above.window_ms())
                > u64::from(most) * u64::from(asked.window_ms()))
    {
        return Err("its rate is higher than the parent's".into());
    }
    let rate = if asked.rate_limit.is_some() { asked } else { above };
    Ok(Limits {
        ttl_ms: asked.ttl_ms.into_iter().chain(left).min(),
        rate_limit: rate.rate_limit,
        rate_window_ms: rate.rate_window_ms,
        mediate: asked.mediate || above.mediate,
        approve: asked.approve || above.approve,
    })
}

/// For each rule, which of `parents` cover every subject that it matches, with all of its rights.
fn coverage(rules: &[Rule], parents: &[Arc<Capability>]) -> Result<Vec<Vec<bool>>, Refusal> {
    let offered: Vec<(usize, &Rule)> = parents
        .iter()
        .enumerate()
        .flat_map(|(index, parent)| parent.grant.rules.iter().map(move |rule| (index, rule)))
        .collect();
    let all = rules.iter().chain(offered.iter().map(|(_, rule)| *rule));
    let automaton = Automaton::new(
        &all.map(|rule| expressions(&rule.patterns, rule.rights)).collect::<Result<Vec<_>, _>>()?,
    )?;
    let mut covers = vec![vec![true; parents.len()]; rules.len()];
    for set in automaton.sets() {
        for (asked, rule) in
            set.iter().filter_map(|&group| Some((group as usize, rules.get(group as usize)?)))
        {
            let mut rights: Vec<Rights> = vec![Rights::empty(); parents.len()];
            for &(parent, offer) in set
                .iter()
                .filter_map(|&group| offered.get((group as usize).checked_sub(rules.len())?))
            {
                rights[parent] |=
                    if rule.own || !offer.own { offer.rights } else { Rights::empty() };
            }
            covers[asked]
                .iter_mut()
                .zip(rights)
                .for_each(|(covers, rights)| *covers &= rights.contains(rule.rights));
        }
    }
    Ok(covers)
}

/// Which parents cover which of some grants. Working that out is the slow part of a delegation.
pub struct Coverage {
    grants: Vec<Grant>,
    /// Those with the fewest limits first.
    parents: Vec<Arc<Capability>>,
    rules: Vec<Rule>,
    /// What must find one parent (a whole grant, or one pattern of a profile): its grant and rules.
    parts: Vec<(usize, Range<usize>)>,
    covers: Vec<Vec<bool>>,
}

impl Coverage {
    pub fn new(grants: Vec<Grant>, mut parents: Vec<Arc<Capability>>) -> Result<Self, Refusal> {
        parents.sort_by_key(|parent| {
            let Grant { fallback, limits, broad, base, .. } = parent.grant;
            (fallback, limits != Limits::default(), broad, !base)
        });
        let (mut parts, mut rules) = (Vec::new(), Vec::new());
        for (index, grant) in grants.iter().enumerate() {
            let first = rules.len();
            if grant.is_profile() {
                let single = |rule: &Rule| {
                    Vec::from_iter(
                        rule.patterns.chunks(1).map(|one| Rule { patterns: one.to_vec(), ..*rule }),
                    )
                };
                rules.extend(grant.rules.iter().flat_map(single));
                parts.extend((first..rules.len()).map(|rule| (index, rule..rule + 1)));
            } else {
                rules.extend_from_slice(&grant.rules);
                parts.push((index, first..rules.len()));
            }
        }
        Ok(Self { covers: coverage(&rules, &parents)?, grants, parents, rules, parts })
    }

    /// Gives each grant a live parent that covers it, and the limits that follow.
    ///
    /// A rule that none covers is refused. A profile is an offer of what a toolchain may need, so
    /// it is cut down to the patterns that a parent covers instead.
    pub fn narrow(&self, context: &CheckContext) -> Result<Vec<(Grant, Id)>, Refusal> {
        let mut narrowed: Vec<(usize, Grant, Id)> = Vec::new();
        for (index, part) in &self.parts {
            let grant = &self.grants[*index];
            let mut cause = "no live capability of the parent covers it".to_owned();
            let covers = |at: usize| self.covers[part.clone()].iter().all(|rule| rule[at]);
            let mut candidates = self
                .parents
                .iter()
                .enumerate()
                .filter(|(at, parent)| covers(*at) && context.is_live(parent));
            let found = candidates.find_map(|(_, parent)| {
                inherit(grant.limits, parent, context)
                    .map_err(|why| cause = why)
                    .ok()
                    .zip(Some(parent))
            });
            let Some((limits, parent)) = found else {
                if grant.is_profile() {
                    continue;
                }
                return Err(Reason::Scope.because(format!(
                    "{} \"{}\" is wider than the parent: {cause}",
                    grant.key, grant.resource
                )));
            };
            let known = (0..narrowed.len())
                .rev()
                .take_while(|&at| narrowed[at].0 == *index)
                .find(|&at| narrowed[at].2 == parent.token.id);
            let at = known.unwrap_or_else(|| {
                let (base, broad) =
                    (grant.base && parent.grant.base, grant.broad || parent.grant.broad);
                let fallback = grant.fallback.max(parent.grant.fallback);
                narrowed.push((
                    *index,
                    Grant { rules: Vec::new(), limits, base, broad, fallback, ..grant.clone() },
                    parent.token.id,
                ));
                narrowed.len() - 1
            });
            self.rules[part.clone()].iter().for_each(|rule| narrowed[at].1.add(rule.clone()));
        }
        Ok(narrowed.into_iter().map(|(_, grant, parent)| (grant, parent)).collect())
    }
}

impl Effective {
    /// Makes a sub-run's policy take over what it cannot choose for itself. `live` is what the
    /// parent still holds.
    pub fn inherit(&mut self, parent: &Self, live: &[&Grant]) -> Result<(), String> {
        self.services = self.services.under(&parent.services)?;
        self.http.bind_by(&parent.http, "a run above this one");
        if parent.exec_listed && !self.exec_listed {
            self.exec_listed = true;
            self.grants
                .iter_mut()
                .flat_map(|grant| &mut grant.rules)
                .for_each(|rule| rule.rights &= !EXEC);
            self.grants.extend(
                live.iter()
                    .filter(|grant| grant.rights() == EXEC && grant.fallback.is_none())
                    .map(|grant| (*grant).clone()),
            );
        }
        self.confine_flags(live);
        let is_wanted = |grant: &&&Grant| {
            grant.rights() == SECRET && !self.grants.iter().any(|own| own.rules == grant.rules)
        };
        self.grants
            .extend(Vec::from_iter(live.iter().filter(is_wanted).map(|grant| (*grant).clone())));
        Ok(())
    }
}

impl Grant {
    /// Adds patterns to the rule that has the same effect, if there is one.
    pub fn add(&mut self, rule: Rule) {
        match self
            .rules
            .iter_mut()
            .find(|known| (known.rights, known.own) == (rule.rights, rule.own))
        {
            Some(known) => {
                for pattern in rule.patterns {
                    if !known.patterns.contains(&pattern) {
                        known.patterns.push(pattern);
                    }
                }
            }
            None => self.rules.push(rule),
        }
    }
}

#[cfg(test)]
mod tests {
    use beadle_common::rights::READ;
    use proptest::collection::vec;
    use proptest::prelude::*;
    use serde_json::{Value, json};

    use super::*;
    use crate::pattern::Subject;
    use crate::testing::{World, globs, paths, resolved, seeded};

    fn delegate(parent: &Value, child: &Value, after_ms: u64) -> Result<Vec<Grant>, Reason> {
        let mut world = World::new();
        let parents = world.mint(&parent.to_string());
        world.boot_ms += after_ms;
        let narrowed = Coverage::new(resolved(&child.to_string()).grants, parents)
            .unwrap()
            .narrow(&world.context());
        narrowed
            .map(|all| all.into_iter().map(|(grant, _)| grant).collect())
            .map_err(|refusal| refusal.reason)
    }

    fn reading(rule: impl Into<Value>) -> Value {
        json!({"fs": {"read": [rule.into()]}})
    }

    proptest! {
        #![proptest_config(seeded(300))]

        /// The model: a child is no wider if no path is open to it and closed to its parent.
        #[test]
        fn an_accepted_child_opens_nothing_new(parent in globs(), child in globs(), paths in vec(paths(), 80)) {
            let mut world = World::new();
            let [above, below] = [&parent, &child].map(|glob| world.scope(&reading(glob.as_str()).to_string()));
            let opens = |scope: &crate::scope::Scope, path: &[u8]| scope.check(&world.context(), &Subject::path(path), READ, false).is_ok();
            let wider = paths.iter().any(|path| opens(&below, path) && !opens(&above, path));
            let accepted = delegate(&reading(parent.as_str()), &reading(child.as_str()), 0).is_ok();
            prop_assert!(!(accepted && wider));
            prop_assert!(delegate(&reading(child.as_str()), &reading(child.as_str()), 0).is_ok());
            let below_parent = delegate(&reading(format!("{parent}/**")), &reading(format!("{parent}{child}")), 0);
            prop_assert!(below_parent.is_ok());
        }

        #[test]
        fn a_child_neither_outlives_nor_outpaces_its_parent(ttl in (1..50_u64, 1..50_u64), rate in vec(1..6_u64, 4), age in 0..60_u64) {
            let rule = |ttl: u64, rate: &[u64]| reading(json!({"pattern": "/a", "ttl_ms": ttl, "rate_limit": rate[0], "rate_window_ms": rate[1]}));
            let fits = age < ttl.0 && ttl.1 <= ttl.0 && rate[2] <= rate[0] && rate[2] * rate[1] <= rate[0] * rate[3];
            let child = delegate(&rule(ttl.0, &rate[..2]), &rule(ttl.1, &rate[2..]), age);
            prop_assert_eq!(child.map(|child| child[0].limits.ttl_ms).ok(), fits.then(|| Some(ttl.1.min(ttl.0 - age))));
        }
    }

    #[test]
    fn methods_addresses_and_names_must_be_covered() {
        let connect = |rule: &str| json!({"net": {"connect": [rule]}});
        assert_eq!(
            delegate(&reading("/a/**"), &json!({"fs": {"write": ["/a/b"]}}), 0),
            Err(Reason::Scope)
        );
        assert_eq!(
            delegate(&connect("ip:*:443"), &connect("ip:127.0.0.1:443"), 0),
            Err(Reason::Scope)
        );
        assert_eq!(
            delegate(&connect("ip:10.0.0.0/8:443"), &connect("ip:10.1.0.0/16:*"), 0),
            Err(Reason::Scope)
        );
        assert!(delegate(&connect("ip:10.0.0.0/8:*"), &connect("ip:10.1.0.0/16:443"), 0).is_ok());
        // Spelling a name out does not win back the private addresses that the wildcard lacks.
        assert!(
            delegate(&connect("dns:*.a.test:443"), &connect("dns:b.a.test:443"), 0).unwrap()[0]
                .broad
        );
    }

    #[test]
    fn a_silent_child_gets_its_parents_limits() {
        let parent =
            reading(json!({"pattern": "/a/**", "ttl_ms": 100, "rate_limit": 3, "approve": true}));
        let limits = delegate(&parent, &reading("/a/b"), 40).unwrap()[0].limits;
        assert_eq!((limits.ttl_ms, limits.rate_limit, limits.approve), (Some(60), Some(3), true));
    }
}

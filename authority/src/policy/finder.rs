//! Finds the rule that covers a request, for advice. It decides nothing.

use std::cell::{Cell, OnceCell};

use beadle_common::rights::Rights;

use super::context::Context;
use super::profiles::PROFILES;
use super::written::Policy;
use crate::automaton::Automaton;
use crate::capability::Rule;
use crate::pattern::{Pattern, Subject, expressions, path};

/// After this many comparisons it finds nothing more, so that a huge policy and a flood of denials
/// cannot hold up a broker.
const MOST_COMPARISONS: usize = 5_000_000;

struct Entry {
    source: String,
    rights: Rights,
    pattern: Pattern,
    /// What every match starts with. Few patterns get past this, and only those are compiled.
    fixed: String,
    compiled: OnceCell<Option<Automaton>>,
}

#[derive(Default)]
pub struct Finder {
    entries: Vec<Entry>,
    comparisons: Cell<usize>,
}

impl Finder {
    /// What the built-in profiles allow, under their names. The smallest profile comes first.
    pub fn of_profiles(context: &Context, is_wanted: impl Fn(&str) -> bool) -> Self {
        let rules_of = |name: &'static str| {
            let resolved = Policy { profiles: vec![name], ..Policy::default() }.resolve(context);
            // One with HTTP rules could close what the run already uses.
            let resolved = resolved.ok().filter(|resolved| resolved.http.is_empty())?;
            let rules = resolved.grants.into_iter().flat_map(|grant| grant.rules);
            Some((name, Vec::from_iter(rules.filter(|rule| !rule.own))))
        };
        let names = PROFILES.iter().map(|(name, _)| *name).filter(|name| is_wanted(name));
        let mut profiles = Vec::from_iter(names.filter_map(rules_of));
        profiles
            .sort_by_key(|(_, rules)| rules.iter().map(|one| one.patterns.len()).sum::<usize>());
        let mut finder = Self::default();
        for (name, rules) in &profiles {
            rules.iter().for_each(|rule| finder.add(name, rule));
        }
        finder
    }

    pub fn add(&mut self, source: &str, rule: &Rule) {
        self.entries.extend(rule.patterns.iter().map(|pattern| Entry {
            source: source.into(),
            rights: rule.rights,
            pattern: pattern.clone(),
            fixed: match pattern {
                Pattern::Path(glob) => path::split_fixed(glob).0,
                _ => String::new(),
            },
            compiled: OnceCell::new(),
        }));
    }

    /// The first pattern that covers `right` on `subject`, with its source.
    pub fn find(&self, subject: &Subject, right: Rights) -> Option<(&str, &Pattern)> {
        self.comparisons.update(|count| count.saturating_add(self.entries.len()));
        if self.comparisons.get() > MOST_COMPARISONS {
            return None;
        }
        let covers = |entry: &&Entry| {
            let compile = || {
                let group = expressions(std::slice::from_ref(&entry.pattern), entry.rights).ok()?;
                Automaton::new(&[group]).ok()
            };
            entry.rights.intersects(right)
                && subject.0.starts_with(entry.fixed.as_bytes())
                && (entry.compiled.get_or_init(compile).as_ref())
                    .is_some_and(|automaton| !automaton.matches(&subject.0).is_empty())
        };
        self.entries.iter().find(covers).map(|entry| (entry.source.as_str(), &entry.pattern))
    }
}

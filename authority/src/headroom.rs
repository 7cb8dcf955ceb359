//! A ceiling's rules, and the rights that they leave.

use std::collections::BTreeMap;

use beadle_common::rights::{self, Rights};
use serde::Serialize;

use crate::automaton::Group;
use crate::capability::{Grant, Restriction};
use crate::operation::{CEILING, Reason, Refusal};
use crate::pattern::Pattern;

/// The part of a ceiling that is compiled into a scope.
#[derive(Clone)]
pub struct CeilingRules {
    pub grants: Vec<Grant>,
    pub restrictions: Vec<Restriction>,
}

/// What ceilings allow on one subject.
#[derive(Clone, Copy, Debug, Default)]
pub struct Headroom {
    pub open: Rights,
    /// If the run made the file. It includes `open`.
    pub owned: Rights,
    /// By a rule that is not [broad](Pattern::is_broad).
    pub named: Rights,
    pub denied: Rights,
}

/// How much of a capability the ceilings close.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Cut {
    Narrowed,
    Closed,
}

impl Headroom {
    pub(crate) const ALL: Self = Self {
        open: Rights::all(),
        owned: Rights::all(),
        named: Rights::all(),
        denied: Rights::empty(),
    };

    pub(crate) fn join(self, other: Self, allows: fn(Rights, Rights) -> Rights) -> Self {
        Self {
            open: allows(self.open, other.open),
            owned: allows(self.owned, other.owned),
            named: allows(self.named, other.named),
            denied: self.denied | other.denied,
        }
    }

    pub fn require(self, need: Rights, is_own: bool) -> Result<(), Refusal> {
        if self.denied.intersects(need) {
            Err(Reason::Denied.because(format!("a deny rule of {CEILING} covers it")))
        } else if !(if is_own { self.owned } else { self.open }).contains(need) {
            Err(Reason::Missing.because(format!("{CEILING} does not allow it")))
        } else {
            Ok(())
        }
    }
}

/// Who may write at a name may take it, and so own the file.
pub(crate) fn with_claim(rights: Rights) -> Rights {
    if rights.intersects(rights::WRITE) { rights | rights::CLAIM } else { rights }
}

impl CeilingRules {
    /// Its rules, with those of the same effect in one group.
    pub(crate) fn groups(&self) -> impl Iterator<Item = (Group, Headroom)> {
        let allows = self.grants.iter().flat_map(|grant| {
            grant.rules.iter().map(|rule| ((rule.rights, false, rule.own, grant.broad), rule))
        });
        let denies = self.restrictions.iter();
        let denies = denies.map(|one| ((one.rule.rights, true, false, false), &one.rule));
        let mut groups = BTreeMap::<_, Vec<Pattern>>::new();
        for (effect, rule) in allows.chain(denies) {
            groups.entry(effect).or_default().extend_from_slice(&rule.patterns);
        }
        groups.into_iter().map(|((rights, denies, own, broad), patterns)| {
            let only = |holds: bool| if holds { rights } else { Rights::empty() };
            let headroom = Headroom {
                open: only(!denies && !own),
                owned: if own { rights } else { with_claim(only(!denies)) },
                named: only(!denies && !own && !broad),
                denied: only(denies),
            };
            ((rights, patterns), headroom)
        })
    }
}

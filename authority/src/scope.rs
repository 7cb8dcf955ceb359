//! Everything that a run holds and is denied, compiled, and the check of one request against it.

use std::collections::BTreeMap;
use std::sync::Arc;

use beadle_common::rights::{self, Rights};

use crate::automaton::{Automaton, Group};
use crate::capability::{Capability, Fallback, Restriction, Rule};
pub use crate::check::CheckContext;
use crate::headroom::{CeilingRules, Headroom};
use crate::id::Id;
use crate::operation::{Reason, Refusal};
use crate::pattern::{Pattern, Subject, expressions, path};

/// What one group of the automaton stands for.
pub(crate) enum Clause {
    /// A rule of a capability. An ancestor's grants nothing, but its rate and its mediation hold.
    Rule {
        capability: Arc<Capability>,
        rights: Rights,
        own: bool,
        held: bool,
    },
    /// `unless` is another group, which lifts it.
    Deny {
        rights: Rights,
        unless: Option<u32>,
    },
    Lift,
    /// Rules of the ceiling at this place in the list.
    Ceiling(usize, Headroom),
    /// The way to the broker, which is no effect and so needs no capability.
    BrokerSocket,
}

/// Why a request may go ahead, and on what terms.
#[derive(Clone, Debug)]
pub struct Authorised {
    pub capability: Arc<Capability>,
    /// The capabilities whose rates it counts against.
    pub metered: Vec<Arc<Capability>>,
    pub approve: bool,
    /// Only broad rules cover it.
    pub broad: bool,
    /// Only a fallback covers it.
    pub fallback: Option<Fallback>,
}

impl Authorised {
    /// This one's capability, on the terms of both.
    pub fn join(mut self, other: Self) -> Self {
        self.metered.retain(|one| !other.metered.iter().any(|same| Arc::ptr_eq(one, same)));
        self.metered.extend(other.metered);
        let fallback = self.fallback.max(other.fallback);
        Self { approve: self.approve || other.approve, fallback, ..self }
    }
}

pub struct Scope {
    pub run: Id,
    pub held: Vec<Arc<Capability>>,
    pub inherited: Vec<Arc<Capability>>,
    pub restrictions: Vec<Restriction>,
    pub ceilings: Vec<CeilingRules>,
    pub(crate) clauses: Vec<Clause>,
    pub(crate) automaton: Automaton,
}

impl Rule {
    /// For messages and single questions: this may compile the rule anew.
    pub fn matching(&self, subject: &Subject) -> Option<&Pattern> {
        if let [pattern @ Pattern::Path(glob)] = &self.patterns[..]
            && let Some((text, and_below)) = path::as_plain(glob)
        {
            let rest = subject.0.strip_prefix(text.as_bytes())?;
            return (rest.is_empty() || and_below && rest[0] == b'/').then_some(pattern);
        }
        let groups: Vec<_> = self
            .patterns
            .chunks(1)
            .map(|one| expressions(one, self.rights))
            .collect::<Result<_, _>>()
            .ok()?;
        self.patterns.get(*Automaton::new(&groups).ok()?.matches(&subject.0).iter().min()? as usize)
    }
}

impl Scope {
    pub fn new(
        run: Id,
        held: Vec<Arc<Capability>>,
        inherited: Vec<Arc<Capability>>,
        restrictions: Vec<Restriction>,
        socket: Option<Pattern>,
    ) -> Result<Self, Refusal> {
        Self::with_compiler(run, held, inherited, restrictions, Vec::new(), socket, Automaton::of)
    }

    pub fn with_compiler(
        run: Id,
        held: Vec<Arc<Capability>>,
        inherited: Vec<Arc<Capability>>,
        restrictions: Vec<Restriction>,
        ceilings: Vec<CeilingRules>,
        socket: Option<Pattern>,
        compile: impl FnOnce(&[Group]) -> Result<Automaton, Refusal>,
    ) -> Result<Self, Refusal> {
        let (mut clauses, mut groups) = (Vec::new(), Vec::new());
        if socket.is_some() {
            groups.push((rights::UNIX, Vec::from_iter(socket)));
            clauses.push(Clause::BrokerSocket);
        }
        // A fallback must not bring back what a run above has lost, so it needs all of their rules.
        let has_fallback = held.iter().any(|one| one.grant.fallback.is_some());
        let binding = inherited.iter().filter(|one| {
            has_fallback || one.grant.limits.is_mediated() || one.grant.limits.rate_limit.is_some()
        });
        for (capability, held) in
            held.iter().map(|one| (one, true)).chain(binding.map(|one| (one, false)))
        {
            for rule in &capability.grant.rules {
                groups.push((rule.rights, rule.patterns.clone()));
                clauses.push(Clause::Rule {
                    capability: capability.clone(),
                    rights: rule.rights,
                    own: rule.own,
                    held,
                });
            }
        }

        // The lease counts these in 16 bits.
        let has_terms = |clause: &&Clause| matches!(clause, Clause::Rule { capability, .. } if capability.grant.limits.ttl_ms.is_some() || capability.grant.limits.rate_limit.is_some());
        if clauses.iter().filter(has_terms).count() > u16::MAX.into() {
            return Err(Reason::Limit.because(
                "over 65,535 rules have a lifetime or a rate, with those of the runs above; use fewer",
            ));
        }

        for (at, ceiling) in ceilings.iter().enumerate() {
            for (group, headroom) in ceiling.groups() {
                groups.push(group);
                clauses.push(Clause::Ceiling(at, headroom));
            }
        }

        // Denies with the same effect share a group, which keeps the automaton small.
        let mut denies: BTreeMap<(Rights, Option<u32>), Vec<Pattern>> = BTreeMap::new();
        let mut above_protected = Vec::new();
        for Restriction { rule, except, .. } in
            restrictions.iter().chain(ceilings.iter().flat_map(|one| &one.restrictions))
        {
            let unless = except.as_ref().map(|_| groups.len() as u32);
            if let Some(except) = except {
                let spelled_out = match except {
                    Pattern::Path(glob) => path::alternatives(glob)
                        .map_err(|cause| Reason::Malformed.because(cause))?
                        .into_iter()
                        .map(Pattern::Path)
                        .collect(),
                    other => vec![other.clone()],
                };
                groups.push((rule.rights, spelled_out));
                clauses.push(Clause::Lift);
            }
            denies.entry((rule.rights, unless)).or_default().extend_from_slice(&rule.patterns);
            for pattern in rule
                .patterns
                .iter()
                .filter(|_| rule.rights.intersects(rights::WRITE) && except.is_none())
            {
                if let Pattern::Path(glob) = pattern {
                    above_protected.extend(path::named_ancestors(glob));
                }
            }
        }
        above_protected.sort_unstable();
        above_protected.dedup();
        for glob in above_protected {
            denies.entry((rights::LINK, None)).or_default().push(Pattern::Path(glob.into()));
        }
        for ((rights, unless), group) in denies {
            groups.push((rights, group));
            clauses.push(Clause::Deny { rights, unless });
        }
        Ok(Self {
            run,
            held,
            inherited,
            restrictions,
            ceilings,
            clauses,
            automaton: compile(&groups)?,
        })
    }

    pub(crate) fn denied_in(&self, set: &[u32]) -> Rights {
        set.iter().fold(Rights::empty(), |denied, &group| match self.clauses[group as usize] {
            Clause::Deny { rights, unless } if !unless.is_some_and(|lift| set.contains(&lift)) => {
                denied | rights
            }
            _ => denied,
        })
    }

    pub fn denied(&self, subject: &Subject) -> Rights {
        self.denied_in(self.automaton.matches(&subject.0))
    }

    /// The rules that match, as (capability, rights, own, held).
    pub(crate) fn rules_in<'a>(
        &'a self,
        set: &'a [u32],
    ) -> impl Iterator<Item = (&'a Arc<Capability>, Rights, bool, bool)> {
        set.iter().filter_map(|&group| match &self.clauses[group as usize] {
            Clause::Rule { capability, rights, own, held } => {
                Some((capability, *rights, *own, *held))
            }
            _ => None,
        })
    }

    /// The same, but a fallback keeps only the rights that no other rule here names, live or not.
    /// With a `context`, it also loses those of an ancestor's rule that has ended.
    pub(crate) fn deciding_in<'a>(
        &'a self,
        set: &'a [u32],
        is_own: bool,
        context: Option<&'a CheckContext>,
    ) -> impl Iterator<Item = (&'a Arc<Capability>, Rights, bool, bool)> {
        let has_ended = move |one: &Capability| context.is_some_and(|now| !now.is_live(one));
        let covered = move |fallback: Fallback| {
            self.rules_in(set)
                .filter(|&(other, _, own, held)| {
                    other.grant.fallback.is_none_or(|other| other > fallback)
                        && (is_own || !own)
                        && (held || has_ended(other))
                })
                .fold(Rights::empty(), |all, rule| all | rule.1)
        };
        self.rules_in(set).filter_map(move |(capability, rights, own, held)| {
            let rights = match capability.grant.fallback {
                None => rights,
                // Whatever came from it is a fallback too, and has its limits.
                Some(_) if !held && capability.grant.limits.rate_limit.is_none() => return None,
                Some(fallback) => rights - covered(fallback),
            };
            (!rights.is_empty()).then_some((capability, rights, own, held))
        })
    }

    /// The fallback that some of `need` is left to, if any.
    pub fn fallback(&self, subject: &Subject, need: Rights, is_own: bool) -> Option<Fallback> {
        let set = self.automaton.matches(&subject.0);
        self.deciding_in(set, is_own, None)
            .filter(|&(_, rights, _, held)| held && rights.intersects(need))
            .filter_map(|(capability, ..)| capability.grant.fallback)
            .max()
            .map(|fallback| self.with_questions_above(fallback, set, need))
    }

    /// What a run above would ask about is asked about, even if this one only audits it.
    fn with_questions_above(&self, fallback: Fallback, set: &[u32], need: Rights) -> Fallback {
        self.rules_in(set)
            .filter(|&(_, rights, _, held)| !held && rights.intersects(need))
            .filter_map(|(capability, ..)| capability.grant.fallback)
            .fold(fallback, Fallback::max)
    }

    /// The rights for which the kernel wants a permit.
    pub fn mediated(&self, subject: &Subject) -> Rights {
        let rules = self.deciding_in(self.automaton.matches(&subject.0), false, None);
        rules
            .filter(|(capability, ..)| capability.grant.limits.is_mediated())
            .fold(Rights::empty(), |all, (_, rights, ..)| all | rights)
    }

    /// Every right that some rule names here, live or not.
    pub fn reach(&self, subject: &Subject) -> Rights {
        self.rules_in(self.automaton.matches(&subject.0))
            .filter(|&(_, _, own, _)| !own)
            .fold(Rights::empty(), |all, (_, rights, ..)| all | rights)
    }

    /// The rights that a rule for the run's own files would add.
    pub fn owned(&self, subject: &Subject) -> Rights {
        let rules = self.rules_in(self.automaton.matches(&subject.0));
        rules
            .filter(|&(_, _, own, held)| own && held)
            .fold(Rights::empty(), |all, (_, rights, ..)| all | rights)
    }

    /// May the run use `need` on `subject`? `is_own` says whether it made the file. Charges
    /// nothing.
    pub fn check(
        &self,
        context: &CheckContext,
        subject: &Subject,
        need: Rights,
        is_own: bool,
    ) -> Result<Authorised, Refusal> {
        let set = self.automaton.matches(&subject.0);
        let within_ceilings = self.headroom(subject).require(need, is_own);
        if self.denied_in(set).intersects(need) {
            let of_ceiling = within_ceilings.err().filter(|it| it.reason == Reason::Denied);
            return Err(of_ceiling.unwrap_or(Reason::Denied.because(crate::operation::DENY_RULE)));
        }
        within_ceilings?;
        let (mut granted, mut best, mut failures) =
            (Rights::empty(), None::<&Arc<Capability>>, Vec::new());
        let (mut metered, mut approve) = (Vec::<Arc<Capability>>::new(), false);
        let mut fallback = None;
        let rules = self.deciding_in(set, is_own, Some(context));
        for (capability, rights, own, held) in rules.filter(|rule| rule.1.intersects(need)) {
            let limits = capability.grant.limits;
            approve |= limits.approve;
            if limits.rate_limit.is_some()
                && context.is_live(capability)
                && !metered.iter().any(|one| Arc::ptr_eq(one, capability))
            {
                metered.push(capability.clone());
            }
            if !held || own && !is_own {
                continue;
            }
            match context.validate(&capability.token, self.run) {
                Ok(()) => {
                    granted |= rights;
                    fallback = fallback.max(capability.grant.fallback);
                    best = best
                        .filter(|best| !best.grant.broad || capability.grant.broad)
                        .or(Some(capability));
                }
                Err(refusal) => failures.push((rights, refusal)),
            }
        }
        match best {
            Some(best) if granted.contains(need) => Ok(Authorised {
                capability: best.clone(),
                metered,
                approve,
                broad: best.grant.broad,
                fallback: fallback.map(|own| self.with_questions_above(own, set, need)),
            }),
            _ => {
                let causes = failures
                    .into_iter()
                    .filter(|(rights, _)| rights.intersects(need - granted))
                    .map(|(_, refusal)| refusal);
                Err(causes
                    .min_by_key(|refusal| refusal.reason == Reason::Expired)
                    .unwrap_or(Reason::Missing.because("no rule allows it")))
            }
        }
    }

    /// Like [`Self::check`], but `named` itself must cover the request.
    pub fn check_named(
        &self,
        context: &CheckContext,
        named: &Arc<Capability>,
        subject: &Subject,
        need: Rights,
    ) -> Result<Authorised, Refusal> {
        let rules = self.rules_in(self.automaton.matches(&subject.0));
        let covered = rules
            .filter(|(capability, _, own, _)| capability.token.id == named.token.id && !own)
            .fold(Rights::empty(), |all, rule| all | rule.1);
        if !covered.contains(need) {
            return Err(Reason::Scope.because(format!(
                "capability {} covers only {} of {}",
                named.token.id,
                named.token.methods.join(", "),
                named.token.resource
            )));
        }
        Ok(Authorised { capability: named.clone(), ..self.check(context, subject, need, false)? })
    }

    /// The other live capabilities that grant some of what `capability` does.
    pub fn overlapping(&self, context: &CheckContext, capability: Id) -> Vec<Arc<Capability>> {
        let mut others: Vec<Arc<Capability>> = Vec::new();
        for set in self.automaton.sets() {
            let ours = self
                .rules_in(set)
                .filter(|rule| rule.0.token.id == capability)
                .fold(Rights::empty(), |all, rule| all | rule.1);
            for (other, rights, own, held) in self.deciding_in(set, false, None) {
                let is_new = other.token.id != capability
                    && !others.iter().any(|known| Arc::ptr_eq(known, other));
                if held
                    && !own
                    && rights.intersects(ours - self.denied_in(set))
                    && is_new
                    && context.is_live(other)
                {
                    others.push(other.clone());
                }
            }
        }
        others
    }
}

#[cfg(test)]
mod tests {
    use beadle_common::rights::{READ, WRITE};

    use super::*;
    use crate::testing::World;

    fn outcome(world: &World, scope: &Scope, path: &str, need: Rights) -> Result<(), Reason> {
        let checked = scope.check(&world.context(), &Subject::path(path.as_bytes()), need, false);
        checked
            .and_then(|authorised| world.context().charge(&authorised.metered))
            .map_err(|refusal| refusal.reason)
    }

    #[test]
    fn a_deny_beats_every_allow_and_write_does_not_imply_read() {
        let mut world = World::new();
        let scope = world.scope(
            r#"{"fs": {"read": ["/a/**"], "write": ["/**"], "deny": ["/a/**/.env"], "readonly": ["/a/r"]}}"#,
        );
        assert_eq!(outcome(&world, &scope, "/a", READ | WRITE), Ok(()));
        assert_eq!(outcome(&world, &scope, "/b", READ), Err(Reason::Missing));
        assert_eq!(outcome(&world, &scope, "/a/x/.env", READ), Err(Reason::Denied));
        assert_eq!(outcome(&world, &scope, "/a/r", READ), Ok(()));
        assert_eq!(outcome(&world, &scope, "/a/r", WRITE), Err(Reason::Denied));
    }

    #[test]
    fn expiry_and_revocation_remove_only_their_own_grant() {
        let mut world = World::new();
        let scope =
            world.scope(r#"{"fs": {"read": [{"pattern": "/a/**", "ttl_ms": 10}, "/a/b/**"]}}"#);
        assert_eq!(outcome(&world, &scope, "/a/x", READ), Ok(()));
        assert_eq!(scope.overlapping(&world.context(), scope.held[0].token.id).len(), 1);
        world.boot_ms += 10;
        assert_eq!(outcome(&world, &scope, "/a/x", READ), Err(Reason::Expired));
        assert_eq!(outcome(&world, &scope, "/a/b/x", READ), Ok(()));
        world.revoked.insert(scope.held[1].token.id);
        assert_eq!(outcome(&world, &scope, "/a/b/x", READ), Err(Reason::Revoked));
    }

    #[test]
    fn every_matching_rate_is_charged_and_a_refusal_charges_none() {
        let mut world = World::new();
        let rules = r#"["/**", {"pattern": "/a/**", "rate_limit": 2}, {"pattern": "/a/b", "rate_limit": 1}]"#;
        let scope = world.scope(&format!(r#"{{"fs": {{"read": {rules}}}}}"#));
        let outcomes =
            ["/a/b", "/a/b", "/a/c", "/a/c", "/z"].map(|path| outcome(&world, &scope, path, READ));
        assert_eq!(outcomes, [Ok(()), Err(Reason::Rate), Ok(()), Err(Reason::Rate), Ok(())]);
        world.boot_ms += 1000;
        assert_eq!(outcome(&world, &scope, "/a/b", READ), Ok(()));
    }
}

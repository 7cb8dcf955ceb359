//! The grants of `run --ask` and `run --audit`.

use beadle_common::rights::{CONNECT, DNS, EXEC, LINK, READ, Rights, WRITE};

use super::effective::Effective;
use crate::capability::{Fallback, Grant, Limits, Rule};
use crate::operation::{CEILING, Reason, Refusal};
use crate::pattern::Pattern;

const FILES: Rights = READ.union(WRITE).union(LINK).union(EXEC);
const HOSTS: Rights = CONNECT.union(DNS);

impl Fallback {
    /// The key of its flag's grants.
    pub fn flag(self) -> &'static str {
        if self == Self::Ask { "--ask" } else { "--audit" }
    }

    fn rights(self) -> Rights {
        if self == Self::Ask { HOSTS } else { HOSTS | FILES }
    }

    fn grant(self, rights: Rights, patterns: &[&str], broad: bool) -> Grant {
        let resource = patterns.join(", ");
        let patterns = patterns.iter().filter_map(|pattern| pattern.parse().ok()).collect();
        Grant {
            key: self.flag().into(),
            resource,
            rules: vec![Rule { rights, patterns, own: false }],
            limits: Limits::default(),
            base: false,
            broad,
            origin: None,
            fallback: Some(self),
        }
    }

    /// The part of a parent's grant that this flag can open to a sub-run.
    fn within(self, above: &Grant) -> Option<Grant> {
        let rules = (above.rules.iter())
            .filter(|rule| !rule.own && rule.rights.intersects(self.rights()))
            .map(|rule| Rule { rights: rule.rights & self.rights(), ..rule.clone() });
        let rules = Vec::from_iter(rules);
        // No flag opens a device.
        let is_path = |pattern: &Pattern| matches!(pattern, Pattern::Path(_));
        let broad = above.broad || rules.iter().flat_map(|rule| &rule.patterns).any(is_path);
        let resource = above.resource.clone();
        let grant = Grant { resource, rules, ..self.grant(Rights::empty(), &[], broad) };
        (!grant.rules.is_empty()).then_some(grant)
    }
}

impl Effective {
    /// Adds the grants of its flag. `ip:*` leaves out loopback and link-local addresses.
    pub fn fall_back_on(&mut self, fallback: Fallback) {
        self.grants.push(fallback.grant(HOSTS, &["dns:*:*"], true));
        self.grants.extend(match fallback {
            Fallback::Ask => vec![fallback.grant(CONNECT, &["ip:*:*"], true)],
            Fallback::Audit => vec![
                fallback.grant(CONNECT, &["ip:*:*", "ip:127.0.0.0/8:*", "ip:[::1]:*"], false),
                fallback.grant(FILES, &["/**"], true),
            ],
        });
    }

    pub fn has_fallback(&self, fallback: Fallback) -> bool {
        self.grants.iter().any(|grant| grant.fallback == Some(fallback))
    }

    /// Refuses `--audit` if this policy, one of those `above` it or a ceiling says `"audit": false`.
    pub fn require_audit_allowed(&self, above: &[&Self]) -> Result<(), Refusal> {
        let forbids = |policy: &&Self| policy.forbids_audit;
        let (who, policy) = match self.ceilings.iter().map(|one| &one.0).find(forbids) {
            Some(ceiling) => (CEILING, Some(ceiling)),
            None => ("the policy", above.iter().copied().chain([self]).find(forbids)),
        };
        policy.filter(|_| self.has_fallback(Fallback::Audit)).map_or(Ok(()), |policy| {
            Err(Reason::Denied.because(format!(
                "--audit: {who} {} has \"audit\": false; leave the flag out",
                policy.file
            )))
        })
    }

    /// In a sub-run, a flag reaches as far as what the parent holds, which is `live`.
    pub(crate) fn confine_flags(&mut self, live: &[&Grant]) {
        for fallback in [Fallback::Audit, Fallback::Ask] {
            if self.grants.extract_if(.., |grant| grant.key == fallback.flag()).count() > 0 {
                self.grants.extend(live.iter().filter_map(|above| fallback.within(above)));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use beadle_common::rights::UNIX;

    use super::*;
    use crate::pattern::Subject;
    use crate::policy::warnings;
    use crate::testing::{context, resolved};

    #[test]
    fn a_fallback_gets_only_what_no_stricter_rule_covers() {
        let mut policy = resolved(
            r#"{"fs": {"read": ["/a/**"], "deny": ["/d"]},
                "net": {"connect": ["dns:a.test:443"], "ask": ["*.test"], "deny": ["dns:d.test"]}}"#,
        );
        policy.fall_back_on(Fallback::Audit);
        let (path, host) = (Subject::path, |name, port| Subject::host(name, Some(port)));
        let address = |text: &str| Subject::address(text.parse().unwrap());
        let (ask, audit) = (Ok(Some(Fallback::Ask)), Ok(Some(Fallback::Audit)));
        let cases = [
            (path(b"/a/f"), READ, Ok(None)),
            (path(b"/a/f"), READ | WRITE, audit),
            (path(b"/b"), READ, audit),
            (path(b"/b"), UNIX, Err(Reason::Missing)),
            (path(b"/d"), READ, Err(Reason::Denied)),
            (host("a.test", 443), CONNECT, Ok(None)),
            (host("a.test", 80), CONNECT, ask),
            (host("d.test", 80), CONNECT, Err(Reason::Denied)),
            (host("a.example", 80), CONNECT, audit),
            (address("127.0.0.1:80"), CONNECT, audit),
            (address("169.254.0.9:80"), CONNECT, Err(Reason::Missing)),
            (address("[fe80::9]:80"), CONNECT, Err(Reason::Missing)),
        ];
        for (subject, need, expected) in cases {
            let found = policy.rehearse(|scope, now| scope.check(now, &subject, need, false));
            let found = found.unwrap().map(|ok| ok.fallback).map_err(|refusal| refusal.reason);
            assert_eq!(found, expected, "{}", subject.0.escape_ascii());
        }
    }

    #[test]
    fn check_names_a_rule_that_never_asks() {
        let policy = resolved(
            r#"{"net": {"connect": ["dns:*.a.test:*"], "deny": ["dns:d.test"],
                "ask": ["b.a.test", "d.test:443", "*.test"]}}"#,
        );
        let found = warnings(&policy, &context()).unwrap();
        let rules = Vec::from_iter(found.iter().filter_map(|one| one.split_once(" never asks")));
        let expected = [r#"net.ask "dns:b.a.test:*""#, r#"net.ask "dns:d.test:443""#];
        assert_eq!(Vec::from_iter(rules.iter().map(|(rule, _)| *rule)), expected);
    }
}

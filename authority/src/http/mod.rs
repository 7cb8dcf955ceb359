//! HTTP rules: on a host that they name, only the requests that they list.

pub mod head;
pub mod target;

use std::collections::BTreeMap;
use std::fmt;

use serde::{Deserialize, Serialize};
use serde_json::json;

use self::target::{PathPattern, Target};
use crate::operation::{Reason, Refusal};
use crate::pattern::matches_name;

/// The operation's name, and the policy's key.
pub const OP: &str = "net.http";
/// How the detail of a refusal starts, if it names the rule to add.
pub const ADVICE: &str = r#"add {"host": "#;
/// The rules of one set, with their methods, paths and query values.
pub const MAX_PARTS: usize = 2048;
/// For each of those.
pub const MAX_PART_BYTES: usize = 1024;
/// For all of them, since each request is matched against them on the broker's thread.
const MAX_SET_BYTES: usize = 64 << 10;

pub fn is_method(word: &str) -> bool {
    let is_letter = |byte: u8| byte.is_ascii_uppercase() || byte == b'-';
    (1..=32).contains(&word.len()) && word.bytes().all(is_letter)
}

/// The refusal of a request that servers read in different ways.
pub fn unclear(cause: impl fmt::Display) -> Refusal {
    Reason::Malformed.because(format!("{cause}, which no HTTP rule allows; send it without that"))
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Rule {
    /// A normalised name, `*.NAME` or `*`.
    pub host: String,
    /// `*` is any.
    pub methods: Vec<String>,
    pub paths: Vec<String>,
    /// Keys that must be there, each with the patterns of its value.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub query: BTreeMap<String, Vec<String>>,
    /// The file or the profile that it is from.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub source: String,
}

impl Rule {
    /// `host` must be normalised.
    pub fn is_for(&self, host: &str) -> bool {
        matches_name(&self.host, host)
    }

    fn covers(&self, method: &str, target: &Target) -> bool {
        let matches = |path: &String| PathPattern::parse(path).is_ok_and(|it| it.matches(target));
        self.methods.iter().any(|known| known == "*" || known == method)
            && self.paths.iter().any(matches)
    }

    fn takes_query(&self, target: &Target) -> bool {
        self.query.iter().all(|(key, patterns)| {
            let value = target.value_of(key).ok().flatten();
            value.is_some_and(|value| patterns.iter().any(|pattern| matches_name(pattern, value)))
        })
    }

    fn parts(&self) -> impl Iterator<Item = &String> {
        let query = self.query.iter().flat_map(|(key, values)| [key].into_iter().chain(values));
        [&self.host].into_iter().chain(&self.methods).chain(&self.paths).chain(query)
    }
}

/// As a policy would write it.
impl fmt::Display for Rule {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let (host, methods, paths) = (json!(self.host), json!(self.methods), json!(self.paths));
        write!(formatter, r#"{{"host": {host}, "methods": {methods}, "paths": {paths}"#)?;
        if !self.query.is_empty() {
            write!(formatter, r#", "query": {}"#, json!(self.query))?;
        }
        formatter.write_str("}")
    }
}

/// Rules of which one must allow a request, if any is for its host.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct RuleSet {
    /// Where a person would add a rule.
    pub key: String,
    pub rules: Vec<Rule>,
}

impl RuleSet {
    pub fn check_size(&self) -> Result<(), String> {
        let parts = || self.rules.iter().flat_map(Rule::parts);
        if parts().count() > MAX_PARTS
            || parts().any(|part| part.len() > MAX_PART_BYTES)
            || parts().map(String::len).sum::<usize>() > MAX_SET_BYTES
        {
            return Err(format!(
                "it may have {MAX_PARTS} hosts, methods, paths and query values, of up to \
                 {MAX_PART_BYTES} bytes each and 64 KiB together; use wildcards in place of long lists"
            ));
        }
        Ok(())
    }

    pub fn binds(&self, host: &str) -> bool {
        self.rules.iter().any(|rule| rule.is_for(host))
    }

    /// The rule that allows a request, or `None` if no rule is for its host. `text` is its path and
    /// query.
    pub fn judge(&self, host: &str, method: &str, text: &str) -> Result<Option<&Rule>, Refusal> {
        if !self.binds(host) {
            return Ok(None);
        }
        if !is_method(method) {
            return Err(unclear("its method is not a word in capitals"));
        }
        if matches!(method, "CONNECT" | "TRACE" | "TRACK") {
            return Err(Reason::Denied.because(format!("no HTTP rule allows {method}")));
        }
        let target = Target::parse(text).map_err(unclear)?;
        let mut query = BTreeMap::new();
        let near = self.rules.iter().filter(|it| it.is_for(host) && it.covers(method, &target));
        let near = Vec::from_iter(near);
        if let Some(rule) = near.iter().find(|rule| rule.takes_query(&target)) {
            return Ok(Some(rule));
        }
        // The advice names only keys that a rule does, since others can hold a credential.
        for key in near.iter().flat_map(|rule| rule.query.keys()) {
            let value = target.value_of(key).map_err(unclear)?;
            query.extend(value.map(|value| (key.clone(), vec![value.to_owned()])));
        }
        let paths = vec![target::escape(text.split('?').next().unwrap_or(text))];
        let rule = Rule {
            host: host.into(),
            methods: vec![method.into()],
            paths,
            query,
            ..Rule::default()
        };
        Err(Reason::Missing.because(format!("add {rule} to {}", self.key)))
    }
}

/// All the sets that bind a run: its own, and those of the policies above it. Each must allow a
/// request.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Rules(pub Vec<RuleSet>);

impl Rules {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn all(&self) -> impl Iterator<Item = &Rule> {
        self.0.iter().flat_map(|set| &set.rules)
    }

    pub fn binds(&self, host: &str) -> bool {
        self.0.iter().any(|set| set.binds(host))
    }

    /// Adds the sets of a policy above. `whose` names that policy in advice.
    pub fn bind_by(&mut self, above: &Self, whose: &str) {
        self.0.extend(above.0.iter().map(|set| RuleSet {
            key: if set.key == OP { format!("{OP} of {whose}") } else { set.key.clone() },
            rules: set.rules.clone(),
        }));
    }

    /// The rule of each set that allows a request. The outermost refusal comes first, since no
    /// policy below can lift it.
    pub fn judge(&self, host: &str, method: &str, target: &str) -> Result<Vec<&Rule>, Refusal> {
        self.judge_as(&[host.into()], method, target)
    }

    /// The same for a host with several spellings. Each set takes the first that it binds.
    pub fn judge_as(
        &self,
        spellings: &[String],
        method: &str,
        target: &str,
    ) -> Result<Vec<&Rule>, Refusal> {
        let judged = self.0.iter().rev().filter_map(|set| {
            let host = spellings.iter().find(|host| set.binds(host))?;
            set.judge(host, method, target).transpose()
        });
        judged.collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::resolved;

    fn rules(list: &str) -> Rules {
        resolved(&format!(r#"{{"net": {{"http": [{list}]}}}}"#)).http
    }

    fn outcome(rules: &Rules, request: &str) -> Result<usize, String> {
        let [method, host, target] = Vec::from_iter(request.split(' '))[..] else { panic!() };
        rules.judge(host, method, target).map(|all| all.len()).map_err(|it| it.to_string())
    }

    #[test]
    fn a_refusal_names_a_rule_that_would_allow_it() {
        let written = r#"{"host": "*.A.test", "methods": ["get"], "paths": ["/{x,y}"], "query": {"s": "up*"}}"#;
        let given = rules(written);
        assert_eq!(outcome(&given, "GET b.a.test /y?t=1&s=upload"), Ok(1));
        assert_eq!(outcome(&given, "PUT a.test /../"), Ok(0));
        for request in
            ["PUT b.a.test /x", "GET b.a.test /x?s=down&token=hush", "GET b.a.test /*/${a}/b%2fc"]
        {
            let refusal = outcome(&given, request).unwrap_err();
            let rule = refusal.strip_prefix("E_CAP_MISSING: add ").unwrap();
            let mended =
                rules(&format!("{written}, {}", rule.strip_suffix(" to net.http").unwrap()));
            assert_eq!(outcome(&mended, request), Ok(1), "{refusal}");
            assert!(!refusal.contains("hush") && outcome(&mended, "GET b.a.test /x?s=z").is_err());
        }
        assert!(outcome(&given, "GET b.a.test /x?s=up&s=down").unwrap_err().contains("twice"));
    }

    #[test]
    fn every_set_must_allow_it() {
        let mut own = rules(r#"{"host": "a.test", "paths": ["/a/**"]}"#);
        own.bind_by(&rules(r#"{"host": "*", "methods": ["GET"]}"#), "the parent");
        assert_eq!(outcome(&own, "GET a.test /a"), Ok(2));
        assert_eq!(outcome(&own, "GET b.test /b"), Ok(1));
        assert!(outcome(&own, "GET a.test /b").unwrap_err().ends_with("to net.http"));
        assert!(outcome(&own, "PUT a.test /b").unwrap_err().ends_with("net.http of the parent"));

        let mut short = rules(r#"{"host": "db"}"#);
        short.bind_by(&rules(r#"{"host": "db.test", "methods": ["GET"]}"#), "the parent");
        let passes = |method| short.judge_as(&["db".into(), "db.test".into()], method, "/").is_ok();
        assert!(passes("GET") && !passes("PUT"));
    }

    #[test]
    fn any_method_is_no_tunnel_and_no_echo() {
        let any = rules(r#"{"host": "a.test"}"#);
        assert_eq!(outcome(&any, "PROPFIND a.test /a"), Ok(1));
        for method in ["CONNECT", "TRACE", "trace"] {
            assert!(outcome(&any, &format!("{method} a.test /")).is_err());
        }
    }
}

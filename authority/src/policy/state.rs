//! `${STATE}`: directories that last between runs. A project has a folder, and in it each profile has
//! a part, as has the policy itself.

use std::collections::BTreeSet;
use std::iter::successors;

use super::context::{Context, split_at_variable};
use super::effective::State;
use super::profiles::part_named;
use super::written::Policy;
use crate::pattern::{Pattern, path};

impl Policy {
    fn state_parts(&self) -> impl Iterator<Item = &'static str> {
        let texts = self.rules.iter().map(|rule| &rule.text).chain(self.environment.set.values());
        texts
            .flat_map(|text| successors(split_at_variable(text), |it| split_at_variable(it.1)))
            .filter_map(|(_, after)| part_named(after.split_once('}')?.0))
    }

    /// Does it use `${STATE}` itself, and not only through its profiles?
    pub fn names_state(&self) -> bool {
        self.state_parts().next().is_some()
    }
}

impl State {
    pub(super) fn named_by<'a>(
        sources: impl Iterator<Item = &'a Policy>,
        context: &Context,
    ) -> Option<Self> {
        let folder = context.state.clone()?;
        let parts = BTreeSet::from_iter(sources.flat_map(Policy::state_parts).map(String::from));
        Some(Self { folder, parts })
    }

    /// Matches the parts, and all below them.
    pub fn pattern(&self) -> Option<Pattern> {
        let parts = Vec::from_iter(self.parts.iter().map(|part| path::escape(part))).join(",");
        (!parts.is_empty())
            .then(|| Pattern::Path(format!("{}/{{{parts}}}/**", path::escape(&self.folder))))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::{Effective, Files, Found};
    use crate::testing::context;

    struct Planted;

    impl Files for Planted {
        fn look_at(&self, path: &str) -> Found {
            if path == "/s/policy/in" { Found::Link("/secret".into()) } else { Found::Other }
        }

        fn is_directory(&self, _: &str) -> bool {
            false
        }
    }

    fn resolve(text: &str, folder: Option<&str>) -> Effective {
        let state = folder.map(String::from);
        let context = Context { state, files: Some(&Planted), ..context() };
        Policy::parse("p", text.as_bytes()).unwrap().resolve(&context).unwrap()
    }

    #[test]
    fn each_profile_and_the_policy_have_a_part_of_their_own() {
        let text = r#"{"profiles": ["node", "c"], "env": {"set": {"A": "${STATE}"}}}"#;
        let lasting = resolve(text, Some("/s"));
        assert_eq!(lasting.environment.set["A"], "/s/policy");
        assert_eq!(lasting.environment.set["npm_config_cache"], "/s/node/npm");
        assert_eq!(lasting.state.unwrap().pattern().unwrap().written(), "/s/{node,policy}/**");
        let passing = resolve(text, None);
        assert_eq!((&passing.environment.set["A"], passing.state), (&context().tmpdir, None));
        assert_eq!(resolve("{}", Some("/s")).state.unwrap().pattern(), None);
    }

    #[test]
    fn a_link_there_is_not_followed_even_by_a_policy_that_cannot_write() {
        let policy = resolve(r#"{"fs": {"read": ["${STATE}/in/**"]}}"#, Some("/s"));
        assert_eq!(policy.grants.last().unwrap().resource, "/s/policy/in/**");
    }

    #[test]
    fn only_a_profile_names_a_part() {
        let parses = |variable| {
            let text = format!(r#"{{"fs": {{"read": ["${{{variable}}}/**"]}}}}"#);
            Policy::parse("p", text.as_bytes()).is_ok()
        };
        assert_eq!(
            ["STATE:go", "STATE:..", "STATE:", "STATES"].map(parses),
            [true, false, false, false]
        );
    }
}

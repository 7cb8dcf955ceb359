//! The host's ceiling: a policy that grants nothing, and that no run passes. Its rules are compiled
//! into each run's scope. This file has what it may say, and its hold on all the rest.

use super::context::Context;
use super::effective::{Api, Ceiling, Effective, Provider, Server, Wasm};
use super::fault::Fault;
use super::links::Files;
use super::written::{List, Policy, Written};
use crate::budget::{Budget, Budgets};
use crate::capability::Limits;
use crate::headroom::CeilingRules;
use crate::http::{self, RuleSet, Rules};
use crate::operation::{CEILING, Reason, Refusal};
use crate::pattern::matches_name;

/// The variables whose values the run's caller chooses.
const CALLERS: [&str; 4] = ["${CWD}", "${GIT_", "${SSH_AUTH_SOCK}", "${GPG_AGENT_SOCK}"];

/// The patterns of each list that lie within one of the other.
fn common(one: &[String], other: &[String]) -> Vec<String> {
    let within = |inner: &[String], outer: &[String]| {
        let is_within = |text: &&String| outer.iter().any(|pattern| matches_name(pattern, text));
        Vec::from_iter(inner.iter().filter(is_within).cloned())
    };
    let mut both = [within(one, other), within(other, one)].concat();
    both.sort();
    both.dedup();
    both
}

impl Policy {
    /// Refuses what a ceiling could not keep.
    pub fn require_fit_for_ceiling(&self) -> Result<(), Fault> {
        for rule in &self.rules {
            let cause = match CALLERS.iter().find(|variable| rule.text.contains(**variable)) {
                Some(variable) => format!(
                    "a ceiling cannot use {variable}{}, which each caller chooses; write the path \
                     out, or start it with ${{HOME}}",
                    if variable.ends_with('}') { "" } else { "…}" }
                ),
                None if rule.list == List::Ask => {
                    "a ceiling asks nobody; put the hosts that may be asked about in net.connect"
                        .into()
                }
                None if rule.limits == Limits::default() => continue,
                None => "a ceiling's rule is a pattern alone; remove its other keys".into(),
            };
            return Err(self.fault_in(rule, cause));
        }
        let mut files = self.services.servers.values().flat_map(|one| [&one.policy, &one.wasm]);
        let (key, cause) = if files.any(|file| file.as_ref().is_some_and(|it| !it.starts_with('/')))
        {
            ("tools.servers", "a relative path would name each user's own file; write it in full")
        } else if !self.environment.set.is_empty() {
            ("env.set", "a ceiling gives a run nothing; remove this")
        } else if self.names_origin() {
            (
                http::OP,
                "a ceiling cannot use ${GITHUB_REPOSITORY} or `github-repo`; write the name out",
            )
        } else if self.inputs.iter().any(|input| input.has_password) {
            ("net.proxy", "a ceiling only names a proxy that may be used; remove the login")
        } else {
            return Ok(());
        };
        Err(Fault { file: self.file.clone(), line: 0, key: key.into(), cause: cause.into() })
    }
}

impl Ceiling {
    /// An allow follows only the links in `trusted`. A deny covers what any link leads to.
    pub fn new(mut written: Policy, context: &Context, trusted: &dyn Files) -> Result<Self, Fault> {
        written.require_fit_for_ceiling()?;
        let names_home =
            |rule: &&Written| rule.text.starts_with('~') || rule.text.contains("${HOME}");
        if let Some(rule) = written.rules.iter().find(names_home).filter(|_| context.home.is_none())
        {
            let cause = "the user database has no home directory for the run's user; give it one";
            return Err(written.fault_in(rule, cause.into()));
        }
        // A run of a directory service's user gets this with `base`.
        if written.profiles.contains(&"base") && !written.profiles.contains(&"users") {
            written.profiles.push("users");
        }
        let mut policy = written.resolve(&Context { files: Some(trusted), ..context.clone() })?;
        policy.restrictions = written.resolve(context)?.restrictions;
        policy.environment.set.clear();
        for set in policy.services.secrets.values_mut().flat_map(|secret| &mut secret.http) {
            set.key = format!("{} of {CEILING}", set.key);
        }
        Ok(Self(policy))
    }

    /// A launcher hears only of its first ceiling's `env.pass`, which must then stand for both.
    pub fn pass_only_what(&mut self, other: &Self) {
        self.0.environment.pass = common(&self.0.environment.pass, &other.0.environment.pass);
    }

    /// Lowers a budget to this one's, unless a run above is held to as little.
    fn cap(&self, budgets: &mut Budgets, above: &[&Budgets]) {
        for (budget, &most) in &self.0.budgets {
            let holds =
                |budgets: &&Budgets| budgets.get(budget).is_some_and(|&limit| limit <= most);
            if !holds(&&*budgets) && (budgets.contains_key(budget) || !above.iter().any(holds)) {
                budgets.insert(*budget, most);
            }
        }
    }

    fn narrow_wasm(&self, own: Wasm) -> Wasm {
        let most = &self.0.services.wasm;
        Wasm {
            fuel: Some(own.fuel().min(most.fuel.unwrap_or(u64::MAX))),
            memory_bytes: Some(own.memory_bytes().min(most.memory_bytes.unwrap_or(u64::MAX))),
            modules: common(&own.modules, &most.modules),
            hostcalls: common(&own.hostcalls, &most.hostcalls),
        }
    }

    /// With none listed, any server may start: it is a run, and so under the ceiling itself.
    fn admits_server(&self, name: &str, own: &Server) -> bool {
        let listed = &self.0.services.servers;
        listed.is_empty()
            || listed.get(name).is_some_and(|server| {
                (&server.command, &server.wasm, &server.url) == (&own.command, &own.wasm, &own.url)
                    && (server.pin.is_none() || server.pin == own.pin)
                    && (server.policy.is_none() || server.policy == own.policy)
                    && (server.timeout_ms.is_none() || server.timeout_ms == own.timeout_ms)
            })
    }

    /// `host` is `None` for a tool server that gets the value itself.
    fn lets_secret_go(&self, name: &str, host: Option<&str>) -> bool {
        let secret = self.0.services.secrets.get(name);
        secret.is_some_and(|secret| host.map_or(!secret.has_hosts(), |host| secret.goes_to(host)))
    }

    /// The only requests that may carry a secret, on the hosts that they name.
    pub fn ties_of(&self, name: &str) -> Option<&RuleSet> {
        self.0.services.secrets.get(name)?.http.as_ref()
    }

    pub fn rules(&self) -> CeilingRules {
        CeilingRules { grants: self.0.grants.clone(), restrictions: self.0.restrictions.clone() }
    }

    pub fn has_provider_at(&self, url: &str) -> bool {
        self.providers().any(|provider| provider.url == url)
    }

    pub fn providers(&self) -> impl Iterator<Item = Provider> {
        Api::ALL.into_iter().filter_map(|api| self.0.services.infer.provider(api))
    }
}

impl Effective {
    /// Replaces whatever a launcher has put there. `above` are the budgets of the runs above.
    pub fn put_under(&mut self, ceilings: Vec<Ceiling>, above: &[&Budgets]) {
        for ceiling in &ceilings {
            ceiling.cap(&mut self.budgets, above);
            let mut bound = Rules::default();
            bound.bind_by(&ceiling.0.http, CEILING);
            // A sub-run has its parent's already.
            bound.0.retain(|set| !self.http.0.contains(set));
            self.http.0.extend(bound.0);
            let (own, most) = (&mut self.services, &ceiling.0.services);
            own.infer.max_tokens =
                own.infer.max_tokens.into_iter().chain(most.infer.max_tokens).min();
            if most.nonce_ttl_secs.is_some_and(|most| most < own.nonce_ttl_secs()) {
                own.nonce_ttl_secs = most.nonce_ttl_secs;
            }
        }
        self.ceilings = ceilings;
        if self.ceilings.is_empty() {
            return;
        }
        // A WASM server's last argument is its settings. The policy's own stay for sub-runs to restate.
        let settings = serde_json::json!(self.wasm_in_force()).to_string();
        for server in self.services.servers.values_mut().filter(|server| server.wasm.is_some()) {
            if let Some(last) = server.resolved.as_mut().and_then(|both| both.0.last_mut()) {
                last.clone_from(&settings);
            }
        }
    }

    pub fn ceiling_rules(&self) -> Vec<CeilingRules> {
        self.ceilings.iter().map(Ceiling::rules).collect()
    }

    pub fn wasm_in_force(&self) -> Wasm {
        self.ceilings.iter().fold(self.services.wasm.clone(), |own, one| one.narrow_wasm(own))
    }

    fn require_of_ceilings(
        &self,
        allows: impl Fn(&Ceiling) -> bool,
        what: impl FnOnce() -> String,
    ) -> Result<(), Refusal> {
        if self.ceilings.iter().all(allows) {
            return Ok(());
        }
        Err(Reason::Missing.because(format!("{CEILING} does not allow {}", what())))
    }

    pub fn require_server_allowed(&self, name: &str, server: &Server) -> Result<(), Refusal> {
        self.require_of_ceilings(
            |one| one.admits_server(name, server),
            || format!("the server {name}"),
        )
    }

    /// `host` is `None` for a tool server that gets the value itself.
    pub fn require_secret_may_go(&self, name: &str, host: Option<&str>) -> Result<(), Refusal> {
        self.require_of_ceilings(
            |one| one.lets_secret_go(name, host),
            || format!("the secret {name} to go to {}", host.unwrap_or("a tool server")),
        )
    }

    /// A provider of the policy's own could be sent any secret as its key.
    pub fn require_key_may_go(&self, provider: &Provider, host: &str) -> Result<(), Refusal> {
        let Some(name) = &provider.secret else { return Ok(()) };
        let may_go = |one: &Ceiling| {
            one.has_provider_at(&provider.url)
                || one.lets_secret_go(name, Some(host))
                    && !one.ties_of(name).is_some_and(|set| set.binds(host))
        };
        self.require_of_ceilings(may_go, || format!("the secret {name} to go to {}", provider.url))
    }

    /// May the caller's variable of this name reach the run?
    pub fn ceilings_pass(&self, name: &str) -> bool {
        let passes = |one: &Ceiling| one.0.environment.pass.iter().any(|it| matches_name(it, name));
        self.ceilings.iter().all(passes)
    }

    pub fn allows_unbounded(&self) -> bool {
        let allows = |policy: &Self| policy.services.infer.allow_unbounded;
        allows(self) && self.ceilings.iter().all(|one| allows(&one.0))
    }

    pub fn lists_programs(&self) -> bool {
        self.exec_listed || self.ceilings.iter().any(|one| one.0.exec_listed)
    }

    /// Is it a ceiling that sets the run's limit?
    pub fn is_capped(&self, budget: Budget) -> bool {
        let own = self.budgets.get(&budget).unwrap_or(&u64::MAX);
        self.ceilings.iter().any(|one| one.0.budgets.get(&budget).is_some_and(|most| most <= own))
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;
    use crate::policy::Found;
    use crate::testing::{ceiling, context, resolved};

    fn under(most: &Value, own: &Value, above: &[&Budgets]) -> Effective {
        let mut policy = resolved(&own.to_string());
        policy.put_under(vec![ceiling(&most.to_string())], above);
        policy
    }

    #[test]
    fn what_a_ceiling_could_not_keep_is_refused() {
        for (text, words) in [
            (json!({"fs": {"deny": ["${CWD}/.env"]}}), "fs.deny: a ceiling cannot use ${CWD}"),
            (json!({"fs": {"read": ["${GIT_DIR}/**"]}}), "${GIT_"),
            (json!({"net": {"unix": ["${SSH_AUTH_SOCK}"]}}), "each caller chooses"),
            (json!({"tools": [{"pattern": "a", "approve": true}]}), "a pattern alone"),
            (json!({"profiles": ["github-repo"]}), "${GITHUB_REPOSITORY}"),
            (json!({"net": {"ask": ["a.test"]}}), "asks nobody"),
            (json!({"env": {"set": {"A": "b"}}}), "env.set"),
            (json!({"tools": {"servers": {"s": {"wasm": "modules"}}}}), "a relative path"),
        ] {
            let written = Policy::parse("c", text.to_string().as_bytes()).unwrap();
            let fault = written.require_fit_for_ceiling().unwrap_err().to_string();
            assert!(fault.contains(words), "{fault}");
        }
    }

    #[test]
    fn a_users_link_widens_no_allow_and_escapes_no_deny() {
        struct Links(bool);
        impl Files for Links {
            fn look_at(&self, path: &str) -> Found {
                if self.0 && path == "/l" { Found::Link("/t".into()) } else { Found::Other }
            }

            fn is_directory(&self, _: &str) -> bool {
                false
            }
        }
        let text = br#"{"profiles": [], "fs": {"read": ["/l/**"], "deny": ["/l/x"]}}"#;
        let context = Context { files: Some(&Links(true)), ..context() };
        let Ceiling(policy) =
            Ceiling::new(Policy::parse("c", text).unwrap(), &context, &Links(false)).unwrap();
        assert_eq!(policy.grants[0].resource, "/l/**");
        assert_eq!(policy.restrictions[0].rule.patterns[1].written(), "/t/x");
    }

    #[test]
    fn the_lower_limit_holds_and_a_sub_run_is_not_charged_twice() {
        let most = json!({"budgets": {"tokens": 5, "tool_calls": 5, "processes": 5}, "infer": {"max_tokens": 7}});
        let own = json!({"budgets": {"tokens": 9, "tool_calls": 1}});
        let policy = under(&most, &own, &[]);
        assert_eq!(Vec::from_iter(policy.budgets.values().copied()), [5, 1, 5]);
        assert_eq!(
            [Budget::Tokens, Budget::ToolCalls].map(|one| policy.is_capped(one)),
            [true, false]
        );
        assert_eq!(policy.services.infer.max_tokens, Some(7));
        let above = Budgets::from([(Budget::Processes, 5), (Budget::Tokens, 6)]);
        let sub_run = under(&most, &json!({}), &[&above]);
        assert_eq!(
            Vec::from_iter(sub_run.budgets.keys().copied()),
            [Budget::Tokens, Budget::ToolCalls]
        );
    }

    #[test]
    fn services_need_both() {
        let most = json!({
            "secrets": {"web": {"hosts": ["*.a.test"]}, "raw": {}},
            "wasm": {"modules": ["a*", "b1"], "hostcalls": ["clock"], "fuel": 2_000_000_000},
            "tools": {"servers": {"s": {"command": ["c"]}}},
        });
        let own = json!({
            "wasm": {"modules": ["a1", "b*", "c"], "hostcalls": ["clock", "fs_write"]},
            "infer": {"allow_unbounded": true},
        });
        let policy = under(&most, &own, &[]);
        let goes = |(name, host)| policy.require_secret_may_go(name, host).is_ok();
        let uses = [
            ("web", Some("x.a.test")),
            ("web", Some("b.test")),
            ("web", None),
            ("raw", None),
            ("raw", Some("x.a.test")),
            ("other", None),
        ];
        assert_eq!(uses.map(goes), [true, false, false, true, false, false]);
        let key_goes = |(url, host): (&str, &str)| {
            policy
                .require_key_may_go(&Provider { url: url.into(), secret: Some("web".into()) }, host)
                .is_ok()
        };
        let providers = [
            ("https://api.openai.com", "api.openai.com"),
            ("https://x.a.test", "x.a.test"),
            ("https://b.test", "b.test"),
        ];
        assert_eq!(providers.map(key_goes), [true, true, false]);
        let wasm = policy.wasm_in_force();
        assert_eq!(
            (wasm.modules.join(" "), wasm.hostcalls.join(" ")),
            ("a1 b1".into(), "clock".into())
        );
        assert_eq!(wasm.fuel, Some(Wasm::default().fuel()));
        let starts = |(name, word): (&str, &str)| {
            policy
                .require_server_allowed(
                    name,
                    &Server { command: vec![word.into()], ..Server::default() },
                )
                .is_ok()
        };
        assert_eq!([("s", "c"), ("s", "d"), ("t", "c")].map(starts), [true, false, false]);
        assert!(!policy.allows_unbounded());
    }
}

//! `extends`: one policy from several files.

use std::collections::BTreeSet;
use std::mem::take;

use super::fault::Fault;
use super::json::MAX_BYTES;
use super::written::{Input, List, MAX_RULES, Policy, Written};
use crate::budget::Budget;

/// Files in one chain, the first included.
const MAX_DEPTH: usize = 8;
/// Entries of `extends`, in all files together.
const MAX_ENTRIES: usize = 64;

/// A policy's file.
pub struct Opened {
    /// The absolute path that it was asked for by, and where that leads. A pipe has neither.
    pub paths: Option<(String, String)>,
    pub bytes: Vec<u8>,
}

/// Reads an absolute path, or says why not.
pub type Open<'a> = &'a dyn Fn(&str) -> Result<Opened, String>;

struct Loader<'a> {
    home: Option<&'a str>,
    open: Open<'a>,
    whole: Policy,
    /// The files that are being read, each of which extends the next.
    chain: Vec<String>,
    seen: BTreeSet<String>,
    entries: usize,
    bytes: usize,
}

fn lower(one: Option<u64>, other: Option<u64>) -> Option<u64> {
    one.into_iter().chain(other).min()
}

impl Loader<'_> {
    fn locate(&self, entry: &str, folder: Option<&str>) -> Result<String, String> {
        let in_home = entry.strip_prefix("~/").or(entry.strip_prefix("${HOME}/"));
        match (in_home, self.home, folder) {
            _ if in_home.unwrap_or(entry).contains("${") => {
                Err("it takes no variable; write the path from this file's folder".into())
            }
            _ if entry.is_empty() || entry.contains("://") => {
                Err("it must be a file's path, such as \"base.json\"".into())
            }
            (Some(rest), Some(home), _) => Ok(format!("{home}/{rest}")),
            (Some(_), None, _) => Err("there is no home directory here; write the path out".into()),
            _ if entry.starts_with('/') => Ok(entry.into()),
            (None, _, Some(folder)) => Ok(format!("{folder}/{entry}")),
            (None, _, None) => Err("this policy lies in no folder; write the whole path".into()),
        }
    }

    /// `None` if it has been read already, by another way.
    fn fetch(&mut self, path: &str) -> Result<Option<(String, Opened)>, String> {
        self.entries += 1;
        if self.entries > MAX_ENTRIES || self.chain.len() >= MAX_DEPTH {
            return Err(format!(
                "a policy may extend {MAX_ENTRIES} files, in chains of {MAX_DEPTH}; merge some"
            ));
        }
        let opened = (self.open)(path)?;
        let (asked, real) = opened.paths.clone().ok_or("it is not a regular file")?;
        if let Some(first) = self.chain.iter().position(|known| *known == real) {
            let circle = self.chain[first..].join(" extends ");
            return Err(format!("that makes a circle, {circle} extends {real}; remove one"));
        }
        if self.seen.contains(&real) {
            // This way to it needs protecting too.
            self.whole.inputs[0].paths.push(asked);
            return Ok(None);
        }
        self.bytes += opened.bytes.len();
        if self.bytes > MAX_BYTES {
            return Err(format!(
                "the files together are larger than {} MiB; use globs in place of long lists",
                MAX_BYTES >> 20
            ));
        }
        Ok(Some((real, opened)))
    }

    /// Adds what the file extends, and then the file itself.
    fn add(&mut self, name: &str, Opened { paths, bytes }: Opened) -> Result<(), Fault> {
        let mut policy = Policy::parse(name, &bytes)?;
        let real = paths.as_ref().map(|(_, real)| real.clone());
        let folder = real.as_ref().and_then(|real| Some(real.rsplit_once('/')?.0));
        let source = self.whole.inputs.len();
        self.whole.inputs.push(Input {
            name: name.into(),
            paths: paths.into_iter().flat_map(<[String; 2]>::from).collect(),
            has_password: policy.proxy.as_ref().is_some_and(|proxy| proxy.login.is_some()),
        });
        self.seen.extend(real.clone());
        self.chain.push(real.clone().unwrap_or(name.into()));
        let fault =
            |line, key: &str, cause| Fault { file: name.into(), line, key: key.into(), cause };
        for (entry, line) in take(&mut policy.extends) {
            let fetched = self.locate(&entry, folder).and_then(|path| self.fetch(&path));
            let blame = |cause| fault(line, "extends", format!("{entry:.200?}: {cause}"));
            if let Some((real, opened)) = fetched.map_err(blame)? {
                self.add(&real, opened)?;
            }
        }
        self.chain.pop();
        // The launcher looks for a server's files beside the first policy.
        for server in policy.services.servers.values_mut().filter(|_| source > 0) {
            for path in server.policy.iter_mut().chain(&mut server.wasm) {
                if !path.starts_with('/') {
                    *path = format!("{}/{path}", folder.unwrap_or_default());
                }
            }
        }
        self.whole.merge(policy, source).map_err(|(key, cause)| fault(0, key, cause))
    }
}

impl Policy {
    /// The policy in `first`, with all that it extends. `name` is only for messages.
    pub fn load(name: &str, first: Opened, home: Option<&str>, open: Open) -> Result<Self, Fault> {
        let mut loader = Loader {
            home,
            open,
            whole: Self { file: name.into(), ..Self::default() },
            chain: Vec::new(),
            seen: BTreeSet::new(),
            entries: 0,
            bytes: first.bytes.len(),
        };
        loader.add(name, first).map(|()| loader.whole)
    }

    /// Lists add up, the lower limit wins, and of two values for one name the later does.
    fn merge(&mut self, later: Self, source: usize) -> Result<(), (&'static str, String)> {
        self.settings.extend(later.list_settings().into_iter().map(|setting| (setting, source)));
        // With no `..`, a new key cannot be forgotten here.
        let Self {
            file: _,
            extends: _,
            inputs: _,
            settings: _,
            named_by: _,
            description,
            profiles,
            rules,
            exec_listed,
            environment,
            services,
            budgets,
            needs_ebpf,
            forbids_audit,
            proxy,
            http,
        } = later;
        let ours = &mut self.services;
        let is_capped = Budget::OF_MODELS.iter().any(|budget| self.budgets.contains_key(budget));
        if is_capped && !ours.infer.covers_tools_of(&services.infer) {
            let cause = "their cost could lift the budget of an extended file; list them there";
            return Err(("infer.provider_tools", cause.into()));
        }
        if services.infer.allow_unbounded && is_capped && !ours.infer.allow_unbounded {
            let cause = "it would lift the token budget of an extended file; set it there";
            return Err(("infer.allow_unbounded", cause.into()));
        }
        let is_new =
            |rule: &Written| rule.list != List::Secrets || !ours.secrets.contains_key(&rule.text);
        self.rules.extend(rules.into_iter().filter(is_new).map(|rule| Written { source, ..rule }));
        if self.rules.len() > MAX_RULES {
            let cause = format!("the files together have more than {MAX_RULES} rules; use globs");
            return Err(("extends", cause));
        }
        if !description.is_empty() {
            self.description = description;
        }
        for profile in profiles {
            if !self.profiles.contains(&profile) {
                self.profiles.push(profile);
                self.named_by.push((profile, source));
            }
        }
        self.exec_listed |= exec_listed;
        self.http.extend(http);
        self.needs_ebpf |= needs_ebpf;
        self.forbids_audit |= forbids_audit;
        self.proxy = proxy.or(self.proxy.take());
        self.environment.pass.extend(environment.pass);
        self.environment.set.extend(environment.set);
        for (budget, limit) in budgets {
            self.budgets.entry(budget).and_modify(|ours| *ours = limit.min(*ours)).or_insert(limit);
        }

        ours.servers.extend(services.servers);
        ours.nonce_ttl_secs = lower(ours.nonce_ttl_secs, services.nonce_ttl_secs);
        ours.wasm.modules.extend(services.wasm.modules);
        ours.wasm.hostcalls.extend(services.wasm.hostcalls);
        ours.wasm.fuel = lower(ours.wasm.fuel, services.wasm.fuel);
        ours.wasm.memory_bytes = lower(ours.wasm.memory_bytes, services.wasm.memory_bytes);
        ours.infer.max_tokens = lower(ours.infer.max_tokens, services.infer.max_tokens);
        ours.infer.providers.extend(services.infer.providers);
        ours.infer.allow_unbounded |= services.infer.allow_unbounded;
        ours.infer.provider_tools.extend(services.infer.provider_tools);
        ours.infer.prices.extend(services.infer.prices);
        for (name, secret) in services.secrets {
            let known = ours.secrets.entry(name).or_default();
            known.env = secret.env.or(known.env.take());
            known.hosts.extend(secret.hosts);
            match (&mut known.http, secret.http) {
                (Some(ours), Some(more)) => ours.rules.extend(more.rules),
                (ours, more) => *ours = ours.take().or(more),
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;
    use crate::testing::context;

    /// The first file is the policy.
    fn load(files: &[(&str, Value)]) -> Result<Policy, String> {
        let open = |path: &str| {
            let real = crate::policy::links::follow(None, path).target;
            let (_, text) = files.iter().find(|(at, _)| *at == real).ok_or("it is not there")?;
            Ok(Opened { paths: Some((path.into(), real)), bytes: text.to_string().into() })
        };
        Policy::load("p", open(files[0].0)?, Some("/h"), &open).map_err(|fault| fault.to_string())
    }

    #[test]
    fn each_key_is_merged() {
        let base = json!({
            "description": "team", "profiles": ["git"], "enforcer": "ebpf",
            "fs": {"deny": ["/a"], "exec": []}, "net": {"proxy": "one:1"},
            "env": {"pass": ["A"], "set": {"X": "base", "Y": "base"}},
            "budgets": {"tokens": 5, "tool_calls": 9}, "infer": {"max_tokens": 3},
            "tools": {"servers": {"s": {"command": ["c"], "policy": "s.json"}}},
            "secrets": {"k": {"env": "K", "hosts": ["a.test"]}},
        });
        let own = json!({
            "extends": ["../team/base.json"], "enforcer": "auto",
            "fs": {"deny": ["/b"]}, "net": {"proxy": "two:2"},
            "env": {"pass": ["B"], "set": {"X": "own"}},
            "budgets": {"tokens": 7, "tool_calls": 2}, "infer": {"max_tokens": 8},
            "secrets": {"k": {"hosts": ["b.test"]}},
        });
        let policy = load(&[("/w/p", own), ("/team/base.json", base)]).unwrap();
        let rules = Vec::from_iter(policy.rules.iter().map(|rule| (&*rule.text, rule.source)));
        assert_eq!(rules, [("/a", 1), ("k", 1), ("/b", 0)]);
        assert!(policy.exec_listed && policy.profiles == ["git"] && policy.description == "team");
        let settings =
            policy.list_settings().into_iter().map(|(key, value)| format!("{key}={value}"));
        assert_eq!(
            Vec::from_iter(settings).join(" "),
            r#"enforcer=ebpf net.proxy=two:2 env.pass=A env.pass=B env.set.X=own env.set.Y=base tools.servers.s={"command":["c"],"policy":"/team/s.json"} infer.max_tokens=3 secrets.k.env=K secrets.k.hosts=a.test secrets.k.hosts=b.test budgets.tokens=5 budgets.tool_calls=2"#
        );
    }

    #[test]
    fn a_file_that_is_reached_twice_counts_once_and_both_ways_are_protected() {
        let files = [
            ("/w/p", json!({"extends": ["a", "~/x/../b"]})),
            ("/w/a", json!({"extends": ["/h/b"]})),
            ("/h/b", json!({"fs": {"read": ["/r"]}})),
        ];
        let policy = load(&files).unwrap();
        assert_eq!((policy.rules.len(), &policy.profiles[..]), (1, &["base"][..]));
        let protected = policy.resolve(&context()).unwrap().restrictions;
        let patterns = Vec::from_iter(protected.iter().flat_map(|one| &one.rule.patterns));
        for path in ["/w/p", "/w/a", "/h/b", "/h/x/.."] {
            assert!(patterns.iter().any(|pattern| pattern.written() == path), "{path}");
        }
    }

    #[test]
    fn what_cannot_be_merged_is_refused_with_its_place() {
        let extending = |name: &str| json!({"extends": [name]});
        let fault = |files: &[(&str, Value)]| load(files).unwrap_err();
        assert!(
            fault(&[("/p", extending("a")), ("/a", extending("p"))])
                .contains(r#"/a:1: extends: "p": that makes a circle, /p extends /a extends /p"#)
        );
        assert!(fault(&[("/p", extending("${CWD}/a"))]).contains("no variable"));
        assert!(fault(&[("/p", extending("a")), ("/a", json!({"fs": 1}))]).starts_with("/a:1: fs"));
        let lifting = json!({"extends": ["a"], "infer": {"allow_unbounded": true}});
        assert!(
            fault(&[("/p", lifting), ("/a", json!({"budgets": {"tokens": 1}}))]).contains("lift")
        );

        let names = Vec::from_iter((0..=MAX_DEPTH).map(|at| format!("/{at}")));
        let mut chain = Vec::from_iter(names.windows(2).map(|two| (&*two[0], extending(&two[1]))));
        chain.push((&names[MAX_DEPTH], json!({})));
        assert!(fault(&chain).contains("chains of 8") && load(&chain[1..]).is_ok());
        let wide = json!({"extends": vec!["a"; MAX_ENTRIES + 1]});
        assert!(fault(&[("/p", wide), ("/a", json!({}))]).contains("64 files"));
        let half =
            |extends: &[&str]| json!({"extends": extends, "description": "x".repeat(1 << 20)});
        assert!(fault(&[("/p", half(&["a"])), ("/a", half(&[]))]).contains("2 MiB"));
        let many = |extends: &[&str]| json!({"extends": extends, "tools": vec!["t"; 13_000]});
        assert!(fault(&[("/p", many(&["a"])), ("/a", many(&[]))]).contains("25000 rules"));
    }

    #[test]
    fn extends_is_never_ignored() {
        let unloaded = Policy::parse("p", br#"{"extends": ["a"]}"#).unwrap();
        assert_eq!(unloaded.resolve(&context()).unwrap_err().key, "extends");
    }
}

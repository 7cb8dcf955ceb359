//! `beadle learn`: from what a trusted run did, to a policy under which it can do the same again.

mod http;
mod network;
mod paths;

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;
use beadle_authority::operation::{self, Reason};
use beadle_authority::pattern::{Subject, matches_name};
use beadle_authority::policy::{Addition, Context, Effective, List, Policy};
use beadle_common::rights::{self, Rights};
use serde::Serialize;
use serde_json::{Value, json};

use self::http::Requests;
use self::network::Network;
use crate::events::decision::{ANSWER, Verdict};
use crate::events::row::Row;
use crate::events::run::Surroundings;

/// Each toolchain's profile, and the programs that call for it.
const TOOLCHAINS: [(&str, &[&str]); 5] = [
    ("git", &["git"]),
    ("python", &["python*", "pip*", "uv"]),
    ("node", &["node", "nodejs"]),
    ("rust", &["cargo", "rustc"]),
    ("c", &["cc1*", "clang*"]),
];

/// Allows all that a policy can, with the environment that the toolchains' profiles give. Each
/// request to the `watched` hosts is read and logged.
pub fn permissive(context: &Context, watched: &[String]) -> Result<Effective> {
    let local = [
        "127.0.0.0/8",
        "[::1]",
        "10.0.0.0/8",
        "172.16.0.0/12",
        "192.168.0.0/16",
        "100.64.0.0/10",
        "[fc00::]/7",
    ];
    let connect = Vec::from_iter(
        ["*"]
            .iter()
            .chain(&local)
            .map(|addresses| format!("ip:{addresses}:*"))
            .chain(["dns:*:*".into()]),
    );
    let http = Vec::from_iter(watched.iter().map(|host| json!({"host": host})));
    let written = json!({
    "profiles": Vec::from_iter(["base"].into_iter().chain(TOOLCHAINS.map(|(name, _)| name))),
    "fs": {"read": ["/**", "/dev/**"], "write": ["/**", "/dev/**"]},
    "net": {"connect": connect, "listen": ["ip:*:*"], "unix": ["/**", "@*"], "http": http},
    });
    let policy = Policy::parse("the policy of `beadle learn`", written.to_string().as_bytes())?;
    Ok(Effective { restrictions: Vec::new(), ..policy.resolve(context)? })
}

/// What a run was allowed.
#[derive(Default)]
pub struct Observations {
    files: BTreeMap<Vec<u8>, Rights>,
    created: BTreeSet<String>,
    directories: BTreeSet<String>,
    network: Network,
    requests: Requests,
}

/// A policy, with its keys in the order in which people read them.
#[derive(Default, Serialize)]
pub struct LearnedPolicy {
    pub version: &'static str,
    pub description: String,
    pub profiles: Vec<&'static str>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub fs: BTreeMap<&'static str, Vec<String>>,
    #[serde(skip_serializing_if = "LearnedNet::is_empty")]
    pub net: LearnedNet,
    #[serde(skip_serializing_if = "Value::is_null")]
    pub env: Value,
}

#[derive(Default, Serialize)]
pub struct LearnedNet {
    #[serde(flatten)]
    pub lists: BTreeMap<&'static str, Vec<String>>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub http: Vec<beadle_authority::http::Rule>,
}

impl LearnedNet {
    fn is_empty(&self) -> bool {
        self.lists.is_empty() && self.http.is_empty()
    }
}

impl LearnedPolicy {
    fn resolve(&self, context: &Context) -> Result<Effective> {
        Ok(Policy::parse("the learned policy", &serde_json::to_vec(self)?)?.resolve(context)?)
    }
}

impl Observations {
    fn note_new_name(&mut self, row: &Row) {
        let (name, action) =
            (String::from_utf8_lossy(&row.exact_target()).into_owned(), row.action());
        if action == "mkdir" || action == "rmdir" {
            self.directories.insert(name.clone());
        }
        if matches!(action, "create" | "mkdir" | "mknod" | "symlink")
            || row.is_new_name()
            || paths::is_unnamed(&name)
        {
            self.created.insert(name);
        }
    }

    pub fn note(&mut self, row: &Row) {
        let right = operation::right(row.op()).unwrap_or_default();
        if row.verdict() != Some(Verdict::Allow) {
            return;
        } else if row.op() == beadle_authority::http::OP {
            return self.requests.note(row);
        } else if !right.intersects(rights::CONTENT) {
            return self.network.note(row);
        }
        self.note_new_name(row);
        // Not the end of a path that could not be resolved, nor a memory file.
        let target = row.exact_target();
        if target.starts_with(b"/") || right == rights::UNIX {
            *self.files.entry(target).or_default() |= right;
        }
    }

    /// The same for only what `--audit` or a person allowed.
    pub fn note_uncovered(&mut self, row: &Row) {
        if row.would_deny() || row.op() == ANSWER {
            self.note(row);
        } else if row.verdict() == Some(Verdict::Allow) && row.op() == "fs.write" {
            self.note_new_name(row);
        }
    }

    /// The uses of files that a policy refuses, each with its reason.
    fn refused(&self, effective: &Effective) -> Result<Vec<(String, Rights, Reason)>> {
        Ok(effective.rehearse(|scope, context| {
            let uses = self.files.iter().flat_map(|(path, used)| {
                [rights::READ, rights::WRITE, rights::EXEC, rights::UNIX]
                    .into_iter()
                    .filter(move |right| used.intersects(*right))
                    .map(move |right| (path, right))
            });
            let refusal = |(path, right): (&Vec<u8>, Rights)| {
                let name = String::from_utf8_lossy(path).into_owned();
                let refusal = scope
                    .check(
                        context,
                        &Subject::path(path),
                        right,
                        paths::will_be_own(&name, &self.created),
                    )
                    .err()?;
                Some((name, right, refusal.reason))
            };
            uses.filter_map(refusal).collect()
        })?)
    }

    fn has_run(&self, programs: &[&str]) -> bool {
        let executed = self.files.iter().filter(|(_, used)| used.intersects(rights::EXEC));
        let mut names =
            executed.filter_map(|(path, _)| str::from_utf8(path).ok()?.rsplit('/').next());
        names.any(|name| programs.iter().any(|pattern| matches_name(pattern, name)))
    }

    pub fn conclude(
        &self,
        description: String,
        around: &Surroundings,
        context: &Context,
    ) -> Result<LearnedPolicy> {
        let mut policy = LearnedPolicy {
            version: "1.0",
            description,
            profiles: vec!["base"],
            ..LearnedPolicy::default()
        };
        for (profile, _) in TOOLCHAINS.iter().filter(|(_, programs)| self.has_run(programs)) {
            policy.profiles.push(profile);
            // `git config`, for one, changes what its profile protects.
            if self
                .refused(&policy.resolve(context)?)?
                .iter()
                .any(|(.., reason)| *reason == Reason::Denied)
            {
                policy.profiles.pop();
            }
        }

        for (list, rule) in self.lacking(&policy.resolve(context)?, around)? {
            let (section, key) = list.key().split_once('.').unwrap_or_default();
            let lists = if section == "fs" { &mut policy.fs } else { &mut policy.net.lists };
            lists.entry(key).or_default().push(rule);
        }
        policy.net.http = self.requests.rules();
        Ok(policy)
    }

    /// The rules that `policy` needs for all of it. None would lift a deny.
    pub fn lacking(&self, policy: &Effective, around: &Surroundings) -> Result<Vec<Addition>> {
        let (missing, writer) = (
            self.refused(policy)?,
            paths::Writer { around, created: &self.created, directories: &self.directories },
        );
        let globs = |wanted: Rights| {
            let is_wanted = |(_, right, reason): &&(String, Rights, Reason)| {
                right.intersects(wanted) && *reason != Reason::Denied
            };
            Vec::from_iter(missing.iter().filter(is_wanted).map(|(path, ..)| writer.glob(path)))
        };
        let write = writer.shorten(globs(rights::WRITE));
        // What a run wrote is there to be read the next time.
        let read = writer.shorten([globs(rights::READ | rights::EXEC), write.clone()].concat());
        let exec =
            BTreeSet::from_iter(globs(rights::EXEC).into_iter().filter(|_| policy.exec_listed));
        let secrets = format!("{}/.env", around.cwd);
        let hides_secrets =
            read.iter().any(|glob| {
                ["${CWD}/*", "${CWD}/?", "${CWD}/.e"].iter().any(|start| glob.starts_with(start))
            }) && !self.files.keys().any(|path| path.starts_with(secrets.as_bytes()))
                && policy.rehearse(|scope, now| {
                    let found =
                        scope.check(now, &Subject::path(secrets.as_bytes()), rights::READ, false);
                    found.is_err_and(|refusal| refusal.reason == Reason::Missing)
                })?;
        let (dns, connect, listen) =
            policy.rehearse(|scope, now| self.network.rules(scope, now))?;
        let lists = [
            (List::Read, read),
            (List::Write, write),
            (List::Exec, Vec::from_iter(exec)),
            (List::Deny, Vec::from_iter(hides_secrets.then(|| "${CWD}/.env".into()))),
            (List::Dns, dns),
            (List::Connect, connect),
            (List::Listen, listen),
            (List::Unix, Vec::from_iter(BTreeSet::from_iter(globs(rights::UNIX)))),
        ];
        let pairs =
            |(list, rules): (List, Vec<String>)| rules.into_iter().map(move |rule| (list, rule));
        Ok(lists.into_iter().flat_map(pairs).collect())
    }
}

//! The command's environment, which is an allow-list like everything else.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;

use anyhow::{Result, ensure};
use beadle_authority::pattern::matches_name;
use beadle_authority::policy::{Api, Effective, Environment};

use super::{Account, proxy};
use crate::events::requests::Started;
use crate::events::run::Surroundings;
use crate::services::models;

pub type Variables = BTreeMap<OsString, OsString>;

/// Beadle sets these itself.
const OWN: [&str; 5] = ["USER", "LOGNAME", "PWD", "TMPDIR", "HOME"];

fn is_passed(policy: &Environment, name: &OsStr) -> bool {
    let Some(name) = name.to_str() else { return false };
    // The broker dials the proxy. A program that tried to would need a rule for it.
    let is_proxy = proxy::names_a_proxy(name);
    policy
        .pass
        .iter()
        .any(|pattern| if is_proxy { pattern == name } else { matches_name(pattern, name) })
}

/// The variables that [`build`] gives the caller's values.
pub fn passed(outer: &Variables, policy: &Environment, options: &[OsString]) -> Vec<OsString> {
    let is_callers = |name: &&OsString| {
        let rests =
            options.iter().filter_map(|option| option.as_bytes().strip_prefix(name.as_bytes()));
        let is_set =
            || name.to_str().is_some_and(|it| OWN.contains(&it) || policy.set.contains_key(it));
        match rests.rev().find(|rest| matches!(rest, [] | [b'=', ..])) {
            Some(rest) => rest.is_empty(),
            None => is_passed(policy, name) && !is_set(),
        }
    };
    outer.keys().filter(is_callers).cloned().collect()
}

/// Those of them that the host's ceiling keeps out.
pub fn withheld<'a>(
    passed: &'a [OsString],
    started: &'a Started,
) -> impl Iterator<Item = &'a OsString> {
    passed.iter().filter(|name| {
        let matches = |pattern: &String| matches_name(pattern, &name.to_string_lossy());
        started.may_pass.as_ref().is_some_and(|patterns| !patterns.iter().any(matches))
    })
}

/// The variables of the model gateway for which `--env` or `env.set` has a value. `env.pass` does
/// not count: a wildcard there would let a real key in unnoticed.
pub fn chosen(policy: &Effective, options: &[OsString]) -> Vec<OsString> {
    let is_given = |name: &&str| {
        let names = |option: &OsString| {
            option.as_bytes().split(|&byte| byte == b'=').next() == Some(name.as_bytes())
        };
        policy.environment.set.contains_key(*name) || options.iter().any(names)
    };
    let is_secret =
        |name: &str| policy.services.secrets.values().any(|it| it.env.as_deref() == Some(name));
    let names = Api::ALL.into_iter().flat_map(models::variable_names);
    names.filter(is_given).filter(|name| !is_secret(name)).map(OsString::from).collect()
}

/// Later sources win: what is passed, what Beadle sets, the policy's `env.set`, and `--env`.
pub fn build(
    outer: &Variables,
    policy: &Environment,
    options: &[OsString],
    account: &Account,
    around: &Surroundings,
) -> Result<Variables> {
    let mut variables: Variables =
        outer.clone().into_iter().filter(|(name, _)| is_passed(policy, name)).collect();
    let own = [
        ("USER", &account.name),
        ("LOGNAME", &account.name),
        ("PWD", &around.cwd),
        ("TMPDIR", &around.tmpdir),
    ];
    let set = policy.set.iter().map(|(name, value)| (name.as_str(), value));
    variables.extend(
        own.into_iter()
            .chain(account.home.iter().map(|home| ("HOME", home)))
            .chain(set)
            .map(|(name, value)| (name.into(), value.into())),
    );
    for option in options {
        let mut parts = option.as_bytes().splitn(2, |&byte| byte == b'=').map(OsStr::from_bytes);
        let name = parts.next().unwrap_or_default();
        ensure!(
            !name.is_empty(),
            "--env {}: the name is missing; write NAME or NAME=VALUE",
            option.display()
        );
        variables.extend(
            parts
                .next()
                .map(OsString::from)
                .or_else(|| outer.get(name).cloned())
                .map(|value| (name.to_owned(), value)),
        );
    }
    proxy::hide_logins(outer, &mut variables);
    Ok(variables)
}

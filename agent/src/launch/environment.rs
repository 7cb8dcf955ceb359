//! The command's environment, which is an allow-list like everything else.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;

use anyhow::{Result, ensure};
use beadle_authority::pattern::matches_name;
use beadle_authority::policy::Environment;

use super::Account;
use crate::events::run::Surroundings;

pub type Variables = BTreeMap<OsString, OsString>;

/// Later sources win: what is passed, what Beadle sets, the policy's `env.set`, and `--env`.
pub fn build(
    outer: &Variables,
    policy: &Environment,
    options: &[OsString],
    account: &Account,
    around: &Surroundings,
) -> Result<Variables> {
    let is_passed = |name: &OsStr| {
        name.to_str()
            .is_some_and(|name| policy.pass.iter().any(|pattern| matches_name(pattern, name)))
    };
    let mut variables: Variables =
        outer.clone().into_iter().filter(|(name, _)| is_passed(name)).collect();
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
    Ok(variables)
}

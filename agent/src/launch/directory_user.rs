//! Lets a user whom only a directory service knows be found by name inside the run.

use std::fs;

use anyhow::Result;
use beadle_authority::capability::Grant;
use beadle_authority::policy::{Effective, Policy};

use super::{Account, Setting};

fn is_from_directory(account: &Account) -> bool {
    let uid = account.uid.to_string();
    let has_uid = |line: &[u8]| line.split(|&byte| byte == b':').nth(2) == Some(uid.as_bytes());
    account.name != uid
        && fs::read("/etc/passwd").is_ok_and(|all| !all.split(|&byte| byte == b'\n').any(has_uid))
}

/// `base` promises that users can be looked up. Only such a user needs the `users` profile for it.
pub fn allow_look_up(policy: &mut Effective, account: &Account, setting: &Setting) -> Result<()> {
    let has = |name: &str| policy.grants.iter().any(|grant| grant.resource == name);
    if has("profile:base") && !has("profile:users") && is_from_directory(account) {
        let users = Policy { profiles: vec!["users"], ..Policy::default() };
        let grants = users.resolve(&setting.context())?.grants;
        policy.grants.extend(grants.into_iter().map(|grant| Grant { base: true, ..grant }));
    }
    Ok(())
}

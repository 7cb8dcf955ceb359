//! Whom the command runs as.

use std::env;
use std::ffi::CString;

use anyhow::{Context, Result, ensure};
use nix::unistd::{Gid, Uid, User, getegid, geteuid, getgrouplist};

use super::broker::own_socket;

#[derive(Clone)]
pub struct Account {
    pub uid: Uid,
    pub gid: Gid,
    /// `None` keeps this process's.
    pub groups: Option<Vec<Gid>>,
    pub name: String,
    pub home: Option<String>,
}

fn number(variable: &str) -> Option<u32> {
    env::var(variable).ok()?.parse().ok()
}

impl Account {
    pub fn user(&self) -> Result<crate::sys::credentials::User> {
        let groups = self
            .groups
            .clone()
            .map_or_else(nix::unistd::getgroups, Ok)?
            .into_iter()
            .map(Gid::as_raw)
            .collect();
        Ok(crate::sys::credentials::User {
            uid: self.uid.as_raw(),
            gid: self.gid.as_raw(),
            groups,
            name: self.name.clone(),
        })
    }

    /// Does `work` with this user's access to files, so that root follows none of their links.
    pub(super) fn acting<T: Send>(&self, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
        if self.groups.is_none() {
            return work();
        }
        crate::sys::credentials::as_user(&self.user()?, || Ok(work()))
            .with_context(|| format!("cannot act as {}", self.name))?
    }

    /// `asked` is a name, a uid, or `UID:GID`.
    pub fn choose(asked: Option<&str>) -> Result<Self> {
        let (uid, gid) = match asked.map(|asked| {
            asked.split_once(':').map_or((asked, None), |(user, group)| (user, Some(group)))
        }) {
            Some((user, group)) => {
                let named = User::from_name(user).ok().flatten().map(|user| user.uid.as_raw());
                let uid = named.or(user.parse().ok()).with_context(|| {
                    format!(
                        "--user: there is no user {user:?}; give a name from /etc/passwd, or a uid"
                    )
                })?;
                (
                    uid,
                    group
                        .map(str::parse)
                        .transpose()
                        .context("--user: the group must be a number")?,
                )
            }
            None => number("SUDO_UID")
                .filter(|_| geteuid().is_root())
                .map_or((geteuid().as_raw(), None), |uid| (uid, number("SUDO_GID"))),
        };
        // To the kernel this id means "leave it as it is".
        ensure!(uid != u32::MAX && gid != Some(u32::MAX), "--user: {} is not an id", u32::MAX);
        let uid = Uid::from_raw(uid);
        let entry = User::from_uid(uid).ok().flatten();
        let name = entry.as_ref().map_or(uid.to_string(), |entry| entry.name.clone());
        let home = entry.as_ref().and_then(|entry| entry.dir.to_str()).map(String::from);
        if uid == geteuid() && gid.is_none() {
            let home = env::var("HOME").ok().filter(|home| home.starts_with('/')).or(home);
            return Ok(Self { uid, gid: getegid(), groups: None, name, home });
        }
        ensure!(
            geteuid().is_root() && own_socket().is_none(),
            "--user: only root, outside any run, can choose another user"
        );
        let gid = gid
            .map(Gid::from_raw)
            .or(entry.map(|entry| entry.gid))
            .unwrap_or(Gid::from_raw(uid.as_raw()));
        let groups = getgrouplist(&CString::new(name.as_str())?, gid)
            .with_context(|| format!("cannot list the groups of {name}"))?;
        Ok(Self { uid, gid, groups: Some(groups), name, home })
    }
}

//! Acting with another user's access to files.

use std::io::{self, ErrorKind};
use std::thread;

use rustix::process::{Gid, Uid};
use rustix::thread::{
    CapabilitySet, capabilities, set_capabilities, set_thread_groups, set_thread_res_gid,
    set_thread_res_uid,
};
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct User {
    pub uid: u32,
    pub gid: u32,
    pub groups: Vec<u32>,
    pub name: String,
}

/// Runs `work` with `user`'s access to files and no more, on a thread that ends with it. The real
/// and saved ids stay, or that user could signal the broker.
pub fn as_user<T: Send>(user: &User, work: impl FnOnce() -> io::Result<T> + Send) -> io::Result<T> {
    let as_user = || {
        set_thread_groups(&Vec::from_iter(user.groups.iter().map(|&gid| Gid::from_raw(gid))))?;
        set_thread_res_gid(None, Gid::from_raw(user.gid), None)?;
        set_thread_res_uid(None, Uid::from_raw(user.uid), None)?;
        set_capabilities(
            None,
            rustix::thread::CapabilitySets {
                effective: CapabilitySet::empty(),
                ..capabilities(None)?
            },
        )?;
        work()
    };
    thread::scope(|scope| {
        thread::Builder::new()
            .spawn_scoped(scope, as_user)?
            .join()
            .unwrap_or(Err(ErrorKind::Other.into()))
    })
}

/// Runs `work` on this thread with `user`'s view of the file system. Cheaper than [`as_user`], but
/// it keeps the right to inspect processes, so it is only for looking.
pub fn looking_as<T>(user: &User, work: impl FnOnce() -> T) -> io::Result<T> {
    if user.uid == 0 {
        return Ok(work());
    }
    set_thread_groups(&Vec::from_iter(user.groups.iter().map(|&gid| Gid::from_raw(gid))))?;
    let before = (nix::unistd::setfsgid(user.gid.into()), nix::unistd::setfsuid(user.uid.into()));
    let outcome = work();
    nix::unistd::setfsuid(before.1);
    nix::unistd::setfsgid(before.0);
    set_thread_groups(&[]).map(|()| outcome).map_err(Into::into)
}

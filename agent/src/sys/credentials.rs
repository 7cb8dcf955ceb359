//! Acting with another user's access to files.

use rustix::io::Errno;
use std::io::{self, ErrorKind};
use std::thread;

use rustix::process::{Gid, Uid};
use rustix::thread::{
    CapabilitySet, CapabilitySets, capabilities, set_capabilities, set_thread_groups,
    set_thread_res_gid, set_thread_res_uid,
};
use serde::{Deserialize, Serialize};

use super::os::is_root;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct User {
    pub uid: u32,
    pub gid: u32,
    pub groups: Vec<u32>,
    pub name: String,
}

impl User {
    /// As whom a process uses files.
    pub fn of_process(pid: u32) -> io::Result<Self> {
        let status = super::process::status(pid)?;
        Ok(Self { uid: status.fuid, gid: status.fgid, groups: status.groups, name: String::new() })
    }
}

/// Runs `work` with `user`'s access to files and no more, on a thread that ends with it. The real
/// and saved ids stay, or that user could signal the broker.
pub fn as_user<T: Send>(user: &User, work: impl FnOnce() -> io::Result<T> + Send) -> io::Result<T> {
    // An ordinary user's broker serves that user alone.
    if !is_root() {
        return work();
    }
    let as_user = || {
        set_thread_groups(&Vec::from_iter(user.groups.iter().map(|&gid| Gid::from_raw(gid))))?;
        set_thread_res_gid(None, Gid::from_raw(user.gid), None)?;
        set_thread_res_uid(None, Uid::from_raw(user.uid), None)?;
        set_capabilities(
            None,
            CapabilitySets { effective: CapabilitySet::empty(), ..capabilities(None)? },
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
    if user.uid == 0 || !is_root() {
        return Ok(work());
    }
    set_thread_groups(&Vec::from_iter(user.groups.iter().map(|&gid| Gid::from_raw(gid))))?;
    let before = (nix::unistd::setfsgid(user.gid.into()), nix::unistd::setfsuid(user.uid.into()));
    let outcome = work();
    nix::unistd::setfsuid(before.1);
    nix::unistd::setfsgid(before.0);
    set_thread_groups(&[]).map(|()| outcome).map_err(Into::into)
}

/// What it takes to read the memory and the descriptors of a process that is not dumpable.
const INSPECTION: CapabilitySet = CapabilitySet::SYS_PTRACE.union(CapabilitySet::DAC_OVERRIDE);

pub fn can_inspect_others() -> bool {
    capabilities(None).is_ok_and(|held| held.permitted.contains(INSPECTION))
}

/// Makes this thread, and those that it starts, `user` for good. Only [`inspecting`] can do more.
pub fn become_user(user: &User) -> io::Result<()> {
    let (uid, gid) = (Uid::from_raw(user.uid), Gid::from_raw(user.gid));
    let groups = Vec::from_iter(user.groups.iter().map(|&gid| Gid::from_raw(gid)));
    if rustix::process::getgroups()? != groups {
        set_thread_groups(&groups)?;
    }
    rustix::thread::set_keep_capabilities(true)?;
    set_thread_res_gid(gid, gid, gid)?;
    set_thread_res_uid(uid, uid, uid)?;
    let (none, permitted) = (CapabilitySet::empty(), capabilities(None)?.permitted & INSPECTION);
    set_capabilities(None, CapabilitySets { effective: none, permitted, inheritable: none })?;
    Ok(rustix::thread::set_no_new_privs(true)?)
}

/// Tries `look`, and if that is refused tries again with what [`become_user`] has kept.
pub fn inspecting<T>(mut look: impl FnMut() -> rustix::io::Result<T>) -> rustix::io::Result<T> {
    let refusal = match look() {
        Err(refusal @ (Errno::PERM | Errno::ACCESS)) => refusal,
        outcome => return outcome,
    };
    let held = capabilities(None).ok().filter(|held| !held.permitted.is_empty()).ok_or(refusal)?;
    set_capabilities(None, CapabilitySets { effective: held.permitted, ..held })?;
    let outcome = look();
    // The thread must not go on to act for a run with them.
    set_capabilities(None, held).unwrap_or_else(|_| std::process::abort());
    outcome
}

//! The capabilities that the broker keeps.

use rustix::io::{Errno, Result};
use rustix::process::Rlimit;
use rustix::thread::{self, CapabilitySet as Set, CapabilitySets};

/// `docs/security.md` says why it needs each.
const KEPT: [Set; 15] = [
    Set::BPF,
    Set::PERFMON,
    Set::NET_ADMIN,
    Set::NET_RAW,
    Set::NET_BIND_SERVICE,
    Set::SYS_PTRACE,
    Set::SYS_NICE,
    Set::SYS_RESOURCE,
    Set::SETUID,
    Set::SETGID,
    Set::SETPCAP,
    Set::CHOWN,
    Set::DAC_OVERRIDE,
    Set::FOWNER,
    Set::KILL,
];

/// A core dump is written past every budget, or piped to a program outside. Only at 1 is there
/// neither.
pub const NO_CORE: Rlimit = Rlimit { current: Some(1), maximum: Some(1) };

/// A hard limit of 0 cannot be raised to 1, but does as well where dumps go to a file.
pub fn dumps_no_core() -> bool {
    let limit = rustix::process::getrlimit(rustix::process::Resource::Core);
    let goes_to_file = || {
        let pattern = std::fs::read("/proc/sys/kernel/core_pattern");
        pattern.is_ok_and(|pattern| !matches!(pattern.first(), Some(b'|' | b'@')))
    };
    limit == NO_CORE || limit.maximum == Some(0) && goes_to_file()
}

/// Takes all but `kept` out of what this thread, and any program that it executes, can ever hold.
pub fn bound(kept: Set) -> Result<()> {
    let unwanted =
        (0..64).map(|bit| Set::from_bits_retain(1 << bit)).filter(|one| !kept.contains(*one));
    // The kernel calls the first number past its last capability invalid.
    unwanted
        .map(thread::remove_capability_from_bounding_set)
        .take_while(|outcome| *outcome != Err(Errno::INVAL))
        .collect()
}

/// Capabilities belong to threads, so this must come before the first is started.
pub fn shed() -> Result<()> {
    let permitted = thread::capabilities(None)?.permitted;
    // Without the right to trace, as in a container, it could then no longer inspect its launchers.
    if permitted.contains(Set::SETPCAP | Set::SYS_PTRACE) {
        let kept = Set::from_iter(KEPT) & permitted;
        bound(kept)?;
        thread::set_capabilities(
            None,
            CapabilitySets { effective: kept, permitted: kept, inheritable: Set::empty() },
        )?;
    }
    // A core dump would hold the keys.
    rustix::process::set_dumpable_behavior(rustix::process::DumpableBehavior::NotDumpable)?;
    thread::set_no_new_privs(true)
}

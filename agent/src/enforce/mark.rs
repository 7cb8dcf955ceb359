//! Which run a process is in.
//!
//! Without a cgroup, a run's tag is kept as its processes' hard limit on file locks. Linux has
//! ignored that limit since 2.4, children inherit it, and the run's filter keeps it from changing.
//! The soft limit is the number of the Landlock rules that a process has added itself, or 0.

use std::collections::HashSet;
use std::{fs, io};

use rustix::process::{
    Pid, PidfdFlags, Resource, Rlimit, Signal, pidfd_open, pidfd_send_signal, prlimit,
};

use crate::sys::clock;
use crate::sys::process::{self, Process};

/// Sets a tag apart from a real limit. Tags stay below 2^53, which JSON holds exactly.
const MAGIC: u64 = 0x1b;
const MAGIC_SHIFT: u32 = 48;
/// A limit can only be lowered, so the runs of one family count down in these bits.
const SERIAL_BITS: u32 = 20;

/// For an outermost run.
pub fn first_tag() -> u64 {
    let random = u64::from_ne_bytes(clock::random()) % (1 << MAGIC_SHIFT);
    MAGIC << MAGIC_SHIFT | random | ((1 << SERIAL_BITS) - 1)
}

/// For a family's sub-run with this number. `None` if it has used up its tags.
pub fn tag_below(first: u64, number: u64) -> Option<u64> {
    first.checked_sub(number).filter(|tag| family_of(*tag) == family_of(first))
}

/// The same for a run and all of its sub-runs.
pub fn family_of(tag: u64) -> u64 {
    tag >> SERIAL_BITS
}

pub fn tags_of(family: u64) -> std::ops::RangeInclusive<u64> {
    family << SERIAL_BITS..=((family + 1) << SERIAL_BITS) - 1
}

/// The tag of a process or thread. 0 is this process.
pub fn of(pid: u32) -> Option<u64> {
    process::lock_limit(pid).filter(|limit| limit >> MAGIC_SHIFT == MAGIC)
}

/// Its tag, and the number of its own rules. Only for a process of the same user and group.
pub fn both(pid: u32) -> io::Result<(u64, u64)> {
    process::limit(pid, Resource::Locks).map(|(soft, hard)| (hard, soft))
}

pub fn set(pid: u32, tag: u64, own_rules: u64) -> io::Result<()> {
    let pid = Pid::from_raw(pid as i32).ok_or(io::ErrorKind::InvalidInput)?;
    let limit = Rlimit { current: Some(own_rules), maximum: Some(tag) };
    Ok(prlimit(Some(pid), Resource::Locks, limit).map(drop)?)
}

/// The processes with a wanted tag, and those that had one and are not yet waited for.
pub fn bearers(is_wanted: &dyn Fn(u64) -> bool) -> Vec<u32> {
    let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
    entries
        .filter_map(|entry| entry.file_name().to_str()?.parse().ok())
        .filter(|&pid| of(pid).is_some_and(is_wanted))
        .collect()
}

/// Those that have not ended.
pub fn processes(is_wanted: &dyn Fn(u64) -> bool) -> Vec<u32> {
    bearers(is_wanted).into_iter().filter(|&pid| !Process::of(pid).has_ended()).collect()
}

/// By a handle, so that a process that has just taken over the id is left alone.
pub fn signal(pid: u32, signal: Signal, is_wanted: &dyn Fn(u64) -> bool) -> bool {
    let handle =
        Pid::from_raw(pid as i32).and_then(|pid| pidfd_open(pid, PidfdFlags::empty()).ok());
    handle.is_some_and(|handle| {
        of(pid).is_some_and(is_wanted) && pidfd_send_signal(handle, signal).is_ok()
    })
}

/// The ids that were given out last, the latest first.
fn newest() -> impl Iterator<Item = u32> {
    const FEW: u32 = 16;
    let load = fs::read_to_string("/proc/loadavg").unwrap_or_default();
    let last = load.split_whitespace().last().and_then(|id| id.parse().ok()).unwrap_or(0_u32);
    (last.saturating_sub(FEW) + 1..=last).rev()
}

/// Sends a signal after which a process starts no other, until a pass finds no new one. Gives whether
/// it has found any.
pub fn signal_all(which: Signal, is_wanted: &dyn Fn(u64) -> bool) -> bool {
    /// A run that forks faster than this is left for the caller's next attempt.
    const PASSES: usize = 64;
    let mut done = HashSet::new();
    let mut strike = |pids: &mut dyn Iterator<Item = u32>| {
        let new = pids.filter(|&pid| of(pid).is_some_and(is_wanted) && done.insert(pid));
        new.inspect(|&pid| _ = signal(pid, which, is_wanted)).count() > 0
    };
    for _ in 0..PASSES {
        // One that forks and ends without pause has another id before `/proc` is read through.
        let chased = (0..PASSES).take_while(|_| strike(&mut newest())).count();
        if !strike(&mut bearers(is_wanted).into_iter()) && chased == 0 {
            break;
        }
    }
    !done.is_empty()
}

#[test]
fn a_family_counts_down_and_never_into_another() {
    let first = first_tag();
    assert!(first < 1 << 53 && first >> MAGIC_SHIFT == MAGIC);
    let tags = Vec::from_iter((0..).map_while(|number| tag_below(first, number)));
    assert_eq!(tags.len(), 1 << SERIAL_BITS);
    assert_eq!(family_of(tags[tags.len() - 1]), family_of(first));
}

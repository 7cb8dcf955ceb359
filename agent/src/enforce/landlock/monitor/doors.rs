//! Calls that reach other processes, or change how the caller is confined.
//!
//! A process's id is an argument that no thread can swap, so most of these go on to the kernel.

use std::os::fd::AsFd;
use std::sync::atomic::Ordering::SeqCst;

use beadle_common::record::{Action, Refusal};
use beadle_common::rights::EXEC;
use rustix::fs::{FileType, fstat};
use rustix::io::{Errno, Result};
use rustix::param::page_size;

use super::call::{Call, Done, Reply, errno, succeed};
use super::exec::runs_beadle;
use super::journal::Entry;
use super::kept::CAN_BORROW;
use crate::enforce::landlock::host;
use crate::enforce::mark;
use crate::sys::arch::TABLE;
use crate::sys::{os, process};

const F_SETSIG: i32 = 10;
const F_SETOWN_EX: i32 = 15;
pub const OWNER_COMMANDS: [i32; 3] = [libc::F_SETOWN, F_SETSIG, F_SETOWN_EX];

/// Its structures have another layout, which the monitor does not read.
pub fn foreign_call(call: &Call) -> Reply {
    let entry =
        Entry::new(Action::Exec, EXEC, b"(a 32-bit system call)", Some(Refusal::Unresolved));
    call.conclude(entry).map(succeed)
}

/// 0 is the caller.
pub fn only_within(call: &Call, action: Action, pid: i32) -> Reply {
    match u32::try_from(pid) {
        Ok(pid) if pid == 0 || call.family.contains(&call.run, pid) => Ok(Done::Continue),
        Ok(pid) if !process::is_unused(pid) => {
            call.forbid(action, process::process_of(pid).unwrap_or(pid))
        }
        Ok(_) => Err(Errno::SRCH),
        Err(_) => Err(Errno::INVAL),
    }
}

fn parent_of(pid: u32) -> u32 {
    process::status(pid).map_or(0, |status| status.ppid as u32)
}

/// `PTRACE_SETREGSET`, and Linux 6.16's `PTRACE_SET_SYSCALL_INFO`.
const SET_REGISTERS: [i32; 2] = [libc::PTRACE_SETREGSET as i32, 0x4212];

/// Those that [`trace`] judges.
pub fn trace_requests() -> impl Iterator<Item = i32> {
    let starts = [libc::PTRACE_TRACEME, libc::PTRACE_ATTACH, libc::PTRACE_SEIZE];
    let changes = SET_REGISTERS.into_iter().filter(|_| TABLE.copies_first_argument);
    starts.into_iter().map(|request| request as i32).chain(changes)
}

/// Has `tracer` stopped this thread outside any system call? While the tracer's own call is parked,
/// nothing can make the thread go on.
fn is_held_between_calls(thread: u32, tracer: u32) -> bool {
    let is_held = process::status(thread)
        .is_ok_and(|status| status.tracerpid as u32 == tracer && status.state.starts_with('t'));
    let call = || std::fs::read_to_string(format!("/proc/{thread}/syscall"));
    is_held && call().is_ok_and(|call| call.starts_with("-1 "))
}

/// The filter would judge a call by its old first argument, and the kernel make it with the new. So a
/// debugger may change registers only between calls, and may not turn a stop into a call.
fn set_registers(call: &Call) -> Reply {
    const NT_ARM_SYSTEM_CALL: i32 = 0x404;
    let thread = call.int(1) as u32;
    let is_safe = call.int(0) == libc::PTRACE_SETREGSET as i32
        && match call.int(2) {
            libc::NT_PRSTATUS => is_held_between_calls(thread, call.parked.thread),
            set => set != NT_ARM_SYSTEM_CALL,
        };
    if is_safe { Ok(Done::Continue) } else { call.forbid(Action::Trace, thread) }
}

pub fn trace(call: &Call) -> Reply {
    if SET_REGISTERS.contains(&call.int(0)) {
        return set_registers(call);
    }
    let is_offer = call.int(0) == libc::PTRACE_TRACEME as i32;
    match if is_offer { parent_of(call.process()) } else { call.int(1) as u32 } {
        // A parent run may trace its sub-run.
        pid if is_offer && mark::of(pid).is_some_and(|tag| call.family.has(tag)) => {
            Ok(Done::Continue)
        }
        pid => only_within(call, Action::Trace, pid as i32),
    }
}

pub fn signal_one(call: &Call) -> Reply {
    only_within(call, Action::Signal, call.int(0))
}

/// `kill`, which also takes a group, or -1 for all.
pub fn signal(call: &Call) -> Reply {
    let group = match call.int(0) {
        pid @ 1.. => {
            let stops =
                [libc::SIGSTOP, libc::SIGTSTP, libc::SIGTTIN, libc::SIGTTOU].contains(&call.int(1));
            if stops && pid as u32 != call.process() && parent_of(pid as u32) == std::process::id()
            {
                call.family.stops_command.store(true, SeqCst);
            }
            return signal_one(call);
        }
        _ if host::has_scopes() => return Ok(Done::Continue),
        0 => Some(process::group_of(call.process()).ok_or(Errno::SRCH)?),
        -1 => None,
        group => Some(group.wrapping_neg()),
    };
    let is_meant = |pid: &u32| {
        call.family.contains(&call.run, *pid)
            && group.map_or(*pid != call.process(), |_| process::group_of(*pid) == group)
    };
    // The caller comes last, since its end would end this call.
    let mut meant = Vec::from_iter(call.family.processes().into_iter().filter(is_meant));
    meant.sort_by_key(|pid| *pid == call.process());
    let outcomes = Vec::from_iter(
        meant.into_iter().map(|pid| process::signal(pid, call.int(1)).map_err(errno)),
    );
    outcomes.into_iter().reduce(Result::or).unwrap_or(Err(Errno::SRCH)).map(succeed)
}

/// The process that the caller's first argument is a handle of.
fn process_by_handle(call: &Call) -> Result<i32> {
    let about =
        std::fs::read_to_string(format!("/proc/{}/fdinfo/{}", call.parked.thread, call.int(0)));
    let pid = about
        .ok()
        .and_then(|text| text.lines().find_map(|line| line.strip_prefix("Pid:\t")?.parse().ok()));
    Some(pid.ok_or(Errno::BADF)?).filter(|pid| *pid > 0).ok_or(Errno::SRCH)
}

/// Landlock itself refuses it. This is for the record.
pub fn trace_by_handle(call: &Call) -> Reply {
    only_within(call, Action::Trace, process_by_handle(call)?)
}

pub fn signal_by_handle(call: &Call) -> Reply {
    let pid = process_by_handle(call)?;
    let go_on = only_within(call, Action::Signal, pid)?;
    // Without scopes nothing would stop a handle that is swapped meanwhile, or a signal to a group.
    match call.int(3) {
        _ if host::has_scopes() => Ok(go_on),
        0 => process::signal(pid as u32, call.int(1)).map(succeed).map_err(errno),
        _ => Err(Errno::INVAL),
    }
}

/// A file's owner is signalled later, by whoever makes the file ready.
pub fn signal_owner(call: &Call) -> Reply {
    let target = call.int(2);
    match call.int(1) {
        libc::F_SETOWN if [0, call.process(), call.parked.thread].contains(&(target as u32)) => {
            Ok(Done::Continue)
        }
        libc::F_SETOWN => call.forbid(Action::Signal, target as u32),
        F_SETSIG => {
            let is_alone = call.is_alone();
            let file =
                if is_alone { call.descriptor(call.int(0)) } else { call.borrow(call.int(0)) }?;
            // A terminal makes its foreground job the owner by itself.
            match FileType::from_raw_mode(fstat(&file)?.st_mode) {
                FileType::CharacterDevice => call.forbid(Action::Signal, 0),
                _ if is_alone => Ok(Done::Continue),
                _ => os::set_ready_signal(file.as_fd(), target).map(succeed).map_err(errno),
            }
        }
        _ => call.forbid(Action::Signal, 0),
    }
}

/// A priority is set for one process if the first argument is `one`, and else for a group or a user.
pub fn adjust(call: &Call, one: i32) -> Reply {
    if call.int(0) == one {
        only_within(call, Action::Adjust, call.int(1))
    } else {
        call.forbid(Action::Adjust, 0)
    }
}

pub fn set_limit(call: &Call) -> Reply {
    let go_on = only_within(call, Action::Adjust, call.int(0))?;
    if call.int(1) == libc::RLIMIT_CORE as i32 {
        call.forbid(Action::CoreDump, 0)
    } else {
        Ok(go_on)
    }
}

pub fn clone(call: &Call) -> Reply {
    if call.int(0) & libc::CLONE_NEWUSER != 0 {
        return call.forbid(Action::Namespace, 0);
    }
    call.family.shares_descriptors.store(true, SeqCst);
    Ok(Done::Continue)
}

/// `landlock_create_ruleset`, where the monitor could not borrow the set later.
pub fn make_rules(call: &Call) -> Reply {
    if runs_beadle(call) {
        return Ok(Done::Continue);
    }
    let size =
        Some(call.word(1) as usize).filter(|size| *size <= page_size()).ok_or(Errno::TOOBIG)?;
    let rules = os::create_landlock_rules(&call.bytes(call.word(0), size)?)?;
    let mut kept = call.family.kept.rule_sets.lock();
    kept.retain(|pid, _| !process::is_unused(*pid));
    kept.insert(call.process(), rules.try_clone().map_err(errno)?);
    drop(kept);
    call.give(rules, true)
}

pub fn restrict_self(call: &Call) -> Reply {
    // A sub-run's floor is for the sub-run itself, and with no set the call only changes logging.
    if runs_beadle(call) || call.int(0) == -1 {
        return Ok(Done::Continue);
    }
    let made_here = || {
        let parent = parent_of(call.process());
        let kept = call.family.kept.rule_sets.lock();
        kept.get(&call.process()).or(kept.get(&parent))?.try_clone().ok()
    };
    let rules =
        if *CAN_BORROW { call.borrow(call.int(0))? } else { made_here().ok_or(Errno::BADF)? };
    let in_use = || {
        call.family
            .processes()
            .into_iter()
            .filter_map(|pid| Some(mark::both(pid).ok()?.1))
            .collect()
    };
    let number = call.family.own_rules.add(call.own_rules, rules, in_use)?;
    mark::set(call.process(), call.run.tag, number).map(|()| Done::Continue).map_err(errno)
}

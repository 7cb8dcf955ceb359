//! Executing programs, the one thing that cannot be done for the caller.
//!
//! The path is judged, and the call then goes on to the kernel, where only Landlock's rules hold. So
//! what a process really runs is checked before its next call, and it is killed if that differs.

use std::fs::File;
use std::sync::atomic::Ordering::SeqCst;

use beadle_common::file::PERMITS_PER_CALL;
use beadle_common::record::{Action, Refusal};
use beadle_common::rights::{EXEC, READ, Rights};
use rustix::fs::{Access, AtFlags, FileType, readlinkat, statat};
use rustix::io::{Errno, Result};
use rustix::process::Signal;

use super::about::FileId;
use super::call::{Call, Done, Reply};
use super::family::Family;
use super::journal::Entry;
use super::judge::Case;
use super::lookup::handle_path;
use super::object::{Node, Reach};
use super::run::Run;
use super::threads::Thread;
use crate::enforce::landlock::protocol::Actor;
use crate::enforce::mark;
use crate::enforce::notify::program::interpreter;
use crate::sys::credentials::inspecting;

#[derive(Clone, Copy, PartialEq)]
enum Role {
    Program,
    Interpreter,
    Loader,
}

fn judge(call: &Call, node: &Node, role: Role) -> Result<()> {
    if node.about.kind != FileType::RegularFile {
        return Err(if node.about.kind == FileType::Symlink { Errno::LOOP } else { Errno::ACCESS });
    }
    node.require_access(Access::EXEC_OK)?;
    let case = Case::new(call, &node.object, READ | EXEC);
    if node.object.reach == Reach::Anonymous {
        let refusal = case.lease.lists_programs.then_some(Refusal::Missing);
        return call.conclude(case.entry(Action::Exec, EXEC, refusal));
    }
    // The kernel opens it under either right.
    let opens = if case.standing.usable().intersects(READ) { READ } else { EXEC };
    case.require(Action::Load, opens, EXEC)?;
    // A listed script's interpreter need only be readable, unless a rule denies it.
    let is_named =
        (case.standing.live | Rights::from_byte(case.standing.class.denied)).intersects(EXEC);
    let need = match role {
        Role::Loader => opens,
        Role::Interpreter if !is_named => READ,
        _ => EXEC,
    };
    let is_mediated = Rights::from_byte(case.standing.class.mediated).intersects(opens | need);
    if !is_mediated {
        case.record_once(Action::Load, opens)?;
    }
    let action = if role == Role::Loader { Action::Load } else { Action::Exec };
    case.require(action, need, EXEC)?;
    let is_logged = match (is_mediated, role) {
        (true, _) => case.consult(action, opens | need)?,
        (false, Role::Loader) => true,
        (false, _) => case.consult(action, need)?,
    };
    if !is_logged {
        case.record(action, EXEC)?;
    }
    case.note_given(action, opens | need)
}

pub fn execute(call: &Call, at: i32, path: usize, flags: i32) -> Reply {
    let (mut node, mut role) =
        (Node::find_by_flags(call, at, &call.text(path)?, flags)?, Role::Program);
    for _ in 0..PERMITS_PER_CALL {
        judge(call, &node, role)?;
        if role == Role::Loader {
            break;
        }
        let next = File::open(handle_path(&node.file)).ok().and_then(|file| interpreter(&file));
        if next.as_ref().is_none_or(|(_, is_script)| !is_script) {
            call.run.programs.lock().insert(node.about.id);
        }
        let Some((path, is_script)) = next.filter(|(path, _)| !path.is_empty()) else { break };
        node = Node::find(call, libc::AT_FDCWD, &path, true)?;
        role = if is_script { Role::Interpreter } else { Role::Loader };
    }
    drop(call.family.giving.write());
    call.family.executing.lock().insert(call.process(), call.parked.thread);
    Ok(Done::Continue)
}

/// `None` if it cannot be inspected, and then none of its calls can be read either.
fn program_of(thread: &Thread) -> Option<FileId> {
    let about = inspecting(|| statat(&thread.folder, "exe", AtFlags::empty())).ok()?;
    Some((about.st_dev, about.st_ino))
}

pub fn runs_beadle(call: &Call) -> bool {
    program_of(&call.caller) == Some(call.family.binary)
}

/// Kills a process that runs a program which its run may not execute.
fn check(family: &Family, run: &Run, thread: &Thread, actor: Actor) -> Result<()> {
    let is_known = |id: &FileId| *id == family.binary || run.programs.lock().contains(id);
    let Some(id) = program_of(thread).filter(|id| !is_known(id)) else { return Ok(()) };
    let path = inspecting(|| readlinkat(&thread.folder, "exe", Vec::new()))
        .unwrap_or_default()
        .into_bytes();
    let standing = run.lease().evaluate(&path);
    let refusal = standing
        .refusal(EXEC)
        .or(standing.brokered.intersects(READ | EXEC).then_some(Refusal::Unresolved));
    let outcome = family.conclude(run, actor, Entry::new(Action::Exec, EXEC, &path, refusal));
    match outcome {
        Ok(()) => _ = run.programs.lock().insert(id),
        Err(_) => _ = mark::signal(thread.process, Signal::KILL, &|tag| family.has(tag)),
    }
    outcome
}

/// Before each call. A new thread is checked too, since its process may have been forked at once.
pub fn require_allowed_program(call: &Call) -> Result<()> {
    let mut executing = call.family.executing.lock();
    let by = executing.get(&call.process()).copied();
    // Its `execve` is over, whichever way that went.
    if by == Some(call.parked.thread) {
        executing.remove(&call.process());
    }
    drop(executing);
    if by.is_some() || !call.caller.is_checked.load(SeqCst) {
        call.caller.is_checked.store(false, SeqCst);
        check(call.family, &call.run, &call.caller, call.actor)?;
        call.caller.is_checked.store(true, SeqCst);
    }
    Ok(())
}

/// For programs that make no parked call.
pub fn review(family: &Family) {
    let executing = Vec::from_iter(family.executing.lock().keys().copied());
    for process in executing {
        match mark::of(process)
            .and_then(|tag| family.run(tag))
            .zip(family.threads.find(process).ok())
        {
            Some((run, (thread, actor))) => _ = check(family, &run, &thread, actor),
            None => _ = family.executing.lock().remove(&process),
        }
    }
}

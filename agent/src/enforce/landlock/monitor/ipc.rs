//! System V objects have no path for a rule to name. A run may use those that it made.

use beadle_common::record::Action;
use beadle_common::rights::Rights;
use libc::{IPC_CREAT, IPC_EXCL, IPC_INFO, IPC_PRIVATE, IPC_RMID, IPC_SET};
use rustix::io::Errno;

use super::call::{Call, Done, Reply, errno, succeed};
use super::family::Family;
use super::journal::Entry;
use crate::enforce::landlock::protocol::{Actor, MAX_IPC_OBJECTS, Question};
use crate::sys::ipc::{self, Kind, Object};

fn notice(object: Object, is_there: bool) -> Question {
    Question::Ipc { object, namespace: ipc::namespace(), is_there }
}

/// The broker removes them when the run ends, since this process may be killed.
fn report(call: &Call, object: Object, is_there: bool) {
    let asked = call.family.uplink.ask(call.run.tag, call.actor, notice(object, is_there));
    let _ = call.await_answer(&asked, None, false);
}

/// For a new broker.
pub fn report_all(family: &Family) {
    let nobody = Actor { pid: 0, program: [0; 16] };
    for (object, makers) in family.ipc.lock().iter() {
        let outermost = makers.last().copied().unwrap_or(0);
        family.uplink.ask_then(outermost, nobody, notice(*object, true), Box::new(drop));
    }
}

/// `shmget`, `semget` and `msgget`. The monitor makes the object, and so knows that it is new.
pub fn get(call: &Call, kind: Kind) -> Reply {
    let (key, size, flags) =
        (call.int(0), call.word(1), call.int(if kind == Kind::Queue { 1 } else { 2 }));
    if key == IPC_PRIVATE || flags & IPC_CREAT != 0 {
        let mut made = call.family.ipc.lock();
        if made.len() >= MAX_IPC_OBJECTS {
            made.retain(|object, _| object.maker().is_ok());
        }
        if made.len() >= MAX_IPC_OBJECTS {
            return Err(Errno::NOSPC);
        }
        match kind.get(key, size, flags | IPC_EXCL).map_err(errno) {
            Err(Errno::EXIST) if flags & IPC_EXCL == 0 => {}
            Err(error) => return Err(error),
            Ok(object) => {
                made.insert(object, call.run.lineage().map(|run| run.tag).collect());
                drop(made);
                report(call, object, true);
                let recorded = call.conclude(Entry::new(Action::Ipc, Rights::empty(), b"", None));
                recorded.inspect_err(|_| drop(remove(call, object)))?;
                return Ok(Done::Value(object.id.into()));
            }
        }
    }
    let found = kind.get(key, size, flags & !IPC_CREAT).map_err(errno)?;
    only_own(call, found).map(|_| Done::Value(found.id.into()))
}

/// The id is an argument that no thread can swap.
fn only_own(call: &Call, object: Object) -> Reply {
    let maker = object.maker().map_err(errno)?;
    let made = call.family.ipc.lock();
    // Removed memory lasts while it is attached, so its id is kept here and could be another's now.
    let is_own = made.get(&object).is_some_and(|makers| makers.contains(&call.run.tag))
        && maker.is_none_or(|maker| maker == std::process::id());
    drop(made);
    if is_own { Ok(Done::Continue) } else { call.forbid(Action::Ipc, 0).or(Err(Errno::ACCESS)) }
}

pub fn access(call: &Call, kind: Kind) -> Reply {
    only_own(call, Object { kind, id: call.int(0) })
}

fn remove(call: &Call, object: Object) -> Reply {
    object.remove().map_err(errno)?;
    report(call, object, false);
    if object.maker().is_err() {
        call.family.ipc.lock().remove(&object);
    }
    Ok(succeed(()))
}

/// `shmctl`, `semctl` and `msgctl`.
pub fn control(call: &Call, kind: Kind) -> Reply {
    let (object, command) =
        (Object { kind, id: call.int(0) }, call.int(if kind == Kind::Semaphores { 2 } else { 1 }));
    let [first, last] = kind.commands_by_place();
    // These are about the whole host. `*_INFO` lies between the two.
    if command == IPC_INFO || (first..=last).contains(&command) {
        return call.forbid(Action::Ipc, 0);
    }
    // As the kernel tells a stranger.
    let is_owners = matches!(command, IPC_RMID | IPC_SET);
    let go_on = only_own(call, object)
        .map_err(|error| if is_owners && error == Errno::ACCESS { Errno::PERM } else { error })?;
    if command == IPC_RMID { remove(call, object) } else { Ok(go_on) }
}

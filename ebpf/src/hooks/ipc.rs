//! System V objects have no path for a rule to name. A run may use those that it made.

use aya_ebpf::macros::lsm;
use aya_ebpf::programs::LsmContext;
use beadle_common::file::IpcObject;
use beadle_common::layout::Field;
use beadle_common::record::Action;
use beadle_common::rights::Rights;
use beadle_common::run::MADE_IPC;

use crate::support::kernel::{ENOSPC, arguments, load, peek, set_bits};
use crate::support::lease::ALLOWED;
use crate::support::maps::{IPC, entry};
use crate::support::own;
use crate::support::process::current_process;
use crate::support::record::{by_current, conclude, forbid};
use crate::support::run::{by_tag, confined, guard, level};
use crate::support::scratch::deciding;

#[inline(always)]
fn make(context: &LsmContext, kind: u64) -> i32 {
    let [object] = arguments(context);
    // Whoever makes it, an older one may have had its address.
    let _ = IPC.remove(object);
    guard(|run| {
        let outermost = level(load(&run.floor)).and_then(|at| by_tag(load(&run.lineage[at])));
        let Some(outermost) = outermost else { return ENOSPC };
        set_bits(&outermost.flags, MADE_IPC);
        let made = IpcObject { makers: own::makers(run), kind, id: 0, seen_by: 0 };
        if IPC.insert(object, made, 0).is_err() {
            return ENOSPC;
        }
        deciding(run, Action::Ipc, |scratch| {
            by_current(scratch);
            conclude(scratch, run, Rights::empty(), ALLOWED)
        })
    })
}

#[inline(always)]
fn access(context: &LsmContext) -> i32 {
    guard(|run| {
        let made = entry(IPC.get_ptr_mut(arguments::<1>(context)[0]));
        match (made, level(load(&run.depth))) {
            (Some(made), Some(depth)) if made.makers[depth] == load(&run.tag) => 0,
            _ => forbid(run, Action::Ipc, 0),
        }
    })
}

/// The broker asks about every object when such a run ends, and so learns which to remove.
#[inline(always)]
fn control(context: &LsmContext) -> i32 {
    let [object] = arguments(context);
    if let Some(made) = entry(IPC.get_ptr_mut(object))
        && !confined()
    {
        (made.id, made.seen_by) = (peek(object, Field::IpcId), current_process());
    }
    access(context)
}

macro_rules! programs {
    ($($name:ident = $hook:literal: $body:ident($($argument:expr)?);)*) => {$(
        #[lsm(hook = $hook)]
        fn $name(context: LsmContext) -> i32 {
            $body(&context $(, $argument)?)
        }
    )*};
}

programs! {
    ipc_access = "ipc_permission": access();
    shm_new = "shm_alloc_security": make(0);
    sem_new = "sem_alloc_security": make(1);
    msg_new = "msg_queue_alloc_security": make(2);
    shm_control = "shm_shmctl": control();
    sem_control = "sem_semctl": control();
    msg_control = "msg_queue_msgctl": control();
}

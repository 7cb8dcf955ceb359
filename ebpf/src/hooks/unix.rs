//! Socket families, and unix sockets.

use aya_ebpf::macros::lsm;
use aya_ebpf::programs::LsmContext;
use beadle_common::layout::Field;
use beadle_common::record::{Action, Refusal};
use beadle_common::rights::{CONNECT, UNIX};
use beadle_common::run::{WATCHED, cgroup_of};

use crate::support::access::{PERMITTED, admit};
use crate::support::address::{TCP, UDP};
use crate::support::container::is_container;
use crate::support::kernel::{
    arguments, copy, current_task, fresh, load, offset, opaque, peek, verdict,
};
use crate::support::lease::{self, ALLOWED};
use crate::support::path::{self, ELSEWHERE, Place, RESOLVED};
use crate::support::record::{by_current, conclude, conclude_once, forbid};
use crate::support::run::{Run, by_cgroup, cgroup_of_socket, confined, guard};
use crate::support::scratch::{Scratch, deciding};
use crate::support::tour;

const AF_UNIX: u32 = 1;
const AF_INET: u32 = 2;
const AF_INET6: u32 = 10;
const AF_NETLINK: u32 = 16;
const SOCK_STREAM: u32 = 1;
const SOCK_DGRAM: u32 = 2;
/// Resolvers read the host's addresses through it. Changing anything needs a capability.
const NETLINK_ROUTE: u32 = 0;
const NETLINK_AUDIT: u32 = 9;
const EPROTONOSUPPORT: i32 = -93;

#[lsm(hook = "socket_create")]
fn socket(context: LsmContext) -> i32 {
    guard(|run| {
        let [family, kind, protocol, for_kernel] =
            arguments(&context).map(|argument| argument as u32);
        let known = matches!(
            (family, kind, protocol),
            (AF_UNIX, ..)
                | (AF_INET | AF_INET6, SOCK_STREAM, 0 | TCP)
                | (AF_INET | AF_INET6, SOCK_DGRAM, 0 | UDP)
                | (AF_NETLINK, _, NETLINK_ROUTE)
        );
        if known || for_kernel != 0 {
            return 0;
        }
        // `su` and `useradd` go on only if the kernel seems to have no auditing.
        if (family, protocol) == (AF_NETLINK, NETLINK_AUDIT) && is_container(run) {
            return EPROTONOSUPPORT;
        }
        deciding(run, Action::Socket, |scratch| {
            by_current(scratch);
            scratch.header.detail = family << 24 | (kind & 0xff) << 16 | protocol & 0xffff;
            conclude(scratch, run, CONNECT, Refusal::Missing as u8)
        })
    })
}

/// An internet socket that came from outside the run is not subject to the run's cgroup hooks.
#[inline(always)]
pub fn admit_socket(run: Run, socket: u64) -> i32 {
    let sock: u64 = peek(socket, Field::SocketSock);
    let family = u32::from(peek::<u16>(sock, Field::SockFamily));
    if family == AF_UNIX || cgroup_of_socket(sock) == cgroup_of(load(&run.tag)) {
        return 0;
    }
    deciding(run, Action::Socket, |scratch| {
        by_current(scratch);
        scratch.header.detail = family << 24;
        conclude(scratch, run, CONNECT, Refusal::Unresolved as u8)
    })
}

#[lsm(hook = "socket_connect")]
fn connect_foreign(context: LsmContext) -> i32 {
    guard(|run| admit_socket(run, arguments::<1>(&context)[0]))
}

/// The path that a container has for a socket which was bound in another mount namespace than the
/// current task's.
#[inline(always)]
fn name_in_container(scratch: &mut Scratch) -> bool {
    // The socket is its own, so the walk has ended at its root.
    if scratch.header.action == Action::Accept as u8 {
        scratch.header.detail = 0;
        return true;
    }
    tour::find_own_mount(scratch);
    let place = fresh(&scratch.walk.from);
    place.mount != 0 && {
        scratch.header.detail = 0;
        path::resolve(scratch, &place) == RESOLVED
    }
}

/// Makes a socket's path, or `@` and its abstract name, the subject in hand.
#[inline(always)]
fn name(scratch: &mut Scratch, run: Run, sock: u64) -> bool {
    let place = Place::of_path(sock.wrapping_add(offset(Field::UnixPath)));
    if place.dentry != 0 {
        let outcome = path::resolve(scratch, &place);
        return outcome == RESOLVED
            || outcome == ELSEWHERE && is_container(run) && name_in_container(scratch);
    }
    // `sun_family` comes first, and then the zero byte for which `@` stands.
    let address: u64 = peek(sock, Field::UnixAddress);
    let length =
        opaque(peek::<u32>(address, Field::UnixAddressLength).saturating_sub(2).into()) & 127;
    // SAFETY: `text` is longer than 127 bytes.
    let copied = unsafe {
        copy(
            scratch.text.as_mut_ptr(),
            address.wrapping_add(offset(Field::UnixAddressName) + 2),
            length,
        )
    };
    scratch.text[0] = b'@';
    scratch.end_subject(length as u32);
    copied && length != 0
}

#[inline(never)]
fn reach(run: Run, action: Action, other: u64) -> i32 {
    deciding(run, action, |scratch| {
        by_current(scratch);
        let mut refusal = Refusal::Unresolved as u8;
        if name(scratch, run, other) {
            lease::evaluate(scratch, run);
            refusal = match action {
                // A datagram cannot be parked, and a permit was spent on `connect` if at all.
                Action::Send if scratch.standing.class.mediated & UNIX.byte() != 0 => {
                    Refusal::Unresolved as u8
                }
                _ => admit(scratch, run, UNIX, UNIX),
            };
        }
        match refusal {
            PERMITTED => 0,
            ALLOWED if action == Action::Send => conclude_once(scratch, run, UNIX, ALLOWED),
            _ => conclude(scratch, run, UNIX, refusal),
        }
    })
}

/// A rule must name the socket if exactly one end is in a run, or if they are in different runs.
#[inline(always)]
fn cross(action: Action, other: u64) -> i32 {
    let theirs = cgroup_of_socket(other);
    if confined() {
        guard(|run| if theirs == cgroup_of(load(&run.tag)) { 0 } else { reach(run, action, other) })
    } else {
        by_cgroup(theirs).map_or(0, |run| verdict(reach(run, Action::Accept, other)))
    }
}

#[lsm(hook = "unix_stream_connect")]
fn unix_connect(context: LsmContext) -> i32 {
    const PF_DUMPCORE: u32 = 0x200;
    // Since Linux 6.16 `core_pattern` can name a socket, and then no limit stops a dump.
    if confined() && peek::<u32>(current_task(), Field::TaskFlags) & PF_DUMPCORE != 0 {
        return guard(|run| forbid(run, Action::CoreDump, 0));
    }
    cross(Action::Connect, arguments::<2>(&context)[1])
}

#[lsm(hook = "unix_may_send")]
fn unix_send(context: LsmContext) -> i32 {
    cross(Action::Send, peek(arguments::<2>(&context)[1], Field::SocketSock))
}

/// Ends the use of a connection whose rule was revoked or has expired. Attached only while a run
/// needs it.
#[inline(never)]
pub fn review(run: Run, action: Action, socket: u64) -> i32 {
    let sock: u64 = peek(socket, Field::SocketSock);
    if load(&run.flags) & WATCHED == 0 || u32::from(peek::<u16>(sock, Field::SockFamily)) != AF_UNIX
    {
        return 0;
    }
    // An accepted socket has its listener's name, and its client's cgroup.
    let is_accepted = cgroup_of_socket(sock) != cgroup_of(load(&run.tag))
        && peek::<u64>(sock, Field::UnixAddress) != 0;
    let named = if is_accepted { sock } else { peek(sock, Field::UnixPeer) };
    deciding(run, action, |scratch| {
        if !name(scratch, run, named) {
            return 0;
        }
        lease::evaluate(scratch, run);
        by_current(scratch);
        // With no rule at all, it is one of the run's own.
        let refusal = scratch.standing.refusal(UNIX);
        if refusal == Refusal::Revoked as u8 || refusal == Refusal::Expired as u8 {
            conclude(scratch, run, UNIX, refusal)
        } else {
            0
        }
    })
}

#[lsm(hook = "socket_sendmsg")]
fn unix_write(context: LsmContext) -> i32 {
    guard(|run| review(run, Action::Write, arguments::<1>(&context)[0]))
}

#[lsm(hook = "socket_recvmsg")]
fn unix_read(context: LsmContext) -> i32 {
    guard(|run| review(run, Action::Read, arguments::<1>(&context)[0]))
}

//! A run's sockets. The monitor binds, connects and accepts for it, with its own copy of each address.

pub mod disguise;
mod message;
pub mod send;
mod socket;
mod tables;
mod tcp;
mod udp;
mod unix;

use std::os::fd::{AsFd, OwnedFd};

use beadle_common::record::{Action, Refusal};
use beadle_common::rights::LISTEN;
use libc::{
    AF_INET, AF_INET6, AF_NETLINK, AF_UNIX, IPPROTO_IP, IPPROTO_IPV6, IPPROTO_TCP, IPPROTO_UDP,
    SOL_SOCKET,
};
use parking_lot::Mutex;
use rustix::event::PollFlags;
use rustix::fs::{OFlags, fcntl_setfl};
use rustix::io::{Errno, Result};
use rustix::net::sockopt::{self, Timeout};
use rustix::net::{self, AddressFamily, Protocol, SocketAddrAny, SocketFlags, SocketType};

use self::message::Address;
use self::socket::{Class, Socket, read_address, refuse, refuse_kind, write_address};
use self::tables::Holder;
use super::call::{Call, Done, Reply, is_ready, succeed};
use super::kept::CAN_BORROW;
use crate::sys::filter::{Clause, Test, Verdict};
use crate::sys::socket::{self as raw, bytes_of};

/// In the second argument of `socket`, beside the flags.
const KIND: i32 = 0xf;

/// A UDP socket is always made by the monitor, which closes it to other hosts.
pub fn socket_clauses() -> Vec<Clause> {
    let stream = Test::masked(1, KIND as u32, libc::SOCK_STREAM as u32);
    let mut free = vec![vec![Test::is(0, AF_UNIX)], vec![Test::is(0, AF_NETLINK), Test::is(2, 0)]];
    for family in [AF_INET, AF_INET6] {
        free.extend(
            [0, IPPROTO_TCP]
                .map(|protocol| vec![Test::is(0, family), stream, Test::is(2, protocol)]),
        );
    }
    let free = free.into_iter().filter(|_| *CAN_BORROW).map(|tests| (tests, Verdict::Allow));
    free.chain([(vec![], Verdict::Park)]).collect()
}

pub fn option_clauses() -> Vec<Clause> {
    const SO_BINDTOIFINDEX: i32 = 62;
    // Each could send a packet for loopback elsewhere.
    let detours = [
        (SOL_SOCKET, libc::SO_BINDTODEVICE),
        (SOL_SOCKET, SO_BINDTOIFINDEX),
        (IPPROTO_IP, libc::IP_OPTIONS),
        (IPPROTO_IP, libc::IP_UNICAST_IF),
        (IPPROTO_IPV6, libc::IPV6_RTHDR),
        (IPPROTO_IPV6, libc::IPV6_2292PKTOPTIONS),
        (IPPROTO_IPV6, libc::IPV6_PKTINFO),
        (IPPROTO_IPV6, libc::IPV6_UNICAST_IF),
        (IPPROTO_IPV6, libc::IPV6_FLOWLABEL_MGR),
    ];
    let is = |(level, name)| vec![Test::is(1, level), Test::is(2, name)];
    // Setting one to nothing, as sshd does, is no detour.
    let mut clauses = vec![(vec![Test::is(4, 0)], Verdict::Allow)];
    clauses.extend(detours.map(|option| (is(option), Verdict::Park)));
    // With this, `connect` would send nothing yet.
    clauses.push((is((IPPROTO_TCP, libc::TCP_FASTOPEN_CONNECT)), Verdict::Fail(libc::EOPNOTSUPP)));
    clauses
}

fn kind_asked(call: &Call) -> (AddressFamily, SocketType, SocketFlags, Option<Protocol>) {
    let flags = SocketFlags::from_bits_retain((call.int(1) & !KIND) as u32) | SocketFlags::CLOEXEC;
    let protocol = std::num::NonZero::new(call.int(2) as u32).map(Protocol::from_raw);
    (
        AddressFamily::from_raw(call.int(0) as u16),
        SocketType::from_raw((call.int(1) & KIND) as u32),
        flags,
        protocol,
    )
}

pub fn make(call: &Call) -> Reply {
    let is_udp = match (call.int(0), call.int(1) & KIND, call.int(2)) {
        (AF_INET | AF_INET6, libc::SOCK_DGRAM, 0 | IPPROTO_UDP) => true,
        (AF_INET | AF_INET6, libc::SOCK_STREAM, 0 | IPPROTO_TCP)
        | (AF_UNIX, ..)
        | (AF_NETLINK, _, 0) => false,
        (family, kind, protocol) => {
            return refuse_kind(call, family as u32, kind as u32, protocol as u32);
        }
    };
    let (family, kind, flags, protocol) = kind_asked(call);
    let socket = net::socket_with(family, kind, flags, protocol)?;
    if is_udp {
        raw::drop_packets_of_other_hosts(socket.as_fd())?;
    }
    call.family.kept.keep(&socket)?;
    call.give(socket, call.int(1) & libc::SOCK_CLOEXEC != 0)
}

pub fn make_pair(call: &Call) -> Reply {
    let (family, kind, flags, protocol) = kind_asked(call);
    match call.int(0) {
        AF_UNIX => {}
        AF_INET | AF_INET6 | AF_NETLINK => return Err(Errno::OPNOTSUPP),
        other => return refuse_kind(call, other as u32, kind.as_raw(), call.int(2) as u32),
    }
    let add = |end: OwnedFd| {
        call.family.kept.keep(&end)?;
        call.add(end.as_fd(), call.int(1) & libc::SOCK_CLOEXEC != 0)
    };
    let (one, other) = net::socketpair(family, kind, flags, protocol)?;
    call.write(call.word(3), [add(one)?, add(other)?].map(i32::to_ne_bytes).as_flattened())
        .map(succeed)
}

pub fn connect(call: &Call) -> Reply {
    let (socket, bytes) = (Socket::of(call)?, read_address(call, call.word(1), call.int(2))?);
    match (socket.class, message::address(&bytes)) {
        (Class::Routes, _) | (_, Some(Address::Unspecified)) => {
            call.family.kept.change(socket.key, |known| known.shown = None);
            raw::connect(socket.file.as_fd(), &bytes).map(succeed)
        }
        (Class::Tcp, Some(Address::Internet(to))) => tcp::connect(call, socket, to),
        (Class::Udp, Some(Address::Internet(to))) => udp::connect(call, &socket, to).map(succeed),
        (Class::Unix, Some(address)) => {
            let route = unix::route(call, &socket, address, Action::Connect)?;
            raw::connect(socket.file.as_fd(), &route.address).map(succeed)
        }
        (Class::Unix, None) => Err(Errno::INVAL),
        _ => Err(Errno::AFNOSUPPORT),
    }
}

pub fn bind(call: &Call) -> Reply {
    let (socket, bytes) = (Socket::of(call)?, read_address(call, call.word(1), call.int(2))?);
    // The monitor's copy of a socket that the run has closed would still hold its address.
    if !*CAN_BORROW && call.family.kept.search(|| call.family.processes()) {
        call.family.kept.search(|| call.family.processes());
    }
    match (socket.class, message::address(&bytes)) {
        (Class::Routes, _) => {}
        (Class::Unix, address) => {
            return unix::bind(call, &socket, address.ok_or(Errno::INVAL)?, &bytes).map(succeed);
        }
        // With `SO_REUSEPORT`, or for UDP `SO_REUSEADDR`, it would take a share of another's traffic.
        (class, Some(Address::Internet(at)))
            if at.port() != 0 && tables::sharer_of(call, class, at)? == Holder::Another =>
        {
            if sockopt::socket_reuseport(&socket.file)?
                || class == Class::Udp && sockopt::socket_reuseaddr(&socket.file)?
            {
                refuse(call, Action::Bind, LISTEN, at, Refusal::Denied);
            }
            return Err(Errno::ADDRINUSE);
        }
        (_, Some(Address::Internet(_))) => socket.claim(call),
        _ => return Err(Errno::AFNOSUPPORT),
    }
    raw::bind(socket.file.as_fd(), &bytes).map(succeed)
}

/// Nothing is decided until a client comes.
pub fn listen(call: &Call) -> Reply {
    let socket = Socket::of(call)?;
    socket.claim(call);
    // The clients that an earlier listener there never accepted have gone with it.
    if let Ok(at) = socket.local()
        && socket.class == Class::Tcp
        && at.port() != 0
        && !tables::has_listener(call, at.port())?
    {
        call.run.own_clients.lock().retain(|(_, port)| *port != at.port());
    }
    Ok(Done::Continue)
}

/// The next client, if one waits.
fn take_client(listener: &Socket) -> Result<Option<(OwnedFd, Option<SocketAddrAny>)>> {
    // Only the monitor accepts, so under this lock one that waits is still there to take.
    static ACCEPTING: Mutex<()> = Mutex::new(());
    let _alone = ACCEPTING.lock();
    let is_waiting = is_ready(&listener.file, PollFlags::IN, std::time::Duration::ZERO);
    is_waiting.then(|| net::acceptfrom_with(&listener.file, SocketFlags::CLOEXEC)).transpose()
}

pub fn accept(call: &Call, flags: i32) -> Reply {
    let listener = Socket::of(call)?;
    if flags & !(libc::SOCK_CLOEXEC | libc::SOCK_NONBLOCK) != 0
        || !sockopt::socket_acceptconn(&listener.file)?
    {
        return Err(Errno::INVAL);
    }
    let (connection, peer) = call.wait(listener.patience(Timeout::Recv, 0)?, |patience| {
        is_ready(&listener.file, PollFlags::IN, patience);
        // One that is not waited for any more must stay for the next call.
        call.require_waiting()?;
        while let Some((client, peer)) = take_client(&listener)? {
            let admitted = match listener.class {
                Class::Tcp => {
                    tcp::admit(call, client, peer.clone().ok_or(Errno::CONNABORTED)?.try_into()?)?
                }
                _ => unix::admits(call, &listener, &client).then_some(client),
            };
            if let Some(connection) = admitted {
                return Ok(Some((connection, peer)));
            }
        }
        Ok(None)
    })?;
    fcntl_setfl(&connection, OFlags::from_bits_retain((flags & libc::SOCK_NONBLOCK) as u32))?;
    write_address(call, call.word(1), call.word(2), peer.as_ref().map_or(&[], bytes_of))?;
    call.family.kept.keep(&connection)?;
    call.give(connection, flags & libc::SOCK_CLOEXEC != 0)
}

//! UDP. A query goes to a socket that stands in for its DNS server, and any other datagram only to
//! the run's own sockets.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::os::fd::AsFd;
use std::sync::{Arc, Weak};
use std::time::Duration;

use beadle_common::net::DNS_PORT;
use beadle_common::record::{Action, Refusal};
use beadle_common::rights::CONNECT;
use rustix::io::{Errno, Result};
use rustix::net::{AddressFamily, Shutdown, shutdown};

use super::socket::{Class, Socket, as_dialled, has_broker, loopback_like, refuse};
use super::tables::{Holder, receiver_of};
use crate::enforce::landlock::monitor::call::{Call, errno};
use crate::enforce::landlock::monitor::family::Family;
use crate::enforce::landlock::monitor::run::Resolver;
use crate::enforce::landlock::protocol::{Answer, Question};
use crate::sys::socket as raw;

/// DNS servers that one run may ask. Each takes a thread.
const MAX_SERVERS: usize = 64;
const MAX_QUERY: usize = 4096;
/// How often a stand-in looks whether its run has ended.
const LOOK: Duration = Duration::from_secs(10);

fn serve(family: &Family, tag: u64, resolver: Weak<Resolver>, socket: Arc<UdpSocket>) {
    let mut query = [0; MAX_QUERY];
    while resolver.strong_count() > 0 {
        let Ok((length, from)) = socket.recv_from(&mut query) else { continue };
        let Some(actor) =
            resolver.upgrade().and_then(|one| one.askers.lock().get(&from.port()).copied())
        else {
            continue;
        };
        let socket = socket.clone();
        let reply =
            move |answer: Answer| drop(answer.map(|response| socket.send_to(&response, from)));
        family.uplink.ask_then(
            tag,
            actor,
            Question::Query { bytes: query[..length].into() },
            Box::new(reply),
        );
    }
}

fn stand_in_for(call: &Call, server: SocketAddr) -> Result<Arc<Resolver>> {
    let mut resolvers = call.run.resolvers.lock();
    if let Some(known) = resolvers.get(&server) {
        return Ok(known.clone());
    }
    if resolvers.len() >= MAX_SERVERS {
        return Err(Errno::NOBUFS);
    }
    let start = || {
        let socket = UdpSocket::bind((loopback_like(server), 0))?;
        socket.set_read_timeout(Some(LOOK))?;
        let resolver =
            Arc::new(Resolver { address: socket.local_addr()?, askers: Default::default() });
        let (family, tag, weak) = (call.family.clone(), call.run.tag, Arc::downgrade(&resolver));
        std::thread::Builder::new()
            .spawn(move || serve(&family, tag, weak, socket.into()))
            .map(|_| resolver)
    };
    Ok(resolvers.entry(server).or_insert(start().map_err(errno)?).clone())
}

/// Where a query for `server` goes.
fn route_query(call: &Call, socket: &Socket, server: SocketAddr) -> Result<SocketAddr> {
    if !has_broker(call) {
        return Err(refuse(call, Action::Send, CONNECT, server, Refusal::AuditUnavailable));
    }
    // Its port says who asks, so it must have one by now.
    if socket.local()?.port() == 0 {
        let any: IpAddr = if socket.family == AddressFamily::INET {
            Ipv4Addr::UNSPECIFIED.into()
        } else {
            Ipv6Addr::UNSPECIFIED.into()
        };
        raw::bind(socket.file.as_fd(), &socket.encode((any, 0).into()))?;
    }
    let resolver = stand_in_for(call, server)?;
    resolver.askers.lock().insert(socket.local()?.port(), call.actor);
    call.family.kept.change(socket.key, |known| known.asks_dns = true);
    Ok(resolver.address)
}

/// Where a datagram for `to` goes.
pub fn route(call: &Call, socket: &Socket, to: SocketAddr) -> Result<SocketAddr> {
    let to = as_dialled(to);
    socket.claim(call);
    match to.port() {
        DNS_PORT => route_query(call, socket, to),
        _ if receiver_of(call, Class::Udp, to)? == Holder::ThisRun => Ok(to),
        _ => Err(refuse(call, Action::Send, CONNECT, to, Refusal::Missing)),
    }
}

pub fn connect(call: &Call, socket: &Socket, to: SocketAddr) -> Result<()> {
    let to = as_dialled(to);
    socket.claim(call);
    call.family
        .kept
        .change(socket.key, |known| known.shown = Some(to).filter(|_| to.port() == DNS_PORT));
    if to.port() == DNS_PORT {
        return socket.connect(route_query(call, socket, to)?);
    }
    let holder = receiver_of(call, Class::Udp, to)?;
    if holder != Holder::ThisRun {
        // A write to it would not be parked. So it may connect, as resolvers do to sort the addresses
        // that they were given, but never send. That is set whatever this call says.
        let _ = shutdown(&socket.file, Shutdown::Write);
        let was_given = call.run.routes.lock().iter().any(|route| route.ip() == to.ip());
        if holder == Holder::Another && to.port() != 0 && !was_given {
            refuse(call, Action::Send, CONNECT, to, Refusal::Missing);
        }
    }
    socket.connect(to)
}

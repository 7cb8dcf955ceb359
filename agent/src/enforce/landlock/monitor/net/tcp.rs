//! TCP. A connection within the run is made as asked. Any other ends on loopback, at a socket that
//! goes to the broker, which relays it.

use std::net::{SocketAddr, TcpListener, TcpStream};
use std::os::fd::{AsFd, OwnedFd};
use std::time::{Duration, Instant};

use beadle_common::net::DNS_PORT;
use beadle_common::record::{Action, Refusal};
use beadle_common::rights::{CONNECT, LISTEN};
use rustix::event::PollFlags;
use rustix::fs::{OFlags, fcntl_getfl, fcntl_setfl, fstat};
use rustix::io::{Errno, Result};
use rustix::net::sockopt::{self, Timeout};
use rustix::net::{self, AddressFamily, SocketFlags, SocketType};

use super::socket::{Class, Socket, as_dialled, has_broker, loopback_like, plain, refuse, spelled};
use super::tables::{Holder, receiver_of};
use crate::enforce::landlock::monitor::call::{Call, Reply, errno, is_ready, succeed};
use crate::enforce::landlock::monitor::uplink::Asked;
use crate::enforce::landlock::protocol::{GATEWAY_PORT, Question};
use crate::sys::socket as raw;

/// A `connect` that may not wait does so for this long, since a refusal that comes later reaches it
/// only with its next packet.
const GRACE: Duration = Duration::from_millis(25);
/// After this its packets are so far apart that it is reset instead.
const LONG_WAIT: Duration = Duration::from_secs(3);
/// For a handshake on loopback.
const HANDSHAKE: Duration = Duration::from_secs(10);

fn new_socket(like: SocketAddr) -> Result<OwnedFd> {
    let family = if like.is_ipv4() { AddressFamily::INET } else { AddressFamily::INET6 };
    net::socket_with(family, SocketType::STREAM, SocketFlags::CLOEXEC, None)
}

/// Sends the first packet, and does not wait for the answer.
fn begin(socket: &Socket, to: SocketAddr) -> Result<()> {
    let flags = fcntl_getfl(&socket.file)?;
    fcntl_setfl(&socket.file, flags | OFlags::NONBLOCK)?;
    let begun = socket.connect(to);
    fcntl_setfl(&socket.file, flags)?;
    begun.or_else(|error| if error == Errno::INPROGRESS { Ok(()) } else { Err(error) })
}

fn listen_near(to: SocketAddr) -> Result<(TcpListener, SocketAddr)> {
    let listener = TcpListener::bind((loopback_like(to), 0)).map_err(errno)?;
    listener.local_addr().map(|at| (listener, at)).map_err(errno)
}

/// Anyone on the host could have connected first.
fn accept_from(listener: &TcpListener, client: SocketAddr) -> Result<OwnedFd> {
    while is_ready(listener, PollFlags::IN, HANDSHAKE) {
        let (stream, peer) = listener.accept().map_err(errno)?;
        if plain(peer) == client {
            return Ok(stream.into());
        }
    }
    Err(Errno::TIMEDOUT)
}

fn connect_within(call: &Call, socket: &Socket, to: SocketAddr) -> Result<()> {
    // Held from before the packet, so that whoever accepts it finds the note.
    let mut clients = call.run.own_clients.lock();
    begin(socket, to)?;
    clients.insert((socket.local()?.port(), to.port()));
    drop(clients);
    let finish = |patience| {
        is_ready(&socket.file, PollFlags::OUT, patience)
            .then(|| sockopt::socket_error(&socket.file)?)
            .transpose()
    };
    call.wait(socket.patience(Timeout::Send, 0)?, finish)
        .map_err(|error| if error == Errno::AGAIN { Errno::INPROGRESS } else { error })
}

/// What the broker would refuse for sure. It charges the rates itself.
fn screen(call: &Call, to: SocketAddr) -> Option<Refusal> {
    let is_for_broker = to.port() == DNS_PORT || to.ip().is_loopback() && to.port() == GATEWAY_PORT;
    let has_broker = has_broker(call);
    let is_routed =
        [to.port(), 0].iter().any(|&port| call.run.routes.lock().contains(&(to.ip(), port).into()));
    match call.run.lease().evaluate(&spelled(to)).refusal(CONNECT) {
        Some(refusal) if !is_for_broker && (refusal == Refusal::Denied || !is_routed) => {
            Some(refusal)
        }
        _ => (!has_broker).then_some(Refusal::AuditUnavailable),
    }
}

/// The caller's own Landlock rules speak of the port that it asks for. Nothing is sent to a
/// multicast address, but the rules are asked first.
fn require_own_rules_allow(call: &Call, port: u16) -> Result<()> {
    let nowhere = SocketAddr::from(([224, 0, 0, 1], port));
    match call.act(move || net::connect(new_socket(nowhere)?, &nowhere)) {
        Err(Errno::ACCESS) => Err(Errno::ACCESS),
        _ => Ok(()),
    }
}

/// Lets the caller go on while the broker decides. Its packets go to a listener that drops them,
/// and after a yes the monitor connects back from that port, which completes the handshake.
fn connect_later(call: &Call, socket: Socket, to: SocketAddr, asked: &Asked) -> Reply {
    let bound = |at: SocketAddr| {
        let made = new_socket(at)?;
        sockopt::set_socket_reuseport(&made, true)?;
        net::bind(&made, &at).map(|()| made)
    };
    let deaf = bound((loopback_like(to), 0).into())?;
    raw::drop_all_packets(deaf.as_fd(), to.is_ipv4()).and_then(|()| net::listen(&deaf, 1))?;
    let (place, key) = (SocketAddr::try_from(net::getsockname(&deaf)?)?, socket.key);
    raw::keep_knocking(socket.file.as_fd()).and_then(|()| begin(&socket, place))?;
    let (client, began) = (socket.local()?, Instant::now());
    drop(socket);
    call.family.kept.change(key, |known| known.is_pending = true);
    let answered = call.fail_early(Errno::INPROGRESS);

    let is_allowed = matches!(asked.answer.recv(), Ok(Ok(_)));
    if (is_allowed || began.elapsed() > LONG_WAIT)
        && let Ok(ours) = bound(place)
        && sockopt::set_socket_timeout(&ours, Timeout::Send, Some(HANDSHAKE)).is_ok()
        && net::connect(&ours, &client).is_ok()
    {
        if is_allowed { asked.hand_over(ours) } else { reset(ours) }
    }
    call.family.kept.change(key, |known| known.is_pending = false);
    Ok(answered)
}

pub fn connect(call: &Call, socket: Socket, to: SocketAddr) -> Reply {
    if net::getpeername(&socket.file).is_ok() {
        return Err(Errno::ISCONN);
    }
    sockopt::socket_error(&socket.file)??;
    if call.family.kept.look(socket.key, |known| Some(known.is_pending)) == Some(true) {
        return Err(Errno::ALREADY);
    }
    let to = as_dialled(to);
    if call.own_rules != 0 {
        require_own_rules_allow(call, to.port())?;
    }
    let (refusal, listens) =
        (screen(call, to), !call.family.kept.find(|known| known.tag == call.run.tag).is_empty());
    // The table takes a while to read.
    let holder = if listens || refusal.is_some() {
        receiver_of(call, Class::Tcp, to)?
    } else {
        Holder::Another
    };
    if holder == Holder::ThisRun {
        call.family.kept.change(socket.key, |known| known.shown = None);
        return connect_within(call, &socket, to).map(succeed);
    }
    if let Some(refusal) = refusal {
        let error = refuse(call, Action::Connect, CONNECT, to, refusal);
        // A program that waits for its own server to come up expects this error.
        return Err(if holder == Holder::Nobody && error == Errno::ACCESS {
            Errno::CONNREFUSED
        } else {
            error
        });
    }

    call.family.kept.change(socket.key, |known| known.shown = Some(to));
    let asked = call.family.uplink.ask(call.run.tag, call.actor, Question::Connect { to });
    match call.await_answer(
        &asked,
        socket.patience(Timeout::Send, 0)?.map(|limit| limit.max(GRACE)),
        true,
    ) {
        Err(Errno::AGAIN) => connect_later(call, socket, to, &asked),
        Ok(Some(Ok(_))) => {
            let (listener, place) = listen_near(to)?;
            begin(&socket, place)?;
            asked.hand_over(accept_from(&listener, socket.local()?)?);
            Ok(succeed(()))
        }
        // The broker has died, perhaps just before it was asked.
        Ok(None) => Err(refuse(call, Action::Connect, CONNECT, to, Refusal::AuditUnavailable)),
        other => other.and(Err(Errno::CONNREFUSED)),
    }
}

fn reset(connection: OwnedFd) {
    let _ = sockopt::set_socket_linger(&connection, Some(Duration::ZERO));
}

/// What the run gets for a client of its listener: the connection itself if it is the run's own,
/// one to the broker's relay if that allows it, or nothing.
pub fn admit(call: &Call, connection: OwnedFd, client: SocketAddr) -> Result<Option<OwnedFd>> {
    let (client, to) = (plain(client), plain(net::getsockname(&connection)?.try_into()?));
    if to.ip().is_loopback() && call.run.own_clients.lock().remove(&(client.port(), to.port())) {
        return Ok(Some(connection));
    }
    let (run, subject) = (&call.run, spelled(to));
    if let Some(refusal) = run.lease().evaluate(&subject).refusal(LISTEN) {
        // Once only, or a stranger could fill the log.
        if !run.has_recorded(Action::Accept, &subject) {
            refuse(call, Action::Accept, LISTEN, to, refusal);
            run.note_recorded(Action::Accept, &subject);
        }
        reset(connection);
        return Ok(None);
    }
    has_broker(call);
    let asked = call.family.uplink.ask(run.tag, call.actor, Question::Accept { client, to });
    if !matches!(call.await_answer(&asked, None, false)?, Some(Ok(_))) {
        reset(connection);
        return Ok(None);
    }
    let (listener, place) = listen_near(to)?;
    let relay = TcpStream::connect(place).map_err(errno)?;
    let inner = accept_from(&listener, relay.local_addr().map_err(errno)?)?;
    call.family.kept.change(fstat(&inner)?.st_ino, |known| known.shown = Some(client));
    asked.hand_over(relay.into());
    asked.hand_over(connection);
    Ok(Some(inner))
}

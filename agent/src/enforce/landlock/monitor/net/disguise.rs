//! Shows a program the peer that it expects, in place of the stand-in on loopback. Nothing is
//! decided here.

use std::net::SocketAddr;

use rustix::event::PollFlags;
use rustix::io::{Errno, Result};
use rustix::net::sockopt::Timeout;
use rustix::net::{RecvFlags, getpeername, recvfrom};

use super::send::Parts;
use super::socket::{Socket, plain, write_address};
use crate::enforce::landlock::monitor::call::{Call, Done, Reply, is_ready, succeed};
use crate::enforce::landlock::monitor::kept::{Known, key_of};

const MAX_DATAGRAM: usize = 1 << 16;
/// Offsets in `msghdr`.
const NAME_LENGTH: u64 = 8;
const CONTROLS_LENGTH: u64 = 40;

fn about<T>(call: &Call, look: impl FnOnce(&Known) -> Option<T>) -> Option<T> {
    call.family.kept.look(key_of(call.parked.thread, call.int(0))?, look)
}

pub fn peer(call: &Call) -> Reply {
    let Some(shown) = about(call, |known| known.shown) else { return Ok(Done::Continue) };
    let socket = Socket::of(call)?;
    getpeername(&socket.file)?;
    write_address(call, call.word(1), call.word(2), &socket.encode(shown)).map(succeed)
}

fn awaits_dns(call: &Call, flags: i32) -> bool {
    flags & libc::MSG_ERRQUEUE == 0
        && !call.run.resolvers.lock().is_empty()
        && about(call, |known| Some(known.asks_dns)) == Some(true)
}

/// Gives the call's result, the sender's address, and whether the datagram was cut.
fn receive(call: &Call, parts: Parts, flags: i32) -> Result<(Done, Vec<u8>, bool)> {
    let (socket, mut bytes) = (Socket::of(call)?, vec![0; parts.length().min(MAX_DATAGRAM)]);
    let how = RecvFlags::from_bits_retain(flags as u32) | RecvFlags::DONTWAIT | RecvFlags::TRUNC;
    let (count, whole, from) = call.wait(socket.patience(Timeout::Recv, flags)?, |patience| {
        is_ready(&socket.file, PollFlags::IN, patience);
        call.require_waiting()?;
        recvfrom(&socket.file, &mut bytes[..], how)
            .map(Some)
            .or_else(|error| if error == Errno::AGAIN { Ok(None) } else { Err(error) })
    })?;
    let mut rest = &bytes[..count];
    for (start, length) in parts.0 {
        call.write(start, rest.split_off(..length.min(rest.len())).unwrap_or_default())?;
    }
    let sender = from.and_then(|from| SocketAddr::try_from(from).ok()).map(plain).map(|from| {
        let resolvers = call.run.resolvers.lock();
        socket.encode(
            resolvers
                .iter()
                .find(|(_, one)| one.address == from)
                .map_or(from, |(server, _)| *server),
        )
    });
    let result = if flags & libc::MSG_TRUNC != 0 { whole } else { count };
    Ok((Done::Value(result as i64), sender.unwrap_or_default(), whole > count))
}

pub fn receive_from(call: &Call) -> Reply {
    if !awaits_dns(call, call.int(3)) {
        return Ok(Done::Continue);
    }
    let (done, sender, _) =
        receive(call, Parts(vec![(call.word(1), call.word(2) as usize)]), call.int(3))?;
    write_address(call, call.word(4), call.word(5), &sender).map(|()| done)
}

pub fn receive_message(call: &Call) -> Reply {
    if !awaits_dns(call, call.int(2)) {
        return Ok(Done::Continue);
    }
    let (header, [name, _, parts, count]) = (call.word(1), call.words(call.word(1))?);
    let (done, sender, is_cut) = receive(call, Parts::read(call, parts, count)?, call.int(2))?;
    write_address(call, name, header.wrapping_add(NAME_LENGTH), &sender)?;
    // No control messages, and then the flags.
    let flags = if is_cut { libc::MSG_TRUNC } else { 0 };
    call.write(header.wrapping_add(CONTROLS_LENGTH), &[&[0; 8][..], &flags.to_ne_bytes()].concat())
        .map(|()| done)
}

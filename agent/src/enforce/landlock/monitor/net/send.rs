//! Sends that may name an address. It lies in the caller's memory, so the monitor sends a copy.

use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::time::Duration;

use beadle_common::record::Action;
use rustix::event::PollFlags;
use rustix::fs::{OFlags, getxattr};
use rustix::io::{Errno, Result};
use rustix::net::sockopt::Timeout;
use rustix::net::{SendFlags, SocketType};

use super::message::{self, Address};
use super::socket::{Class, Socket, read_address};
use super::{udp, unix};
use crate::enforce::landlock::monitor::call::{Call, Done, Reply, is_ready};
use crate::enforce::landlock::monitor::kept::{CAN_BORROW, key_of};
use crate::enforce::landlock::monitor::open::reopen_held;
use crate::sys::{process, socket as raw};

/// The most that is copied at once, and so the longest datagram.
const PIECE: usize = 1 << 20;
/// The kernel's limits on the parts of a message, on a batch of messages, and on control messages.
const MAX_PARTS: u64 = 1024;
const MAX_CONTROL: u64 = 20 << 10;
const MAX_DESCRIPTORS: usize = 253;
/// The size of `mmsghdr`, and where in it the count of bytes goes.
const BATCH_ENTRY: u64 = 64;
const BATCH_COUNT: u64 = 56;

/// The addresses and lengths of a caller's buffers.
pub struct Parts(pub Vec<(u64, usize)>);

impl Parts {
    pub fn read(call: &Call, at: u64, count: u64) -> Result<Self> {
        let bytes = call.bytes(
            at,
            Some(count).filter(|count| *count <= MAX_PARTS).ok_or(Errno::MSGSIZE)? as usize * 16,
        )?;
        let words = Vec::from_iter(bytes.as_chunks().0.iter().copied().map(u64::from_ne_bytes));
        Ok(Self(
            words
                .as_chunks()
                .0
                .iter()
                .map(|&[start, length]| (start, length.min(i32::MAX as u64) as usize))
                .collect(),
        ))
    }

    pub fn length(&self) -> usize {
        self.0.iter().map(|(_, length)| length).sum()
    }

    fn gather(&self, call: &Call, mut skip: usize) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        for &(start, length) in &self.0 {
            let skipped = skip.min(length);
            bytes.extend(call.bytes(
                start.wrapping_add(skipped as u64),
                (length - skipped).min(PIECE - bytes.len()),
            )?);
            skip -= skipped;
        }
        Ok(bytes)
    }
}

#[derive(Default)]
struct Controls {
    bytes: Vec<u8>,
    _borrowed: Vec<OwnedFd>,
}

/// In a container, a file that is no socket is opened anew, so its offset is no longer shared.
fn copy_descriptor(call: &Call, number: i32) -> Result<OwnedFd> {
    call.borrow(number).or_else(|error| {
        let about =
            std::fs::read_to_string(format!("/proc/{}/fdinfo/{number}", call.parked.thread));
        let flags = about.ok().filter(|_| !*CAN_BORROW).and_then(|text| {
            u32::from_str_radix(text.lines().find_map(|line| line.strip_prefix("flags:\t"))?, 8)
                .ok()
        });
        let flags = OFlags::from_bits_retain(flags.ok_or(error)?);
        reopen_held(call, number, flags & (OFlags::ACCMODE | OFlags::APPEND | OFlags::NONBLOCK))
    })
}

fn read_controls(call: &Call, at: u64, length: u64) -> Result<Controls> {
    let bytes = call.bytes(
        at,
        Some(length).filter(|length| *length <= MAX_CONTROL).ok_or(Errno::NOBUFS)? as usize,
    )?;
    let (mut borrowed, mut failure) = (Vec::new(), Errno::INVAL);
    let bytes = message::controls(&bytes, |number| {
        (borrowed.len() < MAX_DESCRIPTORS).then_some(())?;
        borrowed.push(copy_descriptor(call, number).inspect_err(|error| failure = *error).ok()?);
        borrowed.last().map(AsRawFd::as_raw_fd)
    });
    Ok(Controls { bytes: bytes.ok_or(failure)?, _borrowed: borrowed })
}

fn send(
    call: &Call,
    socket: &Socket,
    address: Vec<u8>,
    parts: Parts,
    mut controls: Controls,
    flags: i32,
) -> Result<usize> {
    let (is_stream, route) = (socket.kind == SocketType::STREAM, std::cell::OnceCell::new());
    let address = match (socket.class, message::address(&address)) {
        // It would connect. Callers then do so themselves.
        _ if flags & libc::MSG_FASTOPEN != 0 => return Err(Errno::OPNOTSUPP),
        _ if !is_stream && parts.length() > PIECE => return Err(Errno::MSGSIZE),
        (Class::Routes, _) => address,
        _ if address.is_empty() || socket.kind != SocketType::DGRAM => Vec::new(),
        (Class::Udp, Some(Address::Internet(to))) => socket.encode(udp::route(call, socket, to)?),
        (Class::Unix, Some(to)) => {
            let found = unix::route(call, socket, to, Action::Send)?;
            route.get_or_init(|| found).address.clone()
        }
        _ => return Err(Errno::INVAL),
    };
    let how = SendFlags::from_bits_retain((flags & !libc::MSG_ZEROCOPY) as u32)
        | SendFlags::DONTWAIT
        | SendFlags::NOSIGNAL;
    let mut sent = 0;
    let outcome = call.wait(socket.patience(Timeout::Send, flags)?, |patience| {
        // A socket that is not connected seems ready even while its receiver is full.
        if !patience.is_zero() && is_ready(&socket.file, PollFlags::OUT, patience) && !is_stream {
            std::thread::sleep(Duration::from_millis(1));
        }
        match raw::send(
            socket.file.as_fd(),
            &address,
            &parts.gather(call, sent)?,
            &controls.bytes,
            how,
        ) {
            Err(Errno::AGAIN) => return Ok(None),
            count => sent += count?,
        }
        controls = Controls::default();
        Ok((sent >= parts.length()).then_some(()))
    });
    if outcome == Err(Errno::PIPE) && is_stream && sent == 0 && flags & libc::MSG_NOSIGNAL == 0 {
        let _ = process::signal(call.process(), libc::SIGPIPE);
    }
    if sent > 0 { Ok(sent) } else { outcome.map(|()| 0) }
}

/// A connection takes no address, so the kernel may make the call if no other thread can put
/// another socket in its place. The peer then sees the caller's own id, which Chromium needs.
fn may_go_on(call: &Call, flags: i32) -> bool {
    let (link, mut name) = (format!("/proc/{}/fd/{}", call.parked.thread, call.int(0)), [0; 32]);
    let is_connection = |name: &[u8]| match name {
        b"TCP\0" | b"TCPv6\0" | b"UNIX-STREAM\0" => true,
        b"UNIX\0" => Socket::of(call).is_ok_and(|socket| socket.kind == SocketType::SEQPACKET),
        _ => false,
    };
    flags & libc::MSG_FASTOPEN == 0
        && call.is_alone()
        && getxattr(link, "system.sockprotoname", &mut name[..])
            .is_ok_and(|length| is_connection(&name[..length]))
}

/// `at` points to a `msghdr`. Gives how much was sent, and whether that was all.
fn send_header(call: &Call, socket: &Socket, at: u64, flags: i32) -> Result<(usize, bool)> {
    let [name, name_length, parts, part_count, controls, controls_length] = call.words(at)?;
    let address = read_address(call, name, if name == 0 { 0 } else { name_length as i32 })?;
    let (parts, controls) =
        (Parts::read(call, parts, part_count)?, read_controls(call, controls, controls_length)?);
    let length = parts.length();
    send(call, socket, address, parts, controls, flags).map(|count| (count, count == length))
}

pub fn to(call: &Call) -> Reply {
    let (socket, address) = (Socket::of(call)?, read_address(call, call.word(4), call.int(5))?);
    let parts = Parts(vec![(call.word(1), call.word(2).min(i32::MAX as u64) as usize)]);
    send(call, &socket, address, parts, Controls::default(), call.int(3))
        .map(|count| Done::Value(count as i64))
}

pub fn message(call: &Call) -> Reply {
    if !*CAN_BORROW {
        let [.., controls, length] = call.words::<6>(call.word(1))?;
        let note = |number| {
            key_of(call.parked.thread, number)
                .inspect(|key| call.family.kept.note_sent(*key, call.process()));
            Some(number)
        };
        message::controls(&call.bytes(controls, length.min(MAX_CONTROL) as usize)?, note);
    }
    if may_go_on(call, call.int(2)) {
        return Ok(Done::Continue);
    }
    send_header(call, &Socket::of(call)?, call.word(1), call.int(2))
        .map(|(count, _)| Done::Value(count as i64))
}

pub fn messages(call: &Call) -> Reply {
    let (socket, mut done) = (Socket::of(call)?, 0);
    while done < u64::from(call.int(2) as u32).min(MAX_PARTS) {
        let at = call.word(1).wrapping_add(done * BATCH_ENTRY);
        let note = |(count, is_whole): (usize, bool)| {
            call.write(at.wrapping_add(BATCH_COUNT), &(count as u32).to_ne_bytes())
                .map(|()| is_whole)
        };
        match send_header(call, &socket, at, call.int(3)).and_then(note) {
            Ok(true) => done += 1,
            // The next would land in the middle of this one.
            Ok(false) => return Ok(Done::Value(done as i64 + 1)),
            Err(error) if done == 0 => return Err(error),
            Err(_) => break,
        }
    }
    Ok(Done::Value(done as i64))
}

//! What goes over the broker's sockets: JSON-RPC 2.0, a message a line, with a descriptor at times.

use std::io::{self, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, OwnedFd};

use rustix::net::{RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, recvmsg};
use serde_json::Value;

use crate::sys::unix::CHUNK;

pub const SOCKET_VARIABLE: &str = "BEADLE_SOCKET";
pub const RUN_VARIABLE: &str = "BEADLE_RUN_ID";
/// The longest request.
pub const MAX_MESSAGE: usize = 8 << 20;
/// Splits what a socket delivers into lines, and keeps the descriptor that came with them.
#[derive(Default)]
pub struct Inbox {
    bytes: Vec<u8>,
    /// Bytes already searched for a line's end.
    searched: usize,
    pub descriptor: Option<OwnedFd>,
}

impl Inbox {
    /// Gives the number of bytes that came: 0 at the end. It takes any descriptor, so the peer must
    /// be trusted, or what it has attached be known.
    pub fn receive(&mut self, socket: impl AsFd) -> io::Result<usize> {
        let mut chunk = [0; CHUNK];
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
        let mut control = RecvAncillaryBuffer::new(&mut space);
        let count = recvmsg(
            socket,
            &mut [IoSliceMut::new(&mut chunk)],
            &mut control,
            RecvFlags::CMSG_CLOEXEC,
        )?
        .bytes;
        for message in control.drain() {
            if let RecvAncillaryMessage::ScmRights(mut descriptors) = message {
                self.descriptor = descriptors.next();
            }
        }
        self.push(&chunk[..count]);
        Ok(count)
    }

    pub fn push(&mut self, bytes: &[u8]) {
        self.bytes.extend_from_slice(bytes);
    }

    pub fn line(&mut self) -> Option<Vec<u8>> {
        let found = self.bytes[self.searched..].iter().position(|&byte| byte == b'\n');
        let end = found.map(|at| self.searched + at);
        self.searched = if end.is_some() { 0 } else { self.bytes.len() };
        let rest = self.bytes.split_off(end? + 1);
        Some(std::mem::replace(&mut self.bytes, rest))
    }

    pub fn waiting(&self) -> usize {
        self.bytes.len()
    }

    /// Forgets an unfinished line.
    pub fn discard(&mut self) {
        (self.bytes, self.searched) = (Vec::new(), 0);
    }
}

pub fn encode(message: &Value) -> Vec<u8> {
    format!("{message}\n").into_bytes()
}

//! What goes over the broker's sockets: JSON-RPC 2.0, a message a line, with a descriptor at times.

use std::collections::BTreeMap;
use std::io::{self, IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use beadle_authority::id::Id;
use beadle_authority::policy::Effective;
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer, SendAncillaryMessage,
    SendFlags, recvmsg, sendmsg,
};
use serde::{Deserialize, Serialize};
use serde_json::Value;

pub const SOCKET_VARIABLE: &str = "BEADLE_SOCKET";
pub const RUN_VARIABLE: &str = "BEADLE_RUN_ID";
/// The longest request.
pub const MAX_MESSAGE: usize = 8 << 20;
/// The most that one read takes from a socket.
pub const CHUNK: usize = 16 << 10;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct User {
    pub uid: u32,
    pub gid: u32,
    pub groups: Vec<u32>,
    pub name: String,
}

/// What a policy's variables stand for in a run.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Surroundings {
    pub cwd: String,
    pub home: Option<String>,
    pub tmpdir: String,
}

/// The parameters of `run.start`.
#[derive(Debug, Serialize, Deserialize)]
pub struct Start {
    /// A child of the caller that has dropped its privileges and waits. 0 with `user`.
    pub pid: u32,
    /// From root only, which then starts this user's command in the run's cgroup itself.
    #[serde(default)]
    pub user: Option<User>,
    pub name: Option<String>,
    /// The run that it is a tool server of, and under which name.
    pub serves: Option<(Id, String)>,
    pub user_name: String,
    pub command: Vec<String>,
    pub surroundings: Surroundings,
    pub strict: bool,
    pub policy: Effective,
}

impl Start {
    pub fn new(surroundings: Surroundings, policy: Effective) -> Self {
        Self {
            pid: 0,
            user: None,
            name: None,
            serves: None,
            user_name: String::new(),
            command: Vec::new(),
            surroundings,
            strict: false,
            policy,
        }
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Started {
    pub run_id: Id,
    pub cgroup: std::path::PathBuf,
    pub environment: BTreeMap<String, String>,
    /// Of the authority that the run must trust for its secrets' hosts, in PEM.
    pub certificate: Option<String>,
}

/// What the broker tells its helper about the tool server to start.
#[derive(Debug, Serialize, Deserialize)]
pub struct ServerPlan {
    pub command: Vec<String>,
    pub policy: Effective,
    pub user: User,
    pub surroundings: Surroundings,
    /// The `beadle run` whose environment it draws on.
    pub launcher: u32,
}

/// How a run ended.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Ending {
    /// As a shell reports it. Absent if the launcher was not there to see it.
    pub status: Option<u8>,
    /// A budget's name, or what else made the broker end it.
    pub ended_by: Option<String>,
    pub used: BTreeMap<String, u64>,
}

/// The result of `run.finish`.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Finished {
    pub ending: Ending,
    /// Lines for the user: what was denied, and what to do about it.
    pub summary: Vec<String>,
}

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
        let count =
            recvmsg(socket, &mut [IoSliceMut::new(&mut chunk)], &mut control, RecvFlags::CMSG_CLOEXEC)?.bytes;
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

/// Sends some of `bytes`, and with them the descriptor.
pub fn send(socket: impl AsFd, bytes: &[u8], descriptor: Option<BorrowedFd>) -> io::Result<usize> {
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
    let mut control = SendAncillaryBuffer::new(&mut space);
    if descriptor.is_some() {
        control.push(SendAncillaryMessage::ScmRights(descriptor.as_slice()));
    }
    Ok(sendmsg(socket, &[IoSlice::new(bytes)], &mut control, SendFlags::NOSIGNAL)?)
}

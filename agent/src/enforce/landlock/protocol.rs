//! What a broker and a monitor tell each other: JSON, a message a line.
//!
//! A monitor outlives a broker, so the next build must still understand it. Raise the number in
//! [`FOLDER`] with any change to these types or to the records' layout.

use std::net::SocketAddr;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use crate::sys::ipc;
use crate::sys::places::Places;

const FOLDER: &str = "landlock-1";
/// The broker reads no longer line.
pub const MAX_REPORT: usize = 64 << 10;
/// Questions of one family that may wait at once.
pub const MAX_WAITING: usize = 8192;
/// System V objects that one family may have.
pub const MAX_IPC_OBJECTS: usize = 8192;
/// A file of records starts with the offset of the first that is not in the log.
pub const FIRST_RECORD: u64 = 8;
/// In a run this leads to the run's own socket, for a program whose environment was cleared.
pub const OWN_SOCKET: &str = "/proc/self/beadle.sock";
/// No run may use an abstract socket whose name starts so. The monitor connects to the broker
/// under this name and the id of the process that it acts for.
pub const CALLER_PREFIX: &str = "beadle-caller-";
/// Nothing listens there: the monitor hands such connections to the broker.
pub const GATEWAY_PORT: u16 = 860;

/// Where the enforcer keeps what must outlive a broker.
pub fn folder(places: &Places) -> PathBuf {
    places.runtime().join(FOLDER)
}

/// There during a halt.
pub fn frozen_marker(places: &Places) -> PathBuf {
    folder(places).join("frozen")
}

/// From the broker.
#[derive(Serialize, Deserialize)]
pub enum Notice {
    /// Comes with the file for the family's records. It names the runs that are live.
    Hello(Vec<u64>),
    /// Makes a run known. `socket` is its own socket to the broker.
    Run {
        tag: u64,
        parent: Option<u64>,
        socket: PathBuf,
    },
    /// The cells are little-endian, in Base64.
    Lease {
        tag: u64,
        cells: String,
        lists_programs: bool,
    },
    /// The broker has opened a file for the run.
    Opened {
        tag: u64,
        path: Vec<u8>,
        rights: u8,
    },
    Admit {
        tag: u64,
        is_admitted: bool,
    },
    Release {
        tag: u64,
    },
    Take {
        tag: u64,
        pid: u32,
    },
    Route {
        tag: u64,
        to: SocketAddr,
        is_open: bool,
    },
    /// So many bytes of the records are in the log.
    Committed(u64),
    Stalled(bool),
    /// The broker has said all that it knew when it made this connection.
    Ready,
    /// Asks for [`Report::Synced`] once all earlier notices hold.
    Sync(u64),
    Answer {
        id: u64,
        answer: Answer,
    },
}

/// The bytes of a DNS response, or none; or else an error number.
pub type Answer = Result<Vec<u8>, i32>;

/// A process, as the log names it.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Actor {
    pub pid: u32,
    pub program: [u8; 16],
}

#[derive(Clone, Serialize, Deserialize)]
pub enum Question {
    /// A file that is mediated or has a rate.
    File {
        path: Vec<u8>,
        action: u8,
        rights: u8,
    },
    /// git's rename onto this config. After a yes, the broker has done it.
    Config {
        path: Vec<u8>,
    },
    /// Has an earlier run of this user left that file?
    Leftover {
        number: u64,
        changed_ns: u64,
        user: u32,
    },
    /// Take note that the family has made this object in that namespace, or has removed it.
    Ipc {
        object: ipc::Object,
        namespace: u64,
        is_there: bool,
    },
    /// After a yes, one [`Report::Socket`] follows.
    Connect {
        to: SocketAddr,
    },
    /// After a yes, two follow: the end towards the run, and then the client's.
    Accept {
        client: SocketAddr,
        to: SocketAddr,
    },
    Query {
        bytes: Vec<u8>,
    },
}

/// From the monitor.
#[derive(Serialize, Deserialize)]
pub enum Report {
    /// `holding` are the runs that were given a file by a capability that is now revoked.
    Synced {
        id: u64,
        holding: Vec<u64>,
    },
    /// The file has records that are not committed.
    Recorded,
    Unrecorded {
        tag: u64,
        count: u64,
    },
    Ask {
        id: u64,
        tag: u64,
        actor: Actor,
        question: Question,
    },

    /// Nobody waits for this answer any more.
    Withdraw {
        id: u64,
    },
    /// Comes with a socket.
    Socket {
        id: u64,
    },
}

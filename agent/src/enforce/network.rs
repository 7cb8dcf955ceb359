//! How an enforcer hands over a run's connections and DNS queries.

use std::io;
use std::net::SocketAddr;
use std::rc::Rc;

use tokio::net::TcpStream;

use super::Pending;

/// The process that asks, or that made the socket.
pub struct Sender {
    /// See [`super::Confinement::tag`].
    pub tag: u64,
    pub pid: u32,
    pub program: [u8; 16],
}

#[derive(Clone, Copy, PartialEq)]
pub enum Direction {
    /// From the run.
    Outbound,
    /// From this client to one of the run's listeners.
    Inbound(SocketAddr),
}

/// A client that waits in `connect`. Dropping this before [`Self::accept`] makes that fail with
/// `ECONNREFUSED`.
pub trait HeldConnection {
    /// Connects to the run's listener in an inbound client's name, which holds until this is
    /// dropped.
    fn dial_listener(&mut self) -> Pending<'_, io::Result<TcpStream>>;

    /// Lets the client's `connect` succeed, and gives the broker's end.
    fn accept(&mut self) -> Pending<'_, io::Result<TcpStream>>;
}

pub struct Attempt {
    pub sender: Sender,
    pub direction: Direction,
    /// The address that the client asked for.
    pub to: SocketAddr,
    pub held: Box<dyn HeldConnection>,
}

pub struct Query {
    pub sender: Sender,
    pub bytes: Vec<u8>,
    pub reply: Box<dyn FnOnce(Vec<u8>) -> Pending<'static, ()>>,
}

/// Neither method may wait.
pub trait NetworkHandler {
    fn connection(self: Rc<Self>, attempt: Attempt);
    fn query(self: Rc<Self>, query: Query);
}

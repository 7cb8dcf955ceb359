//! Finishing or resetting a handshake whose first packet the hooks withheld.

use std::cell::RefCell;
use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::OwnedFd;
use std::rc::Rc;
use std::time::Duration;

use etherparse::{Ipv4Header, Ipv6Header, PacketBuilder, TcpHeader};
use rustix::net::{SendFlags, sendto};
use tokio::net::TcpStream;
use tokio::sync::oneshot;

/// After this the client is taken to have given up.
const COMPLETION: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub struct Syn {
    pub from: SocketAddr,
    to: SocketAddr,
    header: TcpHeader,
}

impl Syn {
    pub fn parse(packet: &[u8]) -> Option<Self> {
        let (from, to, rest): (IpAddr, IpAddr, _) = match Ipv4Header::from_slice(packet) {
            Ok((ip, rest)) => (ip.source.into(), ip.destination.into(), rest),
            Err(_) => Ipv6Header::from_slice(packet)
                .map(|(ip, rest)| (ip.source.into(), ip.destination.into(), rest))
                .ok()?,
        };
        let header = TcpHeader::from_slice(rest).ok()?.0;
        Some(Self {
            from: (from, header.source_port).into(),
            to: (to, header.destination_port).into(),
            header,
        })
    }

    fn reset(&self) -> Self {
        let mut header = TcpHeader::new(self.to.port(), self.from.port(), 0, 0);
        (header.rst, header.ack, header.acknowledgment_number) =
            (true, true, self.header.sequence_number.wrapping_add(1));
        Self { from: self.to, to: self.from, header }
    }

    /// Without any Fast Open data, which the client sends again once connected.
    fn to_bytes(&self) -> Option<Vec<u8>> {
        let builder = match (self.from.ip(), self.to.ip()) {
            (IpAddr::V4(from), IpAddr::V4(to)) => {
                PacketBuilder::ipv4(from.octets(), to.octets(), 64)
            }
            (IpAddr::V6(from), IpAddr::V6(to)) => {
                PacketBuilder::ipv6(from.octets(), to.octets(), 64)
            }
            _ => return None,
        };
        let mut bytes = Vec::new();
        builder.tcp_header(self.header.clone()).write(&mut bytes, &[]).ok().map(|()| bytes)
    }
}

struct Pending {
    sequence: u32,
    /// There once the connection is allowed.
    completed: Option<oneshot::Sender<TcpStream>>,
}

pub struct Handshakes {
    /// Raw sockets that only send: IPv4, then IPv6.
    raw: Vec<OwnedFd>,
    /// By the client's end and the end that its packet is addressed to.
    pending: RefCell<HashMap<(SocketAddr, SocketAddr), Pending>>,
}

/// A client that waits in `connect`. Dropping this makes that fail with `ECONNREFUSED`.
pub struct Handshake {
    all: Rc<Handshakes>,
    pub syn: Syn,
    is_complete: bool,
}

impl Handshakes {
    pub fn new(raw: Vec<OwnedFd>) -> Self {
        Self { raw, pending: RefCell::default() }
    }

    /// A packet that is lost is made up for by the client's next attempt.
    fn send(&self, packet: &Syn) {
        if let (Some(socket), Some(bytes)) =
            (self.raw.get(usize::from(packet.to.is_ipv6())), packet.to_bytes())
        {
            let _ = sendto(socket, &bytes, SendFlags::empty(), &SocketAddr::new(packet.to.ip(), 0));
        }
    }

    /// `None` for a repeat of a packet that is already in hand.
    pub fn begin(self: &Rc<Self>, syn: Syn) -> Option<Handshake> {
        let (mut pending, sequence) = (self.pending.borrow_mut(), syn.header.sequence_number);
        if let Some(known) =
            pending.get(&(syn.from, syn.to)).filter(|known| known.sequence == sequence)
        {
            if known.completed.is_some() {
                self.send(&syn);
            }
            return None;
        }
        pending.insert((syn.from, syn.to), Pending { sequence, completed: None });
        Some(Handshake { all: self.clone(), syn, is_complete: false })
    }

    /// Takes a connection from the broker's listener. One that nobody waits for is closed.
    pub fn completed(&self, stream: TcpStream) {
        let plain =
            |address: SocketAddr| SocketAddr::new(address.ip().to_canonical(), address.port());
        let (Ok(from), Ok(to)) = (stream.peer_addr(), stream.local_addr()) else { return };
        let waiting = self
            .pending
            .borrow_mut()
            .get_mut(&(plain(from), plain(to)))
            .and_then(|pending| pending.completed.take());
        drop(waiting.map(|waiting| waiting.send(stream)));
    }
}

impl Handshake {
    /// Another socket may have taken the client's port since.
    fn with_pending<T>(&self, change: impl FnOnce(&mut Pending) -> T) -> Option<T> {
        let mut all = self.all.pending.borrow_mut();
        all.get_mut(&(self.syn.from, self.syn.to))
            .filter(|pending| pending.sequence == self.syn.header.sequence_number)
            .map(change)
    }

    fn forget(&self) {
        if self.with_pending(|_| ()).is_some() {
            self.all.pending.borrow_mut().remove(&(self.syn.from, self.syn.to));
        }
    }

    /// Lets the client's `connect` succeed. `None` if it has gone.
    pub async fn complete(&mut self) -> Option<TcpStream> {
        let (sender, completed) = oneshot::channel();
        self.with_pending(|pending| pending.completed = Some(sender))?;
        self.all.send(&self.syn);
        let stream = tokio::time::timeout(COMPLETION, completed).await.ok()?.ok()?;
        self.is_complete = true;
        self.forget();
        stream.set_nodelay(true).ok().map(|()| stream)
    }
}

impl Drop for Handshake {
    fn drop(&mut self) {
        self.forget();
        if !self.is_complete {
            self.all.send(&self.syn.reset());
        }
    }
}

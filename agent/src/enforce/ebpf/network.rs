//! The loopback port to which the hooks send runs' connections and DNS queries.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Context, Result};
use beadle_common::net::{INBOUND, OUTBOUND, Origin};
use tokio::net::{TcpListener, TcpStream, UdpSocket};
use tokio::task::spawn_local;

use super::handshake::{Handshake, Handshakes, Syn};
use super::kernel::Kernel;
use super::ring::held_syns;
use crate::enforce::Pending;
use crate::enforce::network::{Attempt, Direction, HeldConnection, NetworkHandler, Query, Sender};
use crate::sys::os;

/// Only root can bind these, so nobody can stand in for a broker that has died.
const PORTS: std::ops::RangeInclusive<u16> = 640..=860;
const MAX_DATAGRAM: usize = 4096;

pub struct Loopback {
    kernel: Rc<Kernel>,
    /// On both loopback addresses.
    pub port: u16,
    /// IPv4, then IPv6 if the host has it.
    sockets: Vec<(Rc<TcpListener>, Rc<UdpSocket>)>,
    handshakes: Rc<Handshakes>,
}

fn bind(address: SocketAddr) -> io::Result<(Rc<TcpListener>, Rc<UdpSocket>)> {
    let (socket, datagrams) = (os::tcp_socket(address.ip())?, std::net::UdpSocket::bind(address)?);
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    datagrams.set_nonblocking(true)?;
    Ok((socket.listen(4096)?.into(), UdpSocket::from_std(datagrams)?.into()))
}

fn sender_of(origin: &Origin) -> Sender {
    Sender { tag: origin.tag, pid: origin.pid as u32, program: origin.program }
}

async fn serve_datagrams(
    kernel: Rc<Kernel>,
    socket: Rc<UdpSocket>,
    handler: Rc<dyn NetworkHandler>,
) {
    let mut buffer = [0; MAX_DATAGRAM];
    loop {
        let Ok((length, from)) = socket.recv_from(&mut buffer).await else { continue };
        let Some(origin) = kernel.maps.take_query(from.port(), &buffer[..length]) else { continue };
        let socket = socket.clone();
        let reply = move |answer: Vec<u8>| -> Pending<'static, ()> {
            Box::pin(async move { drop(socket.send_to(&answer, from).await) })
        };
        handler.clone().query(Query {
            sender: sender_of(&origin),
            bytes: buffer[..length].to_vec(),
            reply: Box::new(reply),
        });
    }
}

async fn accept(listener: Rc<TcpListener>, handshakes: Rc<Handshakes>) {
    loop {
        match listener.accept().await {
            Ok((stream, _)) => handshakes.completed(stream),
            // Out of descriptors, most likely.
            Err(_) => tokio::time::sleep(Duration::from_millis(50)).await,
        }
    }
}

impl Loopback {
    pub fn open(kernel: Rc<Kernel>) -> Result<Self> {
        let has_v6 = std::net::UdpSocket::bind((Ipv6Addr::LOCALHOST, 0)).is_ok();
        let loopbacks = &[IpAddr::from(Ipv4Addr::LOCALHOST), Ipv6Addr::LOCALHOST.into()]
            [..1 + usize::from(has_v6)];
        let bind_all = |port| {
            loopbacks
                .iter()
                .map(|&address| bind((address, port).into()))
                .collect::<io::Result<Vec<_>>>()
        };
        // The last broker's port first: its runs' sockets may still point there.
        let mut ports =
            [kernel.maps.port()].into_iter().filter(|port| *port != 0).chain(PORTS.rev());
        let (port, sockets) =
            ports.find_map(|port| Some(port).zip(bind_all(port).ok())).with_context(|| {
                format!(
                    "cannot listen on any loopback port in {PORTS:?}; is the interface `lo` up?"
                )
            })?;
        kernel
            .maps
            .serve(port, &Vec::from_iter(sockets.iter().map(|(listener, _)| listener.clone())))?;
        Ok(Self { kernel, port, sockets, handshakes: Rc::new(Handshakes::new(has_v6)?) })
    }

    pub async fn serve(&self, handler: Rc<dyn NetworkHandler>) -> Result<()> {
        for (listener, datagrams) in &self.sockets {
            spawn_local(accept(listener.clone(), self.handshakes.clone()));
            spawn_local(serve_datagrams(self.kernel.clone(), datagrams.clone(), handler.clone()));
        }
        let mut syns = held_syns(&self.kernel.hooks)?;
        loop {
            let packet = syns.next().await?;
            tokio::task::coop::consume_budget().await;
            let Some(handshake) =
                Syn::parse(&packet.packet).and_then(|syn| self.handshakes.begin(syn))
            else {
                continue;
            };
            let direction = match packet.kind {
                OUTBOUND => Direction::Outbound,
                INBOUND => Direction::Inbound(handshake.syn.from),
                // The hooks have refused it. Dropping the handshake resets it.
                _ => continue,
            };
            let (sender, to) = (sender_of(&packet.origin), packet.asked.into());
            let held = Held {
                kernel: self.kernel.clone(),
                tag: sender.tag,
                to,
                handshake,
                relayed_from: None,
                is_steered: false,
            };
            handler.clone().connection(Attempt { sender, direction, to, held: Box::new(held) });
        }
    }
}

/// A connection whose first packet the hooks have withheld.
struct Held {
    kernel: Rc<Kernel>,
    tag: u64,
    to: SocketAddr,
    handshake: Handshake,
    /// The broker's end of its connection to the run's listener.
    relayed_from: Option<SocketAddr>,
    /// The client's next packet goes to the broker, not to that listener.
    is_steered: bool,
}

impl Held {
    fn stop_steering(&mut self) {
        if std::mem::take(&mut self.is_steered) {
            let _ = self.kernel.maps.steer(self.handshake.syn.from, None);
        }
    }
}

impl HeldConnection for Held {
    fn dial_listener(&mut self) -> Pending<'_, io::Result<TcpStream>> {
        Box::pin(async {
            let (maps, client, socket) =
                (&self.kernel.maps, self.handshake.syn.from, os::tcp_socket(self.to.ip())?);
            socket.set_nodelay(true)?;
            socket.bind((self.to.ip(), 0).into())?;
            let ours = *self.relayed_from.insert(socket.local_addr()?);
            maps.relay(ours, Some((self.tag, client))).map_err(io::Error::other)?;
            let inside = socket.connect(self.to).await?;
            self.is_steered = true;
            maps.relay(ours, Some((0, client)))
                .and_then(|()| maps.steer(client, Some(self.to.port())))
                .map_err(io::Error::other)?;
            Ok(inside)
        })
    }

    fn accept(&mut self) -> Pending<'_, io::Result<TcpStream>> {
        Box::pin(async {
            let stream = self.handshake.complete().await;
            self.stop_steering();
            stream.ok_or_else(|| io::Error::other("the client gave up"))
        })
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        self.stop_steering();
        drop(self.relayed_from.map(|ours| self.kernel.maps.relay(ours, None)));
    }
}

//! The broker's sockets in one network namespace: its own, or a container's.

use std::cell::{OnceCell, RefCell};
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::fd::OwnedFd;
use std::rc::Rc;
use std::time::Duration;

use beadle_common::net::{Origin, Steered};
use rustix::net::{self, sockopt};
use tokio::net::{TcpListener, UdpSocket};
use tokio::task::JoinSet;

use super::handshake::Handshakes;
use super::kernel::Kernel;
use crate::enforce::Pending;
use crate::enforce::network::{NetworkHandler, Query, Sender};
use crate::sys::network::{Kind, Namespace};

const MAX_DATAGRAM: usize = 4096;
const BACKLOG: i32 = 4096;

pub struct Loopback {
    pub kernel: Rc<Kernel>,
    pub namespace: Namespace,
    /// IPv4, then IPv6 if the host has it.
    sockets: Vec<(Rc<TcpListener>, Rc<UdpSocket>)>,
    pub handshakes: Rc<Handshakes>,
    /// They end when this is dropped.
    tasks: RefCell<JoinSet<()>>,
    /// There from the first outside client on. In a container it holds the hook that steers.
    steering: OnceCell<Option<OwnedFd>>,
}

pub fn sender_of(origin: &Origin) -> Sender {
    Sender { tag: origin.tag, pid: origin.pid as u32, program: origin.program }
}

async fn bind(namespace: &Namespace, kind: Kind, at: SocketAddr) -> io::Result<OwnedFd> {
    let socket = namespace.socket(kind, at.ip()).await?;
    if matches!(kind, Kind::Tcp) {
        sockopt::set_socket_reuseaddr(&socket, true)?;
    }
    // An engine may set up the container's addresses later, or leave it without IPv6.
    match at {
        _ if namespace.number() == 0 => {}
        SocketAddr::V4(_) => sockopt::set_ip_freebind(&socket, true)?,
        SocketAddr::V6(_) => sockopt::set_ipv6_freebind(&socket, true)?,
    }
    net::bind(&socket, &at)?;
    Ok(socket)
}

async fn serve_datagrams(
    kernel: Rc<Kernel>,
    network: u32,
    socket: Rc<UdpSocket>,
    handler: Rc<dyn NetworkHandler>,
) {
    let mut buffer = [0; MAX_DATAGRAM];
    loop {
        let Ok((length, from)) = socket.recv_from(&mut buffer).await else { continue };
        let bytes = &buffer[..length];
        let Some(origin) = kernel.maps.take_query(network, from.port(), bytes) else { continue };
        let socket = socket.clone();
        let reply = move |answer: Vec<u8>| -> Pending<'static, ()> {
            Box::pin(async move { drop(socket.send_to(&answer, from).await) })
        };
        let (sender, reply) = (sender_of(&origin), Box::new(reply));
        handler.clone().query(Query { sender, bytes: bytes.to_vec(), reply });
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
    /// Binds `port` on both loopback addresses, or without `has_v6` on one.
    pub async fn open(
        kernel: &Rc<Kernel>,
        namespace: Namespace,
        port: u16,
        has_v6: bool,
    ) -> io::Result<Self> {
        let (mut sockets, mut raw) = (Vec::new(), Vec::new());
        let addresses = [IpAddr::from(Ipv4Addr::LOCALHOST), Ipv6Addr::LOCALHOST.into()];
        for &address in &addresses[..1 + usize::from(has_v6)] {
            let listener = bind(&namespace, Kind::Tcp, (address, port).into()).await?;
            let datagrams = bind(&namespace, Kind::Udp, (address, port).into()).await?;
            net::listen(&listener, BACKLOG)?;
            sockets.push((
                TcpListener::from_std(listener.into())?.into(),
                UdpSocket::from_std(datagrams.into())?.into(),
            ));
            raw.push(namespace.socket(Kind::Raw, address).await?);
        }
        Ok(Self {
            kernel: kernel.clone(),
            namespace,
            sockets,
            handshakes: Rc::new(Handshakes::new(raw)),
            tasks: RefCell::default(),
            steering: OnceCell::new(),
        })
    }

    pub fn serve(&self, handler: &Rc<dyn NetworkHandler>) {
        let (mut tasks, network) = (self.tasks.borrow_mut(), self.namespace.number());
        for (listener, datagrams) in self.sockets.iter().cloned() {
            tasks.spawn_local(accept(listener, self.handshakes.clone()));
            let kernel = self.kernel.clone();
            tasks.spawn_local(serve_datagrams(kernel, network, datagrams, handler.clone()));
        }
    }

    /// Hands an outside client's next packet to the broker's listener, not to the run's.
    pub fn steer(&self, connection: Steered) -> io::Result<()> {
        let Kernel { maps, hooks, .. } = &*self.kernel;
        if self.steering.get().is_none() {
            // The kernel changes a socket's methods as it enters and leaves the table, so each
            // listener stays there under a key that no packet has.
            for (index, (listener, _)) in self.sockets.iter().enumerate() {
                let mut key = Steered::default();
                key.server.address = [self.namespace.number(), index as u32, 0, 0];
                let _ = maps.steer(key, listener);
            }
            let link = self.namespace.handle().map(|there| hooks.steer_in(there)).transpose()?;
            self.steering.get_or_init(|| link);
        }
        let (listener, _) = (self.sockets.get(usize::from(!connection.client.is_v4())))
            .ok_or(io::ErrorKind::AddrNotAvailable)?;
        maps.steer(connection, listener).map_err(io::Error::other)
    }
}

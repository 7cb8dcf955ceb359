//! The loopback port to which the hooks send runs' connections and DNS queries.

use std::cell::{OnceCell, RefCell};
use std::collections::HashMap;
use std::io::{self, ErrorKind};
use std::net::{Ipv6Addr, SocketAddr};
use std::rc::{Rc, Weak};
use std::sync::atomic::Ordering::SeqCst;

use anyhow::{Context, Result, bail};
use beadle_common::net::{INBOUND, OUTBOUND, RelayKey, Steered};
use beadle_common::run::{NETWORK_SHIFT, slot_of};
use futures_util::FutureExt;
use tokio::net::TcpStream;

use super::handshake::{Handshake, Syn};
use super::kernel::Kernel;
use super::loopback::{Loopback, sender_of};
use super::ring::held_syns;
use crate::enforce::Pending;
use crate::enforce::network::{Attempt, Direction, HeldConnection, NetworkHandler};
use crate::sys::network::Namespace;

/// Only root can bind these, so nobody can stand in for a broker that has died.
const PORTS: std::ops::RangeInclusive<u16> = 640..=860;

/// That port, in each network namespace that has runs.
pub struct Loopbacks {
    pub port: u16,
    has_v6: bool,
    own: Rc<Loopback>,
    /// By [`Namespace::number`]. The containers of a pod hold one together.
    others: RefCell<HashMap<u32, Weak<Loopback>>>,
    opening: tokio::sync::Mutex<()>,
    handler: OnceCell<Rc<dyn NetworkHandler>>,
}

impl Loopbacks {
    pub fn open(kernel: &Rc<Kernel>) -> Result<Self> {
        let has_v6 = std::net::UdpSocket::bind((Ipv6Addr::LOCALHOST, 0)).is_ok();
        // The last broker's port first: its runs' sockets may still point there.
        for port in [kernel.maps.port()].into_iter().filter(|port| *port != 0).chain(PORTS.rev()) {
            let opened = Loopback::open(kernel, Namespace::default(), port, has_v6).now_or_never();
            let own = match opened.context("the broker's own sockets are made at once")? {
                Err(error) if error.kind() == ErrorKind::AddrInUse => continue,
                opened => opened.context(
                    "cannot listen on the loopback; the interface `lo` must be up, and the broker needs \
                     CAP_NET_BIND_SERVICE and CAP_NET_RAW",
                )?,
            };
            kernel.maps.set_port(port)?;
            return Ok(Self {
                port,
                has_v6,
                own: own.into(),
                others: RefCell::default(),
                opening: tokio::sync::Mutex::default(),
                handler: OnceCell::new(),
            });
        }
        bail!("cannot listen on any loopback port in {PORTS:?}; free one")
    }

    fn find(&self, network: u32) -> Option<Rc<Loopback>> {
        if network == 0 {
            Some(self.own.clone())
        } else {
            self.others.borrow().get(&network)?.upgrade()
        }
    }

    /// Serves the port in `namespace` for as long as the result is held.
    pub async fn join(&self, namespace: Namespace) -> Result<Rc<Loopback>> {
        let (_opening, network) = (self.opening.lock().await, namespace.number());
        if let Some(known) = self.find(network) {
            return Ok(known);
        }
        let opened = Loopback::open(&self.own.kernel, namespace, self.port, self.has_v6).await;
        let loopback = Rc::new(opened.with_context(|| {
            format!("cannot listen on port {} of the container's loopback", self.port)
        })?);
        self.handler.get().inspect(|handler| loopback.serve(handler));
        let mut others = self.others.borrow_mut();
        others.retain(|_, other| other.strong_count() > 0);
        others.insert(network, Rc::downgrade(&loopback));
        Ok(loopback)
    }

    /// `None` once the run is gone.
    fn of_run(&self, tag: u64) -> Option<Rc<Loopback>> {
        let slot = &self.own.kernel.shared.slots[slot_of(tag) as usize];
        let network = (slot.flags.load(SeqCst) >> NETWORK_SHIFT) as u32;
        self.find(network).filter(|_| slot.tag.load(SeqCst) == tag)
    }

    pub async fn serve(&self, handler: Rc<dyn NetworkHandler>) -> Result<()> {
        let handler = self.handler.get_or_init(|| handler);
        let adopted = Vec::from_iter(self.others.borrow().values().filter_map(Weak::upgrade));
        adopted.into_iter().chain([self.own.clone()]).for_each(|one| one.serve(handler));
        let mut syns = held_syns(&self.own.kernel.hooks)?;
        loop {
            let packet = syns.next().await?;
            tokio::task::coop::consume_budget().await;
            let Some(loopback) = self.of_run(packet.origin.tag) else { continue };
            let Some(handshake) =
                Syn::parse(&packet.packet).and_then(|syn| loopback.handshakes.begin(syn))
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
                loopback,
                tag: sender.tag,
                to,
                handshake,
                relayed_from: None,
                steered: None,
            };
            handler.clone().connection(Attempt { sender, direction, to, held: Box::new(held) });
        }
    }
}

/// A connection whose first packet the hooks have withheld.
struct Held {
    loopback: Rc<Loopback>,
    tag: u64,
    to: SocketAddr,
    handshake: Handshake,
    /// The broker's end of its connection to the run's listener.
    relayed_from: Option<RelayKey>,
    /// There while the client's next packet goes to the broker, not to that listener.
    steered: Option<Steered>,
}

impl Held {
    fn stop_steering(&mut self) {
        self.steered.take().inspect(|one| self.loopback.kernel.maps.stop_steering(*one));
    }
}

impl HeldConnection for Held {
    fn dial_listener(&mut self) -> Pending<'_, io::Result<TcpStream>> {
        Box::pin(async {
            let (maps, namespace) = (&self.loopback.kernel.maps, &self.loopback.namespace);
            let (client, socket) = (self.handshake.syn.from, namespace.tcp(self.to.ip()).await?);
            socket.set_nodelay(true)?;
            socket.bind((self.to.ip(), 0).into())?;
            let ours = RelayKey { network: namespace.number(), ours: socket.local_addr()?.into() };
            self.relayed_from = Some(ours);
            maps.relay(ours, Some((self.tag, client))).map_err(io::Error::other)?;
            let inside = socket.connect(self.to).await?;
            maps.relay(ours, Some((0, client))).map_err(io::Error::other)?;
            let connection = Steered { client: client.into(), server: self.to.into() };
            self.loopback.steer(connection)?;
            self.steered = Some(connection);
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
        drop(self.relayed_from.map(|ours| self.loopback.kernel.maps.relay(ours, None)));
    }
}

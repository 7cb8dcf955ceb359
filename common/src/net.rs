//! Keys and values of the maps that the network hooks use.

use core::net::{IpAddr, Ipv6Addr, SocketAddr};

/// An address and port, in network byte order. IPv4 is kept in its IPv4-mapped form.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Endpoint {
    pub address: [u32; 4],
    pub port: u32,
}

const MAPPED: u32 = 0xffff_u32.to_be();

impl Endpoint {
    #[inline(always)]
    pub const fn v4(address: u32, port: u32) -> Self {
        Self { address: [0, 0, MAPPED, address], port }
    }

    #[inline(always)]
    pub const fn is_v4(&self) -> bool {
        self.address[0] | self.address[1] == 0 && self.address[2] == MAPPED
    }

    #[inline(always)]
    pub const fn is_loopback(&self) -> bool {
        let last = u32::from_be(self.address[3]);
        if self.is_v4() {
            last >> 24 == 127
        } else {
            self.address[0] | self.address[1] | self.address[2] == 0 && last == 1
        }
    }

    /// The loopback address of this endpoint's family.
    #[inline(always)]
    pub const fn loopback(&self, port: u32) -> Self {
        if self.is_v4() {
            Self::v4(0x7f00_0001_u32.to_be(), port)
        } else {
            Self { address: [0, 0, 0, 1_u32.to_be()], port }
        }
    }

    /// Linux takes the unspecified address to mean loopback, so the rules must too.
    #[inline(always)]
    pub const fn as_dialled(&self) -> Self {
        let high = self.address[0] | self.address[1] | self.address[2];
        if self.address[3] == 0 && (high == 0 || self.is_v4()) {
            self.loopback(self.port)
        } else {
            *self
        }
    }
}

impl From<SocketAddr> for Endpoint {
    fn from(from: SocketAddr) -> Self {
        let bytes = match from.ip() {
            IpAddr::V4(v4) => v4.to_ipv6_mapped().octets(),
            IpAddr::V6(v6) => v6.octets(),
        };
        let word =
            |i: usize| u32::from_ne_bytes([bytes[i], bytes[i + 1], bytes[i + 2], bytes[i + 3]]);
        Self { address: [0, 4, 8, 12].map(word), port: from.port().to_be().into() }
    }
}

impl From<Endpoint> for SocketAddr {
    fn from(from: Endpoint) -> Self {
        let bits = from.address.iter().fold(0, |bits, &w| bits << 32 | u128::from(u32::from_be(w)));
        Self::new(Ipv6Addr::from_bits(bits).to_canonical(), u16::from_be(from.port as u16))
    }
}

/// An endpoint as the automaton reads it: this byte, 32 hex digits of address and 4 of port.
pub const ADDRESS_MARK: u8 = b'A';
pub const ADDRESS_SUBJECT_LEN: usize = 37;

pub const DNS_PORT: u16 = 53;

/// An address that a run was given for a name that it may connect to. Port 0 is any port.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Learned {
    pub tag: u64,
    pub to: Endpoint,
    pub zero: u32,
}

/// Tells the broker which run sent a datagram that it received.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct QueryKey {
    /// See [`crate::run::NETWORK_SHIFT`].
    pub network: u32,
    pub source_port: u16,
    pub dns_id: u16,
}

/// Who made a socket.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Origin {
    pub tag: u64,
    pub program: [u8; 16],
    pub pid: u64,
}

/// The broker's end of a connection that it relays to a run's listener.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct RelayKey {
    /// See [`crate::run::NETWORK_SHIFT`].
    pub network: u32,
    pub ours: Endpoint,
}

/// Whom such a connection is for.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Relayed {
    /// The run whose listener takes it; 0 once it has.
    pub tag: u64,
    /// The client, which is what `accept` and `getpeername` show.
    pub peer: Endpoint,
    pub zero: u32,
}

/// An admitted client's connection. The hook that reads it cannot tell network namespaces apart. A
/// packet that it sends to another's listener is answered there, out of its sender's sight.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Steered {
    pub client: Endpoint,
    pub server: Endpoint,
}

/// Kinds of [`HeldSyn`].
pub const OUTBOUND: u32 = 0;
pub const INBOUND: u32 = 1;
/// Already refused and recorded; the broker only sends the reset.
pub const REFUSED: u32 = 2;

/// The longest IPv6 and TCP headers, rounded up to a power of two.
pub const SYN_BYTES: usize = 128;

/// The first packet of a connection, withheld until the broker has decided.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct HeldSyn {
    pub origin: Origin,
    /// The destination that the client asked for.
    pub asked: Endpoint,
    pub kind: u32,
    pub packet: [u8; SYN_BYTES],
}

//! One of a caller's sockets, in the monitor's hands.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

use beadle_authority::pattern::Subject;
use beadle_common::record::{Action, Refusal};
use beadle_common::rights::{CONNECT, Rights};
use rustix::fs::{OFlags, fcntl_getfl, fstat};
use rustix::io::{Errno, Result};
use rustix::net::addr::SocketAddrArg;
use rustix::net::sockopt::{self, Timeout};
use rustix::net::{AddressFamily, SocketType, getsockname, ipproto};

use crate::enforce::landlock::monitor::call::{Call, GLANCE};
use crate::enforce::landlock::monitor::journal::Entry;
use crate::sys::socket::{self, bytes_of};

/// The size of `sockaddr_storage`.
const MAX_ADDRESS: usize = 128;
const REJOINING: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, PartialEq)]
pub enum Class {
    Tcp,
    Udp,
    Unix,
    /// Resolvers read the host's addresses through it. Changing anything needs a capability.
    Routes,
}

pub struct Socket {
    pub file: OwnedFd,
    /// In the family's table of sockets.
    pub key: u64,
    pub class: Class,
    pub kind: SocketType,
    pub family: AddressFamily,
}

pub fn refuse_kind<T>(call: &Call, family: u32, kind: u32, protocol: u32) -> Result<T> {
    let entry = Entry::new(Action::Socket, CONNECT, b"", Some(Refusal::Missing));
    call.conclude(Entry { detail: family << 24 | (kind & 0xff) << 16 | protocol & 0xffff, ..entry })
        .and(Err(Errno::ACCESS))
}

/// Records a refusal of an address, and gives its error.
pub fn refuse(
    call: &Call,
    action: Action,
    rights: Rights,
    at: SocketAddr,
    refusal: Refusal,
) -> Errno {
    call.conclude(Entry::new(action, rights, &spelled(at), Some(refusal)))
        .err()
        .unwrap_or(Errno::ACCESS)
}

/// Waits for a new broker that serves the run already, and that the launcher is about to find.
pub fn has_broker(call: &Call) -> bool {
    let (uplink, began) = (&call.family.uplink, Instant::now());
    if !uplink.is_up() && UnixStream::connect(&call.run.socket).is_ok() {
        (call.step_aside)();
        while !uplink.is_up() && began.elapsed() < REJOINING {
            std::thread::sleep(GLANCE);
        }
    }
    uplink.is_up()
}

/// As a lease and a record spell it.
pub fn spelled(address: SocketAddr) -> Vec<u8> {
    Subject::address(address).0
}

pub fn loopback_like(address: SocketAddr) -> IpAddr {
    if address.is_ipv4() { Ipv4Addr::LOCALHOST.into() } else { Ipv6Addr::LOCALHOST.into() }
}

/// Linux takes the unspecified address to mean loopback, so the rules must too.
pub fn as_dialled(address: SocketAddr) -> SocketAddr {
    if address.ip().is_unspecified() {
        (loopback_like(address), address.port()).into()
    } else {
        address
    }
}

pub fn plain(address: SocketAddr) -> SocketAddr {
    (address.ip().to_canonical(), address.port()).into()
}

pub fn read_address(call: &Call, at: u64, length: i32) -> Result<Vec<u8>> {
    call.bytes(
        at,
        usize::try_from(length).ok().filter(|length| *length <= MAX_ADDRESS).ok_or(Errno::INVAL)?,
    )
}

/// `length` points to the room that there is, and gets the address's size.
pub fn write_address(call: &Call, at: u64, length: u64, address: &[u8]) -> Result<()> {
    if at == 0 {
        return Ok(());
    }
    let room =
        usize::try_from(i32::from_ne_bytes(call.array(length)?)).map_err(|_| Errno::INVAL)?;
    call.write(at, &address[..address.len().min(room)])?;
    call.write(length, &(address.len() as u32).to_ne_bytes())
}

impl Socket {
    /// The call's first argument.
    pub fn of(call: &Call) -> Result<Self> {
        let file = call.borrow(call.int(0))?;
        let (family, kind) = (sockopt::socket_domain(&file)?, sockopt::socket_type(&file)?);
        let is_internet = matches!(family, AddressFamily::INET | AddressFamily::INET6);
        let class = match (family, kind, sockopt::socket_protocol(&file)?) {
            (_, SocketType::STREAM, Some(ipproto::TCP)) if is_internet => Class::Tcp,
            (_, SocketType::DGRAM, Some(ipproto::UDP)) if is_internet => Class::Udp,
            (AddressFamily::UNIX, ..) => Class::Unix,
            (AddressFamily::NETLINK, _, None) => Class::Routes,
            _ => return refuse_kind(call, family.as_raw().into(), kind.as_raw(), 0),
        };
        Ok(Self { key: fstat(&file)?.st_ino, file, class, kind, family })
    }

    /// From now on, what is sent to it stays within the caller's run.
    pub fn claim(&self, call: &Call) {
        call.family.kept.change(self.key, |known| known.tag = call.run.tag);
    }

    /// An address in the form of this socket's family.
    pub fn encode(&self, address: SocketAddr) -> Vec<u8> {
        let address = match address {
            SocketAddr::V4(four) if self.family == AddressFamily::INET6 => {
                (four.ip().to_ipv6_mapped(), four.port()).into()
            }
            other => other,
        };
        bytes_of(&address.as_any()).into()
    }

    pub fn connect(&self, to: SocketAddr) -> Result<()> {
        socket::connect(self.file.as_fd(), &self.encode(to))
    }

    pub fn local(&self) -> Result<SocketAddr> {
        SocketAddr::try_from(getsockname(&self.file)?).map(plain)
    }

    /// How long a call on it waits. `None` is for ever.
    pub fn patience(&self, direction: Timeout, flags: i32) -> Result<Option<Duration>> {
        if flags & libc::MSG_DONTWAIT != 0 || fcntl_getfl(&self.file)?.contains(OFlags::NONBLOCK) {
            return Ok(Some(Duration::ZERO));
        }
        sockopt::socket_timeout(&self.file, direction)
    }
}

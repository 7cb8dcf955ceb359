//! Sockets in a container's network namespace.
//!
//! Entering one takes `CAP_SYS_ADMIN`, which the broker gives up. A helper process keeps it, and
//! does nothing but make sockets: a socket stays in the namespace where it was made.

use std::fs::{self, File};
use std::io::{self, IoSliceMut};
use std::mem::MaybeUninit;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::sync::{Arc, OnceLock};

use nix::sys::signal::SigSet;
use rustix::net::{
    self, AddressFamily, RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SocketFlags,
    SocketType, ipproto,
};
use rustix::process::{Pid, PidfdFlags, pidfd_open};
use rustix::thread::{self, CapabilitySet, CapabilitySets, LinkNameSpaceType};
use tokio::io::Interest;
use tokio::net::{TcpSocket, UdpSocket};
use tokio::sync::Mutex;

use super::process::Process;
use super::{os, unix};

/// The name under which the binary is the helper.
pub const HELPER: &str = "beadle-sockets";

/// The broker's end of its line to the helper, and the number of its last request.
static LINE: OnceLock<Mutex<(OwnedFd, u32)>> = OnceLock::new();
static HELPERS_PIDFD: OnceLock<OwnedFd> = OnceLock::new();

#[derive(Clone, Copy)]
pub enum Kind {
    Tcp,
    Udp,
    /// It sends whole packets.
    Raw,
}

/// A request is a number, a [`Kind`] and whether it is for IPv6, with the namespace. Its answer is
/// the same number and an error number, with the socket.
type Message = [u32; 3];

fn send(line: BorrowedFd, message: Message, descriptor: Option<BorrowedFd>) -> io::Result<()> {
    unix::send(line, message.map(u32::to_ne_bytes).as_flattened(), descriptor).map(drop)
}

fn receive(line: BorrowedFd, flags: RecvFlags) -> io::Result<(Message, Option<OwnedFd>)> {
    let (mut words, mut space) =
        ([[0; 4]; 3], [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))]);
    let mut control = RecvAncillaryBuffer::new(&mut space);
    let buffers = &mut [IoSliceMut::new(words.as_flattened_mut())];
    if net::recvmsg(line, buffers, &mut control, flags | RecvFlags::CMSG_CLOEXEC)?.bytes == 0 {
        return Err(io::ErrorKind::UnexpectedEof.into());
    }
    let descriptor = control.drain().find_map(|message| match message {
        RecvAncillaryMessage::ScmRights(mut descriptors) => descriptors.next(),
        _ => None,
    });
    Ok((words.map(u32::from_ne_bytes), descriptor))
}

fn make(kind: Kind, is_v6: bool) -> rustix::io::Result<OwnedFd> {
    let family = if is_v6 { AddressFamily::INET6 } else { AddressFamily::INET };
    let (kind, protocol) = match kind {
        Kind::Tcp => (SocketType::STREAM, None),
        Kind::Udp => (SocketType::DGRAM, None),
        Kind::Raw => (SocketType::RAW, Some(ipproto::RAW)),
    };
    net::socket_with(family, kind, SocketFlags::CLOEXEC | SocketFlags::NONBLOCK, protocol)
}

/// The helper's whole life. It ends when the broker does.
pub fn serve_broker() -> io::Result<()> {
    let (line, home) = (rustix::stdio::stdin(), File::open("/proc/self/ns/net")?);
    let kept =
        (CapabilitySet::SYS_ADMIN | CapabilitySet::NET_RAW) & thread::capabilities(None)?.permitted;
    let none = CapabilitySet::empty();
    thread::set_capabilities(
        None,
        CapabilitySets { effective: kept, permitted: kept, inheritable: none },
    )?;
    // What stops the broker often goes to its whole group.
    SigSet::all().thread_block()?;
    thread::set_name(c"beadle-sockets")?;
    let enter = |there: BorrowedFd| {
        thread::move_into_link_name_space(there, Some(LinkNameSpaceType::Network))
    };
    loop {
        let ([number, kind, is_v6], namespace) = receive(line, RecvFlags::empty())?;
        let kind = [Kind::Tcp, Kind::Udp, Kind::Raw].get(kind as usize).copied();
        let made = (namespace.zip(kind).ok_or(rustix::io::Errno::INVAL))
            .and_then(|(there, kind)| enter(there.as_fd()).and_then(|()| make(kind, is_v6 != 0)));
        // Staying would keep the namespace alive.
        enter(home.as_fd())?;
        let errno = made.as_ref().map_or_else(|errno| errno.raw_os_error() as u32, |_| 0);
        send(line, [number, errno, 0], made.as_ref().ok().map(AsFd::as_fd))?;
    }
}

/// It must come before the broker gives up its capabilities.
pub fn start_helper() -> io::Result<()> {
    let (ours, theirs) =
        net::socketpair(AddressFamily::UNIX, SocketType::SEQPACKET, SocketFlags::CLOEXEC, None)?;
    let mut command = Command::new("/proc/self/exe");
    command.arg0(HELPER).env_clear().current_dir("/");
    let helper = command.stdin(theirs).stdout(Stdio::null()).stderr(Stdio::null()).spawn()?;
    let pidfd = pidfd_open(Pid::from_child(&helper), PidfdFlags::empty())?;
    HELPERS_PIDFD.get_or_init(|| pidfd);
    rustix::io::ioctl_fionbio(&ours, true)?;
    LINE.get_or_init(|| Mutex::new((ours, 0)));
    Ok(())
}

/// Returns only if the helper ends. The broker no longer has the capabilities to start another.
pub async fn watch_helper() -> io::Result<()> {
    let Some(pidfd) = HELPERS_PIDFD.get() else { return std::future::pending().await };
    os::watch(pidfd.try_clone()?)?.readable().await.map(drop)?;
    Err(io::Error::other(format!("the process {HELPER} has ended; start the broker again")))
}

pub fn has_helper() -> bool {
    LINE.get().is_some()
}

async fn ask_helper(namespace: &File, kind: Kind, is_v6: bool) -> io::Result<OwnedFd> {
    let lost = |cause| {
        io::Error::other(format!(
            "the process {HELPER} does not answer: {cause}; restart the broker"
        ))
    };
    let mut guard = LINE.get().ok_or_else(|| lost(io::ErrorKind::NotFound.into()))?.lock().await;
    let (line, number) = &mut *guard;
    *number = number.wrapping_add(1);
    let line = os::watch(line.try_clone()?)?;
    let request = [*number, kind as u32, is_v6.into()];
    send(line.as_fd(), request, Some(namespace.as_fd())).map_err(lost)?;
    loop {
        let answer =
            line.async_io(Interest::READABLE, |line| receive(line.as_fd(), RecvFlags::DONTWAIT));
        match answer.await.map_err(lost)? {
            // Whoever asked for that one has given up.
            ([other, ..], _) if other != *number => {}
            (_, Some(socket)) => return Ok(socket),
            // With no error, there was no room for the descriptor.
            ([_, 0, _], None) => return Err(rustix::io::Errno::MFILE.into()),
            ([_, errno, _], None) => return Err(io::Error::from_raw_os_error(errno as i32)),
        }
    }
}

/// A network namespace. The default is the broker's own.
#[derive(Clone, Default)]
pub struct Namespace(Option<Arc<(File, u32)>>);

impl Namespace {
    pub fn of(process: Process) -> io::Result<Self> {
        let file = File::open(format!("/proc/{}/ns/net", process.pid))?;
        if !process.exists() {
            return Err(io::ErrorKind::NotFound.into());
        }
        let number = file.metadata()?.ino();
        let is_ours = number == fs::metadata("/proc/self/ns/net")?.ino();
        Ok(Self((!is_ours).then(|| Arc::new((file, number as u32)))))
    }

    /// 0 for the broker's own. No other has the same while this one is held.
    pub fn number(&self) -> u32 {
        self.0.as_ref().map_or(0, |foreign| foreign.1)
    }

    /// `None` for the broker's own.
    pub fn handle(&self) -> Option<BorrowedFd<'_>> {
        self.0.as_ref().map(|foreign| foreign.0.as_fd())
    }

    /// It does not block. In the broker's own namespace this never waits.
    pub async fn socket(&self, kind: Kind, family: IpAddr) -> io::Result<OwnedFd> {
        match &self.0 {
            Some(foreign) => ask_helper(&foreign.0, kind, family.is_ipv6()).await,
            None => Ok(make(kind, family.is_ipv6())?),
        }
    }

    pub async fn tcp(&self, family: IpAddr) -> io::Result<TcpSocket> {
        Ok(TcpSocket::from_std_stream(self.socket(Kind::Tcp, family).await?.into()))
    }

    pub async fn udp(&self, at: SocketAddr) -> io::Result<UdpSocket> {
        let socket = self.socket(Kind::Udp, at.ip()).await?;
        net::bind(&socket, &at)?;
        UdpSocket::from_std(socket.into())
    }
}

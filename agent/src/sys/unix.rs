//! Unix sockets whose peers are not trusted.
//!
//! A peer can attach any file to its bytes. Whoever reads those bytes, or closes the socket with
//! them unread, may be the last to hold that file, and then waits for it to close. So the sockets
//! here look before they read, and leave attached files to [`isolated`].

use std::io::{self, ErrorKind, IoSlice, IoSliceMut};
use std::mem::{ManuallyDrop, MaybeUninit};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;
use std::pin::Pin;
use std::sync::mpsc;
use std::task::{Context, Poll, ready};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use rustix::net::{
    self, RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, ReturnFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, Shutdown, SocketFlags, sendmsg,
};
use tokio::io::unix::AsyncFd;
use tokio::io::{AsyncRead, AsyncWrite, Interest, ReadBuf};

use super::isolated::{self, Thread};

/// The most that one read takes from a socket.
pub const CHUNK: usize = 16 << 10;

/// The error of a read that has come to bytes with descriptors attached. It has consumed nothing.
pub const ATTACHED: ErrorKind = ErrorKind::InvalidData;

fn read_plain(socket: BorrowedFd, buffer: &mut [u8]) -> io::Result<usize> {
    let no_room = &mut RecvAncillaryBuffer::default();
    let ahead = net::recvmsg(socket, &mut [IoSliceMut::new(buffer)], no_room, RecvFlags::PEEK)?;
    if ahead.flags.contains(ReturnFlags::CTRUNC) {
        return Err(ATTACHED.into());
    }
    // No further than was seen, since more may have come.
    Ok(rustix::io::read(socket, &mut buffer[..ahead.bytes])?)
}

/// A connected, non-blocking socket that can be dropped without waiting.
struct Socket(Option<OwnedFd>);

impl Socket {
    fn new(socket: OwnedFd) -> io::Result<Self> {
        // Otherwise a peek passes over an out-of-band byte, and the read then drops it with its
        // files.
        if let Err(error) = net::sockopt::set_socket_oobinline(&socket, true) {
            isolated::discard(socket);
            return Err(error.into());
        }
        Ok(Self(Some(socket)))
    }
}

impl AsRawFd for Socket {
    fn as_raw_fd(&self) -> RawFd {
        self.0.as_ref().map_or(-1, AsRawFd::as_raw_fd)
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        let Some(socket) = self.0.take() else { return };
        // The peer sees the end at once, and can add nothing to the queue.
        let _ = net::shutdown(&socket, Shutdown::Both);
        loop {
            match read_plain(socket.as_fd(), &mut [0; CHUNK]) {
                Ok(0) => return,
                Ok(_) => {}
                // The peer left without reading. That is reported once, when the queue is empty.
                Err(error) if error.kind() == ErrorKind::ConnectionReset => {}
                Err(_) => return isolated::discard(socket),
            }
        }
    }
}

fn register<T: AsRawFd>(owner: T) -> io::Result<AsyncFd<T>> {
    // SAFETY: both callers pass the descriptor's owner, which keeps it open and the same until
    // dropped.
    Ok(unsafe { AsyncFd::register(owner) }?)
}

/// Peeks, which installs copies of what is attached. Gives them, and whether they are all of it.
fn peek_attached(socket: OwnedFd) -> io::Result<(Vec<OwnedFd>, bool)> {
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
    let mut control = RecvAncillaryBuffer::new(&mut space);
    let ahead = net::recvmsg(
        socket,
        &mut [IoSliceMut::new(&mut [0; CHUNK])],
        &mut control,
        RecvFlags::PEEK,
    )?;
    let mut files = Vec::new();
    for message in control.drain() {
        if let RecvAncillaryMessage::ScmRights(attached) = message {
            files.extend(attached);
        }
    }
    Ok((files, !ahead.flags.contains(ReturnFlags::CTRUNC)))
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

/// By its link in `/proc`, since `stat` would ask the file's own file system.
pub fn is_seccomp_listener(file: &OwnedFd) -> bool {
    std::fs::read_link(format!("/proc/thread-self/fd/{}", file.as_raw_fd()))
        .is_ok_and(|kind| kind.as_os_str() == "anon_inode:seccomp notify")
}

pub enum Attachment {
    /// One seccomp listener and nothing else, which is safe to receive.
    SeccompListener,
    /// With the thread that looked, which lives until it has closed its copies.
    Other(Thread),
}

pub struct Connection(AsyncFd<Socket>);

impl Connection {
    /// Our end, and a blocking one for the peer.
    pub fn pair() -> io::Result<(Self, UnixStream)> {
        let (ours, theirs) = UnixStream::pair()?;
        ours.set_nonblocking(true)?;
        Ok((Self(register(Socket::new(ours.into())?)?), theirs))
    }

    /// The process and the user that connected. The process is 0 if it is outside our PID
    /// namespace.
    pub fn peer(&self) -> io::Result<(u32, u32)> {
        let peer = nix::sys::socket::getsockopt(self, nix::sys::socket::sockopt::PeerCredentials)?;
        Ok((peer.pid() as u32, peer.uid()))
    }

    /// The abstract name to which the peer is bound.
    pub fn peer_name(&self) -> Option<Vec<u8>> {
        let address = net::SocketAddrUnix::try_from(net::getpeername(self).ok()??).ok()?;
        address.abstract_name().map(<[u8]>::to_vec)
    }

    /// Has the peer closed its end, so that it will read no answer? One that only stopped writing
    /// has not.
    pub fn has_hung_up(&self) -> bool {
        let mut state = [PollFd::new(self, PollFlags::empty())];
        poll(&mut state, Some(&Timespec::default())).is_ok()
            && state[0].revents().contains(PollFlags::HUP)
    }

    /// Waits for bytes, and shows them to `take`. Gives their number: 0 at the end.
    pub async fn receive(&self, mut take: impl FnMut(&[u8])) -> io::Result<usize> {
        let read = |_: &Socket| {
            let mut chunk = [0; CHUNK];
            read_plain(self.as_fd(), &mut chunk).inspect(|&count| take(&chunk[..count]))
        };
        self.0.async_io(Interest::READABLE, read).await
    }

    pub async fn send(
        &self,
        bytes: &[u8],
        descriptor: Option<BorrowedFd<'_>>,
    ) -> io::Result<usize> {
        self.0.async_io(Interest::WRITABLE, |_| send(self, bytes, descriptor)).await
    }

    /// After [`ATTACHED`]: what is attached within the next [`CHUNK`] bytes. They stay in the
    /// queue.
    pub fn inspect(&self) -> io::Result<Attachment> {
        let (socket, (tell, verdict)) = (self.0.as_raw_fd(), mpsc::channel());
        let thread = Thread::spawn(move |fetcher| {
            let is_listener =
                fetcher.copy(socket).and_then(peek_attached).map(|(files, is_all)| {
                    // The thread closes them by exiting, which is the one step here that can wait.
                    let files = ManuallyDrop::new(files);
                    is_all && matches!(&files[..], [file] if is_seccomp_listener(file))
                });
            let _ = tell.send(is_listener);
        })?;
        let is_listener = verdict.recv().map_err(io::Error::other)??;
        Ok(if is_listener { Attachment::SeccompListener } else { Attachment::Other(thread) })
    }
}

impl AsFd for Connection {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl AsyncRead for &Connection {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        loop {
            let mut ready = ready!(self.0.poll_read_ready(context))?;
            if let Ok(count) =
                ready.try_io(|socket| read_plain(socket.as_fd(), buffer.initialize_unfilled()))
            {
                return Poll::Ready(count.map(|count| buffer.advance(count)));
            }
        }
    }
}

impl AsyncWrite for &Connection {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        loop {
            let mut ready = ready!(self.0.poll_write_ready(context))?;
            if let Ok(count) =
                ready.try_io(|socket| Ok(net::send(socket, bytes, SendFlags::NOSIGNAL)?))
            {
                return Poll::Ready(count);
            }
        }
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(net::shutdown(*self, Shutdown::Write)?))
    }
}

fn accept(listener: BorrowedFd) -> rustix::io::Result<OwnedFd> {
    net::accept_with(listener, SocketFlags::NONBLOCK | SocketFlags::CLOEXEC)
}

/// A listening socket. Connections that were never accepted can hold files too.
struct Backlog(Option<OwnedFd>);

impl AsRawFd for Backlog {
    fn as_raw_fd(&self) -> RawFd {
        self.0.as_ref().map_or(-1, AsRawFd::as_raw_fd)
    }
}

impl Drop for Backlog {
    fn drop(&mut self) {
        let Some(listener) = self.0.take() else { return };
        // From here on, `connect` is refused.
        let _ = net::shutdown(&listener, Shutdown::Both);
        loop {
            match accept(listener.as_fd()) {
                Ok(waiting) => drop(Socket::new(waiting)),
                Err(Errno::AGAIN) => return,
                Err(_) => return isolated::discard(listener),
            }
        }
    }
}

pub struct Listener(AsyncFd<Backlog>);

impl Listener {
    pub fn bind(path: &Path) -> io::Result<Self> {
        let listener = UnixListener::bind(path)?;
        listener.set_nonblocking(true)?;
        register(Backlog(Some(listener.into()))).map(Self)
    }

    pub async fn accept(&self) -> io::Result<Connection> {
        let socket = self.0.async_io(Interest::READABLE, |_| Ok(accept(self.0.as_fd())?)).await?;
        register(Socket::new(socket)?).map(Connection)
    }
}

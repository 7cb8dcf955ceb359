//! The one place where the broker connects to a server for a run.

use std::io;
use std::net::SocketAddr;

use tokio::net::TcpStream;

use crate::decide::{Permission, Run};
use crate::sys::os;

/// The socket is made as the run's user, so that firewalls and servers that ask see that user.
pub async fn dial(run: &Run, _: &Permission, to: SocketAddr) -> io::Result<TcpStream> {
    let before = nix::unistd::setfsuid(run.spec.user.uid.into());
    let socket = os::tcp_socket(to.ip());
    nix::unistd::setfsuid(before);
    let socket = socket?;
    socket.set_keepalive(true)?;
    socket.set_nodelay(true)?;
    socket.connect(to).await
}

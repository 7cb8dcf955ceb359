//! Looks at a client's first bytes, and takes none of them.

use std::io::{self, ErrorKind};
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use tokio::io::Interest;
use tokio::net::TcpStream;
use tokio::time::{Instant, sleep};

use super::opening::{self, Opening};
use crate::decide::Run;

/// For the rest of an opening that has begun.
pub const PATIENCE: Duration = Duration::from_secs(2);

/// The run's end of an allowed connection, and the server's.
pub type Ends = (TcpStream, TcpStream);

/// Waits for bytes, the end or an error. Even a peek would use up the error, and the relay must
/// pass that on.
async fn stirred(stream: &TcpStream) -> io::Result<()> {
    let has_news =
        || match poll(&mut [PollFd::new(stream, PollFlags::IN)], Some(&Timespec::default()))? {
            0 => Err(ErrorKind::WouldBlock.into()),
            _ => Ok(()),
        };
    stream.async_io(Interest::READABLE, has_news).await
}

/// What `read` makes of the bytes so far, once it is clear or `patience` has passed. `None` if the
/// server speaks first, the client closes or the run ends.
pub async fn peek<T>(
    run: &Run,
    (inside, outside): &Ends,
    patience: Duration,
    read: impl Fn(&[u8]) -> T,
    is_unclear: impl Fn(&T) -> bool,
) -> Option<T> {
    tokio::select! {
        biased;
        _ = stirred(inside) => {}
        _ = stirred(outside) => return None,
        () = run.closing() => return None,
    }
    let deadline = Instant::now() + patience;
    loop {
        let waiting = rustix::io::ioctl_fionread(inside).ok().filter(|count| *count > 0)?;
        let mut seen = vec![0; opening::MAX_BYTES.min(waiting as usize)];
        let count = inside.peek(&mut seen).await.ok()?;
        let found = read(&seen[..count]);
        if !is_unclear(&found) || Instant::now() >= deadline || !run.is_live() {
            return Some(found);
        }
        drop(seen);
        sleep(Duration::from_millis(5)).await;
    }
}

/// If the client opens with TLS or HTTP for one host: the protocol, and that host.
pub async fn wanted_host(run: &Run, ends: &Ends) -> Option<(&'static str, String)> {
    let is_unclear = |found: &Opening| matches!(found, Opening::Incomplete | Opening::Unclear);
    let Opening::Names(protocol, mut names) =
        peek(run, ends, PATIENCE, opening::inspect, is_unclear).await?
    else {
        return None;
    };
    let host = names.pop()?;
    names.iter().all(|name| *name == host).then_some((protocol, host))
}

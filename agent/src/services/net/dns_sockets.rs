//! The resolver's sockets. Its UDP ones are connected, as the C library's are, since only those
//! learn at once that no server listens. Any other would wait out the whole timeout.

use std::io;
use std::net::SocketAddr;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use hickory_resolver::net::runtime::iocompat::AsyncIoTokioAsStd;
use hickory_resolver::net::runtime::{
    DnsUdpSocket, RuntimeProvider, TokioHandle, TokioRuntimeProvider, TokioTime,
};
use tokio::net::UdpSocket;

use crate::sys::network::Namespace;

type Opening<T> = Pin<Box<dyn Future<Output = io::Result<T>> + Send>>;

#[derive(Clone)]
pub struct DnsSockets(TokioRuntimeProvider, Namespace);

impl DnsSockets {
    pub fn new(namespace: Namespace) -> Self {
        Self(TokioRuntimeProvider::default(), namespace)
    }
}

pub struct Connected(UdpSocket);

impl RuntimeProvider for DnsSockets {
    type Handle = TokioHandle;
    type Timer = TokioTime;
    type Udp = Connected;
    type Tcp = <TokioRuntimeProvider as RuntimeProvider>::Tcp;

    fn create_handle(&self) -> TokioHandle {
        self.0.create_handle()
    }

    fn connect_tcp(
        &self,
        server: SocketAddr,
        _: Option<SocketAddr>,
        timeout: Option<Duration>,
    ) -> Opening<Self::Tcp> {
        let (namespace, timeout) = (self.1.clone(), timeout.unwrap_or(Duration::from_secs(5)));
        Box::pin(async move {
            let socket = namespace.tcp(server.ip()).await?;
            socket.set_nodelay(true)?;
            tokio::time::timeout(timeout, socket.connect(server)).await?.map(AsyncIoTokioAsStd)
        })
    }

    fn bind_udp(&self, local: SocketAddr, server: SocketAddr) -> Opening<Connected> {
        let namespace = self.1.clone();
        Box::pin(async move {
            let socket = namespace.udp(local).await?;
            socket.connect(server).await.map(|()| Connected(socket))
        })
    }
}

#[async_trait::async_trait]
impl DnsUdpSocket for Connected {
    type Time = TokioTime;

    /// Unlike the polling form, this one wakes for an error too.
    async fn recv_from(&self, buffer: &mut [u8]) -> io::Result<(usize, SocketAddr)> {
        self.0.recv_from(buffer).await
    }

    fn poll_recv_from(
        &self,
        context: &mut Context,
        buffer: &mut [u8],
    ) -> Poll<io::Result<(usize, SocketAddr)>> {
        DnsUdpSocket::poll_recv_from(&self.0, context, buffer)
    }

    fn poll_send_to(
        &self,
        context: &mut Context,
        bytes: &[u8],
        _: SocketAddr,
    ) -> Poll<io::Result<usize>> {
        self.0.poll_send(context, bytes)
    }
}

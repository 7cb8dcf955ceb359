//! HTTP and TLS, where the broker itself is the client.

use std::cell::OnceCell;
use std::io;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use beadle_authority::operation::Refusal;
use hyper::Uri;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;
use tokio_rustls::rustls::crypto::CryptoProvider;
use tokio_rustls::rustls::pki_types::CertificateDer;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::{ClientConfig, RootCertStore};

use super::ceiling::Server;
use super::company::Companies;
use super::dial::Dialler;
pub use super::host::endpoint;
use super::relay::NETWORK;
use crate::decide::{PerRun, Permission, Run};

pub trait Stream: AsyncRead + AsyncWrite + Unpin + Send {}
impl<T: AsyncRead + AsyncWrite + Unpin + Send> Stream for T {}

#[expect(deprecated, reason = "that is for its lack of a post-quantum group, which is added here")]
pub fn cryptography() -> Arc<CryptoProvider> {
    use tokio_rustls::rustls::crypto::ring::kx_group::{SECP256R1, SECP384R1, X25519};
    // X25519 comes second, since the first group's key share holds one for it too.
    let kx_groups = vec![&super::key_exchange::X25519MlKem768, X25519, SECP256R1, SECP384R1];
    CryptoProvider { kx_groups, ..tokio_rustls::rustls::crypto::ring::default_provider() }.into()
}

/// What a [`Metered`] stream has moved, and the budget's refusal if it came to that.
#[derive(Default)]
pub struct Traffic {
    pub bytes_out: u64,
    pub bytes_in: u64,
    pub refusal: Option<Refusal>,
}

/// A connection whose bytes are charged to a run.
pub struct Metered {
    stream: TcpStream,
    ledger: beadle_authority::budget::Ledger<'static>,
    pub traffic: Arc<std::sync::Mutex<Traffic>>,
}

impl Metered {
    pub fn new(run: &Run, stream: TcpStream) -> Self {
        Self { stream, ledger: run.ledger.clone(), traffic: Arc::default() }
    }

    /// Lets `transfer` move up to `most` bytes, and charges those that it did.
    fn charge(
        &mut self,
        most: usize,
        is_out: bool,
        transfer: impl FnOnce(&TcpStream, usize) -> io::Result<usize>,
    ) -> io::Result<usize> {
        let mut traffic = self.traffic.lock().map_err(|_| io::ErrorKind::Other)?;
        let reservation = self
            .ledger
            .reserve_up_to(NETWORK, most as u64)
            .map_err(|refusal| io::Error::other(traffic.refusal.insert(refusal).clone()))?;
        let moved = transfer(&self.stream, reservation.amount() as usize);
        let count = *moved.as_ref().unwrap_or(&0) as u64;
        reservation.settle(count);
        *if is_out { &mut traffic.bytes_out } else { &mut traffic.bytes_in } += count;
        moved
    }
}

impl AsyncRead for Metered {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        loop {
            ready!(self.stream.poll_read_ready(context))?;
            let room = buffer.initialize_unfilled();
            match self.charge(room.len(), false, |stream, most| stream.try_read(&mut room[..most]))
            {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                read => return Poll::Ready(read.map(|count| buffer.advance(count))),
            }
        }
    }
}

impl AsyncWrite for Metered {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        loop {
            ready!(self.stream.poll_write_ready(context))?;
            match self.charge(bytes.len(), true, |stream, most| stream.try_write(&bytes[..most])) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                written => return Poll::Ready(written),
            }
        }
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}

pub struct HttpClient {
    dialler: Rc<Dialler>,
    companies: Rc<Companies>,
    /// The host's trusted roots, read when first needed.
    roots: OnceCell<Arc<RootCertStore>>,
    /// Those and its company's, for a run that has some.
    roots_by_run: PerRun<OnceCell<Arc<RootCertStore>>>,
}

impl HttpClient {
    pub(super) fn new(dialler: Rc<Dialler>, companies: Rc<Companies>) -> Self {
        Self { dialler, companies, roots: OnceCell::new(), roots_by_run: PerRun::default() }
    }

    fn roots(&self, run: &Run) -> Arc<RootCertStore> {
        let roots = self.roots.get_or_init(|| {
            let mut roots = RootCertStore::empty();
            roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
            Arc::new(roots)
        });
        let company = self.companies.of(run);
        if company.authorities.is_empty() {
            return roots.clone();
        }
        let with_company = || {
            let (mut all, pem) = (RootCertStore::clone(roots), company.authorities.as_bytes());
            all.add_parsable_certificates(
                CertificateDer::pem_slice_iter(pem).map_while(Result::ok),
            );
            Arc::new(all)
        };
        self.roots_by_run.of(run).get_or_init(with_company).clone()
    }

    /// Starts TLS with an offer of `protocols`, and checks the server's certificate for `host`.
    pub async fn secure(
        &self,
        run: &Run,
        stream: Metered,
        host: &str,
        protocols: Vec<Vec<u8>>,
    ) -> io::Result<TlsStream<Metered>> {
        let mut config = ClientConfig::builder_with_provider(cryptography())
            .with_safe_default_protocol_versions()
            .map_err(io::Error::other)?
            .with_root_certificates(self.roots(run))
            .with_no_client_auth();
        config.alpn_protocols = protocols;
        let name = host.to_owned().try_into().map_err(io::Error::other)?;
        TlsConnector::from(Arc::new(config)).connect(name, stream).await
    }

    /// Connects to a model provider, on the run's account.
    pub async fn reach(
        &self,
        run: &Run,
        permission: &Permission,
        url: &Uri,
    ) -> io::Result<Box<dyn Stream>> {
        let (host, port) = endpoint(url);
        self.connect(run, permission, url, Server::provider(run, (&host, port))).await
    }

    /// The same for a remote tool server.
    pub async fn reach_tool(
        &self,
        run: &Run,
        permission: &Permission,
        url: &Uri,
    ) -> io::Result<Box<dyn Stream>> {
        let (host, port) = endpoint(url);
        self.connect(run, permission, url, Server::tool(run, (&host, port))).await
    }

    async fn connect(
        &self,
        run: &Run,
        permission: &Permission,
        url: &Uri,
        server: Server<'_>,
    ) -> io::Result<Box<dyn Stream>> {
        let stream = Metered::new(run, self.dialler.reach(run, permission, server).await?);
        if url.scheme_str() != Some("https") {
            return Ok(Box::new(stream));
        }
        Ok(Box::new(self.secure(run, stream, server.host, Vec::new()).await?))
    }
}

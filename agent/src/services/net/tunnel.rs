//! Asks an HTTP proxy for a tunnel.

use std::io;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use beadle_authority::policy::proxy::Proxy;
use percent_encoding::percent_decode_str;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;
use zeroize::Zeroizing;

/// For the proxy to reach the server and say so.
const PATIENCE: Duration = Duration::from_secs(60);
const MAX_HEAD_BYTES: usize = 16 << 10;

/// The value of a `Proxy-Authorization` header.
pub type Authorization = Zeroizing<Vec<u8>>;

/// The rest of a proxy's answer is dropped: its error pages can quote the request, login and all.
pub struct Answer {
    pub status: u16,
    /// Its `Proxy-Authenticate` headers.
    pub challenges: Vec<Vec<u8>>,
}

impl Answer {
    pub fn is_open(&self) -> bool {
        (200..300).contains(&self.status)
    }
}

pub fn authorization(proxy: &Proxy) -> Option<Authorization> {
    let login = proxy.login.as_ref()?;
    let mut decoded = Zeroizing::new(Vec::from_iter(percent_decode_str(login)));
    decoded.extend((!login.contains(':')).then_some(b':'));
    Some(format!("Basic {}", BASE64_STANDARD.encode(&*decoded)).into_bytes().into())
}

/// A byte at a time, since what follows the head is the server's.
async fn read_head(stream: &mut TcpStream) -> io::Result<Vec<u8>> {
    let mut head = Vec::new();
    while !head.ends_with(b"\n\r\n") && !head.ends_with(b"\n\n") {
        if head.len() == MAX_HEAD_BYTES {
            return Err(io::Error::other("its answer is longer than 16 KiB"));
        }
        head.push(stream.read_u8().await.map_err(|_| io::Error::other("it hung up"))?);
    }
    Ok(head)
}

/// `server` is `HOST:PORT`.
pub async fn request(
    stream: &mut TcpStream,
    server: &str,
    authorization: Option<&Authorization>,
) -> io::Result<Answer> {
    let mut head =
        Zeroizing::new(format!("CONNECT {server} HTTP/1.1\r\nHost: {server}\r\n").into_bytes());
    if let Some(value) = authorization {
        head.extend([b"Proxy-Authorization: ", &value[..], b"\r\n"].into_iter().flatten());
    }
    head.extend(b"\r\n");
    let exchange = async {
        stream.write_all(&head).await?;
        read_head(stream).await
    };
    let head = timeout(PATIENCE, exchange)
        .await
        .map_err(|_| io::Error::other("it gave no answer in 60 s"))??;
    let mut headers = [httparse::EMPTY_HEADER; 128];
    let mut response = httparse::Response::new(&mut headers);
    let status = response.parse(&head).ok().and(response.code);
    let challenges = response
        .headers
        .iter()
        .filter(|header| header.name.eq_ignore_ascii_case("proxy-authenticate"))
        .map(|header| header.value.to_vec());
    Ok(Answer {
        status: status.ok_or_else(|| io::Error::other("its answer is not HTTP"))?,
        challenges: challenges.collect(),
    })
}

//! A run's own request to a proxy that it may connect to. It is judged as a connection to the
//! server that it names.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;
use std::time::Duration;

use beadle_authority::operation::{Reason, Refusal};
use beadle_authority::policy::proxy::{Proxy, join_port};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::dns::Dns;
use super::judge::Judge;
use super::peek::{Ends, peek};
use super::proxy_request::{self, Parsed, ProxyRequest};
use super::relay::{Interruption, NETWORK};
use super::{forward, tunnel};
use crate::decide::{Actor, Destination, Permission, Run};

/// From the first byte of a request's head to its last.
const PATIENCE: Duration = Duration::from_secs(10);

/// `None` if the connection can be relayed as it is. One to the run's upstream proxy never can.
pub async fn request(
    run: &Run,
    ends: &Ends,
    is_upstream: bool,
) -> Result<Option<ProxyRequest>, Interruption> {
    let read = |bytes: &[u8]| proxy_request::parse(bytes, is_upstream);
    let cause = match peek(run, ends, PATIENCE, read, |found| *found == Parsed::Incomplete).await {
        Some(Parsed::Request(request)) => return Ok(Some(request)),
        Some(Parsed::Malformed(cause)) => cause,
        Some(Parsed::Incomplete) => "its request to the proxy took over 10 s",
        _ if is_upstream => return Err(io::Error::other("the proxy was asked nothing").into()),
        _ => return Ok(None),
    };
    Err(Reason::Malformed.because(cause).into())
}

/// Ends a request with no body. `headers` each end in a line break.
async fn turn_down(inside: &mut TcpStream, status: u16, headers: &[u8]) -> io::Result<()> {
    let start = format!("HTTP/1.1 {status} Refused\r\nConnection: close\r\nContent-Length: 0\r\n");
    inside.write_all(&[start.as_bytes(), headers, b"\r\n"].concat()).await?;
    // A close with bytes unread is a reset, which could overtake the answer.
    let _ = inside.try_read(&mut vec![0; proxy_request::MAX_BYTES]);
    Ok(())
}

pub struct GrantedProxy {
    pub(super) judge: Rc<Judge>,
    pub(super) dns: Rc<Dns>,
}

impl GrantedProxy {
    async fn decide(
        &self,
        run: &Rc<Run>,
        actor: &Actor,
        ProxyRequest { host, port, .. }: &ProxyRequest,
    ) -> Result<Destination, Refusal> {
        let (address, names) = match host.parse::<IpAddr>() {
            Ok(address) => (address, Vec::new()),
            Err(_) => {
                self.judge.screen_name(run, actor, host, *port).await?;
                // The rules about addresses hold here too, as far as this host can tell.
                let address = self.dns.address_of(run, actor, host, true).await;
                let missing = || Reason::NotFound.because(format!("{host} has no address"));
                (address.ok_or_else(missing)?, vec![host.clone()])
            }
        };
        let to = SocketAddr::new(address, *port);
        self.judge.decide(run, actor, to, &names).await.map(|(_, destination)| destination)
    }

    /// Makes the far end lead to the server, and says where that is. `upstream` is the run's upstream
    /// proxy, if it is that one: only it gets the login that the broker holds.
    pub async fn serve(
        &self,
        run: &Rc<Run>,
        actor: &Actor,
        permission: &Permission,
        (inside, outside): &mut Ends,
        request: ProxyRequest,
        upstream: Option<&Proxy>,
    ) -> Result<Destination, Interruption> {
        let server = join_port(&request.host, request.port);
        let destination = match self.decide(run, actor, &request).await {
            Ok(destination) => destination,
            Err(refusal) => {
                turn_down(inside, 403, b"").await?;
                // The refusal has an entry of its own.
                return Err(io::Error::other(format!("{server}: {refusal}")).into());
            }
        };
        permission.destinations.borrow_mut().push(destination.clone());
        let login = upstream.and_then(tunnel::authorization);
        let Some(length) = request.tunnel_head else {
            forward::bridge(outside, server, login.as_ref()).await?;
            return Ok(destination);
        };
        inside.read_exact(&mut vec![0; length]).await?;
        run.ledger.reserve(NETWORK, length as u64)?.settle(length as u64);
        let is_runs_login = login.is_none();
        let login = login.or(request.authorization.map(Into::into));
        let answer = tunnel::request(outside, &server, login.as_ref()).await?;
        if !answer.is_open() {
            let challenges = answer.challenges.iter().filter(|_| is_runs_login);
            let headers = challenges
                .flat_map(|value| [b"Proxy-Authenticate: ", &value[..], b"\r\n"].concat());
            turn_down(inside, answer.status, &Vec::from_iter(headers)).await?;
            let cause = format!("the proxy answered {} for {server}", answer.status);
            return Err(io::Error::other(cause).into());
        }
        inside.write_all(b"HTTP/1.1 200 Connection established\r\n\r\n").await?;
        Ok(destination)
    }
}

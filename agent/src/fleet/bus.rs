//! A connection to NATS JetStream, and the names that a fleet uses there.
//!
//! Streams are read message by message, with no consumer. So reading needs no right to change
//! anything, and the servers keep nothing for a host but its connection.

use std::fmt::Display;
use std::net::IpAddr;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use async_nats::jetstream::publish::PublishAck;
use async_nats::jetstream::response::Response;
use async_nats::jetstream::{self, ErrorCode};
use async_nats::{
    Auth, Client, ConnectErrorKind, ConnectOptions, HeaderMap, Message, RequestErrorKind,
    ServerAddr, ServerInfo, StatusCode, Subscriber, header,
};
use base64::prelude::{BASE64_STANDARD, Engine};
use beadle_authority::fleet::{Digest, MAX_MESSAGE_BYTES};
use beadle_authority::id::Id;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokio_rustls::rustls::pki_types::CertificateDer;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::{ClientConfig, RootCertStore};

use crate::services::net::http::cryptography;
use crate::sys::clock;

/// For a connection, and for each answer.
const PATIENCE: Duration = Duration::from_secs(5);
/// What a server stores with each message. With the subject, it is less than a block.
const FRAME_BYTES: usize = 34;
/// The log stream's limit is a multiple of this too.
pub const BLOCK_BYTES: usize = 128;
const PADDING: &str = "Padding";
const NEWS_BYTES: usize = 1024;
/// No host is sent this much in a second.
const FLOOD_BYTES: u64 = 64 << 20;

#[derive(Clone, Copy, PartialEq)]
pub enum Stream {
    /// Each has a subject for each host.
    Log,
    Status,
    /// Each has a subject for each number.
    Orders,
    Roster,
}

/// The names of one fleet.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Names(pub Id);

impl Names {
    fn word(stream: Stream) -> &'static str {
        match stream {
            Stream::Log => "log",
            Stream::Status => "status",
            Stream::Orders => "orders",
            Stream::Roster => "roster",
        }
    }

    pub fn stream(self, stream: Stream) -> String {
        format!("beadle_{}_{}", self.0.short(), Self::word(stream))
    }

    pub fn subject(self, stream: Stream, last: impl Display) -> String {
        format!("beadle.{}.{}.{last}", self.0.short(), Self::word(stream))
    }

    /// Tells a host of a new order, so that it need not wait until it next asks. With one subject
    /// for all, a host could have the servers flood the others with answers to its own requests.
    pub fn news(self, host: impl Display) -> String {
        format!("beadle.{}.news.{host}", self.0.short())
    }

    pub fn api(self, verb: &str, stream: Stream) -> String {
        format!("$JS.API.STREAM.{verb}.{}", self.stream(stream))
    }

    /// Asks for a host's last shipment. The subject names the host, so a permission can too.
    pub fn last_shipment(self, host: impl Display) -> String {
        format!(
            "$JS.API.DIRECT.GET.{}.{}",
            self.stream(Stream::Log),
            self.subject(Stream::Log, host)
        )
    }
}

pub fn inbox(member: Id) -> String {
    format!("_INBOX.{member}")
}

/// How to reach the bus, and as whom.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Access {
    pub fleet: Names,
    pub urls: Vec<String>,
    /// In PEM. Without it, the system's authorities vouch for the servers.
    pub ca: Option<String>,
    pub member: Id,
    /// A bearer JWT.
    pub token: String,
}

fn is_loopback(server: &ServerAddr) -> bool {
    server.host() == "localhost" || server.host().parse().is_ok_and(|ip: IpAddr| ip.is_loopback())
}

impl Access {
    pub fn servers(&self) -> Result<Vec<ServerAddr>> {
        ensure!(!self.urls.is_empty(), "no server is named; give a URL such as tls://HOST:4222");
        let parse = |url: &String| {
            // The URL is not quoted, since it may hold a password.
            let server: ServerAddr =
                url.parse().context("a server's URL is not tls://HOST:PORT")?;
            ensure!(
                !server.is_websocket() && !server.host().is_empty() && !url.contains('@'),
                "a server's URL must be tls://HOST:PORT or nats://HOST:PORT, with no login"
            );
            Ok(server)
        };
        self.urls.iter().map(parse).collect()
    }

    pub fn tls(&self) -> Result<Option<ClientConfig>> {
        let Some(pem) = &self.ca else { return Ok(None) };
        let mut roots = RootCertStore::empty();
        let all = CertificateDer::pem_slice_iter(pem.as_bytes()).map_while(Result::ok);
        ensure!(roots.add_parsable_certificates(all).0 > 0, "the CA has no certificate in PEM");
        let builder = ClientConfig::builder_with_provider(cryptography());
        let builder = builder.with_safe_default_protocol_versions()?;
        Ok(Some(builder.with_root_certificates(roots).with_no_client_auth()))
    }

    async fn connect_to(&self, server: &ServerAddr, backlog: usize) -> Result<Bus> {
        let token = self.token.clone();
        let mut options = ConnectOptions::with_auth_callback(move |_| {
            let mut login = Auth::new();
            login.jwt = Some(token.clone());
            std::future::ready(Ok(login))
        });
        if let Some(tls) = self.tls()? {
            options = options.tls_client_config(tls);
        }
        // The bus does not choose where we connect, and the caller chooses when.
        let connecting = options
            .require_tls(!is_loopback(server) || server.tls_required() || self.ca.is_some())
            .ignore_discovered_servers()
            .max_reconnects(1)
            .subscription_capacity(backlog)
            .custom_inbox_prefix(inbox(self.member))
            .connection_timeout(PATIENCE)
            .request_timeout(Some(PATIENCE))
            .connect(server.clone());
        let client = connecting.await.map_err(|error| match error.kind() {
            ConnectErrorKind::AuthorizationViolation => anyhow!(
                "it refuses this credential, which was removed, or is of a fleet whose \
                 nats-server.conf the server does not include"
            ),
            _ if !is_loopback(server) => anyhow!("{error}; away from loopback it must speak TLS"),
            _ => anyhow!("{error}"),
        })?;
        let bus = Bus {
            client,
            names: self.fleet,
            is_loopback: is_loopback(server),
            secret: Digest::of(&self.token),
        };
        bus.require_accounts().map(|()| bus)
    }

    /// Tries each server once, from a random one on. A subscription holds `backlog` messages.
    pub async fn connect(&self, backlog: usize) -> Result<Bus> {
        let (mut servers, mut failures) = (self.servers()?, Vec::new());
        let first = usize::from(clock::random::<1>()[0]) % servers.len();
        servers.rotate_left(first);
        for server in &servers {
            match self.connect_to(server, backlog).await {
                Ok(bus) => return Ok(bus),
                Err(error) => failures.push(format!("{}: {error:#}", server.as_url_str())),
            }
        }
        failures.sort();
        bail!("cannot use the bus at {}", failures.join("; nor at "))
    }
}

/// A message in a stream.
pub struct Stored {
    pub seq: u64,
    pub subject: String,
    pub data: Vec<u8>,
}

/// Makes a stored message take whole blocks. A full stream of nats-server 2.9 takes a message that
/// fits without its subject and frame, and then deletes its oldest. With whole blocks none just fits.
fn padding(subject: &str, headers: &HeaderMap, message_bytes: usize) -> String {
    let line = |name: &str, value: &str| name.len() + ": \r\n".len() + value.len();
    let lines = headers.iter().map(|(name, values)| line(name.as_ref(), values[0].as_str()));
    let head = "NATS/1.0\r\n\r\n".len() + lines.sum::<usize>() + line(PADDING, "");
    "0".repeat(BLOCK_BYTES - (FRAME_BYTES + subject.len() + head + message_bytes) % BLOCK_BYTES)
}

/// JetStream's own reason, if it gave one.
pub fn code(error: &anyhow::Error) -> Option<ErrorCode> {
    error.downcast_ref().map(jetstream::Error::error_code)
}

pub fn parse<T: DeserializeOwned>(answer: &Message) -> Result<T> {
    match serde_json::from_slice(&answer.payload).context("the bus's answer is unreadable")? {
        Response::Ok(value) => Ok(value),
        Response::Err { error } => Err(error.into()),
    }
}

#[derive(Clone)]
pub struct Bus {
    client: Client,
    pub names: Names,
    is_loopback: bool,
    /// Known to no other host.
    secret: Digest,
}

impl Bus {
    pub fn server(&self) -> ServerInfo {
        self.client.server_info()
    }

    fn require_accounts(&self) -> Result<()> {
        ensure!(
            self.is_loopback || self.server().auth_required,
            "it has no accounts, which is accepted on loopback only; have it include the fleet's \
             nats-server.conf"
        );
        Ok(())
    }

    /// The most that one message may hold.
    pub fn room(&self) -> usize {
        self.client.max_payload().min(MAX_MESSAGE_BYTES)
    }

    async fn request(&self, subject: String, headers: HeaderMap, body: Vec<u8>) -> Result<Message> {
        // The client may have connected again by itself.
        self.require_accounts()?;
        let answer = self.client.request_with_headers(subject, headers, body.into());
        // The client's own limit starts only once it has room for the request.
        let answer = tokio::time::timeout(PATIENCE * 2, answer).await;
        answer.context("the bus takes no request")?.map_err(|error| match error.kind() {
            RequestErrorKind::NoResponders => anyhow!(
                "no stream answers; the servers need JetStream, a majority of a cluster, and `beadle fleet init`"
            ),
            _ => anyhow!("the bus did not answer: {error}"),
        })
    }

    pub async fn ask(&self, subject: String, body: Vec<u8>) -> Result<Message> {
        self.request(subject, HeaderMap::new(), body).await
    }

    pub async fn api<T: DeserializeOwned>(
        &self,
        verb: &str,
        of: Stream,
        body: &Value,
    ) -> Result<T> {
        let answer = self.ask(self.names.api(verb, of), body.to_string().into()).await;
        answer
            .and_then(|answer| parse(&answer))
            .with_context(|| format!("stream {}", self.names.stream(of)))
    }

    /// `which` is as for JetStream's `MSG.GET`.
    pub async fn get(&self, stream: Stream, which: Value) -> Result<Option<Stored>> {
        #[derive(Deserialize)]
        struct Found {
            message: Encoded,
        }
        #[derive(Deserialize)]
        struct Encoded {
            seq: u64,
            subject: String,
            #[serde(default)]
            data: String,
        }
        match self.api("MSG.GET", stream, &which).await {
            Ok(Found { message: Encoded { seq, subject, data } }) => {
                let data =
                    BASE64_STANDARD.decode(data).context("the bus's answer is unreadable")?;
                Ok(Some(Stored { seq, subject, data }))
            }
            Err(error) if code(&error) == Some(ErrorCode::NO_MESSAGE_FOUND) => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// The last message on a subject.
    pub async fn last(&self, stream: Stream, of: impl Display) -> Result<Option<Stored>> {
        self.get(stream, json!({"last_by_subj": self.names.subject(stream, of)})).await
    }

    /// The same for a host's own log. A server that lags may answer.
    pub async fn last_shipment(&self, host: Id) -> Result<Option<Stored>> {
        let answer = self.ask(self.names.last_shipment(host), Vec::new()).await?;
        if answer.status == Some(StatusCode::NOT_FOUND) {
            return Ok(None);
        }
        let seq = answer.headers.as_ref().and_then(|all| all.get(header::NATS_SEQUENCE));
        let seq = seq.and_then(|seq| seq.as_str().parse().ok());
        let seq = seq.context("the bus does not say what it has of this log")?;
        Ok(Some(Stored { seq, subject: answer.subject.to_string(), data: answer.payload.into() }))
    }

    pub async fn store(&self, stream: Stream, of: impl Display, message: Vec<u8>) -> Result<()> {
        parse::<PublishAck>(&self.ask(self.names.subject(stream, of), message).await?).map(drop)
    }

    /// Stores a message only if `last` is the last on its subject, or for 0 if there is none. Gives
    /// its own place, or `None` if that was not so.
    pub async fn store_after(
        &self,
        (stream, of): (Stream, impl Display),
        last: u64,
        message: Vec<u8>,
    ) -> Result<Option<u64>> {
        let (subject, mut headers) = (self.names.subject(stream, of), HeaderMap::new());
        headers.insert(header::NATS_EXPECTED_LAST_SUBJECT_SEQUENCE, last.to_string());
        // A cluster checks that before it has stored what is under way, and this afterwards.
        // All subjects share the ids, so another host must not be able to take this one first.
        let id = Digest::of(format!("{} {subject} {last}", self.secret));
        headers.insert(header::NATS_MESSAGE_ID, id.to_string());
        headers.insert(PADDING, padding(&subject, &headers, message.len()));
        match parse::<PublishAck>(&self.request(subject, headers, message).await?) {
            Ok(stored) => Ok((!stored.duplicate).then_some(stored.sequence)),
            Err(error) if code(&error) == Some(ErrorCode::STREAM_WRONG_LAST_SEQUENCE) => Ok(None),
            Err(error) => Err(error.context(format!("stream {}", self.names.stream(stream)))),
        }
    }

    /// A host fetches a long order for itself.
    pub async fn announce(&self, host: Id, order: &[u8]) -> Result<()> {
        let copy = if order.len() <= NEWS_BYTES { order.to_vec() } else { Vec::new() };
        let sent = self.client.publish(self.names.news(host), copy.into());
        Ok(tokio::time::timeout(PATIENCE, sent).await??)
    }

    pub async fn subscribe(&self, subject: String) -> Result<Subscriber> {
        Ok(self.client.subscribe(subject).await?)
    }

    /// Returns if a server floods us. The client would keep a message of any length in memory.
    pub async fn until_flooded(&self) -> anyhow::Error {
        let (counts, mut before, mut unfinished) = (self.client.statistics(), (0, 0), 0);
        loop {
            tokio::time::sleep(Duration::from_secs(1)).await;
            let now = (counts.in_bytes.load(Relaxed), counts.in_messages.load(Relaxed));
            unfinished = now.0 - before.0 + if now.1 == before.1 { unfinished } else { 0 };
            if unfinished > FLOOD_BYTES {
                return anyhow!("the bus sends far more than it should");
            }
            before = now;
        }
    }
}

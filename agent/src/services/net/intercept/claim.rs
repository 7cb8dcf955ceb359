//! Chooses the connections whose requests are read, and refuses those that cannot be.
//!
//! A server answers for each of its names on any connection. So HTTP rules bind a connection that
//! asks for their host, and also every other connection to that host's addresses.

use std::io;
use std::net::SocketAddr;

use beadle_authority::http::OP;
use beadle_authority::operation::Reason;
use rustix::io::ioctl_fionread;
use tokio::time::timeout;

use super::Interception;
use crate::decide::{Actor, Destination, Permission, Request, Run};
use crate::services::net::opening::{self, Opening};
use crate::services::net::peek::{Ends, PATIENCE, peek};
use crate::services::net::relay::{Interruption, reset};

const TLS_PORTS: [u16; 4] = [443, 6443, 8443, 9443];
const HTTP_2_PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n";

#[derive(Clone, Copy, PartialEq)]
pub enum Protocol {
    Tls,
    Plain,
    PlainHttp2,
}

/// What is known of the server's end of a connection.
pub struct FarEnd<'a> {
    pub destination: &'a Destination,
    /// The client takes it for a proxy, and so sends whole URLs.
    pub takes_urls: bool,
    /// Is it sure to be this host, with no certificate to say so?
    pub surely_is: &'a dyn Fn(&str) -> bool,
}

pub struct Claim {
    /// The one host that its requests may name.
    pub host: String,
    /// Its spellings that HTTP rules bind, with or without a search domain.
    pub(super) ruled_as: Vec<String>,
    pub(super) protocol: Protocol,
    /// It leads to a host with HTTP rules, or to one at the same address.
    pub(super) is_guarded: bool,
    pub(super) is_rewritten: bool,
    pub(super) takes_urls: bool,
}

/// The host and the protocol, or why the connection is refused.
type Choice = Result<Option<(String, Protocol)>, &'static str>;

impl Claim {
    /// The host, as the log names it.
    pub(super) fn judged_as(&self) -> &str {
        self.ruled_as.first().unwrap_or(&self.host)
    }
}

impl Interception {
    /// A client and a rule may each give a name with its search domain, or without.
    fn ruled_as(&self, run: &Run, to: SocketAddr, name: &str) -> Vec<String> {
        let rules = &run.spec.policy.http;
        if rules.is_empty() {
            return Vec::new();
        }
        let (full, settings) =
            (self.judge.full_name(run, to, name), self.judge.upstream.settings(run));
        let short = settings.shortened(&full);
        let spellings = [name, &full].into_iter().chain(short);
        spellings.filter(|it| rules.binds(it)).map(String::from).collect()
    }

    fn is_ruled(&self, run: &Run, to: SocketAddr, name: &str) -> bool {
        !self.ruled_as(run, to, name).is_empty()
    }

    /// For an address with the hosts `ruled`, of which `usual` is the likeliest to be meant.
    fn choose_at_ruled(
        &self,
        run: &Run,
        Destination { address: to, name }: &Destination,
        (ruled, usual): (&[String], &String),
        opening: Opening,
    ) -> Choice {
        let is_here = |host: &str| {
            let full = self.judge.full_name(run, *to, host);
            ruled.contains(&full) || self.judge.names.of(run, to.ip()).contains(&full)
        };
        // The port is open for another host alone, such as a database beside a web server.
        let is_anothers = || {
            name.as_ref().is_some_and(|name| !self.is_ruled(run, *to, name))
                && !ruled.iter().any(|host| self.judge.allows_name(run, *to, host))
        };
        match opening {
            Opening::Names("tls", mut names) => names
                .pop()
                .filter(|host| is_here(host) || self.is_ruled(run, *to, host))
                .map(|host| Some((host, Protocol::Tls)))
                .ok_or("its TLS asks for a name that the run has not looked up there"),
            // A server takes a name that it does not know for its first site.
            Opening::Names(_, mut names) => {
                let host = names.pop().filter(|host| is_here(host));
                Ok(Some((host.unwrap_or(usual.clone()), Protocol::Plain)))
            }
            Opening::Other | Opening::Unclear if is_anothers() => Ok(None),
            Opening::Malformed(_) => Err("its first bytes name no host"),
            _ => Err("it is neither HTTP nor TLS"),
        }
    }

    /// For an address at which no host with rules is known.
    fn choose_elsewhere(&self, run: &Run, to: SocketAddr, opening: Opening) -> Choice {
        match opening {
            Opening::Names(kind, names) => {
                let ruled = names.iter().find(|name| self.is_ruled(run, to, name));
                let protocol = if kind == "tls" { Protocol::Tls } else { Protocol::Plain };
                Ok(ruled.or(names.first()).map(|host| (host.clone(), protocol)))
            }
            Opening::Incomplete if !run.spec.policy.http.is_empty() => {
                Err("it took over 2 s to name its host")
            }
            _ => Ok(None),
        }
    }

    /// `None` if the connection can be relayed unread. Nothing is taken from the streams.
    pub async fn claim(
        &self,
        run: &Run,
        actor: &Actor,
        permission: &Permission,
        ends: &Ends,
        far: FarEnd<'_>,
    ) -> Result<Option<Claim>, Interruption> {
        let to = far.destination.address;
        // Only an address that the run was given for the host, or a Host header could send a secret
        // anywhere.
        let mut wanted = self.judge.names.of(run, to.ip());
        // `--audit` opens a host, and no secret with it.
        wanted.retain(|name| {
            self.interceptor.wants(run, name) && !self.judge.routes.is_audited(run, name, to)
        });
        if wanted.is_empty() && run.spec.policy.http.is_empty() {
            return Ok(None);
        }
        let ruled = self.addresses.hosts_at(&self.judge, run, permission, to.ip()).await;
        let usual = far.destination.name.iter().find(|name| ruled.contains(name)).or(ruled.last());

        let read = |bytes: &[u8]| (opening::inspect(bytes), bytes.starts_with(HTTP_2_PREFACE));
        let is_unclear = |(opening, _): &(Opening, bool)| match opening {
            Opening::Unclear => usual.is_some() || !wanted.is_empty(),
            other => *other == Opening::Incomplete,
        };
        let mut seen = peek(run, ends, PATIENCE, read, is_unclear).await;
        if seen.is_none() && usual.is_some() {
            if ioctl_fionread(&ends.1).unwrap_or(0) == 0 {
                return Err(io::Error::other("it closed before a request").into());
            }
            // A server of HTTP/2 may speak first too.
            if self.choose_at(run, &far, &ruled, usual, Opening::Other).is_err() {
                let _ = timeout(PATIENCE, ends.0.peek(&mut [0])).await;
                seen = peek(run, ends, PATIENCE, read, is_unclear).await;
            }
        }
        let choice = match (seen.unwrap_or((Opening::Other, false)), usual) {
            ((_, true), Some(usual)) => Ok(Some((usual.clone(), Protocol::PlainHttp2))),
            ((opening, _), _) => self.choose_at(run, &far, &ruled, usual, opening),
        };
        let (host, protocol) = match choice {
            Ok(Some(chosen)) => chosen,
            Ok(None) => return Ok(None),
            Err(cause) => {
                reset(ends);
                return Err(self.refuse(run, actor, usual, to, cause).await.into());
            }
        };

        let ruled_as = self.ruled_as(run, to, &host);
        let is_guarded = usual.is_some() || !ruled_as.is_empty();
        // A policy that opens only a TLS port has not agreed to a secret going out in the clear.
        let is_safe =
            protocol == Protocol::Tls || !TLS_PORTS.contains(&to.port()) && (far.surely_is)(&host);
        let is_rewritten = is_safe && wanted.contains(&host);
        // A server that is not at the host's address may be a proxy of the run's own choice.
        let takes_urls = far.takes_urls || usual.is_none();
        let claim = Claim { host, ruled_as, protocol, is_guarded, is_rewritten, takes_urls };
        Ok((is_guarded || is_rewritten).then_some(claim))
    }

    fn choose_at(
        &self,
        run: &Run,
        far: &FarEnd,
        ruled: &[String],
        usual: Option<&String>,
        opening: Opening,
    ) -> Choice {
        match usual {
            Some(usual) => self.choose_at_ruled(run, far.destination, (ruled, usual), opening),
            None => self.choose_elsewhere(run, far.destination.address, opening),
        }
    }

    /// The refusal has an entry of its own, so the close is only a failure.
    async fn refuse(
        &self,
        run: &Run,
        actor: &Actor,
        host: Option<&String>,
        to: SocketAddr,
        cause: &str,
    ) -> io::Error {
        let target = host.map_or(to.to_string(), |host| format!("{host}:{}", to.port()));
        let refusal = Reason::Denied
            .because(format!("{cause}; under {OP}, use HTTP or HTTPS and the host's name"));
        let request = Request::plain(OP, "connect", target.as_bytes(), actor);
        io::Error::other(self.judge.pipeline.refuse(run, request, refusal).await.to_string())
    }
}

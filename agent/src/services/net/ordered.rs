//! Asks DNS servers one after another, as the C library does. The first may be the only one that
//! knows a name, and the only one that should hear it.

use std::cell::RefCell;
use std::collections::HashMap;
use std::rc::Rc;
use std::time::Duration;

use hickory_proto::rr::{IntoName, Name, RecordType};
use hickory_resolver::Resolver;
use hickory_resolver::config::{NameServerConfig, ResolverConfig, ResolverOpts};
use hickory_resolver::lookup::Lookup;
use hickory_resolver::lookup_ip::LookupIp;
use hickory_resolver::net::NetError;
use tokio::time::{Instant, timeout};

use super::dns_sockets::DnsSockets;
use crate::sys::network::Namespace;

/// The C library ignores any more, and holds `options timeout` within these bounds.
const MAX_SERVERS: usize = 3;
const SHORTEST: Duration = Duration::from_secs(1);
const LONGEST: Duration = Duration::from_secs(30);
/// A run's client waits for the same timeout, and the next server must answer before that ends.
const HEAD_START: Duration = Duration::from_millis(500);

/// With no type, it is for all of a name's addresses.
type Question = (Name, Option<RecordType>);

#[derive(Clone)]
pub struct OrderedResolver {
    servers: Rc<[Resolver<DnsSockets>]>,
    timeout: Duration,
    /// For a question that is still open: the server that it has come to, and when. A client that
    /// asks again goes on from there, or it would never get past two silent servers.
    reached: Rc<RefCell<HashMap<Question, (usize, Instant)>>>,
}

impl OrderedResolver {
    pub fn new(
        servers: Vec<NameServerConfig>,
        mut options: ResolverOpts,
        from: Namespace,
    ) -> anyhow::Result<Self> {
        options.timeout = options.timeout.clamp(SHORTEST, LONGEST);
        let resolver = |server| {
            let config = ResolverConfig::from_name_servers(vec![server]);
            Resolver::builder_with_config(config, DnsSockets::new(from.clone()))
                .with_options(options.clone())
                .build()
        };
        let servers = servers.into_iter().take(MAX_SERVERS).map(resolver);
        let servers = servers.collect::<Result<_, _>>()?;
        Ok(Self { servers, timeout: options.timeout, reached: Rc::default() })
    }

    /// Only silence or a failure leads to the next server. That a name does not exist is an answer.
    async fn ask<T>(
        &self,
        question: Question,
        of: impl AsyncFn(&Resolver<DnsSockets>) -> Result<T, NetError>,
    ) -> Result<T, NetError> {
        self.reached.borrow_mut().retain(|_, (_, since)| since.elapsed() < self.timeout);
        let first = self.reached.borrow().get(&question).map_or(0, |reached| reached.0);
        let mut outcome = Err(NetError::Timeout);
        for (at, server) in self.servers.iter().enumerate().skip(first) {
            if at > first {
                self.reached.borrow_mut().insert(question.clone(), (at, Instant::now()));
            }
            let is_last = at + 1 == self.servers.len();
            let head_start =
                if is_last { Duration::ZERO } else { HEAD_START.min(self.timeout / 4) };
            let asked = timeout(self.timeout - head_start, of(server)).await;
            outcome = asked.unwrap_or(Err(NetError::Timeout));
            if outcome.as_ref().err().is_none_or(NetError::is_no_records_found) {
                break;
            }
        }
        self.reached.borrow_mut().remove(&question);
        outcome
    }

    pub async fn lookup(&self, name: impl IntoName, kind: RecordType) -> Result<Lookup, NetError> {
        let name = name.into_name()?;
        self.ask((name.clone(), Some(kind)), async |one| one.lookup(name.clone(), kind).await).await
    }

    pub async fn lookup_ip(&self, name: impl IntoName) -> Result<LookupIp, NetError> {
        let name = name.into_name()?;
        self.ask((name.clone(), None), async |one| one.lookup_ip(name.clone()).await).await
    }
}

#[tokio::test]
async fn a_closed_port_is_a_failure_and_not_silence() {
    let closed = std::net::UdpSocket::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    let (mut server, mut options) = (NameServerConfig::udp(closed.ip()), ResolverOpts::default());
    (server.connections[0].port, options.timeout) = (closed.port(), LONGEST);
    let resolver = OrderedResolver::new(vec![server], options, Namespace::default()).unwrap();
    let error = resolver.lookup("a.test.", RecordType::A).await.unwrap_err();
    assert!(error.to_string().contains("refused"), "{error}");
}

//! The upstream DNS servers, as the host's settings, `daemon --resolver` or a container's engine
//! name them.

use std::cell::RefCell;
use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::rc::Rc;

use hickory_resolver::config::{NameServerConfig, ResolveHosts, ResolverConfig, ResolverOpts};
use hickory_resolver::system_conf::parse_resolv_conf;

use super::ordered::OrderedResolver;
use crate::decide::{PerRun, Permission, Run};
use crate::sys::network::Namespace;
use crate::sys::policy_file;

const HOSTS_SETTINGS: &str = "/etc/resolv.conf";

pub struct Settings {
    /// The search list holds even if no server can be asked.
    resolver: Result<OrderedResolver, String>,
    /// Domains that clients append to short names, each with its leading dot.
    pub search: Vec<String>,
}

/// Changes when a file of settings does.
type Stamp = [Option<(u64, i64, i64)>; 2];
type Loaded = RefCell<Option<(Stamp, Rc<Settings>)>>;

pub struct Upstream {
    server: Option<SocketAddr>,
    of_host: Loaded,
    of_containers: PerRun<Loaded>,
}

impl Settings {
    /// `server` stands in for those of `file`. With `container`, they are asked from there.
    fn load(
        file: &Path,
        server: Option<SocketAddr>,
        container: Option<io::Result<Namespace>>,
    ) -> Self {
        let text = policy_file::read_regular(file).map(|opened| opened.bytes).unwrap_or_default();
        // With no server named, the C library asks the host itself.
        let (config, mut options) = parse_resolv_conf(&text)
            .or_else(|_| parse_resolv_conf([b"nameserver 127.0.0.1\n", &text[..]].concat()))
            .unwrap_or_else(|_| {
                let local = NameServerConfig::udp_and_tcp(Ipv4Addr::LOCALHOST.into());
                (ResolverConfig::from_name_servers(vec![local]), ResolverOpts::default())
            });
        let domains = config.domain().into_iter().chain(config.search());
        let search = domains
            .map(|domain| {
                format!(".{}", domain.to_ascii().trim_end_matches('.').to_ascii_lowercase())
            })
            .collect();
        let servers = server.map_or(config.name_servers().to_vec(), |address| {
            let mut server = NameServerConfig::udp_and_tcp(address.ip());
            server.connections.iter_mut().for_each(|connection| connection.port = address.port());
            vec![server]
        });
        // Clients keep their own caches and do their own retries. One shared here would tell a run
        // what others look up.
        (options.cache_size, options.attempts, options.preserve_intermediates) = (0, 1, true);
        options.max_active_requests = 1024;
        if container.is_some() {
            options.use_hosts_file = ResolveHosts::Never;
        }
        let namespace = container.transpose().map_err(anyhow::Error::from);
        let resolver = namespace
            .and_then(|namespace| {
                OrderedResolver::new(servers, options, namespace.unwrap_or_default())
            })
            .map_err(|error| format!("cannot use {}: {error:#}", file.display()));
        Self { resolver, search }
    }

    /// A query carries its name out of the host, so it is an effect like any other.
    pub fn resolver(&self, _: &Permission) -> io::Result<&OrderedResolver> {
        self.resolver.as_ref().map_err(|cause| io::Error::other(cause.clone()))
    }

    /// `name` without each search domain that it ends in.
    pub fn shortened<'a>(&self, name: &'a str) -> impl Iterator<Item = &'a str> {
        self.search.iter().filter_map(move |domain| name.strip_suffix(domain))
    }
}

/// Follows changes to `file`, as a laptop's has from network to network.
fn current(loaded: &Loaded, file: &Path, load: impl FnOnce() -> Settings) -> Rc<Settings> {
    let stamp = [file, "/etc/hosts".as_ref()].map(|file| {
        file.metadata().ok().map(|about| (about.ino(), about.ctime(), about.ctime_nsec()))
    });
    let mut loaded = loaded.borrow_mut();
    match &*loaded {
        Some((known, settings)) if *known == stamp => settings.clone(),
        _ => loaded.insert((stamp, Rc::new(load()))).1.clone(),
    }
}

impl Upstream {
    pub fn new(server: Option<SocketAddr>) -> Self {
        Self { server, of_host: Loaded::default(), of_containers: PerRun::default() }
    }

    /// For the servers that the broker dials by itself.
    pub fn of_host(&self) -> Rc<Settings> {
        let file = Path::new(HOSTS_SETTINGS);
        current(&self.of_host, file, || Settings::load(file, self.server, None))
    }

    /// For the names that a run looks up. An image has no say in them.
    pub fn settings(&self, run: &Run) -> Rc<Settings> {
        let container = run.spec.container.as_ref();
        let Some(file) = container.and_then(|container| container.resolver.as_ref()) else {
            return self.of_host();
        };
        let load = || Settings::load(file, None, Some(run.confinement.network()));
        current(&self.of_containers.of(run), file, load)
    }
}

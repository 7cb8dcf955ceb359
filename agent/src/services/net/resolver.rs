//! The upstream DNS servers, as the host's settings or `daemon --resolver` name them.

use std::cell::RefCell;
use std::net::{Ipv4Addr, SocketAddr};
use std::os::unix::fs::MetadataExt;
use std::rc::Rc;

use anyhow::Result;
use hickory_resolver::config::{NameServerConfig, ResolverConfig, ResolverOpts};
use hickory_resolver::system_conf::read_system_conf;

use super::ordered::OrderedResolver;
use crate::decide::Permission;

pub struct Settings {
    resolver: OrderedResolver,
    /// Domains that clients append to short names, each with its leading dot.
    pub search: Vec<String>,
}

/// Changes when a file of settings does.
type Stamp = [Option<(u64, i64, i64)>; 2];

pub struct Upstream {
    server: Option<SocketAddr>,
    loaded: RefCell<Option<(Stamp, Rc<Settings>)>>,
}

impl Settings {
    /// A query carries its name out of the host, so it is an effect like any other.
    pub fn resolver(&self, _: &Permission) -> &OrderedResolver {
        &self.resolver
    }

    /// `name` without each search domain that it ends in.
    pub fn shortened<'a>(&self, name: &'a str) -> impl Iterator<Item = &'a str> {
        self.search.iter().filter_map(move |domain| name.strip_suffix(domain))
    }
}

impl Upstream {
    pub fn new(server: Option<SocketAddr>) -> Self {
        Self { server, loaded: RefCell::default() }
    }

    fn load(&self) -> Result<Settings> {
        let (config, mut options) = read_system_conf().unwrap_or_else(|_| {
            (ResolverConfig::from_name_servers(Vec::new()), ResolverOpts::default())
        });
        let domains = config.domain().into_iter().chain(config.search());
        let search = domains
            .map(|domain| {
                format!(".{}", domain.to_ascii().trim_end_matches('.').to_ascii_lowercase())
            })
            .collect();
        // With no server named, the C library asks the host itself.
        let fallback = config.name_servers().is_empty().then_some((Ipv4Addr::LOCALHOST, 53).into());
        let servers = self.server.or(fallback).map_or(
            config.name_servers().to_vec(),
            |address: SocketAddr| {
                let mut server = NameServerConfig::udp_and_tcp(address.ip());
                server
                    .connections
                    .iter_mut()
                    .for_each(|connection| connection.port = address.port());
                vec![server]
            },
        );
        // Clients keep their own caches and do their own retries. One shared here would tell a run
        // what others look up.
        (options.cache_size, options.attempts, options.preserve_intermediates) = (0, 1, true);
        options.max_active_requests = 1024;
        Ok(Settings { resolver: OrderedResolver::new(servers, options)?, search })
    }

    /// Follows changes to the host's files, as a laptop's do from network to network.
    pub fn settings(&self) -> Result<Rc<Settings>> {
        let stamp = ["/etc/resolv.conf", "/etc/hosts"].map(|file| {
            std::fs::metadata(file)
                .ok()
                .map(|about| (about.ino(), about.ctime(), about.ctime_nsec()))
        });
        let mut loaded = self.loaded.borrow_mut();
        match &*loaded {
            Some((known, settings)) if *known == stamp => Ok(settings.clone()),
            _ => Ok(loaded.insert((stamp, Rc::new(self.load()?))).1.clone()),
        }
    }
}

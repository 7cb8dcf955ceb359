//! An upstream proxy's URL, and the list of hosts that are reached without it.

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use crate::pattern::host;

const MAX_URL_BYTES: usize = 4096;
const MAX_LIST_BYTES: usize = 64 << 10;
/// What curl takes for a URL with no port.
const USUAL_PORT: u16 = 1080;

/// An HTTP proxy. Its login is never printed or serialised.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Proxy {
    /// A normalised name, or an address without brackets.
    pub host: String,
    pub port: u16,
    /// `USER:PASSWORD`, with the URL's percent escapes.
    #[serde(skip)]
    pub login: Option<String>,
}

/// `HOST:PORT`, with IPv6 in brackets.
pub fn join_port(host: &str, port: u16) -> String {
    if host.contains(':') { format!("[{host}]:{port}") } else { format!("{host}:{port}") }
}

/// Splits `HOST[:PORT]` into a normalised name or an address, and a port.
pub fn split_port(text: &str) -> Option<(String, Option<u16>)> {
    let (host, port) = match text.rsplit_once(':').filter(|_| !text.ends_with(']')) {
        Some((host, digits)) if digits.bytes().all(|byte| byte.is_ascii_digit()) => {
            (host, Some(digits.parse().ok().filter(|port| *port != 0)?))
        }
        Some(_) => return None,
        None => (text, None),
    };
    let host = match host.strip_prefix('[') {
        Some(rest) => rest.strip_suffix(']')?.parse::<IpAddr>().ok()?.to_canonical().to_string(),
        None => host::normalise(host)?,
    };
    Some((host, port))
}

/// The scheme, the login and the rest. A password may hold `@`, `/` or `://` unescaped.
fn split_url(url: &str) -> (Option<&str>, Option<&str>, &str) {
    let is_scheme = |text: &str| text.bytes().all(|byte| byte.is_ascii_alphanumeric());
    let (scheme, rest) = match url.split_once("://") {
        Some((scheme, rest)) if is_scheme(scheme) => (Some(scheme), rest),
        _ => (None, url),
    };
    rest.rsplit_once('@').map_or((scheme, None, rest), |(login, rest)| (scheme, Some(login), rest))
}

impl Proxy {
    /// The login in a URL, even in one that is otherwise of no use.
    pub fn login_in(url: &str) -> Option<&str> {
        split_url(url.trim()).1.filter(|login| !login.is_empty())
    }

    /// With the login.
    pub fn secret_url(&self) -> String {
        let login = self.login.as_ref().map_or(String::new(), |login| format!("{login}@"));
        format!("http://{login}{self}")
    }

    pub fn is_at(&self, other: &Self) -> bool {
        (&self.host, self.port) == (&other.host, other.port)
    }
}

impl FromStr for Proxy {
    /// It quotes none of the URL, since any part of a mistyped one could be the password.
    type Err = String;

    fn from_str(url: &str) -> Result<Self, String> {
        let bad = |cause: &str| format!("{cause}; write it like http://USER:PASSWORD@HOST:PORT");
        if url.len() > MAX_URL_BYTES {
            return Err(bad("the proxy's URL is longer than 4 KiB"));
        }
        let (scheme, _, rest) = split_url(url.trim());
        if scheme.is_some_and(|scheme| !scheme.eq_ignore_ascii_case("http")) {
            return Err(bad("only an http:// proxy can be used, not SOCKS or https://"));
        }
        let (host, port) = split_port(rest.trim_end_matches('/'))
            .ok_or_else(|| bad("the proxy's URL has a bad host or port, or a path"))?;
        let port = port.unwrap_or(if scheme.is_some() { 80 } else { USUAL_PORT });
        Ok(Self { host, port, login: Self::login_in(url).map(String::from) })
    }
}

impl fmt::Display for Proxy {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(&join_port(&self.host, self.port))
    }
}

impl fmt::Debug for Proxy {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        fmt::Display::fmt(self, formatter)
    }
}

enum Exempt {
    All,
    /// This name, and those below it.
    Domain(String),
    Net(IpNet),
}

/// A `no_proxy` list.
#[derive(Default)]
pub struct NoProxy(Vec<(Exempt, Option<u16>)>);

impl NoProxy {
    /// An entry that is no host, such as Windows' `<local>`, matches nothing, as in other programs.
    pub fn parse(list: &str) -> Result<Self, String> {
        if list.len() > MAX_LIST_BYTES {
            return Err("no_proxy is longer than 64 KiB; list domains in place of hosts".into());
        }
        let net = |text: &str| text.parse().or(text.parse::<IpAddr>().map(IpNet::from)).ok();
        let entry = |text: &str| match net(text) {
            _ if text == "*" => Some((Exempt::All, None)),
            Some(net) => Some((Exempt::Net(net), None)),
            None => {
                let domain = text.strip_prefix("*.").or(text.strip_prefix('.'));
                let (host, port) = split_port(domain.unwrap_or(text))?;
                Some((net(&host).map_or(Exempt::Domain(host), Exempt::Net), port))
            }
        };
        Ok(Self(list.split([',', ' ', '\t', '\n']).filter_map(entry).collect()))
    }

    /// `host` is a normalised name or an address. With no `port`, only entries for every port count.
    pub fn covers(&self, host: &str, port: Option<u16>) -> bool {
        let address = host.parse::<IpAddr>().ok();
        self.0.iter().filter(|(_, only)| only.is_none() || *only == port).any(|(exempt, _)| match (
            exempt, address,
        ) {
            (Exempt::All, _) => true,
            (Exempt::Net(net), Some(address)) => net.contains(&address),
            (Exempt::Domain(domain), None) => {
                host.strip_suffix(domain).is_some_and(|rest| rest.is_empty() || rest.ends_with('.'))
            }
            _ => false,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn urls_are_read_as_people_write_them() {
        let read = |url: &str| url.parse::<Proxy>().unwrap().secret_url();
        assert_eq!(read("HTTP://Proxy.Corp:3128/"), "http://proxy.corp:3128");
        assert_eq!(read("10.0.0.1:8080"), "http://10.0.0.1:8080");
        assert_eq!(read("http://[::1]"), "http://[::1]:80");
        assert_eq!(read("me:p@s://s@proxy"), "http://me:p@s://s@proxy:1080");
    }

    #[test]
    fn the_login_is_in_no_output() {
        let proxy: Proxy = "http://me:hunter2@proxy:1".parse().unwrap();
        let mut shown = format!("{proxy} {proxy:?} {}", serde_json::json!(proxy));
        for bad in ["socks5://me:hunter2@p:1", "http://me:hunter2", "me:hunter2@p:0", "hunter2/x"] {
            shown += &bad.parse::<Proxy>().unwrap_err();
        }
        assert!(!shown.contains("hunter2"), "{shown}");
    }

    #[test]
    fn no_proxy_takes_domains_addresses_and_ports() {
        let list = "a.test, .B.test,*.c.test d.test:8080,10.0.0.0/8,::1,[::2]:80,<local>,,0.1";
        let list = NoProxy::parse(list).unwrap();
        for host in ["a.test", "x.a.test", "b.test", "x.c.test", "10.1.2.3", "::1", "::2"] {
            assert!(list.covers(host, Some(80)), "{host}");
        }
        for host in ["xa.test", "test", "d.test", "11.0.0.1", "::3"] {
            assert!(!list.covers(host, Some(80)), "{host}");
        }
        assert!(list.covers("d.test", Some(8080)) && !list.covers("d.test", None));
        assert!(NoProxy::parse("*").unwrap().covers("any.test", None));
    }
}

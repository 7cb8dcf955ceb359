//! What a rule can name, and how each kind of resource is spelled for the automaton.
//!
//! All kinds share one automaton. A subject's first byte tells them apart: `/` a path, `@` an
//! abstract socket, `A` an address, `N` a host name, `T` a tool, `M` a model, `S` a secret.

pub mod address;
mod expression;
pub mod host;
pub mod path;

use std::fmt;
use std::str::FromStr;

use beadle_common::rights::{self, Rights};
use serde::{Deserialize, Serialize, Serializer};

use self::address::{Addresses, Port};
pub use self::expression::Expression;
use self::expression::{literal, wildcards};
use self::host::Hosts;
use crate::operation::{Reason, Refusal};

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub enum Pattern {
    /// A glob with its variables expanded, or `@` and a glob of an abstract socket's name.
    Path(String),
    Address(Addresses, Port),
    /// Without a port, the name may only be resolved.
    Host(Hosts, Option<Port>),
    /// `TOOL` or `SERVER/TOOL`.
    Tool(String),
    Model(String),
    Secret(String),
}

/// Does `text` match `pattern`, in which `*` is any run of characters?
pub fn matches_name(pattern: &str, text: &str) -> bool {
    // Most names differ at once.
    if pattern.bytes().next().is_some_and(|it| it != b'*' && text.bytes().next() != Some(it)) {
        return false;
    }
    let mut parts = pattern.split('*');
    let Some(mut rest) = parts.next().and_then(|first| text.strip_prefix(first)) else {
        return false;
    };
    let Some(last) = parts.next_back() else { return rest.is_empty() };
    for part in parts {
        let Some((_, after)) = rest.split_once(part) else { return false };
        rest = after;
    }
    rest.ends_with(last)
}

impl Pattern {
    pub fn expression(&self, rights: Rights) -> Result<Expression, String> {
        let body = match self {
            Self::Path(glob) => return path::expression(glob),
            Self::Address(addresses, port) => {
                addresses.expression(rights.intersects(rights::LISTEN)) + &port.expression()
            }
            Self::Host(hosts, port) => hosts.expression(*port, rights),
            Self::Tool(tool) => {
                let (server, tool) = tool.split_once('/').unwrap_or(("*", tool));
                format!("T{}/{}", wildcards(server, "/"), wildcards(tool, "\\x00"))
            }
            Self::Model(model) => format!("M{}", wildcards(model, "\\x00")),
            Self::Secret(name) => format!("S{}", literal(name)),
        };
        Ok(Expression { head: String::new(), body, and_below: false })
    }

    /// A wildcard name or "any address" does not lead to this host or its neighbours, and a path
    /// that does not name `/dev` does not lead to a device.
    pub fn is_broad(&self) -> bool {
        match self {
            Self::Address(addresses, _) => addresses.is_broad(),
            Self::Host(hosts, _) => !matches!(hosts, Hosts::Exact(_)),
            Self::Path(glob) => !glob.starts_with("/dev/"),
            _ => false,
        }
    }

    /// The pattern as a policy would write it.
    pub fn written(&self) -> String {
        match self {
            Self::Tool(name) | Self::Model(name) | Self::Secret(name) => name.clone(),
            _ => self.to_string(),
        }
    }
}

pub(crate) fn expressions(
    patterns: &[Pattern],
    rights: Rights,
) -> Result<Vec<Expression>, Refusal> {
    if patterns.is_empty() {
        return Err(Reason::Malformed.because("a rule has no pattern"));
    }
    patterns
        .iter()
        .map(|pattern| pattern.expression(rights).map_err(|cause| Reason::Malformed.because(cause)))
        .collect()
}

impl fmt::Display for Pattern {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Path(glob) => formatter.write_str(glob),
            Self::Address(addresses, port) => write!(formatter, "ip:{addresses}:{port}"),
            Self::Host(hosts, Some(port)) => write!(formatter, "dns:{hosts}:{port}"),
            Self::Host(hosts, None) => write!(formatter, "dns:{hosts}"),
            Self::Tool(tool) => write!(formatter, "tool:{tool}"),
            Self::Model(model) => write!(formatter, "model:{model}"),
            Self::Secret(name) => write!(formatter, "secret:{name}"),
        }
    }
}

impl TryFrom<String> for Pattern {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        if text.contains('\0') {
            return Err("a pattern cannot hold a zero byte".into());
        }
        if text.starts_with(['/', '@']) {
            return path::check(&text).map(|()| Self::Path(text));
        }
        let (kind, rest) = text.split_once(':').unwrap_or(("", &text));
        match kind.to_ascii_lowercase().as_str() {
            "ip" => address::parse(rest).map(|(addresses, port)| Self::Address(addresses, port)),
            "dns" => match rest.split_once(':') {
                Some((hosts, port)) => Ok(Self::Host(hosts.parse()?, Some(port.parse()?))),
                None => Ok(Self::Host(rest.parse()?, None)),
            },
            _ if rest.is_empty() => Err("the pattern is empty".into()),
            "tool" => Ok(Self::Tool(rest.into())),
            "model" => Ok(Self::Model(rest.into())),
            "secret" => Ok(Self::Secret(rest.into())),
            _ => Err(format!(
                "it must start with \"dns:\" or \"ip:\"; did you mean \"{}\"?",
                guess_endpoint(&text)
            )),
        }
    }
}

/// What a destination without its prefix, or a URL, probably meant.
fn guess_endpoint(text: &str) -> String {
    let (scheme, rest) = text.split_once("://").unwrap_or(("", text));
    let rest = rest
        .split_once(':')
        .filter(|(kind, _)| matches!(*kind, "tcp" | "host" | "dsn"))
        .map_or(rest, |(_, rest)| rest);
    let numeric = rest.starts_with('[')
        || rest
            .split([':', '/'])
            .next()
            .is_some_and(|host| host.parse::<std::net::Ipv4Addr>().is_ok());
    let rest = if scheme.is_empty() { rest } else { rest.split('/').next().unwrap_or(rest) };
    let port = match scheme {
        _ if rest.contains(':') && !rest.ends_with(']') => "",
        "http" => ":80",
        _ => ":443",
    };
    format!("{}:{rest}{port}", if numeric { "ip" } else { "dns" })
}

impl FromStr for Pattern {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        text.to_owned().try_into()
    }
}

impl Serialize for Pattern {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        if let Self::Path(glob) = self { to.serialize_str(glob) } else { to.collect_str(self) }
    }
}

/// One concrete resource, spelled for the automaton.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Subject(pub Vec<u8>, Option<Vec<u8>>);

impl Subject {
    /// A connection has a name and an address. This has the ceilings judge it by the `other` one.
    pub fn seen_by_ceiling_as(self, other: Self) -> Self {
        Self(self.0, Some(other.0))
    }

    pub(crate) fn for_ceiling(&self) -> &[u8] {
        self.1.as_ref().unwrap_or(&self.0)
    }

    pub fn path(path: &[u8]) -> Self {
        Self(path.to_vec(), None)
    }

    pub fn address(endpoint: std::net::SocketAddr) -> Self {
        Self(address::spell(endpoint).into_bytes(), None)
    }

    /// `name` must have been through [`host::normalise`].
    pub fn host(name: &str, port: Option<u16>) -> Self {
        Self(
            port.map_or_else(|| format!("N{name}"), |port| format!("N{name}:{port:04x}"))
                .into_bytes(),
            None,
        )
    }

    /// `HOST:PORT` or `ADDRESS:PORT`, if it is the other end of a connection.
    pub fn endpoint(&self) -> Option<String> {
        let Some(named) = self.0.strip_prefix(b"N") else {
            return address::read(&self.0).map(|address| address.to_string());
        };
        let (name, port) = str::from_utf8(named).ok()?.rsplit_once(':')?;
        Some(format!("{name}:{}", u16::from_str_radix(port, 16).ok()?))
    }

    pub fn tool(server: &str, tool: &str) -> Self {
        Self(format!("T{server}/{tool}").into_bytes(), None)
    }

    pub fn model(model: &str) -> Self {
        Self(format!("M{model}").into_bytes(), None)
    }

    pub fn secret(name: &str) -> Self {
        Self(format!("S{name}").into_bytes(), None)
    }
}

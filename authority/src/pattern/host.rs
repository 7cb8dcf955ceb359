//! `dns:` patterns.

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;

use beadle_common::rights::{self, Rights};

use super::address::Port;
use super::expression::literal;

const LABEL: &str = "[a-z0-9_-]+";

#[derive(Clone, Debug, PartialEq)]
pub enum Hosts {
    Any,
    /// Every name under this one, at any depth.
    Below(String),
    Exact(String),
}

/// The form in which names are compared: lower case, no final dot. `None` if it is not a host name.
pub fn normalise(name: &str) -> Option<String> {
    let name = name.strip_suffix('.').unwrap_or(name).to_ascii_lowercase();
    let is_label = |label: &str| {
        (1..=63).contains(&label.len())
            && label.bytes().all(|b| b.is_ascii_alphanumeric() || b"-_".contains(&b))
    };
    (name.len() <= 253 && name.split('.').all(is_label)).then_some(name)
}

impl Hosts {
    /// Resolving is the bare name; connecting adds the port.
    pub(super) fn expression(&self, port: Option<Port>, rights: Rights) -> String {
        let name = match self {
            Self::Any => format!("{LABEL}(?:\\.{LABEL})*"),
            Self::Below(parent) => format!("(?:{LABEL}\\.)+{}", literal(parent)),
            Self::Exact(name) => literal(name),
        };
        match port {
            Some(port) if rights.intersects(rights::DNS) => {
                format!("N{name}(?::{})?", port.expression())
            }
            Some(port) => format!("N{name}:{}", port.expression()),
            None => format!("N{name}"),
        }
    }
}

impl FromStr for Hosts {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text == "*" {
            return Ok(Self::Any);
        }
        if let Ok(address) = text.trim_end_matches('.').parse::<IpAddr>() {
            return Err(format!("{text:?} is an address; write \"ip:{address}:PORT\""));
        }
        let below = text.strip_prefix("*.");
        let name = normalise(below.unwrap_or(text)).ok_or_else(|| {
            let advice = match text {
                _ if !text.is_ascii() => "write an international name in its xn-- form",
                _ if text.contains('*') => {
                    "a wildcard must be the whole first label, as in *.example.com"
                }
                _ => "write it like api.example.com, with no scheme or path",
            };
            format!("bad host name {text:?}; {advice}")
        })?;
        Ok(if below.is_some() { Self::Below(name) } else { Self::Exact(name) })
    }
}

impl fmt::Display for Hosts {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Any => formatter.write_str("*"),
            Self::Below(parent) => write!(formatter, "*.{parent}"),
            Self::Exact(name) => formatter.write_str(name),
        }
    }
}

#[test]
fn an_address_with_a_final_dot_is_no_name() {
    assert!("1.2.3.4.".parse::<Hosts>().unwrap_err().contains("ip:1.2.3.4:PORT"));
}

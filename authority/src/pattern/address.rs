//! `ip:` patterns, and the classes of addresses that broad rules leave out.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::str::FromStr;

use beadle_common::net::{ADDRESS_MARK, ADDRESS_SUBJECT_LEN};
use ipnet::{IpNet, Ipv4Net, Ipv6Net};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Port {
    Any,
    Only(u16),
}

impl Port {
    pub(super) fn expression(self) -> String {
        match self {
            Self::Any => "[0-9a-f]{4}".into(),
            Self::Only(port) => format!("{port:04x}"),
        }
    }
}

impl FromStr for Port {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.parse() {
            _ if text == "*" => Ok(Self::Any),
            Ok(port @ 1..) if !text.starts_with('+') => Ok(Self::Only(port)),
            _ => Err(format!("bad port {text:?}; write a number from 1 to 65535, or *")),
        }
    }
}

impl fmt::Display for Port {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Any => formatter.write_str("*"),
            Self::Only(port) => port.fmt(formatter),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Addresses {
    Any,
    /// Every address there is. Only a deny needs it, and `ip:*` means this there.
    All,
    Net(IpNet),
}

/// A block of the IPv6 space, in which IPv4 has its mapped form.
#[derive(Clone, Copy, PartialEq)]
struct Block(u128, u8);

const fn v4(a: u8, b: u8, length: u8) -> Block {
    Block(Ipv4Addr::new(a, b, 0, 0).to_ipv6_mapped().to_bits(), 96 + length)
}

const ALL_V4: Block = v4(0, 0, 0);
/// Unspecified, loopback and link-local.
const LOCAL: [Block; 5] =
    [v4(0, 0, 8), v4(127, 0, 8), v4(169, 254, 16), Block(0, 127), Block(0xfe80 << 112, 10)];
/// RFC 1918, carrier-grade NAT, multicast and reserved; unique-local, site-local, multicast,
/// IPv4-compatible and local NAT64.
const PRIVATE: [Block; 11] = [
    v4(10, 0, 8),
    v4(172, 16, 12),
    v4(192, 168, 16),
    v4(100, 64, 10),
    v4(224, 0, 3),
    Block(0xfc00 << 112, 7),
    Block(0xfec0 << 112, 10),
    Block(0xff00 << 112, 8),
    Block(0, 96),
    Block(0x0064_ff9b_0001 << 80, 48),
    Block(Ipv4Addr::new(192, 0, 0, 0).to_ipv6_mapped().to_bits(), 120),
];
const NAT64: Block = Block(0x0064_ff9b << 96, 96);

fn bits(address: IpAddr) -> u128 {
    match address {
        IpAddr::V4(address) => address.to_ipv6_mapped().to_bits(),
        IpAddr::V6(address) => address.to_bits(),
    }
}

impl Block {
    fn covers(self, other: Self) -> bool {
        self.1 <= other.1 && (self.0 ^ other.0).leading_zeros() >= self.1.into()
    }

    /// The 32 hex digits of any address in this block and in none of `holes`.
    fn expression(self, holes: &[Self], digit: u8) -> Option<String> {
        if holes.iter().any(|hole| hole.covers(self)) {
            return None;
        }
        if self.1 <= digit * 4 && !holes.iter().any(|hole| self.covers(*hole)) {
            return Some(format!("[0-9a-f]{{{}}}", 32 - digit));
        }
        // Digits that lead to the same rest share a class.
        let (shift, mut branches) = (124 - digit * 4, Vec::<(String, String)>::new());
        for value in 0..16_u128 {
            let part = Self(self.0 >> shift >> 4 << 4 << shift | value << shift, digit * 4 + 4);
            let overlap =
                if part.covers(self) { Some(self) } else { self.covers(part).then_some(part) };
            let Some(rest) = overlap.and_then(|block| block.expression(holes, digit + 1)) else {
                continue;
            };
            match branches.iter_mut().find(|(_, other)| *other == rest) {
                Some((digits, _)) => *digits += &format!("{value:x}"),
                None => branches.push((format!("{value:x}"), rest)),
            }
        }
        let branches: Vec<String> =
            branches.iter().map(|(digits, rest)| format!("[{digits}]{rest}")).collect();
        (!branches.is_empty()).then(|| format!("(?:{})", branches.join("|")))
    }
}

/// Loopback, link-local or unspecified.
pub fn is_local(address: IpAddr) -> bool {
    LOCAL.iter().any(|block| block.covers(Block(bits(address), 128)))
}

/// Neither local nor private, nor such an IPv4 address behind NAT64.
pub fn is_public(address: IpAddr) -> bool {
    let block = Block(bits(address), 128);
    if NAT64.covers(block) {
        return is_public(Ipv4Addr::from_bits(block.0 as u32).into());
    }
    !is_local(address) && !PRIVATE.iter().any(|private| private.covers(block))
}

impl Addresses {
    pub(super) fn is_broad(self) -> bool {
        match self {
            Self::Net(net) => net.prefix_len() == 0,
            _ => true,
        }
    }

    /// The same, with nothing left out, as a deny needs it.
    pub fn entire(self) -> Vec<Self> {
        match self {
            Self::Net(net) if self.is_broad() => {
                net.subnets(1).into_iter().flatten().map(Self::Net).collect()
            }
            Self::Net(_) => vec![self],
            _ => vec![Self::All],
        }
    }

    /// For a listener, the unspecified address is any address, as it is to `bind`.
    pub(super) fn expression(self, listening: bool) -> String {
        let mut holes = if self.is_broad() && !listening && self != Self::All {
            LOCAL.to_vec()
        } else {
            Vec::new()
        };
        let block = match self {
            Self::Net(IpNet::V4(net)) if listening && net.addr().is_unspecified() => ALL_V4,
            Self::Net(IpNet::V4(net)) => Block(bits(net.network().into()), 96 + net.prefix_len()),
            Self::Net(IpNet::V6(net)) if !(listening && net.addr().is_unspecified()) => {
                holes.push(ALL_V4);
                Block(net.network().to_bits(), net.prefix_len())
            }
            _ => Block(0, 0),
        };
        // A class with no member matches nothing.
        format!(
            "{}{}",
            char::from(ADDRESS_MARK),
            block.expression(&holes, 0).unwrap_or("[a&&b]".into())
        )
    }
}

impl fmt::Display for Addresses {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let net = match self {
            Self::Any => return formatter.write_str("*"),
            Self::All => return formatter.write_str("**"),
            Self::Net(net) => net,
        };
        match net {
            IpNet::V4(net) => write!(formatter, "{}", net.addr())?,
            IpNet::V6(net) => write!(formatter, "[{}]", net.addr())?,
        }
        if net.prefix_len() < net.max_prefix_len() {
            write!(formatter, "/{}", net.prefix_len())
        } else {
            Ok(())
        }
    }
}

/// Parses what follows `ip:`.
pub(super) fn parse(text: &str) -> Result<(Addresses, Port), String> {
    let split = text.rsplit_once(':').filter(|(_, port)| !port.contains(']'));
    let (host, port) =
        split.ok_or_else(|| format!("it has no port; did you mean \"ip:{text}:*\"?"))?;
    match host {
        "*" => return Ok((Addresses::Any, port.parse()?)),
        "**" => return Ok((Addresses::All, port.parse()?)),
        _ if host.contains(':') && !host.starts_with('[') => {
            return Err(
                "an IPv6 address needs brackets, as in \"ip:[::1]:443\" or \"ip:[fd00::]/8:*\""
                    .into(),
            );
        }
        _ => {}
    }
    let bare = host.replace(['[', ']'], "");
    let (address, length) =
        bare.split_once('/').map_or((&*bare, None), |(address, length)| (address, Some(length)));
    let address: IpAddr = address.parse().map_err(|_| {
        let named = address.contains(|c: char| c.is_ascii_alphabetic()) && !address.contains(':');
        let advice = if named {
            format!("did you mean \"dns:{text}\"?")
        } else {
            "write it like 10.0.0.0/8 or [::1]".into()
        };
        format!("bad address {address:?}; {advice}")
    })?;
    let most = if address.is_ipv4() { 32 } else { 128 };
    let net = length
        .map_or(Some(most), |length| length.parse().ok())
        .and_then(|length| IpNet::new(address, length).ok());
    let net = net
        .ok_or_else(|| format!("bad CIDR {host:?}; the prefix length must be from 0 to {most}"))?;
    if net != net.trunc() {
        return Err(format!(
            "bad CIDR {host:?}: it has host bits set; did you mean \"ip:{}:{port}\"?",
            Addresses::Net(net.trunc())
        ));
    }
    Ok((Addresses::Net(unmap(net)), port.parse()?))
}

fn unmap(net: IpNet) -> IpNet {
    let mapped = |net: Ipv6Net| {
        Ipv4Net::new(net.addr().to_ipv4_mapped()?, net.prefix_len().checked_sub(96)?).ok()
    };
    if let IpNet::V6(v6) = net { mapped(v6).map_or(net, IpNet::V4) } else { net }
}

pub(super) fn spell(endpoint: SocketAddr) -> String {
    format!("{}{:032x}{:04x}", char::from(ADDRESS_MARK), bits(endpoint.ip()), endpoint.port())
}

/// The endpoint of a subject that a hook spelled.
pub fn read(subject: &[u8]) -> Option<SocketAddr> {
    let digits = str::from_utf8(subject.strip_prefix(&[ADDRESS_MARK])?)
        .ok()
        .filter(|_| subject.len() == ADDRESS_SUBJECT_LEN)?;
    let (address, port) = digits.split_at_checked(32)?;
    let address = Ipv6Addr::from_bits(u128::from_str_radix(address, 16).ok()?);
    Some(SocketAddr::new(address.to_canonical(), u16::from_str_radix(port, 16).ok()?))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn addresses_fall_in_their_classes() {
        let local = [
            "127.0.0.1",
            "127.255.0.9",
            "0.0.0.0",
            "169.254.7.7",
            "::1",
            "::",
            "fe80::1",
            "febf::1",
            "::ffff:127.0.0.1",
        ];
        let private = [
            "10.1.2.3",
            "172.16.0.1",
            "172.31.9.9",
            "192.168.0.1",
            "100.64.0.1",
            "fd00::1",
            "::ffff:10.0.0.1",
            "64:ff9b::a00:1",
        ];
        let public = [
            "172.32.0.1",
            "172.15.0.1",
            "198.51.100.7",
            "100.128.0.1",
            "2001:db8::1",
            "64:ff9b::c633:6407",
        ];
        for (addresses, expected) in
            [(&local[..], (true, false)), (&private, (false, false)), (&public, (false, true))]
        {
            for text in addresses {
                let address = text.parse().unwrap();
                assert_eq!((is_local(address), is_public(address)), expected, "{text}");
            }
        }
    }
}

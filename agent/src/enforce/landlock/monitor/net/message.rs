//! Reads the addresses and the control messages that a run passes to its sockets.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6};

const UNSPECIFIED: u16 = 0;
const UNIX: u16 = 1;
const INET: u16 = 2;
const INET6: u16 = 10;

#[derive(Debug, PartialEq)]
pub enum Address<'a> {
    /// It makes `connect` undo a connection.
    Unspecified,
    /// An IPv4 address is never in its mapped form.
    Internet(SocketAddr),
    Path(&'a [u8]),
    Abstract(&'a [u8]),
    /// It makes `bind` choose an abstract name.
    Unnamed,
}

/// `None` if it is cut short, or of another family.
pub fn address(bytes: &[u8]) -> Option<Address<'_>> {
    let (family, rest) = bytes.split_first_chunk()?;
    let port = || rest.first_chunk().copied().map(u16::from_be_bytes);
    Some(match (u16::from_ne_bytes(*family), rest) {
        (UNSPECIFIED, _) => Address::Unspecified,
        (INET, _) if rest.len() >= 14 => {
            Address::Internet((Ipv4Addr::from(*rest[2..].first_chunk::<4>()?), port()?).into())
        }
        (INET6, _) => {
            let ip = Ipv6Addr::from(*rest.get(6..)?.first_chunk::<16>()?);
            let scope = rest[22..].first_chunk().copied().map_or(0, u32::from_ne_bytes);
            Address::Internet(match ip.to_ipv4_mapped() {
                Some(ip) => (ip, port()?).into(),
                None => SocketAddrV6::new(ip, port()?, 0, scope).into(),
            })
        }
        (UNIX, []) => Address::Unnamed,
        (UNIX, [0, name @ ..]) if rest.len() <= 108 => Address::Abstract(name),
        (UNIX, _) if rest.len() <= 108 => Address::Path(rest.split(|&byte| byte == 0).next()?),
        _ => return None,
    })
}

pub fn unix_address(path: &[u8]) -> Vec<u8> {
    [&UNIX.to_ne_bytes(), path].concat()
}

/// A length, a level and a type.
const HEADER: usize = 16;
/// By level and type.
const DESCRIPTORS: (i32, i32) = (1, 1);
const CREDENTIALS: (i32, i32) = (1, 2);
/// Those that cannot change where a packet goes: its class and lifetime, for both families, the size
/// of UDP segments, and time stamps.
const HARMLESS: [(i32, i32); 6] = [(0, 1), (0, 2), (41, 67), (41, 52), (17, 103), (1, 37)];
/// These choose a source, and could choose an interface.
const SOURCES: [(i32, i32); 2] = [(0, 8), (41, 50)];

/// The control messages to send in place of `bytes`, with each descriptor as `borrow` names it. The
/// kernel adds the sender's credentials and the source by itself. `None` if they are malformed or
/// of a kind that is not known to be harmless.
pub fn controls(mut bytes: &[u8], mut borrow: impl FnMut(i32) -> Option<i32>) -> Option<Vec<u8>> {
    let mut kept = Vec::new();
    while let Some(header) = bytes.first_chunk::<HEADER>() {
        let length = usize::from_ne_bytes(*header.first_chunk()?);
        let (words, data) = (header.as_chunks::<4>().0, bytes.get(HEADER..length)?);
        match (i32::from_ne_bytes(words[2]), i32::from_ne_bytes(words[3])) {
            DESCRIPTORS if data.len() % 4 == 0 => {
                kept.extend(header);
                for number in data.as_chunks().0 {
                    kept.extend(borrow(i32::from_ne_bytes(*number))?.to_ne_bytes());
                }
            }
            kind if HARMLESS.contains(&kind) => kept.extend(&bytes[..length]),
            kind if kind == CREDENTIALS || SOURCES.contains(&kind) => {}
            _ => return None,
        }
        kept.resize(kept.len().next_multiple_of(8), 0);
        bytes = bytes.get(length.next_multiple_of(8)..).unwrap_or_default();
    }
    Some(kept)
}

#[test]
fn only_descriptors_and_harmless_controls_go_out() {
    let one = |level: i32, kind: i32, value: i32| {
        [&20_usize.to_ne_bytes()[..], &[level, kind, value, 0].map(i32::to_ne_bytes).concat()]
            .concat()
    };
    let sent = |parts: &[Vec<u8>]| controls(&parts.concat(), |number| Some(number + 100));
    assert_eq!(
        sent(&[one(1, 2, 9), one(1, 1, 3), one(0, 8, 2), one(0, 1, 4)]),
        Some([one(1, 1, 103), one(0, 1, 4)].concat())
    );
    // IP options, a routing header, and a length past the end.
    assert_eq!(
        [one(0, 7, 0), one(41, 57, 0), one(1, 1, 3)[..18].into()].map(|bad| sent(&[bad])),
        [None, None, None]
    );
}

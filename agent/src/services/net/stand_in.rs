//! Addresses for names that only a proxy can resolve, or that wait for a person.

use std::net::{IpAddr, Ipv4Addr};

use sha2::{Digest, Sha256};

/// 198.18.0.0/15 is set aside for benchmarks, so no real server is there.
const FIRST: Ipv4Addr = Ipv4Addr::new(198, 18, 0, 0);
const COUNT: u32 = 1 << 17;

/// It follows from the name alone, so the next broker knows it too. Two names can share one, as
/// they can a real address.
pub fn address_of(name: &str) -> IpAddr {
    let digest = Sha256::digest(name);
    let number = u32::from_be_bytes([0, digest[0], digest[1], digest[2]]);
    Ipv4Addr::from_bits(FIRST.to_bits() + number % COUNT).into()
}

/// Would a proxy take this name for itself or for an address, as with `localhost` and `0x7f.1`?
pub fn is_no_outside_name(name: &str) -> bool {
    let last = name.rsplit('.').next().unwrap_or_default();
    last == "localhost" || last.starts_with("0x") || last.bytes().all(|byte| byte.is_ascii_digit())
}

#[test]
fn no_spelling_of_an_address_passes_for_a_name() {
    let spellings =
        ["127.0.0.1", "2130706433", "0x7f000001", "127.0x1", "localhost", "a.localhost"];
    assert!(spellings.into_iter().all(is_no_outside_name));
    assert!(!["1.example.com", "0x.org", "wiki"].into_iter().any(is_no_outside_name));
}

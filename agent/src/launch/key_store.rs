//! Trusted certificates as Java reads them: PKCS #12 (RFC 7292), with no password.

const INTEGER: u8 = 0x02;
const OCTETS: u8 = 0x04;
const OID: u8 = 0x06;
const SEQUENCE: u8 = 0x30;
const SET: u8 = 0x31;
const EXPLICIT: u8 = 0xa0;

/// 1.2.840.113549.1.7.1
const DATA: &[u8] = b"\x2a\x86\x48\x86\xf7\x0d\x01\x07\x01";
/// 1.2.840.113549.1.12.10.1.3
const CERTIFICATE_BAG: &[u8] = b"\x2a\x86\x48\x86\xf7\x0d\x01\x0c\x0a\x01\x03";
/// 1.2.840.113549.1.9.22.1
const X509: &[u8] = b"\x2a\x86\x48\x86\xf7\x0d\x01\x09\x16\x01";
/// 2.16.840.1.113894.746875.1.1. Java ignores a certificate that lacks this attribute.
const TRUSTED_FOR: &[u8] = b"\x60\x86\x48\x01\x86\xf9\x66\xad\xca\x7b\x01\x01";
/// 2.5.29.37.0
const ANY_USE: &[u8] = b"\x55\x1d\x25\x00";

fn der(tag: u8, content: &[u8]) -> Vec<u8> {
    let length = content.len().to_be_bytes();
    let digits = &length[content.len().max(1).leading_zeros() as usize / 8..];
    let count = (content.len() > 127).then_some(0x80 | digits.len() as u8);
    [&[tag], count.as_slice(), digits, content].concat()
}

/// A value under the identifier of its kind, and then `more`.
fn labelled(kind: &[u8], value: &[u8], more: &[u8]) -> Vec<u8> {
    der(SEQUENCE, &[&der(OID, kind), &der(EXPLICIT, value), more].concat())
}

fn data(items: &[u8]) -> Vec<u8> {
    labelled(DATA, &der(OCTETS, &der(SEQUENCE, items)), &[])
}

/// Each certificate is in DER.
pub fn of<'a>(certificates: impl Iterator<Item = &'a [u8]>) -> Vec<u8> {
    let trusted = [der(OID, TRUSTED_FOR), der(SET, &der(OID, ANY_USE))].concat();
    let attributes = der(SET, &der(SEQUENCE, &trusted));
    let bag = |one| labelled(CERTIFICATE_BAG, &labelled(X509, &der(OCTETS, one), &[]), &attributes);
    let bags = Vec::from_iter(certificates.flat_map(bag));
    der(SEQUENCE, &[der(INTEGER, &[3]), data(&data(&bags))].concat())
}

#[test]
fn lengths_take_their_shortest_form() {
    let head = |length: usize| {
        let whole = der(OCTETS, &vec![0; length]);
        hex::encode(&whole[..whole.len() - length])
    };
    assert_eq!([0, 127, 128, 65_536].map(head), ["0400", "047f", "048180", "0483010000"]);
}

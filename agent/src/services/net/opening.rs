//! Finds the host that a stream's first bytes ask for: a TLS ClientHello or an HTTP request.

use beadle_authority::pattern::host;
use tls_parser::{
    TlsExtension, TlsMessage, TlsMessageHandshake, parse_tls_extensions,
    parse_tls_message_handshake,
};

/// For a ClientHello or a request's head. Post-quantum hellos take some 2 KiB.
pub const MAX_BYTES: usize = 64 << 10;
const MAX_HEADERS: usize = 256;

#[derive(Debug, PartialEq)]
pub enum Opening {
    /// It could still become HTTP, but no server acts on half a line: pass it on, and keep looking.
    /// Holding it back would stall a protocol whose client now waits for an answer.
    Unclear,
    /// It is TLS or HTTP, and the name is yet to come: hold it back.
    Incomplete,
    /// Neither TLS nor HTTP.
    Other,
    /// Each of these must be allowed.
    Names(&'static str, Vec<String>),
    Malformed(&'static str),
}

fn tls(bytes: &[u8]) -> Opening {
    // The hello may be cut into several records.
    let (mut handshake, mut rest) = (Vec::new(), bytes);
    let length = loop {
        if let [_, a, b, c, ref body @ ..] = handshake[..]
            && let length = u32::from_be_bytes([0, a, b, c]) as usize
            && body.len() >= length
        {
            break 4 + length;
        }
        let Some((&[kind, _, _, high, low], after)) = rest.split_first_chunk() else {
            return Opening::Incomplete;
        };
        let length = usize::from(u16::from_be_bytes([high, low]));
        if kind != 0x16 || length == 0 {
            return Opening::Malformed("the TLS stream does not open with a ClientHello");
        }
        let Some((fragment, after)) = after.split_at_checked(length) else {
            return Opening::Incomplete;
        };
        handshake.extend_from_slice(fragment);
        rest = after;
    };
    let Ok((_, TlsMessage::Handshake(TlsMessageHandshake::ClientHello(hello)))) =
        parse_tls_message_handshake(&handshake[..length])
    else {
        return Opening::Malformed("the ClientHello is malformed");
    };
    let Ok(([], extensions)) = parse_tls_extensions(hello.ext.unwrap_or_default()) else {
        return Opening::Malformed("the ClientHello's extensions are malformed");
    };
    let names = extensions.iter().flat_map(|extension| {
        if let TlsExtension::SNI(names) = extension { &names[..] } else { &[] }
    });
    named("tls", names.map(|(_, name)| str::from_utf8(name).ok()).collect())
}

/// With no name, a server would answer for its default site, which may be a neighbour.
fn named(protocol: &'static str, names: Vec<Option<&str>>) -> Opening {
    match names.into_iter().map(|name| host::normalise(name?)).collect::<Option<Vec<_>>>() {
        Some(names) if !names.is_empty() => Opening::Names(protocol, names),
        _ => Opening::Malformed(
            "it names no host; connect by name, or allow the address with an ip: rule",
        ),
    }
}

fn without_port(authority: &str) -> &str {
    authority
        .rsplit_once(':')
        .filter(|(_, port)| port.bytes().all(|byte| byte.is_ascii_digit()))
        .map_or(authority, |(host, _)| host)
}

fn http(bytes: &[u8]) -> Opening {
    let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
    let mut request = httparse::Request::new(&mut headers);
    match request.parse(bytes) {
        Ok(httparse::Status::Complete(_)) => {}
        Ok(httparse::Status::Partial) => return Opening::Incomplete,
        Err(_) => {
            return Opening::Malformed(
                "it is not a well-formed HTTP/1 request, so its host cannot be read",
            );
        }
    }
    // One that opens a connection is served before this, as a connection to its target.
    if request.method.is_some_and(|method| method.eq_ignore_ascii_case("CONNECT")) {
        return Opening::Malformed(
            "a CONNECT must be the first bytes of a connection, in one piece",
        );
    }
    let hosts = request.headers.iter().filter(|header| header.name.eq_ignore_ascii_case("host"));
    let mut names = Vec::from_iter(hosts.map(|header| str::from_utf8(header.value).ok()));
    // A target with an authority of its own overrides the header.
    let target = request.path.unwrap_or_default();
    if !target.starts_with('/') && target != "*" {
        names.push(
            target.split_once("://").map_or(target, |(_, rest)| rest).split(['/', '?']).next(),
        );
    }
    named(
        "http",
        names.into_iter().map(|name| name.map(|name| without_port(name.trim()))).collect(),
    )
}

fn classify(bytes: &[u8]) -> Opening {
    match bytes {
        [0x14..=0x17] | [0x14..=0x17, 3, ..] => return tls(bytes),
        // Some servers take a hello, or a warning before it, with any low version on its record.
        [0x16, 0..=15, _, _, _, 1, ..] | [0x15, 0..=15, _, 0, 2, ..] => {
            return Opening::Malformed("its TLS record has an unknown version");
        }
        [0x15 | 0x16, 0..=15, rest @ ..] if rest.len() < 4 => return Opening::Incomplete,
        _ => {}
    }
    // Servers skip blank lines before a request.
    let text = bytes.trim_ascii_start();
    let line = text.split(|&byte| byte == b'\n').next().unwrap_or_default();
    let method = line.iter().take_while(|byte| byte.is_ascii_graphic()).count();
    if line.get(method).is_some_and(|byte| !byte.is_ascii_whitespace()) {
        return Opening::Other;
    }
    let has_version = line
        .windows(6)
        .any(|part| part[0].is_ascii_whitespace() && part[1..].eq_ignore_ascii_case(b"HTTP/"));
    let target = line[method..].trim_ascii_start();
    let is_url = target.starts_with(b"/")
        || target.get(..4).is_some_and(|start| start.eq_ignore_ascii_case(b"http"));
    match (line.len() < text.len(), bytes.len() < MAX_BYTES) {
        // HTTP/0.9 has no version.
        (true, _) if has_version || is_url && line.starts_with(b"GET ") => http(bytes),
        (false, true) => Opening::Unclear,
        (false, false) if is_url || text.is_empty() || target.is_empty() && method < line.len() => {
            Opening::Incomplete
        }
        _ => Opening::Other,
    }
}

/// Looks at all that the client has sent so far.
pub fn inspect(bytes: &[u8]) -> Opening {
    match classify(bytes) {
        Opening::Incomplete if bytes.len() >= MAX_BYTES => {
            Opening::Malformed("its opening is longer than 64 KiB")
        }
        opening => opening,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn hello(name: &str, record_size: usize) -> Vec<u8> {
        let sized =
            |width: usize, body: &[u8]| [&body.len().to_be_bytes()[8 - width..], body].concat();
        let extension =
            [&[0, 0][..], &sized(2, &sized(2, &[&[0][..], &sized(2, name.as_bytes())].concat()))]
                .concat();
        let body =
            [&[3, 3][..], &[7; 32], &[0, 0, 2, 0x13, 1, 1, 0], &sized(2, &extension)].concat();
        let message = [&[1][..], &sized(3, &body)].concat();
        message
            .chunks(record_size)
            .flat_map(|part| [&[0x16, 3, 1][..], &sized(2, part)].concat())
            .collect()
    }

    #[test]
    fn a_hello_gives_its_name_however_it_is_cut() {
        for record_size in [1, 7, 4096] {
            let bytes = hello("API.example.com", record_size);
            assert_eq!(inspect(&bytes), Opening::Names("tls", vec!["api.example.com".into()]));
            (1..bytes.len())
                .for_each(|end| assert_eq!(inspect(&bytes[..end]), Opening::Incomplete));
        }
    }

    #[test]
    fn a_damaged_hello_never_passes_as_another_protocol() {
        let bytes = hello("a.test", 4096);
        for at in 2..bytes.len() {
            let mut damaged = bytes.clone();
            damaged[at] ^= 0xff;
            assert!(!matches!(inspect(&damaged), Opening::Other | Opening::Unclear), "byte {at}");
        }
    }

    #[test]
    fn a_hello_with_another_record_version_is_refused() {
        let mut bytes = hello("a.test", 4096);
        bytes[1] = 2;
        (1..6).for_each(|end| assert_eq!(inspect(&bytes[..end]), Opening::Incomplete));
        assert!(matches!(inspect(&bytes), Opening::Malformed(_)));
        assert!(matches!(inspect(b"\x15\x02\0\0\x02\x01\x64"), Opening::Malformed(_)));
        // A length, with its low byte first.
        assert_eq!(inspect(b"\x16\x01\0\0\x07\0\0\0"), Opening::Other);
    }

    #[test]
    fn every_host_of_a_request_is_found() {
        let names = |text: &str| match inspect(text.as_bytes()) {
            Opening::Names("http", names) => names.join(" "),
            other => format!("{other:?}"),
        };
        assert_eq!(names("GET / HTTP/1.1\r\nHOST: A.test:8080\r\n\r\n"), "a.test");
        assert_eq!(
            names("\r\n\r\nFROB / HTTP/1.1\nHost: a.test\nHost: b.test\n\n"),
            "a.test b.test"
        );
        assert_eq!(names("GET http://b.test/x HTTP/1.1\r\nHost: a.test\r\n\r\n"), "a.test b.test");
        assert_eq!(names("GET / HTTP/1.1\r\nHost: a.test\r\n"), "Incomplete");
    }

    #[test]
    fn a_request_whose_host_is_unclear_is_refused() {
        let long = format!("GET /{}", "a".repeat(MAX_BYTES));
        let blank = "\r\n".repeat(MAX_BYTES);
        let cases = [
            "GET / HTTP/1.0\r\n\r\n",
            "GET /\r\n",
            "\r\nCONNECT b.test:443 HTTP/1.1\r\n\r\n",
            "PRI * HTTP/2.0\r\n\r\n",
            "GET http://a.test@b.test/ HTTP/1.1\r\n\r\n",
            "GET\t/\tHTTP/1.1\r\n",
            &long,
            &blank,
        ];
        for text in cases {
            assert!(matches!(inspect(text.as_bytes()), Opening::Malformed(_)), "{text:.40?}");
        }
    }

    #[test]
    fn other_protocols_are_never_held_back() {
        for bytes in [
            &b"SSH-2.0-OpenSSH_9.2\r\n"[..],
            b"EHLO a.test\r\n",
            b"*1\r\n$4\r\nPING\r\n",
            b"\0\0\0\x08\x04\xd2\x16\x2f",
            b"hello",
            &[b'x'; MAX_BYTES],
        ] {
            assert!(
                matches!(inspect(bytes), Opening::Other | Opening::Unclear),
                "{:.40}",
                bytes.escape_ascii().to_string()
            );
        }
    }
}

//! Reads what a run asks of a proxy: a `CONNECT`, or a plain request with a whole URL.

use beadle_authority::policy::proxy::split_port;

/// For the request's head.
pub const MAX_BYTES: usize = 64 << 10;
const MAX_HEADERS: usize = 256;

#[derive(Debug, PartialEq)]
pub struct ProxyRequest {
    /// A normalised name, or an address.
    pub host: String,
    pub port: u16,
    /// The length of the head, if it is a `CONNECT`.
    pub tunnel_head: Option<usize>,
    /// The run's own `Proxy-Authorization`.
    pub authorization: Option<Vec<u8>>,
}

#[derive(Debug, PartialEq)]
pub enum Parsed {
    Incomplete,
    /// It is not meant for a proxy.
    Other,
    Request(ProxyRequest),
    Malformed(&'static str),
}

/// NATS has a `CONNECT` too.
fn is_http_connect(bytes: &[u8]) -> bool {
    let line = bytes.iter().position(|&byte| byte == b'\n').map(|end| &bytes[..end]);
    bytes.starts_with(b"CONNECT ")
        && line.is_none_or(|line| line.windows(6).any(|part| part == b" HTTP/"))
}

/// Looks at all that the client has sent so far. Unless the server `is_proxy` for sure, only a
/// `CONNECT` counts.
pub fn parse(bytes: &[u8], is_proxy: bool) -> Parsed {
    if !is_proxy && !is_http_connect(bytes) {
        return Parsed::Other;
    }
    let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
    let mut request = httparse::Request::new(&mut headers);
    let length = match request.parse(bytes) {
        Ok(httparse::Status::Complete(length)) => length,
        Ok(httparse::Status::Partial) if bytes.len() < MAX_BYTES => return Parsed::Incomplete,
        _ => return Parsed::Malformed("a proxy takes a well-formed HTTP/1 head of up to 64 KiB"),
    };
    let (target, is_tunnel) = (request.path.unwrap_or_default(), request.method == Some("CONNECT"));
    let server = if is_tunnel {
        split_port(target).and_then(|(host, port)| Some((host, port?)))
    } else {
        let authority =
            target.strip_prefix("http://").and_then(|rest| rest.split(['/', '?']).next());
        authority.and_then(split_port).map(|(host, port)| (host, port.unwrap_or(80)))
    };
    let Some((host, port)) = server else {
        return Parsed::Malformed("a proxy takes CONNECT HOST:PORT, or a whole http:// URL");
    };
    let authorization = request
        .headers
        .iter()
        .find(|header| header.name.eq_ignore_ascii_case("proxy-authorization"))
        .map(|header| header.value.to_vec());
    let tunnel_head = is_tunnel.then_some(length);
    Parsed::Request(ProxyRequest { host, port, tunnel_head, authorization })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &str, is_proxy: bool) -> String {
        match parse(text.as_bytes(), is_proxy) {
            Parsed::Request(one) => format!("{} {} {:?}", one.host, one.port, one.tunnel_head),
            Parsed::Malformed(_) => "Malformed".into(),
            other => format!("{other:?}"),
        }
    }

    #[test]
    fn the_target_decides_and_not_the_host_header() {
        assert_eq!(
            read("CONNECT A.test.:443 HTTP/1.1\nHost: b\n\nmore", false),
            "a.test 443 Some(38)"
        );
        assert_eq!(read("CONNECT [::ffff:1.2.3.4]:22 HTTP/1.0\n\n", false), "1.2.3.4 22 Some(38)");
        assert_eq!(read("GET http://a.test?x HTTP/1.1\nHost: b\n\n", true), "a.test 80 None");
        assert_eq!(read("CONNECT a.test:443 HTTP/1.1\r\n", false), "Incomplete");
    }

    #[test]
    fn an_unclear_target_is_refused() {
        for line in
            ["CONNECT a", "CONNECT a:0", "CONNECT a:+1", "CONNECT a@b:1", "GET /", "GET ftp://a/"]
        {
            assert_eq!(read(&format!("{line} HTTP/1.1\r\n\r\n"), true), "Malformed", "{line}");
        }
        assert_eq!(read(&format!("CONNECT {}", "a".repeat(MAX_BYTES)), false), "Malformed");
    }

    #[test]
    fn other_servers_get_other_protocols() {
        for text in ["CONNECT {\"verbose\":false}\r\n", "CONNECT\n", "GET http://a/ HTTP/1.1\n\n"] {
            assert_eq!(read(text, false), "Other");
        }
    }
}

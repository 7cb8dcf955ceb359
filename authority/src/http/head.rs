//! The headers by which a server could take a request for another than the one that was judged.

use crate::pattern::host;

/// Frameworks take the method, the path or the host from these.
const OVERRIDES: [&str; 13] = [
    "x-http-method-override",
    "x-http-method",
    "x-method-override",
    "x-original-method",
    "x-forwarded-method",
    "x-original-url",
    "x-original-uri",
    "x-rewrite-url",
    "x-forwarded-uri",
    "x-forwarded-prefix",
    "x-forwarded-host",
    "x-original-host",
    "x-host",
];
/// These say where a request goes and where it ends.
const FRAMING: [&str; 3] = ["host", "content-length", "transfer-encoding"];

/// The normalised name in a `Host` header or a URL's authority.
pub fn host_of(authority: &str) -> Option<String> {
    let (name, port) = authority.split_once(':').unwrap_or((authority, ""));
    host::normalise(name).filter(|_| port.bytes().all(|byte| byte.is_ascii_digit()))
}

/// Takes each header's name, in lower case, and its value. The error says what is unclear.
pub fn check<'a>(headers: impl IntoIterator<Item = (&'a str, &'a [u8])>) -> Result<(), String> {
    let mut framing = Vec::new();
    for (name, value) in headers {
        // CGI and its heirs cannot tell `-` from `_`.
        let (folded, value) = (name.replace(['_', '.'], "-"), value.to_ascii_lowercase());
        let mut words = value.split(|byte| b",;= \t".contains(byte));
        let is_unclear = match folded.as_str() {
            known if FRAMING.contains(&known) => {
                framing.push(name);
                let (hosts, lengths): (Vec<&str>, Vec<&str>) =
                    framing.iter().partition(|name| **name == "host");
                known != name
                    || hosts.len().max(lengths.len()) > 1
                    || known == "transfer-encoding" && value != b"chunked"
            }
            // A proxy drops the headers that this names.
            "connection" => words.any(|word| FRAMING.iter().any(|name| name.as_bytes() == word)),
            "forwarded" => words.any(|word| word == b"host"),
            other => OVERRIDES.contains(&other),
        };
        if is_unclear {
            return Err(format!("its {name} header could change its meaning"));
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn passes(head: &str) -> bool {
        let headers = head.split('|').filter_map(|line| line.split_once(": "));
        check(headers.map(|(name, value)| (name, value.as_bytes()))).is_ok()
    }

    #[test]
    fn only_headers_with_one_meaning_pass() {
        assert!(passes("host: a|transfer-encoding: Chunked|connection: close|forwarded: for=b"));
        for head in [
            "host: a|host: a",
            "content-length: 1|transfer-encoding: chunked",
            "transfer-encoding: gzip, chunked",
            "transfer_encoding: chunked",
            "connection: close, Content-Length",
            "x_http_method_override: DELETE",
            "x-original-url: /admin",
            "forwarded: for=b;Host=c",
        ] {
            assert!(!passes(head), "{head}");
        }
    }

    #[test]
    fn an_authority_is_a_name_and_a_port() {
        assert_eq!(host_of("A.test.:8443").as_deref(), Some("a.test"));
        assert_eq!(
            ["a.test:1@b.test", "b@a.test", "a.test b", ""].map(host_of),
            [const { None }; 4]
        );
    }
}

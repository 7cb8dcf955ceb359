//! What an address or a URL says of its host.

use std::net::IpAddr;

use hyper::Uri;

/// If the interfaces cannot be listed, any address may be ours.
pub(super) fn is_this_host(address: IpAddr) -> bool {
    let is_it = |interface: nix::ifaddrs::InterfaceAddress| {
        let of = |known: nix::sys::socket::SockaddrStorage| {
            known
                .as_sockaddr_in()
                .map(|v4| IpAddr::from(v4.ip()))
                .or(known.as_sockaddr_in6().map(|v6| v6.ip().into()))
        };
        interface.address.and_then(of) == Some(address)
    };
    nix::ifaddrs::getifaddrs().map_or(true, |mut interfaces| interfaces.any(is_it))
}

/// A URL's host, without brackets, and its port.
pub fn endpoint(url: &Uri) -> (String, u16) {
    let host = url
        .host()
        .unwrap_or_default()
        .trim_matches(['[', ']'])
        .trim_end_matches('.')
        .to_ascii_lowercase();
    (host, url.port_u16().unwrap_or(if url.scheme_str() == Some("https") { 443 } else { 80 }))
}

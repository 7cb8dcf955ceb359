//! Makes the usual TLS clients trust a run's own certificate authority.

use std::fs;

use anyhow::{Context, Result};

use super::environment::Variables;

const SYSTEM_BUNDLES: [&str; 3] =
    ["/etc/ssl/certs/ca-certificates.crt", "/etc/pki/tls/certs/ca-bundle.crt", "/etc/ssl/cert.pem"];
/// OpenSSL and Go; curl; git; Python's requests; pip; cargo; Node.
const VARIABLES: [&str; 7] = [
    "SSL_CERT_FILE",
    "CURL_CA_BUNDLE",
    "GIT_SSL_CAINFO",
    "REQUESTS_CA_BUNDLE",
    "PIP_CERT",
    "CARGO_HTTP_CAINFO",
    "NODE_EXTRA_CA_CERTS",
];

/// Writes a bundle of what was trusted anyway and `certificate`. The caller is confined by now.
pub fn install(certificate: &str, tmpdir: &str, environment: &mut Variables) -> Result<()> {
    let mut chosen = Vec::from_iter(
        VARIABLES.iter().filter_map(|name| environment.get(std::ffi::OsStr::new(name))),
    );
    chosen.dedup();
    let mut bundle = SYSTEM_BUNDLES.iter().find_map(|file| fs::read(file).ok()).unwrap_or_default();
    chosen
        .iter()
        .filter_map(|file| fs::read(file).ok())
        .for_each(|more| bundle.extend([b"\n", &more[..]].concat()));
    bundle.extend([b"\n", certificate.as_bytes()].concat());
    let file = format!("{tmpdir}/.beadle-certificates.pem");
    fs::write(&file, bundle).with_context(|| {
        format!("cannot write {file}; secrets with hosts need the `base` profile")
    })?;
    environment.extend(VARIABLES.map(|name| (name.into(), file.as_str().into())));
    Ok(())
}

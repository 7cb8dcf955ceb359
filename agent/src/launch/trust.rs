//! Makes the usual TLS clients trust a run's own certificate authority, and the caller's.

use std::collections::BTreeSet;
use std::ffi::{OsStr, OsString};
use std::fs::{self, File};
use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use base64::prelude::{BASE64_STANDARD, Engine};
use tokio_rustls::rustls::pki_types::CertificateDer;
use tokio_rustls::rustls::pki_types::pem::PemObject;

use super::broker::own_socket;
use super::environment::Variables;
use super::key_store;
use crate::sys::text;

/// For each of the caller's bundles, and for all that they add to the system's.
const MAX_BYTES: usize = 2 << 20;

const SYSTEM_BUNDLES: [&str; 3] =
    ["/etc/ssl/certs/ca-certificates.crt", "/etc/pki/tls/certs/ca-bundle.crt", "/etc/ssl/cert.pem"];
/// OpenSSL, Go and Ruby; curl; git; Python's requests; pip; cargo; Node.
const VARIABLES: [&str; 7] = [
    "SSL_CERT_FILE",
    "CURL_CA_BUNDLE",
    "GIT_SSL_CAINFO",
    "REQUESTS_CA_BUNDLE",
    "PIP_CERT",
    "CARGO_HTTP_CAINFO",
    "NODE_EXTRA_CA_CERTS",
];

/// wget with GnuTLS reads none of those, and nor does Java.
const WGET_SETTINGS: &str = "SYSTEM_WGETRC";
const JAVA_OPTIONS: &str = "JAVA_TOOL_OPTIONS";

/// Only the certificates, since the file could hold a private key too.
fn certificates_in(file: &OsStr) -> Result<BTreeSet<Vec<u8>>> {
    ensure!(fs::metadata(file)?.is_file(), "it is not a file");
    let mut pem = Vec::new();
    File::open(file)?.take(MAX_BYTES as u64 + 1).read_to_end(&mut pem)?;
    ensure!(pem.len() <= MAX_BYTES, "it is longer than 2 MiB");
    let found =
        BTreeSet::from_iter(CertificateDer::pem_slice_iter(&pem).flatten().map(|one| one.to_vec()));
    ensure!(!found.is_empty(), "it holds no certificate in PEM");
    Ok(found)
}

fn as_pem(certificate: &[u8]) -> String {
    let lines =
        String::from_iter(certificate.chunks(48).map(|part| BASE64_STANDARD.encode(part) + "\n"));
    format!("-----BEGIN CERTIFICATE-----\n{lines}-----END CERTIFICATE-----\n")
}

/// What the caller's variables trust beyond the system's bundle, in PEM. Those variables leave
/// `environment`, since the run may be unable to read their files; [`install`] sets them anew.
pub fn take_authorities(outer: &Variables, environment: &mut Variables) -> String {
    // A sub-run trusts what its parent does.
    let named = VARIABLES.iter().filter(|_| own_socket().is_none()).filter_map(|name| {
        let file = outer.get(OsStr::new(name))?;
        (!file.is_empty() && SYSTEM_BUNDLES.iter().all(|bundle| file != bundle))
            .then_some((name, file))
    });
    let (mut files, mut found) = (BTreeSet::new(), BTreeSet::new());
    for (name, file) in named.filter(|(_, file)| files.insert(*file)) {
        let read = certificates_in(file).and_then(|more| {
            let size: usize = found.union(&more).map(Vec::len).sum();
            ensure!(size <= MAX_BYTES, "the bundles are longer than 2 MiB together");
            Ok(more)
        });
        match read {
            Ok(more) => found.extend(more),
            Err(cause) => {
                let file = file.to_string_lossy();
                eprintln!(
                    "beadle: {name}: cannot trust {}: {cause}; mend or unset it",
                    text::safe(&file)
                );
            }
        }
    }
    if found.is_empty() {
        return String::new();
    }
    let system = SYSTEM_BUNDLES.iter().find_map(|file| certificates_in(file.as_ref()).ok());
    let added =
        String::from_iter(found.difference(&system.unwrap_or_default()).map(|one| as_pem(one)));
    environment.retain(|name, value| {
        added.is_empty() || !files.contains(value) || VARIABLES.iter().all(|known| name != known)
    });
    added
}

/// Writes a bundle of what was trusted anyway and `certificate`. The caller is confined by now.
pub fn install(certificate: &str, tmpdir: &str, environment: &mut Variables) -> Result<()> {
    install_in(certificate, (tmpdir.as_ref(), tmpdir), &|file| fs::read(file).ok(), environment)
}

/// The same for a container, which sees `folder` as `seen_as`. `read` reads one of its files, of
/// which it gets back only certificates: the policy may not let it read the rest.
pub fn install_for_container(
    certificate: &str,
    (folder, seen_as): (&Path, &str),
    read: &dyn Fn(&str) -> Option<Vec<u8>>,
    environment: &mut Variables,
) -> Result<()> {
    let certificates = |file: &OsStr| {
        let pem = read(file.to_str()?)?;
        let found = CertificateDer::pem_slice_iter(&pem).flatten().map(|one| as_pem(&one));
        Some(String::from_iter(found).into_bytes())
    };
    install_in(certificate, (folder, seen_as), &certificates, environment)
}

fn install_in(
    certificate: &str,
    (folder, seen_as): (&Path, &str),
    read: &dyn Fn(&OsStr) -> Option<Vec<u8>>,
    environment: &mut Variables,
) -> Result<()> {
    let mut chosen =
        Vec::from_iter(VARIABLES.iter().filter_map(|name| environment.get(OsStr::new(name))));
    chosen.dedup();
    let mut bundle = SYSTEM_BUNDLES.iter().find_map(|file| read(file.as_ref())).unwrap_or_default();
    chosen
        .iter()
        .filter_map(|file| read(file))
        .for_each(|more| bundle.extend([b"\n", &more[..]].concat()));
    bundle.extend([b"\n", certificate.as_bytes()].concat());
    let write = |extension: &str, content: &[u8]| {
        let name = format!(".beadle-certificates.{extension}");
        let file = format!("{seen_as}/{name}");
        fs::write(folder.join(name), content).with_context(|| {
            format!(
                "cannot write {file}; HTTP rules and secrets with hosts need the `base` profile"
            )
        })?;
        anyhow::Ok(file)
    };
    let file = write("pem", &bundle)?;
    environment.extend(VARIABLES.map(|name| (name.into(), file.as_str().into())));

    let own = environment.get(OsStr::new(WGET_SETTINGS)).and_then(|file| read(file));
    let settings = [own.unwrap_or_default(), format!("\nca_certificate = {file}\n").into()];
    environment.insert(WGET_SETTINGS.into(), write("wgetrc", &settings.concat())?.into());

    let all = BTreeSet::from_iter(
        CertificateDer::pem_slice_iter(&bundle).flatten().map(|it| it.to_vec()),
    );
    let store = write("p12", &key_store::of(all.iter().map(Vec::as_slice)))?;
    // The last option wins, so a store that the user names stays.
    let mut options = OsString::from(format!("-Djavax.net.ssl.trustStore={store}"));
    if let Some(own) = environment.get(OsStr::new(JAVA_OPTIONS)) {
        options.extend([OsStr::new(" "), own]);
    }
    environment.insert(JAVA_OPTIONS.into(), options);
    Ok(())
}

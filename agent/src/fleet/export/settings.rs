//! `daemon --otlp`, and the `OTEL_*` variables. No error quotes a value that may be a credential.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::Read;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use hyper::header::{CONTENT_ENCODING, CONTENT_TYPE, HOST, HeaderName, HeaderValue, USER_AGENT};
use hyper::{HeaderMap, Uri};
use percent_encoding::percent_decode_str;
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::{ClientConfig, RootCertStore};
use zeroize::Zeroizing;

use super::events::hostname;
use super::otlp::Encoding;
use crate::services::net::http::cryptography;

const EXPORTER: &str = "OTEL_EXPORTER_OTLP_";
const LOGS_PATH: &str = "/v1/logs";
const FILE_BYTES: u64 = 4 << 20;
const DAY_MS: u64 = 86_400_000;
/// Variables that start so would change how logs are sent.
const ABOUT_LOGS: [&str; 6] = [
    EXPORTER,
    "OTEL_BLRP_",
    "OTEL_LOGRECORD_",
    "OTEL_ATTRIBUTE_",
    "OTEL_CONFIG_FILE",
    "OTEL_EXPERIMENTAL_CONFIG_FILE",
];
const OTHER_SIGNALS: [&str; 5] = ["TRACES_", "SPAN_", "METRICS_", "METRIC_", "PROFILES_"];
/// They frame the request, or say what the answer may be.
const OWN_HEADERS: [&str; 7] = [
    "accept-encoding",
    "connection",
    "content-encoding",
    "content-length",
    "content-type",
    "host",
    "transfer-encoding",
];

/// A variable that is set.
struct Variable {
    name: String,
    value: String,
}

impl Variable {
    /// The value's place among `words`, in any case.
    fn choice(&self, words: &[&str]) -> Result<usize> {
        let Self { name, value } = self;
        words.iter().position(|word| word.eq_ignore_ascii_case(value)).with_context(|| {
            format!("{name}={value:.40} is not supported; use {}", words.join(" or "))
        })
    }

    fn number(&self, range: std::ops::RangeInclusive<u64>) -> Result<u64> {
        let (Self { name, value }, least, most) = (self, range.start(), range.end());
        value.parse().ok().filter(|number| range.contains(number)).with_context(|| {
            format!("{name}={value:.40} is not a whole number from {least} to {most}")
        })
    }

    /// From `key=value,key=value`, with percent escapes.
    fn pairs(&self) -> Result<Vec<(String, String)>> {
        let decoded = |text: &str| Some(percent_decode_str(text.trim()).decode_utf8().ok()?.into());
        let pair = |item: &str| {
            let (key, value) = item.split_once('=').filter(|(key, _)| !key.trim().is_empty())?;
            decoded(key).zip(decoded(value))
        };
        let items = self.value.split(',').filter(|item| !item.trim().is_empty());
        items.map(pair).collect::<Option<_>>().with_context(|| {
            format!("{} is not a list such as a=1,b=2; write a comma in a value as %2C", self.name)
        })
    }

    fn file(&self) -> Result<Zeroizing<Vec<u8>>> {
        let (Self { name, value }, mut bytes) = (self, Zeroizing::new(Vec::new()));
        File::open(value)
            .and_then(|file| file.take(FILE_BYTES + 1).read_to_end(&mut bytes))
            .with_context(|| format!("{name}: cannot read {value}"))?;
        ensure!(
            bytes.len() as u64 <= FILE_BYTES,
            "{name}: {value} is over {} MiB",
            FILE_BYTES >> 20
        );
        Ok(bytes)
    }

    fn certificates(&self) -> Result<Vec<CertificateDer<'static>>> {
        let all = CertificateDer::pem_slice_iter(&self.file()?).collect::<Result<Vec<_>, _>>();
        all.ok().filter(|all| !all.is_empty()).with_context(|| {
            format!("{}: {} holds no certificate in PEM form", self.name, self.value)
        })
    }
}

/// Those that have not been used yet.
struct Variables(BTreeMap<String, String>);

impl Variables {
    fn take(&mut self, name: &str) -> Option<Variable> {
        self.0.remove_entry(name).map(|(name, value)| Variable { name, value })
    }

    /// A setting of the exporter. The one for logs overrides the one for all signals.
    fn option(&mut self, name: &str) -> Option<Variable> {
        let general = self.take(&format!("{EXPORTER}{name}"));
        self.take(&format!("{EXPORTER}LOGS_{name}")).or(general)
    }

    fn number(&mut self, name: &str, range: std::ops::RangeInclusive<u64>) -> Result<Option<u64>> {
        self.take(name).map(|set| set.number(range)).transpose()
    }

    fn refuse_the_rest(mut self) -> Result<()> {
        // OTLP gives it a meaning for gRPC alone.
        self.option("INSECURE");
        self.take("OTEL_SDK_DISABLED").map(|set| set.choice(&["false"])).transpose()?;
        self.take("OTEL_LOGS_EXPORTER").map(|set| set.choice(&["otlp"])).transpose()?;
        let matters = |name: &&String| {
            let option = name.strip_prefix(EXPORTER).unwrap_or_default();
            ABOUT_LOGS.iter().any(|start| name.starts_with(start))
                && !OTHER_SIGNALS.iter().any(|signal| option.starts_with(signal))
        };
        match self.0.keys().find(matters) {
            Some(name) => bail!("{name} is not supported; unset it"),
            None => Ok(()),
        }
    }
}

pub struct Tls {
    authorities: Option<Variable>,
    /// Our certificate and its key.
    identity: Option<(Variable, Variable)>,
}

impl Tls {
    fn of(variables: &mut Variables, url: &Uri) -> Result<Option<Self>> {
        let [authorities, certificate, key] =
            ["CERTIFICATE", "CLIENT_CERTIFICATE", "CLIENT_KEY"].map(|name| variables.option(name));
        if url.scheme_str() != Some("https") {
            return match authorities.or(certificate).or(key) {
                Some(set) => bail!("{} is set, but the URL is not https; change one", set.name),
                None => Ok(None),
            };
        }
        ensure!(
            certificate.is_some() == key.is_some(),
            "set both {EXPORTER}CLIENT_CERTIFICATE and {EXPORTER}CLIENT_KEY, or neither"
        );
        let tls = Self { authorities, identity: certificate.zip(key) };
        tls.connector().map(|_| Some(tls))
    }

    /// Reads the files anew, since certificates are renewed.
    pub fn connector(&self) -> Result<TlsConnector> {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(match &self.authorities {
            Some(set) => set.certificates()?,
            None => rustls_native_certs::load_native_certs().certs,
        });
        ensure!(!roots.is_empty(), "no authority is trusted; name one in {EXPORTER}CERTIFICATE");
        let builder = ClientConfig::builder_with_provider(cryptography())
            .with_safe_default_protocol_versions()?
            .with_root_certificates(roots);
        let config = match &self.identity {
            None => builder.with_no_client_auth(),
            Some((certificate, key)) => {
                let unfit = || format!("{}: {} is not that certificate's key", key.name, key.value);
                let secret =
                    PrivateKeyDer::from_pem_slice(&key.file()?).ok().with_context(unfit)?;
                builder
                    .with_client_auth_cert(certificate.certificates()?, secret)
                    .with_context(unfit)?
            }
        };
        Ok(Arc::new(config).into())
    }
}

fn url(flag: Option<&str>, variables: &mut Variables) -> Result<Uri> {
    let (source, text, is_whole) = match (flag, variables.option("ENDPOINT")) {
        (Some(flag), _) => ("the URL".into(), flag.into(), None),
        (None, Some(Variable { name, value })) => {
            let is_whole = name.ends_with("LOGS_ENDPOINT");
            (name, value, Some(is_whole))
        }
        (None, None) => bail!("name the receiver, with a URL or in {EXPORTER}ENDPOINT"),
    };
    let wrong =
        || format!("{source} is not of the form http://HOST:PORT or https://HOST:PORT/PATH");
    let url: Uri = text.parse().ok().with_context(wrong)?;
    let (Some(scheme @ ("http" | "https")), Some(server)) = (url.scheme_str(), url.authority())
    else {
        bail!(wrong());
    };
    ensure!(!server.as_str().contains('@'), "{source} holds a login; put it in {EXPORTER}HEADERS");
    let has_sound_port = server.as_str() == server.host() || server.port_u16().is_some();
    ensure!(has_sound_port && !server.host().is_empty(), wrong());
    let path = match is_whole.unwrap_or(url.path().ends_with(LOGS_PATH)) {
        true => url.path().into(),
        false => [url.path().trim_end_matches('/'), LOGS_PATH].concat(),
    };
    let query = url.query().map(|query| format!("?{query}")).unwrap_or_default();
    format!("{scheme}://{server}{path}{query}").parse().ok().with_context(wrong)
}

fn headers(listed: &Variable) -> Result<HeaderMap> {
    let mut headers = HeaderMap::new();
    for (number, (name, value)) in (1..).zip(listed.pairs()?) {
        let wrong = || format!("{}: item {number} is not a valid HTTP header", listed.name);
        let name = HeaderName::try_from(name).with_context(wrong)?;
        ensure!(!OWN_HEADERS.contains(&name.as_str()), "{}: {name} cannot be set", listed.name);
        headers.try_append(name, HeaderValue::try_from(value).with_context(wrong)?)?;
    }
    Ok(headers)
}

fn resource(variables: &mut Variables) -> Result<BTreeMap<String, String>> {
    let usual = [
        ("service.name", "beadle".into()),
        ("service.version", env!("CARGO_PKG_VERSION").into()),
        ("host.name", hostname()),
    ];
    let mut resource = BTreeMap::from(usual.map(|(key, value)| (key.to_owned(), value)));
    if let Some(listed) = variables.take("OTEL_RESOURCE_ATTRIBUTES") {
        resource.extend(listed.pairs()?);
    }
    resource
        .extend(variables.take("OTEL_SERVICE_NAME").map(|set| ("service.name".into(), set.value)));
    Ok(resource)
}

pub struct Settings {
    pub(super) url: Uri,
    /// All of a request's, but its length.
    pub(super) headers: HeaderMap,
    pub(super) encoding: Encoding,
    pub(super) is_compressed: bool,
    pub(super) tls: Option<Tls>,
    pub(super) timeout: Duration,
    pub(super) resource: BTreeMap<String, String>,
    /// How long events gather after a quiet time.
    pub(super) delay: Duration,
    pub(super) batch_events: usize,
}

impl Settings {
    /// `flag` is the URL of `--otlp`, if it has one.
    pub fn from_environment(flag: Option<&str>) -> Result<Self> {
        let text = |text: std::ffi::OsString| text.to_string_lossy().into_owned();
        let all = std::env::vars_os().map(|(name, value)| (text(name), text(value)));
        Self::of(flag, all).context("--otlp")
    }

    fn of(flag: Option<&str>, all: impl Iterator<Item = (String, String)>) -> Result<Self> {
        let mut variables = Variables(all.filter(|(_, value)| !value.is_empty()).collect());
        let url = url(flag, &mut variables)?;
        let mut choose =
            |name, words| variables.option(name).map_or(Ok(0), |set| set.choice(words));
        let encoding = [Encoding::Protobuf, Encoding::Json]
            [choose("PROTOCOL", &["http/protobuf", "http/json"])?];
        let is_compressed = choose("COMPRESSION", &["none", "gzip"])? == 1;

        let listed = variables.option("HEADERS").as_ref().map(headers);
        let mut headers = listed.transpose()?.unwrap_or_default();
        let agent = concat!("beadle/", env!("CARGO_PKG_VERSION"), " (Rust)");
        headers.entry(USER_AGENT).or_insert(HeaderValue::from_static(agent));
        headers.insert(HOST, url.authority().map_or("", |server| server.as_str()).parse()?);
        headers.insert(CONTENT_TYPE, HeaderValue::from_static(encoding.media_type()));
        headers.extend(is_compressed.then(|| (CONTENT_ENCODING, HeaderValue::from_static("gzip"))));

        let timeout = variables.option("TIMEOUT").map(|set| set.number(0..=DAY_MS)).transpose()?;
        let delay = variables.number("OTEL_BLRP_SCHEDULE_DELAY", 0..=DAY_MS)?;
        let batch_events = variables.number("OTEL_BLRP_MAX_EXPORT_BATCH_SIZE", 1..=1_000_000)?;
        let settings = Self {
            tls: Tls::of(&mut variables, &url)?,
            resource: resource(&mut variables)?,
            timeout: Duration::from_millis(match timeout {
                None => 10_000,
                // It means no limit.
                Some(0) => DAY_MS,
                Some(ms) => ms,
            }),
            delay: Duration::from_millis(delay.unwrap_or(200)),
            batch_events: batch_events.unwrap_or(512) as usize,
            url,
            headers,
            encoding,
            is_compressed,
        };
        variables.refuse_the_rest().map(|()| settings)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// `%` stands for the exporter's prefix.
    fn settings(flag: Option<&str>, variables: &[(&str, &str)]) -> Result<Settings> {
        let one = |(name, value): &(&str, &str)| (name.replace('%', EXPORTER), value.to_string());
        Settings::of(flag, variables.iter().map(one))
    }

    #[test]
    fn the_flag_comes_first_and_only_a_base_gets_the_path() {
        let url = |flag, variables| settings(flag, variables).unwrap().url.to_string();
        let both = [("%ENDPOINT", "http://a.test/base/"), ("%LOGS_ENDPOINT", "http://b.test:1")];
        assert_eq!(url(None, &both[..1]), "http://a.test/base/v1/logs");
        assert_eq!(url(None, &both), "http://b.test:1/");
        assert_eq!(url(Some("http://[::1]:2?k=v"), &both), "http://[::1]:2/v1/logs?k=v");
        assert_eq!(url(Some("http://c.test/v1/logs"), &[]), "http://c.test/v1/logs");
    }

    #[test]
    fn settings_of_other_signals_and_empty_ones_are_passed_over() {
        let variables = [
            ("%TRACES_PROTOCOL", "grpc"),
            ("%PROTOCOL", "grpc"),
            ("%LOGS_PROTOCOL", "HTTP/JSON"),
            ("%COMPRESSION", ""),
            ("%INSECURE", "true"),
            ("OTEL_TRACES_SAMPLER", "always_on"),
        ];
        let settings = settings(Some("http://a.test"), &variables).unwrap();
        assert_eq!((settings.encoding, settings.is_compressed), (Encoding::Json, false));
    }

    #[test]
    fn what_is_wrong_is_named_and_no_credential_is_quoted() {
        let plain = Some("http://a.test");
        let cases = [
            (None, ("%TIMEOUT", "1"), "name the receiver"),
            (Some("a.test:4318"), ("", ""), "not of the form"),
            (Some("grpc://a.test"), ("", ""), "not of the form"),
            (Some("http://a.test:99999"), ("", ""), "not of the form"),
            (Some("http://me:hidden@a.test"), ("", ""), "holds a login"),
            (plain, ("%PROTOCOL", "grpc"), "grpc is not supported; use http/protobuf or"),
            (plain, ("%LOGS_COMPRESSION", "zstd"), "use none or gzip"),
            (plain, ("%TIMEOUT", "10s"), "not a whole number"),
            (plain, ("%HEADERS", "Bearer hidden"), "not a list"),
            (plain, ("%HEADERS", "a=1,b=hidden%0D%0Ac: d"), "item 2 is not a valid"),
            (plain, ("%HEADERS", "Host=hidden"), "host cannot be set"),
            (plain, ("%CERTIFICATE", "/a"), "not https"),
            (Some("https://a.test"), ("%CLIENT_KEY", "/a"), "set both"),
            (Some("https://a.test"), ("%CERTIFICATE", "/dev/null"), "holds no certificate"),
            (Some("https://a.test"), ("%CERTIFICATE", "/dev/zero"), "is over 4 MiB"),
            (plain, ("%HEADER", "a=hidden"), "OTLP_HEADER is not supported"),
            (plain, ("OTEL_SDK_DISABLED", "true"), "use false"),
            (plain, ("OTEL_BLRP_MAX_EXPORT_BATCH_SIZE", "0"), "from 1 to"),
        ];
        for (flag, variable, words) in cases {
            let error = format!("{:#}", settings(flag, &[variable]).err().unwrap());
            assert!(error.contains(words) && !error.contains("hidden"), "{error}");
        }
    }
}

//! Reading from the Kubernetes API, as a pod's service account.

use std::sync::Arc;
use std::time::Duration;
use std::{env, fs};

use anyhow::{Context, Result, anyhow, ensure};
use http_body_util::{BodyExt, Limited};
use hyper::header::{AUTHORIZATION, HOST};
use hyper_util::rt::TokioIo;
use serde::de::DeserializeOwned;
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, ServerName};
use tokio_rustls::rustls::{ClientConfig, RootCertStore};

use crate::services::net::http::cryptography;

const ACCOUNT: &str = "/var/run/secrets/kubernetes.io/serviceaccount";
const MAX_BYTES: usize = 256 << 20;
const PATIENCE: Duration = Duration::from_secs(120);

fn connector() -> Result<TlsConnector> {
    let mut roots = RootCertStore::empty();
    for certificate in CertificateDer::pem_file_iter(format!("{ACCOUNT}/ca.crt"))? {
        roots.add(certificate?)?;
    }
    let config = ClientConfig::builder_with_provider(cryptography())
        .with_safe_default_protocol_versions()?
        .with_root_certificates(roots)
        .with_no_client_auth();
    Ok(Arc::new(config).into())
}

async fn fetch<T: DeserializeOwned>(path: &str) -> Result<T> {
    let variable = |name| env::var(name).with_context(|| format!("{name} is not set"));
    let (host, port) = (variable("KUBERNETES_SERVICE_HOST")?, variable("KUBERNETES_SERVICE_PORT")?);
    let token = fs::read_to_string(format!("{ACCOUNT}/token")).context("the pod has no token")?;
    let stream = TcpStream::connect((&*host, port.parse::<u16>()?)).await?;
    let request = hyper::Request::get(path)
        .header(HOST, stream.peer_addr()?.to_string())
        .header(AUTHORIZATION, format!("Bearer {}", token.trim()))
        .body(String::new())?;
    let stream = connector()?.connect(ServerName::try_from(host)?, stream).await?;
    let (mut sender, connection) =
        hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
    tokio::spawn(connection);
    let (head, body) = sender.send_request(request).await?.into_parts();
    let body = Limited::new(body, MAX_BYTES).collect().await.map_err(|error| anyhow!(error))?;
    let body = body.to_bytes();
    ensure!(head.status.is_success(), "{}: {:.500}", head.status, String::from_utf8_lossy(&body));
    Ok(serde_json::from_slice(&body)?)
}

pub async fn get<T: DeserializeOwned>(path: &str) -> Result<T> {
    let answer = tokio::time::timeout(PATIENCE, fetch(path)).await;
    answer
        .unwrap_or_else(|_| Err(anyhow!("it does not answer")))
        .with_context(|| format!("cannot get {path} from the Kubernetes API"))
}

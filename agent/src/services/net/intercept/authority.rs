//! A certificate authority that only one run trusts, for ending TLS to the hosts of its HTTP rules and
//! secrets.

use std::cell::OnceCell;
use std::fs;
use std::rc::Rc;
use std::sync::Arc;

use anyhow::Result;
use beadle_authority::id::Id;
use beadle_authority::operation::Refusal;
use beadle_authority::policy::{Effective, Secret};
use rcgen::KeyUsagePurpose::{CrlSign, DigitalSignature, KeyCertSign};
use rcgen::{
    BasicConstraints, CertificateParams, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair,
};
use tokio_rustls::rustls::ServerConfig;
use tokio_rustls::rustls::pki_types::PrivatePkcs8KeyDer;

use crate::decide::{PerRun, Run};
use crate::events::error::failed;
use crate::services::net::http::cryptography;
use crate::store;
use crate::sys::places::Places;

pub struct Authority {
    issuer: Issuer<'static, KeyPair>,
    /// In PEM.
    pub certificate: String,
}

impl Authority {
    fn new(run: Id, key: KeyPair) -> Result<Self> {
        let mut params = CertificateParams::default();
        params.distinguished_name.push(DnType::CommonName, format!("Beadle run {run}"));
        params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        params.key_usages = vec![DigitalSignature, KeyCertSign, CrlSign];
        Ok(Self { certificate: params.self_signed(&key)?.pem(), issuer: Issuer::new(params, key) })
    }

    /// Answers as `host`. The extensions are those that strict verifiers require.
    pub fn server_for(&self, host: &str, protocol: &[u8]) -> Result<Arc<ServerConfig>> {
        let (mut params, key) = (CertificateParams::new([host.to_owned()])?, KeyPair::generate()?);
        params.distinguished_name.push(DnType::CommonName, "Beadle");
        (params.is_ca, params.use_authority_key_identifier_extension) = (IsCa::ExplicitNoCa, true);
        (params.key_usages, params.extended_key_usages) =
            (vec![DigitalSignature], vec![ExtendedKeyUsagePurpose::ServerAuth]);
        let chain = vec![params.signed_by(&key, &self.issuer)?.der().clone()];
        let mut config = ServerConfig::builder_with_provider(cryptography())
            .with_safe_default_protocol_versions()?
            .with_no_client_auth()
            .with_single_cert(chain, PrivatePkcs8KeyDer::from(key.serialize_der()).into())?;
        config.alpn_protocols = vec![protocol.to_vec()];
        Ok(config.into())
    }
}

pub struct Authorities {
    places: Places,
    by_run: PerRun<OnceCell<Rc<Authority>>>,
}

impl Authorities {
    pub fn new(places: Places) -> Self {
        Self { places, by_run: PerRun::default() }
    }

    fn load(&self, run: Id) -> Result<Authority> {
        let file = self.places.authority_key(run);
        if !file.exists() {
            store::replace_file(&file, KeyPair::generate()?.serialize_pem().as_bytes(), 0o600)?;
        }
        Authority::new(run, KeyPair::from_pem(&fs::read_to_string(&file)?)?)
    }

    /// `None` for a run with no HTTP rule, and no secret that names a host. Sub-runs share one.
    pub fn of(&self, run: &Run) -> Result<Option<Rc<Authority>>, Refusal> {
        if !is_needed(&run.spec.policy) {
            return Ok(None);
        }
        let kept = self.by_run.of(run.outermost());
        if kept.get().is_none() {
            let _ = kept.set(Rc::new(self.load(run.outermost().id).map_err(failed)?));
        }
        Ok(kept.get().cloned())
    }

    /// The certificate of a run that has yet to begin.
    pub fn certificate_for(&self, run: Id, policy: &Effective) -> Result<Option<String>, Refusal> {
        let authority = is_needed(policy).then(|| self.load(run)).transpose().map_err(failed)?;
        Ok(authority.map(|authority| authority.certificate))
    }
}

fn is_needed(policy: &Effective) -> bool {
    !policy.http.is_empty() || policy.services.secrets.values().any(Secret::has_hosts)
}

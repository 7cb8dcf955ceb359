//! X25519MLKEM768, the TLS key exchange that stays secret from a later quantum computer. Each key
//! share, and the secret, is ML-KEM's part followed by X25519's.

use ml_kem::ml_kem_768::{DecapsulationKey, EncapsulationKey};
use ml_kem::{Decapsulate, KeyExport, TryKeyInit};
use tokio_rustls::rustls::crypto::ring::kx_group::X25519;
use tokio_rustls::rustls::crypto::{
    ActiveKeyExchange, CompletedKeyExchange, SharedSecret, SupportedKxGroup,
};
use tokio_rustls::rustls::{Error, NamedGroup, PeerMisbehaved, ProtocolVersion};
use zeroize::Zeroizing;

const X25519_BYTES: usize = 32;

#[derive(Debug)]
pub struct X25519MlKem768;

/// A client's keys, until the server has answered.
struct Offer {
    lattice: DecapsulationKey,
    curve: Box<dyn ActiveKeyExchange>,
    share: Vec<u8>,
}

fn bad_share() -> Error {
    PeerMisbehaved::InvalidKeyShare.into()
}

fn split(share: &[u8]) -> Result<(&[u8], &[u8; X25519_BYTES]), Error> {
    share.split_last_chunk().ok_or_else(bad_share)
}

fn random<const N: usize>() -> Result<Zeroizing<[u8; N]>, Error> {
    let mut bytes = Zeroizing::new([0; N]);
    getrandom::fill(&mut *bytes).map_err(|_| Error::FailedToGetRandomBytes)?;
    Ok(bytes)
}

fn joined(lattice: &[u8], curve: &SharedSecret) -> SharedSecret {
    [lattice, curve.secret_bytes()].concat().into()
}

impl SupportedKxGroup for X25519MlKem768 {
    fn start(&self) -> Result<Box<dyn ActiveKeyExchange>, Error> {
        let lattice = DecapsulationKey::from_seed((*random::<64>()?).into());
        let curve = X25519.start()?;
        let share = [&lattice.encapsulation_key().to_bytes()[..], curve.pub_key()].concat();
        Ok(Box::new(Offer { lattice, curve, share }))
    }

    /// The server's side, for a run's client whose TLS the broker ends.
    fn start_and_complete(&self, share: &[u8]) -> Result<CompletedKeyExchange, Error> {
        let (lattice, curve) = split(share)?;
        let key = EncapsulationKey::new_from_slice(lattice).map_err(|_| bad_share())?;
        let (sealed, secret) = key.encapsulate_deterministic(&(*random::<32>()?).into());
        let curve = X25519.start_and_complete(curve)?;
        Ok(CompletedKeyExchange {
            group: self.name(),
            pub_key: [&sealed[..], &curve.pub_key].concat(),
            secret: joined(&secret, &curve.secret),
        })
    }

    fn name(&self) -> NamedGroup {
        NamedGroup::X25519MLKEM768
    }

    fn usable_for_version(&self, version: ProtocolVersion) -> bool {
        version == ProtocolVersion::TLSv1_3
    }
}

impl ActiveKeyExchange for Offer {
    fn complete(self: Box<Self>, share: &[u8]) -> Result<SharedSecret, Error> {
        let (sealed, curve) = split(share)?;
        let secret = self.lattice.decapsulate_slice(sealed).map_err(|_| bad_share())?;
        Ok(joined(&secret, &self.curve.complete(curve)?))
    }

    /// With this, a server that knows only X25519 needs no second round trip.
    fn hybrid_component(&self) -> Option<(NamedGroup, &[u8])> {
        Some((NamedGroup::X25519, self.curve.pub_key()))
    }

    fn complete_hybrid_component(self: Box<Self>, share: &[u8]) -> Result<SharedSecret, Error> {
        self.curve.complete(share)
    }

    fn pub_key(&self) -> &[u8] {
        &self.share
    }

    fn group(&self) -> NamedGroup {
        NamedGroup::X25519MLKEM768
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use tokio_rustls::rustls::crypto::CryptoProvider;
    use tokio_rustls::rustls::pki_types::PrivatePkcs8KeyDer;
    use tokio_rustls::rustls::{ClientConfig, HandshakeKind, RootCertStore, ServerConfig};
    use tokio_rustls::{TlsAcceptor, TlsConnector};

    use super::*;
    use crate::services::net::http::cryptography;

    #[tokio::test]
    async fn a_server_with_only_this_group_or_without_it_is_reached_in_one_round_trip() {
        let made = rcgen::generate_simple_self_signed(["a.test".into()]).unwrap();
        for group in [&X25519MlKem768, X25519] {
            let provider = CryptoProvider { kx_groups: vec![group], ..(*cryptography()).clone() };
            let key = PrivatePkcs8KeyDer::from(made.signing_key.serialize_der());
            let server = ServerConfig::builder_with_provider(provider.into())
                .with_safe_default_protocol_versions()
                .unwrap()
                .with_no_client_auth()
                .with_single_cert(vec![made.cert.der().clone()], key.into());
            let mut roots = RootCertStore::empty();
            roots.add(made.cert.der().clone()).unwrap();
            let client = ClientConfig::builder_with_provider(cryptography())
                .with_safe_default_protocol_versions()
                .unwrap()
                .with_root_certificates(roots)
                .with_no_client_auth();
            let (near, far) = tokio::io::duplex(1 << 16);
            let (client, _server) = tokio::join!(
                TlsConnector::from(Arc::new(client)).connect("a.test".try_into().unwrap(), near),
                TlsAcceptor::from(Arc::new(server.unwrap())).accept(far)
            );
            let (_, state) = client.unwrap().into_inner();
            assert_eq!(state.negotiated_key_exchange_group().unwrap().name(), group.name());
            assert_eq!(state.handshake_kind(), Some(HandshakeKind::Full));
        }
    }

    #[test]
    fn a_share_of_the_wrong_length_or_out_of_range_is_refused() {
        for length in [0, 31, 32, 1119, 1121, 1216] {
            assert!(X25519MlKem768.start_and_complete(&vec![0xff; length]).is_err());
            assert!(X25519MlKem768.start().unwrap().complete(&vec![0xff; length]).is_err());
        }
    }
}

//! TLS between peers, keyed from the secret, and for clients, from a certificate.
//!
//! The secret gives the key of a certificate authority. Each node signs itself a fresh certificate
//! with it, and trusts that authority alone. All checking is rustls's own.

use std::error::Error;
use std::path::Path;
use std::sync::{Arc, PoisonError, RwLock};

use rcgen::{BasicConstraints, CertificateParams, DnType, IsCa, Issuer, KeyPair, PKCS_ED25519};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, PrivatePkcs8KeyDer};
use rustls::server::{ClientHello, ResolvesServerCert, WebPkiClientVerifier};
use rustls::sign::CertifiedKey;
use rustls::version::TLS13;
use rustls::{ClientConfig, RootCertStore, ServerConfig};
use tokio_rustls::{TlsAcceptor, TlsConnector};

use super::{NodeError, Secret};

/// What every peer's certificate is for. Peers are told apart by their greetings.
pub(super) const PEER_NAME: &str = "peer.pgrid.invalid";

/// RFC 8410: what precedes an Ed25519 seed in PKCS #8.
const PKCS8_HEAD: [u8; 16] = *b"\x30\x2e\x02\x01\x00\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20";

#[allow(deprecated, reason = "ring has no post-quantum key exchange, but it builds wherever Rust does")]
fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

pub(super) struct PeerTls {
    pub acceptor: TlsAcceptor,
    pub connector: TlsConnector,
}

impl PeerTls {
    pub(super) fn new(secret: &Secret) -> Result<Self, Box<dyn Error>> {
        let seed = secret.signing_seed().ok_or("no key can be derived")?;
        let authority_key = PrivatePkcs8KeyDer::from([&PKCS8_HEAD[..], &seed].concat());
        let authority_key = KeyPair::from_pkcs8_der_and_sign_algo(&authority_key, &PKCS_ED25519)?;
        let mut authority = CertificateParams::default();
        authority.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        authority.distinguished_name.push(DnType::CommonName, "pgrid cluster");
        let mut roots = RootCertStore::empty();
        roots.add(authority.self_signed(&authority_key)?.into())?;

        let key = KeyPair::generate_for(&PKCS_ED25519)?;
        let issuer = Issuer::new(authority, authority_key);
        let chain = vec![CertificateParams::new([PEER_NAME.to_owned()])?.signed_by(&key, &issuer)?.into()];
        let key = PrivateKeyDer::Pkcs8(key.serialize_der().into());

        let (roots, provider) = (Arc::new(roots), provider());
        let verifier =
            WebPkiClientVerifier::builder_with_provider(roots.clone(), provider.clone()).build()?;
        let server = ServerConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(&[&TLS13])?
            .with_client_cert_verifier(verifier)
            .with_single_cert(chain.clone(), key.clone_key())?;
        let client = ClientConfig::builder_with_provider(provider)
            .with_protocol_versions(&[&TLS13])?
            .with_root_certificates(roots)
            .with_client_auth_cert(chain, key)?;
        Ok(Self { acceptor: Arc::new(server).into(), connector: Arc::new(client).into() })
    }
}

/// What the client and HTTP ports show at each handshake.
#[derive(Debug)]
pub(super) struct Certificate(RwLock<Arc<CertifiedKey>>);

impl Certificate {
    /// From two PEM files.
    pub(super) fn read(certificate: &Path, key: &Path) -> Result<Self, NodeError> {
        let chain = CertificateDer::pem_file_iter(certificate).and_then(Iterator::collect);
        let chain = chain
            .map_err(NodeError::setting(format!("cannot read the certificate {}", certificate.display())))?;
        let private = PrivateKeyDer::from_pem_file(key)
            .map_err(NodeError::setting(format!("cannot read the key {}", key.display())))?;
        let certified = CertifiedKey::from_der(chain, private, &provider()).map_err(NodeError::setting(
            format!("cannot use {} with {}", certificate.display(), key.display()),
        ))?;
        Ok(Self(RwLock::new(Arc::new(certified))))
    }

    pub(super) fn replace(&self, new: &Self) {
        *self.0.write().unwrap_or_else(PoisonError::into_inner) = new.current();
    }

    pub(super) fn into_config(self: Arc<Self>) -> Result<ServerConfig, NodeError> {
        let builder = ServerConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
        Ok(builder
            .map_err(NodeError::system("cannot set up TLS"))?
            .with_no_client_auth()
            .with_cert_resolver(self))
    }

    fn current(&self) -> Arc<CertifiedKey> {
        self.0.read().unwrap_or_else(PoisonError::into_inner).clone()
    }
}

impl ResolvesServerCert for Certificate {
    fn resolve(&self, _: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        Some(self.current())
    }
}

/// Says in plain words why a handshake failed.
pub(super) fn explain(error: std::io::Error) -> std::io::Error {
    match error.get_ref().and_then(|cause| cause.downcast_ref::<rustls::Error>()) {
        Some(
            rustls::Error::InvalidCertificate(_)
            | rustls::Error::AlertReceived(_)
            | rustls::Error::NoCertificatesPresented,
        ) => super::wire::refusal(
            "it has another secret, or only one of the two has any; nodes with none need the same password",
        ),
        Some(other) => super::wire::refusal(format!("it is not a pgrid peer's --listen port ({other})")),
        None => error,
    }
}

//! Mutual TLS 1.3 between holders of a cluster secret.
//!
//! Each incarnation makes a key pair and a self-signed certificate. In place of a chain it presents
//! one voucher for each of its secrets: an HMAC of that certificate. A peer accepts the certificate
//! if any voucher matches any of its own secrets, so one handshake serves every stage of a
//! rotation, and no date is involved. TLS then proves, as usual, that the presenter holds the
//! private key.

use std::io;
use std::sync::Arc;

use ring::hmac;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::{
    AlertDescription, CertificateError, ClientConfig, DigitallySignedStruct, DistinguishedName,
    PeerIncompatible, ServerConfig, SignatureScheme,
};
use tokio_rustls::{TlsAcceptor, TlsConnector};

use super::keys::Key;
use super::wire::VERSION;
use super::{Error, LinkError};

/// Both ends of a link.
pub(super) fn endpoints(keys: &[Key]) -> Result<(TlsConnector, TlsAcceptor), Error> {
    build(keys).map_err(|cause| Error::Tls(cause.to_string()))
}

fn build(keys: &[Key]) -> Result<(TlsConnector, TlsAcceptor), Box<dyn std::error::Error>> {
    #[expect(
        deprecated,
        reason = "ring has no post-quantum key exchange, as the manual says"
    )]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let verifier = Arc::new(Vouched {
        vouchers: keys.iter().map(Key::voucher).collect(),
        algorithms: provider.signature_verification_algorithms,
    });
    let pair = rcgen::KeyPair::generate()?;
    let private = PrivateKeyDer::Pkcs8(pair.serialize_der().into());
    let certificate = rcgen::CertificateParams::default().self_signed(&pair)?;
    let mut chain = vec![certificate.der().clone()];
    for key in &verifier.vouchers {
        chain.push(hmac::sign(key, certificate.der()).as_ref().to_vec().into());
    }
    let protocol = format!("treering/{VERSION}").into_bytes();

    let mut client = ClientConfig::builder_with_provider(provider.clone())
        .with_protocol_versions(&[&rustls::version::TLS13])?
        .dangerous()
        .with_custom_certificate_verifier(verifier.clone())
        .with_client_auth_cert(chain.clone(), private.clone_key())?;
    client.alpn_protocols = vec![protocol.clone()];
    client.resumption = rustls::client::Resumption::disabled();

    let mut server = ServerConfig::builder_with_provider(provider)
        .with_protocol_versions(&[&rustls::version::TLS13])?
        .with_client_cert_verifier(verifier)
        .with_single_cert(chain, private)?;
    server.alpn_protocols = vec![protocol];
    server.send_tls13_tickets = 0;
    Ok((Arc::new(client).into(), Arc::new(server).into()))
}

/// Names the cause of a failed handshake.
pub(super) fn explain(error: &io::Error) -> LinkError {
    match error.get_ref().and_then(|cause| cause.downcast_ref()) {
        Some(
            rustls::Error::InvalidCertificate(CertificateError::UnknownIssuer)
            | rustls::Error::AlertReceived(AlertDescription::UnknownCA),
        ) => LinkError::OtherSecret,
        Some(other) => LinkError::NotAPeer(other.to_string()),
        None => LinkError::Unreachable(error.kind()),
    }
}

#[derive(Debug)]
struct Vouched {
    vouchers: Vec<hmac::Key>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl Vouched {
    fn check(&self, certificate: &[u8], tags: &[CertificateDer<'_>]) -> Result<(), rustls::Error> {
        let vouches = |key| {
            tags.iter()
                .take(2)
                .any(|tag| hmac::verify(key, certificate, tag).is_ok())
        };
        if self.vouchers.iter().any(vouches) {
            Ok(())
        } else {
            Err(CertificateError::UnknownIssuer.into())
        }
    }
}

impl ServerCertVerifier for Vouched {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        tags: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        self.check(certificate, tags)
            .map(|()| ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        _: &[u8],
        _: &CertificateDer<'_>,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        Err(PeerIncompatible::Tls12NotOffered.into())
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls13_signature(message, certificate, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

impl ClientCertVerifier for Vouched {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        certificate: &CertificateDer<'_>,
        tags: &[CertificateDer<'_>],
        _: UnixTime,
    ) -> Result<ClientCertVerified, rustls::Error> {
        self.check(certificate, tags)
            .map(|()| ClientCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        _: &[u8],
        _: &CertificateDer<'_>,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        Err(PeerIncompatible::Tls12NotOffered.into())
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls13_signature(message, certificate, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

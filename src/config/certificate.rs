//! Reads a certificate chain and its key from PEM files.

use std::fmt::Display;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustls::crypto::ring::sign::any_supported_type;
use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::CertifiedKey;

use crate::text;

/// The PEM files of one certificate chain and its key. They may be one file.
#[derive(Clone, Debug)]
pub(crate) struct Pair {
    pub cert: PathBuf,
    pub key: PathBuf,
}

/// Why a pair cannot be used. It quotes nothing from the files, which hold a key.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{setting}: {cause}")]
pub(crate) struct BadPair {
    pub setting: &'static str,
    pub cause: String,
}

#[derive(Clone, Debug)]
pub(crate) struct Certificate {
    pub key: Arc<CertifiedKey>,
    /// In lower case; a wildcard begins with `*.`.
    pub names: Vec<String>,
}

impl Pair {
    pub fn load(&self) -> Result<Certificate, BadPair> {
        let fault = |setting, path: &Path, cause: &dyn Display| BadPair {
            setting,
            cause: format!("{}: {cause}", path.display()),
        };
        let bad_cert = |cause: &dyn Display| fault("tls.cert", &self.cert, cause);
        let bad_key = |cause: &dyn Display| fault("tls.key", &self.key, cause);

        let text = text::read_small(&self.cert).map_err(|error| bad_cert(&error))?;
        let chain: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(text.as_bytes()).collect();
        let chain = chain.map_err(|_| bad_cert(&"the PEM text is damaged or cut short"))?;
        let leaf = chain.first();
        let leaf = leaf.ok_or_else(|| bad_cert(&"no PEM certificate is in it"))?;
        let leaf = webpki::EndEntityCert::try_from(leaf)
            .map_err(|error| bad_cert(&format!("not an X.509 v3 certificate ({error})")))?;
        let names = leaf.valid_dns_names().map(str::to_lowercase).collect();

        let text = text::read_small(&self.key).map_err(|error| bad_key(&error))?;
        let key = PrivateKeyDer::from_pem_slice(text.as_bytes()).map_err(|error| match error {
            pem::Error::NoItemsFound => bad_key(&"no unencrypted PEM private key is in it"),
            _ => bad_key(&"the PEM text is damaged or cut short"),
        })?;
        let key = any_supported_type(&key).map_err(|_| {
            bad_key(&"not an RSA key of 2048 to 4096 bits, nor a P-256, P-384 or Ed25519 key")
        })?;

        let key = Arc::new(CertifiedKey::new(chain, key));
        key.keys_match().map_err(|_| {
            let cert = self.cert.display();
            bad_key(&format!("not the key of the first certificate in {cert}"))
        })?;
        Ok(Certificate { key, names })
    }
}

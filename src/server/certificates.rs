//! Chooses a certificate for a client, by SNI.

use std::collections::HashMap;
use std::sync::Arc;

use rustls::SignatureScheme;
use rustls::sign::CertifiedKey;

use crate::config::Certificate;

/// Certificates by the names in them, in the order of `tls.cert`.
#[derive(Debug, Default)]
pub(super) struct Catalogue {
    named: HashMap<String, Vec<Arc<CertifiedKey>>>,
    all: Vec<Arc<CertifiedKey>>,
}

impl Catalogue {
    pub fn new<'a>(certificates: impl Iterator<Item = &'a Certificate>) -> Self {
        let mut catalogue = Self::default();
        for Certificate { key, names } in certificates {
            for name in names {
                let keys = catalogue.named.entry(name.clone()).or_default();
                keys.push(Arc::clone(key));
            }
            catalogue.all.push(Arc::clone(key));
        }
        catalogue
    }

    /// The first that the client can verify: by exact name, else by wildcard, else of all.
    /// rustls gives `name` in lower case.
    pub fn choose(
        &self,
        name: Option<&str>,
        schemes: &[SignatureScheme],
    ) -> Option<Arc<CertifiedKey>> {
        let name = name.unwrap_or_default().trim_end_matches('.');
        let wildcard = name.split_once('.').map(|(_, rest)| format!("*.{rest}"));
        let names = [Some(name), wildcard.as_deref()].into_iter().flatten();
        let fitting = names.filter_map(|name| self.named.get(name)).flatten();
        let mut candidates = fitting.chain(&self.all);
        let usable = candidates.find(|certified| certified.key.choose_scheme(schemes).is_some());
        usable.cloned()
    }
}

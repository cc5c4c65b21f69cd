//! What the store's tests share.

use std::sync::Arc;
use std::time::{Duration, Instant};

use http::{HeaderMap, HeaderValue, StatusCode};

use super::{Accepted, BodyId, Head, Lookup, Provenance, Stamp, Store, Stored, UrlDigests};
use crate::config::Config;
use crate::metrics::Registry;
use crate::semantics::{Key, Terms};

pub const STAMP: Stamp = Stamp {
    url: UrlDigests {
        shape: 8,
        origin: 9,
    },
    site: 7,
};

pub fn only(stamp: Stamp) -> Accepted {
    Accepted {
        stamp,
        other_sites: Vec::new(),
    }
}

pub fn config(settings: &[(&str, &str)]) -> Config {
    let config = Config::builder().set("origin", "http://origin.test");
    let config = (settings.iter()).fold(config, |config, &(key, value)| config.set(key, value));
    config.build().unwrap()
}

pub fn store(settings: &[(&str, &str)]) -> Store {
    Store::open(&config(settings), &Registry::new()).unwrap()
}

pub fn key(path: &str) -> Key {
    Key::from_peer(&format!("http://site.test{path}")).unwrap()
}

pub fn fields(fields: &[(&'static str, &[u8])]) -> HeaderMap {
    let field = |&(name, value): &(&str, _)| {
        (
            name.parse().unwrap(),
            HeaderValue::from_bytes(value).unwrap(),
        )
    };
    fields.iter().map(field).collect()
}

/// Five seconds old, and fresh for a century.
pub fn head(store: &Store, request: &HeaderMap, response: &HeaderMap) -> Head {
    let provenance = Provenance {
        terms: Terms {
            lifetime: Duration::from_secs(100 * 365 * 86_400),
            ..Terms::default()
        },
        body_id: BodyId(1),
        age: Duration::from_secs(5),
        received: Instant::now(),
        born: store.invalidations().epoch(),
    };
    Head::new(request, StatusCode::OK, response, provenance)
}

pub fn put_head(store: &Store, path: &str, head: Head, body: &[u8], at_root: bool) {
    let (request, body) = (head.variant.request_fields(), body.to_vec());
    let body = store.budget().own(body.into());
    let copy = Stored::new(Arc::new(head), body, at_root, STAMP);
    store.insert(&key(path), &request, copy, Instant::now());
}

pub fn put(store: &Store, path: &str, body: &[u8], at_root: bool) {
    let none = HeaderMap::new();
    put_head(store, path, head(store, &none, &none), body, at_root);
}

pub fn look(store: &Store, path: &str, request: &HeaderMap) -> Option<Arc<Stored>> {
    match store.lookup(&key(path), request, STAMP, Instant::now()) {
        Lookup::Copy(copy) => Some(copy),
        _ => None,
    }
}

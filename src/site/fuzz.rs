//! Properties of keys and of paths.

use http::uri::{Authority, PathAndQuery};

pub(crate) use super::path::decode;
use super::path::{PathPattern, Target};
use crate::semantics::Key;

/// Lines: a host, a target, and a path pattern. `check_key` gets the key that they make.
pub(crate) fn keys(input: &[u8], check_key: impl Fn(&Key, &Authority)) {
    let (text, origin) = (
        String::from_utf8_lossy(input),
        Authority::from_static("origin:81"),
    );
    let mut lines = text.splitn(3, '\n');
    let [host, target, pattern] = [(); 3].map(|()| lines.next().unwrap_or_default());
    if let Ok(key) = Key::from_peer(host) {
        assert_eq!(
            format!("{}{}", key.authority(), key.target()),
            key.schemeless()
        );
    }
    if let Ok(key) = Key::from_url(host, &origin) {
        assert_eq!(Key::from_peer(key.as_str()).as_ref(), Ok(&key));
        assert_eq!(Key::from_url(key.as_str(), &origin), Ok(key));
    }

    // Only what hyper lets through is ever a request's target.
    let Ok(target) = PathAndQuery::try_from(target) else {
        return;
    };
    let (https, target) = (input.len().is_multiple_of(2), target.as_str());
    let key = Key::new(https, Some(host.as_bytes()), target, &origin);
    let Some(key) = key.ok().filter(|_| target.starts_with('/')) else {
        return;
    };
    assert_eq!(
        (key.is_https(), key.target(), key.suffix()),
        (https, target, None)
    );
    assert_eq!(Key::from_peer(key.as_str()).as_ref(), Ok(&key));
    check_key(&key, &origin);
    paths(target, pattern);
}

/// A rule that widens caching must not apply where one that narrows it would not.
fn paths(target: &str, pattern: &str) {
    let (path, pattern) = (Target::of(target), PathPattern::new(pattern));
    if pattern.as_str().starts_with('/') && pattern.matches_every_reading(&path) {
        assert!(pattern.matches_some_reading(&path));
    }
    let itself = PathPattern::new(target.split('?').next().unwrap_or(target));
    assert!(itself.matches_some_reading(&path));
}

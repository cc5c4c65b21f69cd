//! What the targets in `fuzz/` run. Each takes any bytes, and panics if a property does not hold.

use http::uri::Authority;

use crate::semantics::{Key, normal_url};
use crate::site::fuzz::decode;
use crate::store::invalidation::{Epoch, Invalidation, Invalidations, Validity};

/// The scanner finds requests where hyper does.
pub fn framing(input: &[u8]) {
    crate::server::fuzz::framing(input);
}

/// Keys read back as they were made, and purges and rules match every spelling of a URL.
pub fn keys(input: &[u8]) {
    crate::site::fuzz::keys(input, spellings);
}

/// The cluster's calls and gossip read back as they were written, and can be acted on.
pub fn peer_messages(input: &[u8]) {
    crate::cluster::fuzz::messages(input);
}

/// The `treering-peer` field reads back as it was written.
pub fn peer_header(input: &[u8]) {
    crate::peer::fuzz::header(input);
}

/// Records and index files read back as they were written, and not at all if damaged.
pub fn disk_records(input: &[u8]) {
    crate::store::fuzz::records(input);
}

/// No restart loses a purge that the invalidation journal held.
pub fn purge_journal(input: &[u8]) {
    crate::store::fuzz::journal(input);
}

fn purges(invalidation: Invalidation, url: &str) -> bool {
    let invalidations = Invalidations::new(1, 0);
    invalidations.issue(invalidation);
    invalidations.validity(url, &[], Epoch(0)) == Validity::Hard
}

fn spellings(key: &Key, origin: &Authority) {
    let (url, normal) = (key.schemeless(), normal_url(key.schemeless()));
    assert_eq!(normal_url(&normal), normal);
    if !url.contains("/.") && !url.to_ascii_lowercase().contains("/%2e") {
        assert_eq!(decode(&normal), decode(url), "it names another resource");
    }
    let other = format!("{}/x/%2E./.{}", key.authority(), respell(key.target()));
    assert!(purges(Invalidation::url(url), &other) && purges(Invalidation::url(&other), url));
    assert!(purges(
        Invalidation::prefix(&url[..url.floor_char_boundary(url.len() / 2)]),
        url
    ));
    assert!(!purges(Invalidation::url(&format!("{url}%2F")), url));

    // As an operator would name it. Trimming takes Unicode's spaces too.
    if let Ok(named) = Key::from_url(key.as_str(), origin)
        && key.as_str().trim() == key.as_str()
    {
        assert!(purges(Invalidation::url(named.schemeless()), url));
    }
}

/// Changes the case of escapes, and escapes the letters that cannot be part of one.
fn respell(target: &str) -> String {
    let (mut other, mut rest) = (String::new(), target);
    while let Some(first) = rest.chars().next() {
        let is_escape =
            |text: &&str| first == '%' && text[1..].chars().all(|c| c.is_ascii_hexdigit());
        let escape = rest.get(..3).filter(is_escape);
        match (escape, first) {
            (Some(escape), _) => other += &escape.to_ascii_lowercase(),
            (None, 'g'..='z' | '.' | '~') => other += &format!("%{:x}", first as u8),
            (None, _) => other.push(first),
        }
        rest = &rest[escape.map_or(first.len_utf8(), str::len)..];
    }
    other
}

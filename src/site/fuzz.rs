//! Properties of keys, of the spellings of a URL, and of paths.

use http::uri::{Authority, PathAndQuery};

use super::path::{Path, PathPattern, decode};
use crate::semantics::{Key, normal_url};
use crate::store::marks::{Epoch, Mark, Marks, Verdict};

/// Lines: a host, a target, and a path pattern.
pub(crate) fn keys(input: &[u8]) {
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
    spellings(&key, &origin);
    paths(target, pattern);
}

fn purges(mark: Mark, url: &str) -> bool {
    let marks = Marks::new(1, 0);
    marks.issue(mark);
    marks.verdict(url, &[], Epoch(0)) == Verdict::Hard
}

fn spellings(key: &Key, origin: &Authority) {
    let (url, normal) = (key.schemeless(), normal_url(key.schemeless()));
    assert_eq!(normal_url(&normal), normal);
    if !url.contains("/.") && !url.to_ascii_lowercase().contains("/%2e") {
        assert_eq!(decode(&normal), decode(url), "it names another resource");
    }
    let other = format!("{}/x/%2E./.{}", key.authority(), respell(key.target()));
    assert!(purges(Mark::url(url), &other) && purges(Mark::url(&other), url));
    assert!(purges(
        Mark::prefix(&url[..url.floor_char_boundary(url.len() / 2)]),
        url
    ));
    assert!(!purges(Mark::url(&format!("{url}%2F")), url));

    // As an operator would name it. Trimming takes Unicode's spaces too.
    if let Ok(named) = Key::from_url(key.as_str(), origin)
        && key.as_str().trim() == key.as_str()
    {
        assert!(purges(Mark::url(named.schemeless()), url));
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

/// A rule that widens caching must not apply where one that narrows it would not.
fn paths(target: &str, pattern: &str) {
    let (path, pattern) = (Path::of(target), PathPattern::new(pattern));
    if pattern.as_str().starts_with('/') && pattern.matches_every_reading(&path) {
        assert!(pattern.matches_some_reading(&path));
    }
    let itself = PathPattern::new(target.split('?').next().unwrap_or(target));
    assert!(itself.matches_some_reading(&path));
}

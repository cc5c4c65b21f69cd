//! The URLs that a response names in `Location` and `Content-Location`.

use http::header::{CONTENT_LOCATION, LOCATION};
use http::uri::Authority;
use http::{HeaderMap, HeaderValue, StatusCode};

use super::key::{Host, Key, as_sent, split_authority, split_scheme};

/// Maps a URL on the origin's own authority to the host that the client used.
///
/// `None` means that the field stays as it is.
pub fn map_location(
    location: &HeaderValue,
    origin: &Authority,
    client_host: &[u8],
    https: bool,
) -> Option<HeaderValue> {
    let url = Absolute::parse(str::from_utf8(location.as_bytes()).ok()?, https)?;
    let origin = Host::of_origin(origin).ok()?;
    let client = Host::parse(client_host).ok()?;
    // Mapping a redirect to HTTPS back to HTTP would send the client round in circles.
    let upgrades = url.https && !https;
    if upgrades || url.host.on_either_scheme() != origin || client.on_either_scheme() == origin {
        return None;
    }
    let scheme: &[u8] = if https { b"https://" } else { b"http://" };
    HeaderValue::from_bytes(&[scheme, client_host, url.rest.as_bytes()].concat()).ok()
}

/// Takes an origin's own path, `base`, off the URLs that `response` names on one of these `hosts`.
pub fn strip_base(response: &mut HeaderMap, base: &str, hosts: [&str; 2]) {
    let stripped = |value: &HeaderValue| {
        let text = value.to_str().ok()?;
        let target = match Absolute::parse(text, false) {
            Some(url) => {
                let is_it = |host: &&str| {
                    Host::parse(host.as_bytes()).is_ok_and(|it| it.has_name_of(url.host))
                };
                hosts.iter().any(is_it).then_some(url.rest)?
            }
            None => text,
        };
        let rest = target.strip_prefix(base)?;
        let is_below = rest.is_empty() || rest.starts_with(['/', '?', '#']);
        let (site, rest) = (
            &text[..text.len() - target.len()],
            rest.trim_start_matches(['/', '\\']),
        );
        is_below.then(|| format!("{site}/{rest}").try_into().ok())?
    };
    for name in [LOCATION, CONTENT_LOCATION]
        .iter()
        .filter(|_| !base.is_empty())
    {
        if let Some(value) = response.get(name).and_then(stripped) {
            response.insert(name, value);
        }
    }
}

/// Whether a response sends clients to an address, other than the authority of `key`. A site that
/// lives at an address does that for every other `Host`.
pub fn redirects_to_an_address(status: StatusCode, response: &HeaderMap, key: &Key) -> bool {
    let is_elsewhere = || {
        let url = Absolute::parse(response.get(LOCATION)?.to_str().ok()?, key.is_https())?;
        let own = Host::parse(key.authority().as_bytes()).ok()?;
        Some(url.host.is_a_node() && url.host.on_either_scheme() != own.on_either_scheme())
    };
    status.is_redirection() && is_elsewhere() == Some(true)
}

/// Whether a response sends clients to another path or query than that of `key`, on whatever host.
pub fn redirects_to_another_target(status: StatusCode, response: &HeaderMap, key: &Key) -> bool {
    let location = response.get(LOCATION).and_then(|it| it.to_str().ok());
    let target = |text| Absolute::parse(text, key.is_https()).map_or(text, |url| url.rest);
    status.is_redirection() && location.is_some_and(|text| target(text) != key.target())
}

/// The keys, other than its own, that a successful unsafe request invalidates (RFC 9111 4.4).
/// `alias` is the `Host` that the origin saw, if it is not the one in `key`.
pub fn invalidated_by(key: &Key, alias: Option<&[u8]>, response: &HeaderMap) -> Vec<Key> {
    let mut keys: Vec<Key> = [LOCATION, CONTENT_LOCATION]
        .iter()
        .filter_map(|name| str::from_utf8(response.get(name)?.as_bytes()).ok())
        .filter_map(|reference| resolve(key, alias, reference.trim()))
        .filter(|named| named != key)
        .collect();
    keys.dedup();
    keys
}

/// An HTTP URL with an authority.
struct Absolute<'a> {
    https: bool,
    host: Host<'a>,
    rest: &'a str,
}

impl<'a> Absolute<'a> {
    fn parse(reference: &'a str, base_is_https: bool) -> Option<Self> {
        let (https, rest) = match reference.strip_prefix("//") {
            Some(rest) => (base_is_https, rest),
            None => split_scheme(reference)?,
        };
        let (authority, rest) = split_authority(rest);
        let host = Host::parse(authority.as_bytes()).ok()?.on_scheme(https);
        Some(Self { https, host, rest })
    }
}

/// Resolves a reference (RFC 3986 5.2), if it stays within the origin of `base`.
fn resolve(base: &Key, alias: Option<&[u8]>, reference: &str) -> Option<Key> {
    let https = base.is_https();
    let host = Host::parse(base.authority().as_bytes()).ok()?;
    let (base_path, _) = split_query(base.target());

    let (first_segment, _) = split_authority(reference);
    let (directory, rest) = if reference.starts_with("//") || first_segment.contains(':') {
        let url = Absolute::parse(reference, https)?;
        let alias = alias.and_then(|alias| Some(Host::parse(alias).ok()?.on_scheme(https)));
        (url.https == https && (url.host == host || Some(url.host) == alias))
            .then_some(("", url.rest))?
    } else {
        match reference.as_bytes().first()? {
            b'#' => return None,
            b'?' => (base_path, reference),
            b'/' => ("", reference),
            _ => (&base_path[..=base_path.rfind('/')?], reference),
        }
    };
    let target = format!("{directory}{}", as_sent(rest).ok()?);
    let (path, query) = split_query(&target);
    Key::assemble(https, host, &(without_dot_segments(path) + query)).ok()
}

fn split_query(target: &str) -> (&str, &str) {
    target.split_at(target.find('?').unwrap_or(target.len()))
}

/// RFC 3986 5.2.4, for a path that is empty or starts with `/`.
pub fn without_dot_segments(path: &str) -> String {
    let mut kept = Vec::new();
    for segment in path.split('/').skip(1) {
        match segment {
            "." => {}
            ".." => drop(kept.pop()),
            _ => kept.push(segment),
        }
    }
    if path.ends_with("/.") || path.ends_with("/..") {
        kept.push("");
    }
    format!("/{}", kept.join("/"))
}

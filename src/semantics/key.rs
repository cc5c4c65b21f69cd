//! The cache key: a request's URL, with scheme and authority in normal form (RFC 9110 4.2.3).

use std::fmt::{self, Write};
use std::hash::{BuildHasher, BuildHasherDefault, Hash, Hasher, RandomState};
use std::net::{Ipv4Addr, Ipv6Addr};
use std::sync::{Arc, LazyLock};

use http::uri::Authority;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use xxhash_rust::xxh3::xxh3_64;

use super::syntax::number;

const LONGEST_HOST: usize = 255;
const COOKIES: &str = "cookies=";

/// The text `scheme://authority/target`, and `#suffix` for a part of that URL's response, or for
/// the response to certain cookies. Cheap to clone.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Key {
    text: Arc<str>,
    hash: u64,
}

/// For maps by [`Key`], which then use its own hash.
pub type KeyHasher = BuildHasherDefault<PassThrough>;

#[derive(Default)]
pub struct PassThrough(u64);

impl Hasher for PassThrough {
    fn write(&mut self, _: &[u8]) {
        unreachable!("a key hashes as one u64");
    }

    fn write_u64(&mut self, hash: u64) {
        self.0 = hash;
    }

    fn finish(&self) -> u64 {
        self.0
    }
}

/// Why no key can be made.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum BadKey {
    #[error("the URL must start with http://, https:// or /")]
    Scheme,
    #[error("the host is neither an ASCII name nor an IP address")]
    Host,
    #[error("the port is not a number up to 65535")]
    Port,
    #[error("the path must start with / and hold no # or control character")]
    Target,
}

impl Key {
    /// The key of a request. `target` is its path and query, or `*`, and is kept byte for byte.
    ///
    /// A `host` that is missing or [names a node](names_a_node) gives way to the origin's.
    pub fn new(
        https: bool,
        host: Option<&[u8]>,
        target: &str,
        origin: &Authority,
    ) -> Result<Self, BadKey> {
        let named = match host {
            None | Some([]) => None,
            Some(host) => Some(Host::parse(host)?).filter(|host| !host.is_a_node()),
        };
        match named {
            Some(host) => Self::assemble(https, host.on_scheme(https), target),
            None => Self::assemble(https, Host::of_origin(origin)?, target),
        }
    }

    /// The key that a client causes by asking for `url`, which is absolute or a path on the origin.
    ///
    /// As in a client, user name and fragment are dropped, and spaces and non-ASCII text escaped.
    /// Dot segments stay, so that every key can be named.
    pub fn from_url(url: &str, origin: &Authority) -> Result<Self, BadKey> {
        let url = url.trim();
        if url.starts_with('/') {
            return Self::new(false, None, &as_sent(url)?, origin);
        }
        let (https, rest) = split_scheme(url).ok_or(BadKey::Scheme)?;
        let (authority, rest) = split_authority(rest);
        match without_userinfo(authority) {
            "" => Err(BadKey::Host),
            host => Self::new(https, Some(host.as_bytes()), &as_sent(rest)?, origin),
        }
    }

    /// A key that another node made. Only its shape is checked.
    pub fn from_peer(text: &str) -> Result<Self, BadKey> {
        if !text.starts_with("http://") && !text.starts_with("https://") {
            return Err(BadKey::Scheme);
        }
        let key = Self::of_text(text);
        Host::parse(key.authority().as_bytes())?;
        let target = key.target();
        let printable = target.bytes().all(|byte| byte > b' ' && byte != 0x7f);
        if printable && (target.starts_with('/') || target == "*") {
            Ok(key)
        } else {
            Err(BadKey::Target)
        }
    }

    pub(super) fn assemble(https: bool, host: Host<'_>, target: &str) -> Result<Self, BadKey> {
        let root = match target.as_bytes() {
            // It would name a part of another URL's response.
            bytes if bytes.contains(&b'#') => return Err(BadKey::Target),
            [b'/', ..] | b"*" => "",
            [] | [b'?', ..] => "/",
            _ => return Err(BadKey::Target),
        };
        let mut text =
            String::with_capacity("https://:65535/".len() + host.name.len() + target.len());
        text.push_str(if https { "https://" } else { "http://" });
        text.push_str(host.name);
        text.make_ascii_lowercase();
        if let Some(port) = host.port {
            write!(text, ":{port}").expect("a String takes any text");
        }
        text.push_str(root);
        text.push_str(target);
        Ok(Self::of_text(&text))
    }

    fn of_text(text: &str) -> Self {
        // Keyed at random, so that no client can choose URLs that collide.
        static HASHER: LazyLock<RandomState> = LazyLock::new(RandomState::new);
        Self {
            text: text.into(),
            hash: HASHER.hash_one(text),
        }
    }

    /// For this process's own tables. It differs between nodes, and between runs.
    pub fn local_hash(&self) -> u64 {
        self.hash
    }

    pub fn as_str(&self) -> &str {
        &self.text
    }

    pub fn is_https(&self) -> bool {
        self.text.starts_with("https")
    }

    pub fn scheme(&self) -> &str {
        if self.is_https() { "https" } else { "http" }
    }

    /// Authority and target: what a purge names, since it covers both schemes.
    pub fn schemeless(&self) -> &str {
        &self.url()[self.scheme().len() + "://".len()..]
    }

    /// The text without its suffix. No target holds a `#`, which would begin a fragment.
    pub fn url(&self) -> &str {
        &self.text[..memchr::memchr(b'#', self.text.as_bytes()).unwrap_or(self.text.len())]
    }

    pub fn suffix(&self) -> Option<&str> {
        self.text.get(self.url().len() + 1..)
    }

    /// Whether it names a slice or a compressed form.
    pub fn is_of_a_part(&self) -> bool {
        self.suffix()
            .is_some_and(|suffix| !suffix.starts_with(COOKIES))
    }

    /// The copy must still vary by `Cookie`, since two lines may have one hash.
    pub fn for_cookies(&self, line: &[u8]) -> Self {
        self.with_suffix(&format!("{COOKIES}{:016x}", xxh3_64(line)))
    }

    pub(super) fn with_suffix(&self, suffix: &str) -> Self {
        Self::of_text(&format!("{}#{suffix}", self.url()))
    }

    pub fn authority(&self) -> &str {
        self.parts().0
    }

    pub fn target(&self) -> &str {
        self.parts().1
    }

    /// Authority and target.
    pub fn parts(&self) -> (&str, &str) {
        let text = self.schemeless();
        let end = text.bytes().position(|byte| matches!(byte, b'/' | b'*'));
        text.split_at(end.unwrap_or(text.len()))
    }
}

impl Hash for Key {
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write_u64(self.hash);
    }
}

impl Serialize for Key {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        out.serialize_str(&self.text)
    }
}

/// As [`Key::from_peer`].
impl<'de> Deserialize<'de> for Key {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        Self::from_peer(&String::deserialize(input)?).map_err(de::Error::custom)
    }
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

/// Whether a `Host` is an IP address or `localhost`, on any port, rather than a site's name.
pub fn names_a_node(host: &[u8]) -> bool {
    Host::parse(host).is_ok_and(Host::is_a_node)
}

/// Whether a `Host` has the name that is in `key`, on whatever port.
pub fn same_host_name(host: &[u8], key: &Key) -> bool {
    let hosts = [host, key.authority().as_bytes()].map(Host::parse);
    matches!(hosts, [Ok(one), Ok(other)] if one.has_name_of(other))
}

/// A checked host and port.
#[derive(Clone, Copy, Debug)]
pub(super) struct Host<'a> {
    name: &'a str,
    port: Option<u16>,
}

impl<'a> Host<'a> {
    pub fn parse(text: &'a [u8]) -> Result<Self, BadKey> {
        let (name, port) = match text.iter().rposition(|byte| matches!(byte, b':' | b']')) {
            Some(at) if text[at] == b':' => (&text[..at], &text[at + 1..]),
            _ => (text, &[][..]),
        };
        let name = str::from_utf8(name).map_err(|_| BadKey::Host)?;
        // With a final dot it is the same site, and a purge must not leave a second copy.
        let name = name.trim_end_matches('.');
        let in_name = |byte: u8| byte.is_ascii_alphanumeric() || b"-._~".contains(&byte);
        let valid = match name.strip_prefix('[').and_then(|n| n.strip_suffix(']')) {
            Some(address) => address.parse::<Ipv6Addr>().is_ok(),
            None => (1..=LONGEST_HOST).contains(&name.len()) && name.bytes().all(in_name),
        };
        if !valid {
            return Err(BadKey::Host);
        }
        let port = match port {
            [] => None,
            digits => Some(
                number(digits)
                    .and_then(|n| n.try_into().ok())
                    .ok_or(BadKey::Port)?,
            ),
        };
        Ok(Self { name, port })
    }

    /// The origin's own host. It is the same under both schemes, so that one purge finds both.
    pub fn of_origin(origin: &'a Authority) -> Result<Self, BadKey> {
        Ok(Self::parse(without_userinfo(origin.as_str()).as_bytes())?.on_either_scheme())
    }

    /// Drops the port if it is the scheme's default.
    pub fn on_scheme(mut self, https: bool) -> Self {
        self.port
            .take_if(|port| *port == if https { 443 } else { 80 });
        self
    }

    pub fn on_either_scheme(self) -> Self {
        self.on_scheme(true).on_scheme(false)
    }

    pub fn has_name_of(self, other: Self) -> bool {
        self.name.eq_ignore_ascii_case(other.name)
    }

    pub fn is_a_node(self) -> bool {
        self.name.starts_with('[')
            || self.name.eq_ignore_ascii_case("localhost")
            || self.name.parse::<Ipv4Addr>().is_ok()
    }
}

impl PartialEq for Host<'_> {
    fn eq(&self, other: &Self) -> bool {
        self.port == other.port && self.has_name_of(*other)
    }
}

/// Whether an absolute URL is `https`, and what follows `://`. `None` for any other scheme.
pub(super) fn split_scheme(url: &str) -> Option<(bool, &str)> {
    let (scheme, rest) = url.split_once("://")?;
    let https = scheme.eq_ignore_ascii_case("https");
    (https || scheme.eq_ignore_ascii_case("http")).then_some((https, rest))
}

pub(super) fn split_authority(rest: &str) -> (&str, &str) {
    rest.split_at(rest.find(['/', '?', '#']).unwrap_or(rest.len()))
}

fn without_userinfo(authority: &str) -> &str {
    authority
        .rsplit_once('@')
        .map_or(authority, |(_, host)| host)
}

/// The target that a client sends for the path, query and fragment of a URL.
pub(super) fn as_sent(reference: &str) -> Result<String, BadKey> {
    let mut target = String::with_capacity(reference.len());
    // What a node escapes in a request's target too, since hyper cannot carry it bare.
    let mut escaped = b"<>`";
    for byte in reference.bytes().take_while(|&byte| byte != b'#') {
        if byte == b'?' {
            escaped = b"<>\"";
        }
        if byte.is_ascii_control() {
            return Err(BadKey::Target);
        } else if byte.is_ascii_graphic() && !escaped.contains(&byte) {
            target.push(byte.into());
        } else {
            write!(target, "%{byte:02X}").expect("a String takes any text");
        }
    }
    Ok(target)
}

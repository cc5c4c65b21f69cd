//! Reads `Cache-Control` (RFC 9111 5.2) and `CDN-Cache-Control` (RFC 9213).

use std::time::Duration;

use http::header::{
    CACHE_CONTROL, CDN_CACHE_CONTROL, CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_TYPE, EXPIRES, VARY,
};
use http::{HeaderMap, HeaderName};
use sfv::{BareItem, Dictionary, ListEntry, Parser};

use super::syntax::{combined, delta_seconds, members, split_list, split_once};

/// A copy cannot be used without these fields, so if `private` or `no-cache` names one, it covers
/// the whole response.
const ESSENTIAL: [HeaderName; 7] = [
    CACHE_CONTROL,
    CDN_CACHE_CONTROL,
    CONTENT_ENCODING,
    CONTENT_LENGTH,
    CONTENT_TYPE,
    EXPIRES,
    VARY,
];

/// One directive of a request or a response.
#[derive(Clone, Copy)]
pub(super) struct Directive<'a> {
    name: &'a [u8],
    /// Less its quotes: a recipient accepts both forms.
    pub argument: Option<&'a [u8]>,
}

impl<'a> Directive<'a> {
    pub fn all(fields: &'a HeaderMap) -> impl Iterator<Item = Self> {
        members(fields, CACHE_CONTROL).map(Self::parse)
    }

    fn parse(member: &'a [u8]) -> Self {
        let (name, argument) = match split_once(member, b'=') {
            None => (member, None),
            // No space may come before `=`. The directive counts, but its argument is unreadable.
            Some((name @ [.., b' ' | b'\t'], _)) => (name.trim_ascii(), Some(&[][..])),
            Some((name, [b'"', argument @ .., b'"'] | argument)) => (name, Some(argument)),
        };
        Self { name, argument }
    }

    pub fn is(self, name: &str) -> bool {
        self.name.eq_ignore_ascii_case(name.as_bytes())
    }

    pub fn seconds(self) -> Option<Duration> {
        delta_seconds(self.argument?)
    }
}

/// What a response says to a shared cache.
#[derive(Debug, Default)]
pub(super) struct Directives {
    /// They came from `CDN-Cache-Control`, so `Expires` does not count either.
    pub targeted: bool,
    pub max_age: Option<Duration>,
    pub s_maxage: Option<Duration>,
    pub stale_while_revalidate: Option<Duration>,
    pub stale_if_error: Option<Duration>,
    pub no_store: bool,
    pub no_cache: bool,
    pub private: bool,
    pub public: bool,
    pub must_revalidate: bool,
    pub proxy_revalidate: bool,
    pub must_understand: bool,
    pub immutable: bool,
    /// The fields that `private` and `no-cache` name.
    pub withheld: Vec<HeaderName>,
}

impl Directives {
    pub fn of(response: &HeaderMap) -> Self {
        Self::from_targeted(response).unwrap_or_else(|| {
            let mut directives = Self::default();
            for member in members(response, CACHE_CONTROL) {
                directives.add(Directive::parse(member));
                directives.add_misjoined(member);
            }
            directives
        })
    }

    /// Whether the answer to a request with `Authorization` may be shared (RFC 9111 3.5).
    pub fn allow_authorized(&self) -> bool {
        self.public || self.must_revalidate || self.s_maxage.is_some()
    }

    /// `None` if the field is absent, malformed or has nothing usable (RFC 9213 2.1).
    fn from_targeted(response: &HeaderMap) -> Option<Self> {
        response.get(CDN_CACHE_CONTROL)?;
        let text = combined(response, CDN_CACHE_CONTROL);
        let dictionary: Dictionary = Parser::new(&text).parse().ok()?;
        let mut directives = Self::default();
        for (name, entry) in &dictionary {
            let ListEntry::Item(item) = entry else {
                continue;
            };
            let name = name.as_str();
            let takes_seconds = matches!(
                name,
                "max-age" | "s-maxage" | "stale-while-revalidate" | "stale-if-error"
            );
            // A value of the wrong type is not coerced.
            let argument = match (&item.bare_item, takes_seconds) {
                (BareItem::Integer(seconds), true) => Some(seconds.to_string()),
                (_, true) | (BareItem::Boolean(false), _) => continue,
                (BareItem::String(names), _) => Some(names.as_str().to_owned()),
                _ => None,
            };
            directives.targeted = true;
            directives.add(Directive {
                name: name.as_bytes(),
                argument: argument.as_deref().map(str::as_bytes),
            });
        }
        directives.targeted.then_some(directives)
    }

    /// Honours the restrictions in a malformed value such as `max-age=60; private`.
    fn add_misjoined(&mut self, member: &[u8]) {
        if member.contains(&b'"') {
            return;
        }
        for word in member.split(|byte| b"; \t".contains(byte)) {
            self.no_store |= word.eq_ignore_ascii_case(b"no-store");
            self.no_cache |= word.eq_ignore_ascii_case(b"no-cache");
            self.private |= word.eq_ignore_ascii_case(b"private");
        }
    }

    fn add(&mut self, directive: Directive<'_>) {
        // Of two values the first counts, and an invalid one means stale (RFC 9111 4.2.1).
        let set = |slot: &mut Option<Duration>| {
            slot.get_or_insert(directive.seconds().unwrap_or_default());
        };
        match directive.name.to_ascii_lowercase().as_slice() {
            b"max-age" => set(&mut self.max_age),
            b"s-maxage" => set(&mut self.s_maxage),
            b"stale-while-revalidate" => set(&mut self.stale_while_revalidate),
            b"stale-if-error" => set(&mut self.stale_if_error),
            b"no-store" => self.no_store = true,
            b"public" => self.public = true,
            b"must-revalidate" => self.must_revalidate = true,
            b"proxy-revalidate" => self.proxy_revalidate = true,
            b"must-understand" => self.must_understand = true,
            b"immutable" => self.immutable = true,
            b"no-cache" => match named_fields(directive) {
                Some(names) => self.withheld.extend(names),
                None => self.no_cache = true,
            },
            b"private" => match named_fields(directive) {
                Some(names) => self.withheld.extend(names),
                None => self.private = true,
            },
            _ => {}
        }
    }
}

/// The fields that a directive is limited to, or `None` if it covers the whole response.
fn named_fields(directive: Directive<'_>) -> Option<Vec<HeaderName>> {
    split_list(directive.argument?)
        .filter(|name| !name.is_empty())
        .map(|name| {
            HeaderName::from_bytes(name)
                .ok()
                .filter(|name| !ESSENTIAL.contains(name))
        })
        .collect::<Option<Vec<_>>>()
        .filter(|names| !names.is_empty())
}

//! Which requests a stored response may answer, by `Vary` (RFC 9111 4.1).

use http::header::{
    ACCEPT_ENCODING, ACCEPT_LANGUAGE, AUTHORIZATION, COOKIE, HOST, REFERER, USER_AGENT, VARY,
};
use http::{HeaderMap, HeaderName, HeaderValue};
use ring::digest::{Context, SHA256};

use super::encoding::{Coding, codings};
use super::fields::has_token;
use super::language::{is_first_choice, negotiated, preferences};
use super::syntax::{detached, members, split_list};

/// What a response was selected by: the varied fields of the request that brought it.
///
/// A coded response varies by `Accept-Encoding` even if the origin forgot to say so.
#[derive(Clone, Debug, Default)]
pub struct Variant {
    selectors: Box<[Selector]>,
    /// `Vary: *`, which no request matches.
    unmatchable: bool,
}

#[derive(Clone, Debug)]
struct Selector {
    name: HeaderName,
    /// Empty if the request lacked the field.
    lines: Box<[HeaderValue]>,
    rule: Rule,
}

/// How the values of one field are compared.
#[derive(Clone, Debug)]
enum Rule {
    /// Byte for byte, since a comma separates nothing in it.
    Opaque,
    /// Cookie by cookie, since HTTP/2 may put each on a line of its own.
    Cookies,
    /// Member by member, in order.
    List,
    /// As a set of preferences, or by the language that was negotiated.
    Language(Option<Box<[u8]>>),
    Encoding(Coding),
}

impl Variant {
    pub fn of(request: &HeaderMap, response: &HeaderMap) -> Self {
        let Some(mut names) = varied_names(response) else {
            return Self {
                unmatchable: true,
                ..Self::default()
            };
        };
        if codings(response).is_some() && !names.contains(&ACCEPT_ENCODING) {
            names.push(ACCEPT_ENCODING);
        }
        let selector = |name: HeaderName| Selector {
            lines: request.get_all(&name).iter().map(detached).collect(),
            rule: Rule::of(&name, request, response),
            name,
        };
        Self {
            selectors: names.into_iter().map(selector).collect(),
            unmatchable: false,
        }
    }

    /// Whether it depends on a field that a proxy writes or removes, so that a request must first
    /// be as the origin would see it.
    pub fn varies_on_forwarding(&self) -> bool {
        self.selectors.iter().any(|selector| {
            let name = selector.name.as_str();
            name.starts_with('x') || matches!(name, "forwarded" | "via" | "cdn-loop" | "host")
        })
    }

    /// The fields that it varies by.
    pub fn names(&self) -> impl ExactSizeIterator<Item = &HeaderName> {
        self.selectors.iter().map(|selector| &selector.name)
    }

    /// Adds to another `response`'s `Vary` the fields that this variant varies by and `request`
    /// lacks. Origins forget `Vary` in their default response, which would then serve every variant
    /// (RFC 9111 4.1).
    pub fn lend_vary(&self, request: &HeaderMap, response: &mut HeaderMap) {
        for name in self.names() {
            if ![ACCEPT_ENCODING, HOST].contains(name)
                && !request.contains_key(name)
                && !has_token(response, VARY, name.as_str())
            {
                response.append(VARY, name.clone().into());
            }
        }
    }

    pub fn matches(&self, request: &HeaderMap) -> bool {
        !self.unmatchable && self.selectors.iter().all(|s| s.matches(request))
    }

    /// Whether two requests would select the same variant under this `Vary`.
    pub fn same_choice(&self, a: &HeaderMap, b: &HeaderMap) -> bool {
        !self.unmatchable && self.selectors.iter().all(|s| s.same_choice(a, b))
    }

    /// Request fields from which, with the response, [`Self::of`] makes this variant again.
    pub fn request_fields(&self) -> HeaderMap {
        let mut fields = HeaderMap::new();
        for Selector { name, lines, .. } in &self.selectors {
            for line in lines {
                fields.append(name, line.clone());
            }
        }
        fields
    }

    /// The bytes that it holds on the heap.
    pub fn size(&self) -> usize {
        self.selectors.iter().map(Selector::size).sum()
    }
}

impl Selector {
    fn matches(&self, request: &HeaderMap) -> bool {
        let theirs = request.get_all(&self.name);
        if self.lines.iter().eq(&theirs) {
            return true;
        }
        let suits = match &self.rule {
            Rule::Encoding(coding) => coding.suits(request),
            Rule::Language(Some(language)) => is_first_choice(request, language),
            _ => false,
        };
        suits || self.rule.equivalent(self.lines.iter(), theirs.iter())
    }

    fn same_choice(&self, a: &HeaderMap, b: &HeaderMap) -> bool {
        match &self.rule {
            Rule::Encoding(coding) => coding.same_choice(a, b),
            rule => rule.equivalent(a.get_all(&self.name).iter(), b.get_all(&self.name).iter()),
        }
    }

    fn size(&self) -> usize {
        let lines = self.lines.iter().map(|line| size_of_val(line) + line.len());
        let rule = match &self.rule {
            Rule::Language(Some(language)) => language.len(),
            Rule::Encoding(coding) => coding.size(),
            _ => 0,
        };
        size_of::<Self>() + self.name.as_str().len() + lines.sum::<usize>() + rule
    }
}

impl Rule {
    fn of(name: &HeaderName, request: &HeaderMap, response: &HeaderMap) -> Self {
        if name == ACCEPT_ENCODING {
            Self::Encoding(Coding::of(request, response))
        } else if name == ACCEPT_LANGUAGE {
            Self::Language(negotiated(request, response))
        } else if name == COOKIE {
            Self::Cookies
        } else if [AUTHORIZATION, REFERER, USER_AGENT].contains(name) {
            Self::Opaque
        } else {
            Self::List
        }
    }

    /// Whether two requests' lines of the field mean the same. An absent field equals only another.
    fn equivalent<'a>(
        &self,
        a: impl Iterator<Item = &'a HeaderValue>,
        b: impl Iterator<Item = &'a HeaderValue>,
    ) -> bool {
        let mut a = a.map(HeaderValue::as_bytes).peekable();
        let mut b = b.map(HeaderValue::as_bytes).peekable();
        if a.peek().is_some() != b.peek().is_some() {
            return false;
        }
        let cookies = |line: &'a [u8]| line.split(|&byte| byte == b';').map(<[u8]>::trim_ascii);
        match self {
            Self::Opaque => a.eq(b),
            Self::Cookies => a.flat_map(cookies).eq(b.flat_map(cookies)),
            Self::List | Self::Encoding(_) => a.flat_map(split_list).eq(b.flat_map(split_list)),
            Self::Language(_) => {
                preferences(a.flat_map(split_list)) == preferences(b.flat_map(split_list))
            }
        }
    }
}

/// Whether other requests may get other bytes than `response` has, under the same validator and
/// length. A coded form is never as long as the plain one.
pub(super) fn has_twins(response: &HeaderMap) -> bool {
    let varies = |names: Vec<HeaderName>| names.iter().any(|name| name != ACCEPT_ENCODING);
    varied_names(response).is_none_or(varies) || codings(response).is_some()
}

/// Tells the variant that `request` got from its [twins](has_twins). The hash is cryptographic,
/// since clients choose what goes into it.
pub(super) fn variant_id(request: &HeaderMap, response: &HeaderMap) -> u128 {
    let mut hash = Context::new(&SHA256);
    hash.update(&codings(response).unwrap_or_default());
    let names = varied_names(response).unwrap_or_default();
    for name in names.iter().filter(|&name| name != ACCEPT_ENCODING) {
        // No field holds a NUL or a line feed.
        hash.update(b"\0");
        hash.update(name.as_ref());
        for line in request.get_all(name) {
            hash.update(b"\n");
            hash.update(line.as_bytes());
        }
    }
    let hash = hash.finish();
    let bytes = hash.as_ref().iter().take(size_of::<u128>());
    bytes.fold(0, |id, &byte| id << 8 | u128::from(byte))
}

/// The distinct fields that a response varies by. `None` for `*`, or anything else we cannot match.
pub(super) fn varied_names(response: &HeaderMap) -> Option<Vec<HeaderName>> {
    let mut names = members(response, VARY)
        .map(|name| HeaderName::from_bytes(name).ok().filter(|name| name != "*"))
        .collect::<Option<Vec<_>>>()?;
    names.sort_unstable_by(|a, b| a.as_str().cmp(b.as_str()));
    names.dedup();
    Some(names)
}

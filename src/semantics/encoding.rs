//! Which requests a response suits, by `Accept-Encoding` (RFC 9110 12.5.3).
//!
//! Clients spell the same offer in many ways. Comparing the text would store one body many times.

use http::HeaderMap;
use http::header::{ACCEPT_ENCODING, CONTENT_ENCODING};

use super::syntax::{members, split_list, weighted};

/// The codings for which it is worth asking the origin again.
const COMPRESSIONS: [&[u8]; 3] = [b"gzip", b"br", b"zstd"];

/// How a response is coded.
#[derive(Clone, Debug)]
pub(super) enum Coding {
    /// Not at all, although its request offered these of [`COMPRESSIONS`].
    Identity { declined: [bool; 3] },
    /// With this list of codings.
    Coded(Box<[u8]>),
}

impl Coding {
    pub fn of(request: &HeaderMap, response: &HeaderMap) -> Self {
        match codings(response) {
            Some(codings) => Self::Coded(codings),
            None => Self::Identity {
                declined: compressions(request),
            },
        }
    }

    pub fn suits(&self, request: &HeaderMap) -> bool {
        match self {
            Self::Coded(codings) => split_list(codings).all(|coding| offers(request, coding)),
            Self::Identity { declined } => {
                let offered = compressions(request);
                accepts_identity(request)
                    && offered
                        .iter()
                        .zip(declined)
                        .all(|(&now, &then)| then || !now)
            }
        }
    }

    /// Whether one response is likely to suit both requests.
    pub fn same_choice(&self, a: &HeaderMap, b: &HeaderMap) -> bool {
        let offer = |r| (compressions(r), accepts_identity(r), self.suits(r));
        offer(a) == offer(b)
    }

    pub fn size(&self) -> usize {
        match self {
            Self::Identity { .. } => 0,
            Self::Coded(codings) => codings.len(),
        }
    }
}

/// The codings of a response as a list in normal form, if it has any.
pub(super) fn codings(response: &HeaderMap) -> Option<Box<[u8]>> {
    let codings: Vec<&[u8]> = members(response, CONTENT_ENCODING)
        .filter(|coding| !coding.eq_ignore_ascii_case(b"identity"))
        .map(unaliased)
        .collect();
    (!codings.is_empty()).then(|| codings.join(&b',').to_ascii_lowercase().into())
}

fn compressions(request: &HeaderMap) -> [bool; 3] {
    COMPRESSIONS.map(|coding| offers(request, coding))
}

/// The RFC lets a request without the field have any coding, but such clients seldom decode one.
fn offers(request: &HeaderMap, coding: &[u8]) -> bool {
    acceptance(request, coding).unwrap_or(false)
}

fn accepts_identity(request: &HeaderMap) -> bool {
    acceptance(request, b"identity").unwrap_or(true)
}

/// Whether the request accepts a coding, if it says, by name or else by `*`.
fn acceptance(request: &HeaderMap, coding: &[u8]) -> Option<bool> {
    let mut wildcard = None;
    for (name, weight) in members(request, ACCEPT_ENCODING).map(weighted) {
        let accepted = weight.is_some_and(|weight| weight > 0);
        if unaliased(name).eq_ignore_ascii_case(coding) {
            return Some(accepted);
        } else if name == b"*" {
            wildcard.get_or_insert(accepted);
        }
    }
    wildcard
}

/// RFC 9110 8.4.1.3.
fn unaliased(coding: &[u8]) -> &[u8] {
    if coding.eq_ignore_ascii_case(b"x-gzip") {
        b"gzip"
    } else {
        coding
    }
}

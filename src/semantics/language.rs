//! Which requests a response suits, by `Accept-Language` (RFC 9110 12.5.4).

use http::HeaderMap;
use http::header::{ACCEPT_LANGUAGE, CONTENT_LANGUAGE};

use super::syntax::{members, weighted};

/// A list of languages in a form where order, case and the spelling of weights do not matter.
pub(super) fn preferences<'a>(list: impl Iterator<Item = &'a [u8]>) -> Vec<(Vec<u8>, Option<u16>)> {
    let mut preferences: Vec<_> = list
        .filter(|member| !member.is_empty())
        .map(|member| match weighted(member) {
            (language, Some(weight)) => (language.to_ascii_lowercase(), Some(weight)),
            (_, None) => (member.to_vec(), None),
        })
        .collect();
    preferences.sort_unstable();
    preferences
}

/// The one language of a response, if its request preferred no other.
///
/// Otherwise `Content-Language` proves little: some origins send the same for every translation.
pub(super) fn negotiated(request: &HeaderMap, response: &HeaderMap) -> Option<Box<[u8]>> {
    let language = only(members(response, CONTENT_LANGUAGE))?;
    favourites(request)
        .any(|favourite| favourite.eq_ignore_ascii_case(language))
        .then(|| language.into())
}

/// Whether the request prefers this language to every other (RFC 9111 4.1).
pub(super) fn is_first_choice(request: &HeaderMap, language: &[u8]) -> bool {
    only(favourites(request)).is_some_and(|favourite| favourite.eq_ignore_ascii_case(language))
}

fn favourites(request: &HeaderMap) -> impl Iterator<Item = &[u8]> {
    let all = || members(request, ACCEPT_LANGUAGE).map(weighted);
    let best = all().filter_map(|(_, weight)| weight).max().unwrap_or(0);
    all()
        .filter(move |&(_, weight)| best > 0 && weight == Some(best))
        .map(|(language, _)| language)
}

fn only<T>(mut items: impl Iterator<Item = T>) -> Option<T> {
    items.next().filter(|_| items.next().is_none())
}

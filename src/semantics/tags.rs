//! The names by which responses are purged together.

use http::{HeaderMap, HeaderName};
use sfv::{BareItem, List, ListEntry, Parser};

use super::syntax::{combined, lines};

/// The tags of a response, sorted and distinct. Letter case matters.
///
/// `Surrogate-Key` separates them by spaces, `Cache-Tag` by commas, and `Cache-Groups` is a list
/// of strings (RFC 9875 2).
pub fn tags(response: &HeaderMap) -> Vec<String> {
    let spaced = lines(response, "surrogate-key").flat_map(|l| l.split(u8::is_ascii_whitespace));
    let listed = lines(response, "cache-tag").flat_map(|line| line.split(|&byte| byte == b','));
    let plain = spaced
        .chain(listed)
        .map(|tag| String::from_utf8_lossy(tag.trim_ascii()).into_owned());
    distinct(plain.chain(groups(response, "cache-groups")))
}

pub fn is_tag_field(name: &HeaderName) -> bool {
    matches!(
        name.as_str(),
        "surrogate-key" | "cache-tag" | "cache-groups"
    )
}

/// The fields from which [`tags`] reads.
pub fn tag_fields(response: &HeaderMap) -> HeaderMap {
    let fields = response.iter().filter(|(name, _)| is_tag_field(name));
    fields
        .map(|(name, value)| (name.clone(), value.clone()))
        .collect()
}

/// The groups that a response invalidates. Only the answer to an unsafe request may, and only
/// within its own origin (RFC 9875 3).
pub fn invalidated_groups(response: &HeaderMap) -> Vec<String> {
    distinct(groups(response, "cache-group-invalidation"))
}

/// Tokens count as well as strings: a forgotten pair of quotes should not leave old copies behind.
fn groups(response: &HeaderMap, name: &'static str) -> impl Iterator<Item = String> {
    let text = combined(response, name);
    let list: List = Parser::new(&text).parse().unwrap_or_default();
    list.into_iter().filter_map(|entry| match entry {
        ListEntry::Item(item) => match item.bare_item {
            BareItem::String(group) => Some(group.as_str().to_owned()),
            BareItem::Token(group) => Some(group.as_str().to_owned()),
            _ => None,
        },
        ListEntry::InnerList(_) => None,
    })
}

fn distinct(names: impl Iterator<Item = String>) -> Vec<String> {
    let mut names: Vec<String> = names.filter(|name| !name.is_empty()).collect();
    names.sort_unstable();
    names.dedup();
    names
}

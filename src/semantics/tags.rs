//! The names by which responses are purged together.

use http::{HeaderMap, HeaderName};
use sfv::{BareItem, List, ListEntry, Parser};

use super::syntax::{combined, lines};

/// The fields in which applications give their tags to Varnish. Clients never get them.
const PLUG_IN_FIELDS: [&str; 5] = [
    "cache-tags",
    "purge-cache-tags",
    "x-cache-tags",
    "x-magento-tags",
    "xkey",
];

/// The tags of a response, sorted and distinct. Letter case matters.
pub fn tags(response: &HeaderMap) -> Vec<String> {
    let mut tags = standard_tags(response);
    for (name, line) in response.iter().filter(|(it, _)| is_plug_in_tag_field(it)) {
        let line = String::from_utf8_lossy(line.as_bytes());
        tags.extend(split_tags(&line).map(String::from));
        tags.extend((!line.is_empty()).then(|| any_tag_in(name.as_str())));
    }
    distinct(tags.into_iter())
}

/// The tags in a line of a plug-in's field.
pub fn split_tags(line: &str) -> impl Iterator<Item = &str> {
    line.split([' ', '\t', ',']).filter(|tag| !tag.is_empty())
}

/// A tag of every response that has tags in this plug-in's field. No field can hold its name.
pub fn any_tag_in(field: &str) -> String {
    format!("\n{field}")
}

/// `Surrogate-Key` separates them by spaces, `Cache-Tag` by commas, and `Cache-Groups` is a list
/// of strings (RFC 9875 2).
pub fn standard_tags(response: &HeaderMap) -> Vec<String> {
    let spaced = lines(response, "surrogate-key").flat_map(|l| l.split(u8::is_ascii_whitespace));
    let listed = lines(response, "cache-tag").flat_map(|line| line.split(|&byte| byte == b','));
    let plain = spaced
        .chain(listed)
        .map(|tag| String::from_utf8_lossy(tag.trim_ascii()).into_owned());
    distinct(plain.chain(groups(response, "cache-groups")))
}

pub fn is_tag_field(name: &HeaderName) -> bool {
    is_standard_tag_field(name) || is_plug_in_tag_field(name)
}

pub fn is_plug_in_tag_field(name: &HeaderName) -> bool {
    PLUG_IN_FIELDS.contains(&name.as_str())
}

pub fn remove_plug_in_tags(response: &mut HeaderMap) {
    while let Some(name) = response.keys().find(|it| is_plug_in_tag_field(it)).cloned() {
        response.remove(name);
    }
}

pub fn is_standard_tag_field(name: &HeaderName) -> bool {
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

/// The paths in Ghost's `X-Cache-Invalidate`. One that ends in `*` is a prefix.
pub fn invalidated_paths<'a>(request: &HeaderMap, response: &'a HeaderMap) -> Vec<&'a str> {
    const FIELD: &str = "x-cache-invalidate";
    // An origin that echoes fields must not let a visitor choose what is purged.
    if request.contains_key(FIELD) {
        return Vec::new();
    }
    let lines = lines(response, FIELD).filter_map(|line| str::from_utf8(line).ok());
    let paths = lines.flat_map(|line| line.split(',')).map(str::trim);
    paths.filter(|path| path.starts_with('/')).collect()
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

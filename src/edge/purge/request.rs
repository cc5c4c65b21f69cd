//! What a `PURGE`, `BAN` or `PURGEKEYS` request names, in the forms that plug-ins for Varnish send.

use http::{HeaderMap, Method};

use super::tag_pattern;
use crate::semantics;

/// Request fields with a pattern on tags, and the response field that each is about.
const TAG_PATTERNS: [(&str, &str); 5] = [
    // Drupal
    ("cache-tags", "cache-tags"),
    ("purge-cache-tags", "purge-cache-tags"),
    // Magento
    ("x-magento-tags-pattern", "x-magento-tags"),
    // Proxy Cache Purge
    ("x-cache-tags-pattern", "x-cache-tags"),
    // FOSHttpCache
    ("x-cache-tags", "x-cache-tags"),
];
/// Request fields with a list of `xkey` tags, and whether each asks for a soft purge.
const XKEYS: [(&str, bool); 3] = [
    ("xkey", false),
    ("xkey-purge", false),
    ("xkey-softpurge", true),
];
/// Parts of the names of other fields that say what to purge.
const UNKNOWN_SELECTORS: [&str; 8] = [
    "cache-tag",
    "magento-tag",
    "purge-tag",
    "x-ban-",
    "x-invalidate-",
    "x-pool",
    "-pattern",
    "-regex",
];

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Named {
    /// A target on the request's host.
    Url(String),
    /// The start of targets on that host.
    Prefix(String),
    /// With no `host`, it is for the request's own.
    Pattern {
        host: Option<String>,
        target: String,
    },
    Tag(String),
    /// A tag that is expected in one of the plug-ins' fields.
    PlugInTag {
        name: String,
        soft: bool,
    },
    All,
}

impl Named {
    pub fn is_on_own_host(&self) -> bool {
        matches!(
            self,
            Self::Url(_) | Self::Prefix(_) | Self::Pattern { host: None, .. }
        )
    }
}

pub(in crate::edge) fn is_purge(method: &Method) -> bool {
    matches!(method.as_str(), "PURGE" | "BAN" | "PURGEKEYS")
}

/// At least one thing, or the reason why the request is not understood.
pub(super) fn read(
    method: &Method,
    target: &str,
    fields: &HeaderMap,
) -> Result<Vec<Named>, String> {
    // Conditions that come with tags would only narrow the purge, so it is safe to ignore them.
    let tags = read_tags(fields)?;
    if !tags.is_empty() {
        return Ok(tags);
    }
    let names = || fields.keys();
    if let Some(name) = names().find(|name| semantics::is_standard_tag_field(name)) {
        return Err(format!("{name} names no tag"));
    }
    let is_selector = |name: &str| UNKNOWN_SELECTORS.iter().any(|part| name.contains(part));
    if let Some(name) = names().find(|name| is_selector(name.as_str())) {
        return Err(format!("purges by {name} are not supported"));
    }
    let first = |name| lines(fields, name).next();
    let style = first("x-purge-method").map(|style| style.to_ascii_lowercase());
    match (method.as_str(), style.as_deref(), first("x-url")) {
        ("PURGEKEYS", ..) => Err("PURGEKEYS needs xkey, xkey-purge or xkey-softpurge".into()),
        (_, Some("tags"), _) => Err("X-Purge-Method: tags needs X-Cache-Tags-Pattern".into()),
        ("BAN", _, Some(url)) => read_ban(first("x-host"), url),
        (_, Some("regex"), _) => Ok(read_target(target, true)),
        ("BAN", ..) => match read_target(target, false) {
            named if matches!(named[..], [Named::Url(_)]) => {
                Err("BAN needs tags, X-Url, or a pattern as its target".into())
            }
            named => Ok(named),
        },
        (_, Some("exact"), _) => Ok(vec![Named::Url(target.into())]),
        (_, None | Some("default"), _) => Ok(read_target(target, false)),
        (_, Some(other), _) => Err(format!("X-Purge-Method: {other} is not supported")),
    }
}

fn read_tags(fields: &HeaderMap) -> Result<Vec<Named>, String> {
    let standard = semantics::standard_tags(fields);
    let mut named: Vec<_> = standard.into_iter().map(Named::Tag).collect();
    let tag = |name, soft| Named::PlugInTag { name, soft };
    for (field, response_field) in TAG_PATTERNS {
        for line in lines(fields, field) {
            if matches_anything(&line) {
                named.push(tag(semantics::any_tag_in(response_field), false));
                named.push(Named::Prefix("/".into()));
                continue;
            }
            let tags = tag_pattern::tags(&line);
            let tags = tags.ok_or_else(|| format!("{field} is not a list of tags: {line}"))?;
            named.extend(tags.into_iter().map(|name| tag(name, false)));
        }
    }
    for (field, soft) in XKEYS {
        for line in lines(fields, field) {
            let before = named.len();
            named.extend(semantics::split_tags(&line).map(|name| tag(name.into(), soft)));
            if named.len() == before {
                return Err(format!("{field} names no tag"));
            }
        }
    }
    Ok(named)
}

/// FOSHttpCache's ban by path.
fn read_ban(host: Option<String>, target: String) -> Result<Vec<Named>, String> {
    if target.is_empty() || target.contains("://") {
        return Err("X-Url must be a pattern on paths".into());
    }
    Ok(vec![match &host {
        Some(host) if matches_anything(host) && matches_anything(&target) => Named::All,
        _ => Named::Pattern { host, target },
    }])
}

/// A prefix if it ends in `*` or `.*`, or else a URL. What looks like a pattern is that as well.
fn read_target(target: &str, is_declared_pattern: bool) -> Vec<Named> {
    let prefix = (target.strip_suffix(".*")).or_else(|| target.strip_suffix('*'));
    let literal = prefix.map_or_else(|| Named::Url(target.into()), |it| Named::Prefix(it.into()));
    let has_operators =
        |it: &str| with_bare_operators(it).contains(|sign| "[]()|?+*{}^$".contains(sign));
    let is_pattern = looks_like_a_pattern(&with_bare_operators(prefix.unwrap_or(target)))
        || (is_declared_pattern && prefix.is_none_or(has_operators));
    let pattern = is_pattern.then(|| Named::Pattern {
        host: None,
        target: with_bare_operators(target),
    });
    [literal].into_iter().chain(pattern).collect()
}

/// URLs such as `/wiki/Ring_(algebra)` and `/search?q[]=.*` do not.
fn looks_like_a_pattern(target: &str) -> bool {
    let has = |text: &str, signs: &[&str]| signs.iter().any(|sign| text.contains(sign));
    let path = target.split('?').next().unwrap_or_default();
    has(path, &["\\", ".*", ".+", "]*", "]+", "]{"])
        || (path.contains('(') && has(target, &["\\", ".*", "]*", "]+", "|", ")$"]))
}

/// Some HTTP clients escape the operators that no URI may hold bare.
fn with_bare_operators(target: &str) -> String {
    "[\\]^{|}".chars().fold(target.into(), |text, operator| {
        let (code, bare) = (u32::from(operator), operator.to_string());
        (text.replace(&format!("%{code:X}"), &bare)).replace(&format!("%{code:x}"), &bare)
    })
}

fn matches_anything(pattern: &str) -> bool {
    matches!(pattern, ".*" | ".+" | "." | "^.*$")
}

fn lines(fields: &HeaderMap, name: &'static str) -> impl Iterator<Item = String> {
    let lines = fields.get_all(name).into_iter();
    lines.map(|line| String::from_utf8_lossy(line.as_bytes().trim_ascii()).into_owned())
}

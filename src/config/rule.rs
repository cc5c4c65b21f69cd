//! The `[[rule]]` and `[[site.rule]]` tables.

use http::{HeaderName, HeaderValue};

use super::reader::Reader;
use super::value::{duration, flag, label};
use crate::site::{Edits, Glob, MOST_RULES, PathPattern, Rule, Rules};

/// Rules may not edit these, which frame a message or belong to one connection.
const FIXED: [&str; 10] = [
    "connection",
    "content-encoding",
    "content-length",
    "content-range",
    "keep-alive",
    "range",
    "te",
    "transfer-encoding",
    "treering-peer",
    "upgrade",
];

/// These choose URLs or their keys. What is stored under a key is the same without them.
const SHAPE_NO_COPY: [&str; 5] = ["name", "path", "ignore_query", "keep_query", "sort_query"];

pub(super) fn read_all(r: &mut Reader) -> Rules {
    let mut rules = Vec::new();
    r.tables("rule", |r| rules.push(read(r, rules.len() + 1)));
    if rules.len() > MOST_RULES {
        r.refuse(
            "rule",
            format!("a site has at most {MOST_RULES} rules; one rule can list many paths"),
        );
    }
    Rules(rules)
}

pub(super) fn read(r: &mut Reader, number: usize) -> Rule {
    let glob = |text: &str| Ok(Glob(text.to_owned()));
    let paths = r.list("path", path);
    let shown = paths.iter().map(PathPattern::as_str);
    let unnamed = shown.fold(format!("#{number}"), |name, path| format!("{name} {path}"));
    let rule = Rule {
        name: r.optional("name", label).unwrap_or(unnamed),
        digest: r.digest(),
        effect: r.digest_without(&SHAPE_NO_COPY),
        paths,
        bypass: r.optional("bypass", flag),
        bypass_cookies: r.list("bypass_cookies", |text: &str| Ok(Glob(text.to_lowercase()))),
        drop_cookies: r.optional("drop_cookies", flag),
        lifetime: r.optional("lifetime", duration),
        default_lifetime: r.optional("default_lifetime", duration),
        not_found_lifetime: r.optional("not_found_lifetime", duration),
        stale_while_revalidate: r.optional("stale_while_revalidate", duration),
        stale_if_error: r.optional("stale_if_error", duration),
        make_public: r.optional("make_public", flag),
        ignore_query: r.list("ignore_query", glob),
        keep_query: r.list("keep_query", glob),
        sort_query: r.optional("sort_query", flag),
        request: Edits {
            set: r.list("set_request_headers", field),
            remove: r.list("remove_request_headers", field_name),
        },
        response: Edits {
            set: r.list("set_response_headers", field),
            remove: r.list("remove_response_headers", field_name),
        },
    };
    if rule.paths.is_empty() && r.is_given("path") {
        r.refuse("path", "is empty; leave it out to match every path");
    }
    if rule.request.remove.contains(&http::header::HOST) {
        r.refuse("remove_request_headers", "every request needs `Host`");
    }
    rule
}

fn path(text: &str) -> Result<PathPattern, String> {
    if text.starts_with(['/', '*']) && !text.contains(['?', '#']) {
        Ok(PathPattern::new(text))
    } else {
        Err(format!(
            "must be a path with no query, such as `/assets/*` or `*.css`, not `{text}`"
        ))
    }
}

fn field_name(text: &str) -> Result<HeaderName, String> {
    match text.parse::<HeaderName>() {
        Ok(name) if FIXED.contains(&name.as_str()) => Err(format!("no rule may change `{name}`")),
        Ok(name) => Ok(name),
        Err(_) => Err(format!("`{text}` is not a header's name")),
    }
}

/// No error shows the value, which may be the origin's password.
fn field(text: &str) -> Result<(HeaderName, HeaderValue), String> {
    let (name, value) = text
        .split_once(':')
        .ok_or("must be written `Name: value`")?;
    let name = field_name(name)?;
    let value = value.trim().parse();
    let value = value.map_err(|_| format!("the value of `{name}` has a control character"))?;
    Ok((name, value))
}

//! The conditions of a rule.

use http::{HeaderName, Method};

use super::reader::Reader;
use super::value::{Parser, network};
use crate::site::{Conditions, Glob, PairPattern, PathPattern, PathRegex};

pub(super) const KEYS: [&str; 8] = [
    "path",
    "path_regex",
    "query",
    "method",
    "header",
    "cookie",
    "from",
    "not_from",
];

pub(super) fn read(r: &mut Reader) -> Conditions {
    Conditions {
        paths: any_of(r, "path", path),
        regexes: any_of(r, "path_regex", regex),
        queries: any_of(r, "query", pair),
        methods: any_of(r, "method", method),
        headers: any_of(r, "header", header),
        cookies: any_of(r, "cookie", pair),
        from: any_of(r, "from", network),
        not_from: any_of(r, "not_from", network),
    }
}

fn any_of<T>(r: &mut Reader, key: &'static str, parse: impl Parser<T>) -> Vec<T> {
    let values = r.list(key, parse);
    if values.is_empty() && r.is_given(key) {
        r.refuse(key, "is empty; leave it out to match every request");
    }
    values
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

fn regex(text: &str) -> Result<PathRegex, String> {
    PathRegex::new(text).map_err(|error| {
        // The lines before the last draw the pattern.
        let error = error.to_string();
        let cause = error.lines().last().unwrap_or_default();
        format!(
            "`{text}` is not a usable pattern: {}",
            cause.trim_start_matches("error: ")
        )
    })
}

fn pair(text: &str) -> Result<PairPattern, String> {
    match text.starts_with(['=', '?']) || text.contains(['&', ';']) {
        true => Err(format!("must be one `name` or `name=value`, not `{text}`")),
        false => Ok(PairPattern::new(text)),
    }
}

fn method(text: &str) -> Result<Method, String> {
    let method = text.to_ascii_uppercase().parse();
    method.map_err(|_| format!("must be one method, such as `POST`, not `{text}`"))
}

fn header(text: &str) -> Result<(HeaderName, Glob), String> {
    let (name, value) = text.split_once(':').unwrap_or((text, "*"));
    match name.parse() {
        Ok(parsed) if !name.contains('*') => Ok((parsed, Glob(value.trim().to_lowercase()))),
        _ => Err(format!(
            "must be `Name` or `Name: value`, and `{name}` is no header's name"
        )),
    }
}

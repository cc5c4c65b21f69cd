//! Reading and filtering a request's cookies.

use http::header::{COOKIE, SET_COOKIE};
use http::{HeaderMap, HeaderValue};

use super::path::decode;
use super::query::php_name;

/// Whether any cookie `matches`, by its name in lower case and its value. Names are read as loosely
/// as any origin might read them.
pub(super) fn any(request: &HeaderMap, matches: impl Fn(&str, &str) -> bool) -> bool {
    let lines = request.get_all(COOKIE).into_iter();
    let mut pairs = lines.flat_map(|line| line.as_bytes().split(|byte| b";,".contains(byte)));
    pairs.any(|pair| {
        let pair = String::from_utf8_lossy(pair.trim_ascii());
        let (name, value) = pair.split_once('=').unwrap_or((&pair, ""));
        let (name, value) = (decode(name).to_lowercase(), decode(value.trim_matches('"')));
        matches(&name, &value) || matches(&php_name(&name), &value)
    })
}

/// Leaves one line, with the cookies whose names it `keeps`, sorted by name.
pub(super) fn retain(request: &mut HeaderMap, keeps: impl Fn(&str) -> bool) {
    let lines = request.get_all(COOKIE).into_iter();
    let pairs = lines.flat_map(|line| line.as_bytes().split(|byte| *byte == b';'));
    let mut kept: Vec<_> = pairs.map(<[u8]>::trim_ascii).collect();
    kept.retain(|pair| name_of(pair).is_some_and(&keeps));
    kept.sort_by_key(|pair| name_of(pair));
    match HeaderValue::try_from(kept.join(&b"; "[..])) {
        Ok(line) if !line.is_empty() => request.insert(COOKIE, line),
        _ => request.remove(COOKIE),
    };
}

/// Leaves the `Set-Cookie` lines whose names it `keeps`.
pub(super) fn retain_set(response: &mut HeaderMap, keeps: impl Fn(&str) -> bool) {
    let mut lines: Vec<_> = response.get_all(SET_COOKIE).into_iter().cloned().collect();
    lines.retain(|line| name_of(line.as_bytes()).is_some_and(&keeps));
    response.remove(SET_COOKIE);
    for line in lines {
        response.append(SET_COOKIE, line);
    }
}

fn name_of(pair: &[u8]) -> Option<&str> {
    str::from_utf8(&pair[..pair.iter().position(|byte| *byte == b'=')?]).ok()
}

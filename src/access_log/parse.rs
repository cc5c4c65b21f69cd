//! The forms that one line of a log can take.

use http::Method;
use http::uri::{Authority, PathAndQuery};

use super::{Request, Skip};

/// `None` if the line is neither JSON nor in Common or Combined Log Format.
pub(super) fn entry(line: &str) -> Option<Result<Request, Skip>> {
    if line.starts_with('{') {
        return json(line);
    }
    let (_, quoted) = line.split_once("] \"")?;
    Some(request_line(&unquote(quoted)?))
}

/// A line of a plain list: a URL or a path, perhaps after a method, or an id.
pub(super) fn list_item(line: &str, ids: bool) -> Result<Request, Skip> {
    let line = line
        .strip_prefix('"')
        .and_then(|line| line.strip_suffix('"'))
        .unwrap_or(line);
    let is_url = |text: &str| text.starts_with('/') || after_scheme(text).is_some();
    let in_id = |c: char| c.is_alphanumeric() || "-_.~:/%+=@?&".contains(c);
    match line.split_once(' ') {
        _ if is_url(line) => request("GET", line),
        Some((method, rest)) if is_method(method) && is_url(rest) => request_line(line),
        None if ids && line.starts_with(char::is_alphanumeric) && line.chars().all(in_id) => {
            request("GET", &format!("/{line}"))
        }
        _ => Err(Skip::UnknownFormat),
    }
}

fn json(line: &str) -> Option<Result<Request, Skip>> {
    #[derive(serde::Deserialize)]
    struct Entry {
        method: String,
        target: String,
        host: Option<String>,
    }
    let entry: Entry = serde_json::from_str(line).ok()?;
    Some(
        request(&entry.method, &entry.target).and_then(|mut request| {
            if let Some(name) = entry.host.filter(|name| !name.is_empty()) {
                request.host.get_or_insert(host(&name)?);
            }
            Ok(request)
        }),
    )
}

/// The text up to the closing quote, without the escapes that Apache and nginx write.
fn unquote(quoted: &str) -> Option<String> {
    let mut bytes = Vec::new();
    let mut rest = quoted.as_bytes();
    loop {
        let (byte, after) = match rest {
            [] => return None,
            [b'"', ..] => return Some(String::from_utf8_lossy(&bytes).into_owned()),
            [b'\\', byte @ (b'"' | b'\\'), after @ ..] => (*byte, after),
            [b'\\', b'x', high, low, after @ ..] if let Some(byte) = hex(*high, *low) => {
                (byte, after)
            }
            [byte, after @ ..] => (*byte, after),
        };
        bytes.push(byte);
        rest = after;
    }
}

fn hex(high: u8, low: u8) -> Option<u8> {
    let digit = |byte| char::from(byte).to_digit(16);
    u8::try_from(digit(high)? * 16 + digit(low)?).ok()
}

/// HTTP/0.9 requests have no version.
fn request_line(line: &str) -> Result<Request, Skip> {
    let (method, rest) = line.split_once(' ').ok_or(Skip::BadRequest)?;
    let target = rest
        .rsplit_once(" HTTP/")
        .map_or(rest, |(target, _)| target);
    request(method, target.trim_matches(' '))
}

fn request(method: &str, url: &str) -> Result<Request, Skip> {
    let method = match method {
        "GET" => Method::GET,
        "HEAD" => Method::HEAD,
        other if is_method(other) => return Err(Skip::OtherMethod),
        _ => return Err(Skip::BadRequest),
    };
    let (host, target) = match after_scheme(url) {
        Some(rest) => {
            let (name, target) = rest.split_at(rest.find(['/', '?', '#']).unwrap_or(rest.len()));
            let slash = if target.starts_with('/') { "" } else { "/" };
            (Some(host(name)?), format!("{slash}{target}"))
        }
        None => (None, url.to_owned()),
    };
    if !target.starts_with('/') || target.contains(char::REPLACEMENT_CHARACTER) {
        return Err(Skip::BadRequest);
    }
    // This drops a fragment, which is no part of a target (RFC 9110, section 7.1).
    let target = PathAndQuery::try_from(target).map_err(|_| Skip::BadRequest)?;
    Ok(Request {
        method,
        target,
        host,
    })
}

fn host(name: &str) -> Result<Authority, Skip> {
    name.parse()
        .ok()
        .filter(|_| !name.contains('@'))
        .ok_or(Skip::BadRequest)
}

fn after_scheme(url: &str) -> Option<&str> {
    let (scheme, rest) = url.split_once("://")?;
    (scheme.eq_ignore_ascii_case("http") || scheme.eq_ignore_ascii_case("https")).then_some(rest)
}

fn is_method(word: &str) -> bool {
    !word.is_empty()
        && word
            .bytes()
            .all(|byte| byte.is_ascii_uppercase() || byte == b'-')
}

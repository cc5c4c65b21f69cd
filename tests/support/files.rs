//! Answers as a file server gives them: by the request's conditions and range.

use bytes::Bytes;

use super::origin::{Reply, Seen, reply};

pub const SLICE: usize = 2 << 20;
/// Old enough to be a strong validator, and to earn the longest guess of a lifetime.
pub const LONG_AGO: &str = "last-modified: Mon, 01 Jan 2018 00:00:00 GMT";

/// A 200, 206, 304 or 416 for `body`, whose validators are among `headers`.
pub fn file(seen: &Seen, headers: &[&str], body: &Bytes) -> Reply {
    let stated = |name: &str| {
        let value = headers.iter().find_map(|line| line.strip_prefix(name));
        value.map(str::trim)
    };
    let (etag, date) = (stated("etag:"), stated("last-modified:"));
    let unchanged = match seen.header("if-none-match") {
        Some(theirs) => etag.is_some_and(|etag| theirs.ends_with(etag)),
        None => date.is_some() && seen.header("if-modified-since") == date,
    };
    if unchanged {
        return reply(304, headers, "");
    }
    let if_range = seen.header("if-range");
    let range = seen
        .header("range")
        .filter(|range| !range.contains(',') && [None, etag, date].contains(&if_range));
    let (first, last) = match range.and_then(|range| range["bytes=".len()..].split_once('-')) {
        None => return reply(200, headers, body.clone()),
        Some(("", count)) => (
            body.len().saturating_sub(count.parse().unwrap()),
            usize::MAX,
        ),
        Some((first, last)) => (first.parse().unwrap(), last.parse().unwrap_or(usize::MAX)),
    };
    let last = last.min(body.len() - 1);
    if first > last {
        return reply(416, headers, "");
    }
    let range = format!("content-range: bytes {first}-{last}/{}", body.len());
    let headers = [headers, &[&range]].concat();
    reply(206, &headers, body.slice(first..=last))
}

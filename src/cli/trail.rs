//! The path that a request took, read from its response's `Cache-Status` (RFC 9211).

use http::HeaderMap;
use sfv::{BareItem, List, ListEntry, Parser};

/// Where a request ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Source {
    Copy,
    /// It waited on another request's fetch.
    Flight,
    Origin,
    /// A node generated the response itself, such as an error.
    Node,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) struct Trail {
    /// The nodes that this request reached, from its edge on. Never empty.
    pub nodes: Vec<String>,
    pub source: Source,
}

impl Trail {
    /// Entries before a `hit` or a `collapsed` tell of another request, so the walk ends there.
    pub(super) fn read(headers: &HeaderMap) -> Option<Self> {
        let lines = headers.get_all("cache-status").into_iter().rev();
        let entries = lines
            .map_while(|line| Parser::new(line.as_bytes()).parse::<List>().ok())
            .flat_map(|entries| entries.into_iter().rev());
        let mut trail = Self {
            nodes: Vec::new(),
            source: Source::Node,
        };
        for entry in entries {
            let ListEntry::Item(item) = entry else { break };
            // Nodes write their names as strings; a token is some cache behind the origin.
            let Some(name) = item.bare_item.as_string() else {
                break;
            };
            trail.nodes.push(name.as_str().to_owned());
            let value = |name: &str| {
                item.params
                    .iter()
                    .find(|(key, _)| key.as_str() == name)
                    .map(|(_, value)| value)
            };
            let flag = |name: &str| value(name).and_then(BareItem::as_boolean) == Some(true);
            let status = value("fwd-status")
                .and_then(BareItem::as_integer)
                .map(i64::from);
            let (source, is_last) = match status {
                _ if flag("hit") => (Source::Copy, true),
                _ if flag("collapsed") => (Source::Flight, true),
                // A peer's answer shows as a status only when it confirms a stored body.
                Some(status) => (Source::Origin, status != 304),
                None => (Source::Node, false),
            };
            trail.source = source;
            if is_last {
                break;
            }
        }
        (!trail.nodes.is_empty()).then_some(trail)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(lines: &[&str]) -> Option<(String, Source)> {
        let mut headers = HeaderMap::new();
        for line in lines {
            headers.append("cache-status", line.parse().unwrap());
        }
        Trail::read(&headers).map(|trail| (trail.nodes.join(" "), trail.source))
    }

    #[test]
    fn only_a_requests_own_way_counts() {
        let fetched = r#""c"; fwd=uri-miss; fwd-status=200; stored"#;
        for (lines, nodes, source) in [
            ([fetched, r#""a"; fwd=uri-miss"#], "a c", Source::Origin),
            (
                [
                    fetched,
                    r#""b"; fwd=uri-miss; collapsed, "a"; fwd=uri-miss"#,
                ],
                "a b",
                Source::Flight,
            ),
            (
                [fetched, r#""a"; fwd=uri-miss; collapsed=?0"#],
                "a c",
                Source::Origin,
            ),
            (
                [r#""c"; hit; ttl=50"#, r#""a"; fwd=uri-miss"#],
                "a c",
                Source::Copy,
            ),
            (
                [r#""behind the origin"; hit"#, fetched],
                "c",
                Source::Origin,
            ),
            (
                [r#""c"; hit"#, r#""a"; fwd=stale; fwd-status=304"#],
                "a c",
                Source::Copy,
            ),
            (
                ["OriginCache; hit", r#""c"; fwd=stale; fwd-status=304"#],
                "c",
                Source::Origin,
            ),
            (
                [
                    r#""c"; fwd=uri-miss; detail=origin-busy"#,
                    r#""a"; fwd=uri-miss"#,
                ],
                "a c",
                Source::Node,
            ),
            (["not a list!", fetched], "c", Source::Origin),
        ] {
            assert_eq!(read(&lines), Some((nodes.into(), source)), "{lines:?}");
        }
        assert_eq!(read(&[]), None);
    }
}

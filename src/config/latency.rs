//! `[[latency_class]]`, and the capacity that its plan counts on.

use std::time::Duration;

use super::reader::Reader;
use super::value::{Parser, label, period, whole};
use crate::semantics::{Key, names_a_node};

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Latency {
    /// In requests a second.
    pub capacity: u32,
    pub classes: Vec<LatencyClass>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct LatencyClass {
    pub name: String,
    pub prefix: UrlPrefix,
    pub within: Duration,
}

impl Latency {
    pub(super) fn read(r: &mut Reader) -> Self {
        let mut classes = Vec::new();
        r.tables("latency_class", |r| {
            classes.extend(LatencyClass::read(r, &classes));
        });
        Self {
            capacity: r.get("node.capacity", "10000", whole(1..=1_000_000_000)),
            classes,
        }
    }
}

impl LatencyClass {
    fn read(r: &mut Reader, earlier: &[Self]) -> Option<Self> {
        let name = required(r, "name", label);
        let prefix = required(r, "prefix", UrlPrefix::parse);
        let within = required(r, "within", period);
        let class = Self {
            name: name?,
            prefix: prefix?,
            within: within?,
        };
        for other in earlier {
            if other.name == class.name {
                r.refuse("name", "another class has this name");
            } else if other.prefix == class.prefix {
                let cause = format!("the class `{}` has this prefix too", other.name);
                r.refuse("prefix", cause);
            }
        }
        Some(class)
    }
}

fn required<T>(r: &mut Reader, key: &'static str, parse: impl Parser<T>) -> Option<T> {
    if !r.is_given(key) {
        r.refuse(
            key,
            "is not set; a class needs `name`, `prefix` and `within`",
        );
    }
    r.optional(key, parse)
}

/// The beginning of a target, on one host or on all, under either scheme.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct UrlPrefix {
    authority: Option<String>,
    target: String,
}

impl UrlPrefix {
    fn parse(text: &str) -> Result<Self, String> {
        let anywhere = http::uri::Authority::from_static("any");
        let key = Key::from_url(text, &anywhere).map_err(|cause| {
            format!("must be a path such as `/prices/`, or a URL, not `{text}`: {cause}")
        })?;
        if text.ends_with('*') {
            return Err(format!(
                "is plain text, not a pattern: drop the `*` from `{text}`"
            ));
        }
        let host = text.split('/').nth(2).filter(|_| !text.starts_with('/'));
        if host.is_some_and(|host| names_a_node(host.as_bytes())) {
            return Err(format!(
                "`{text}` names a node, not a site: give the path alone"
            ));
        }
        Ok(Self {
            authority: host.map(|_| key.authority().to_owned()),
            target: key.target().to_owned(),
        })
    }

    pub fn covers(&self, key: &Key) -> bool {
        key.target().starts_with(&self.target)
            && (self.authority.as_ref()).is_none_or(|authority| authority == key.authority())
    }

    /// When two prefixes cover a key, the one with the greater value wins.
    pub fn specificity(&self) -> (usize, bool) {
        (self.target.len(), self.authority.is_some())
    }
}

//! Finding a site by host and path prefix.

use std::cmp::Reverse;
use std::collections::HashMap;

use super::{Path, PathPattern};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Hosts {
    Every,
    /// In lower case: a whole name, or `.example.com` for all names below that one.
    Named(String),
}

/// The sites of one host, the longest prefix first. No prefix stands for `/`.
type Prefixes<T> = Vec<(Option<PathPattern>, T)>;

pub(crate) struct Table<T> {
    named: HashMap<String, Prefixes<T>>,
    every: Prefixes<T>,
}

pub(crate) struct Found<'a, T> {
    pub site: &'a T,
    /// Some reading of the path belongs to another site, whose rules must not be slipped past.
    pub contested: bool,
}

impl<T> Table<T> {
    pub fn new() -> Self {
        Self {
            named: HashMap::new(),
            every: Vec::new(),
        }
    }

    pub fn insert(&mut self, hosts: &Hosts, prefix: &str, site: T) {
        let sites = match hosts {
            Hosts::Every => &mut self.every,
            Hosts::Named(name) => self.named.entry(name.clone()).or_default(),
        };
        let pattern = (prefix != "/").then(|| PathPattern::new(&format!("{prefix}*")));
        sites.push((pattern, site));
        sites.sort_by_key(|(prefix, _)| Reverse(prefix.as_ref().map(|path| path.as_str().len())));
    }

    /// Of the sites for every host, the one with the shortest prefix.
    pub fn fallback(&self) -> Option<&T> {
        self.every.last().map(|(_, site)| site)
    }

    /// The closest host wins, and then the longest prefix. `authority` is a key's.
    pub fn find(&self, authority: &str, path: &Path<'_>) -> Option<Found<'_, T>> {
        let host = authority.split(':').next()?.trim_end_matches('.');
        let parents = host.match_indices('.').map(|(at, _)| &host[at..]);
        let names = std::iter::once(host).chain(parents);
        let names = names.take_while(|_| !self.named.is_empty());
        let named = names.filter_map(|name| self.named.get(name)).flatten();
        let mut contested = false;
        for (prefix, site) in named.chain(&self.every) {
            match prefix {
                Some(prefix) if !prefix.matches_every_reading(path) => {
                    contested |= prefix.matches_some_reading(path);
                }
                _ => return Some(Found { site, contested }),
            }
        }
        None
    }
}

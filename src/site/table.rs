//! Finding a site by host and path prefix.

use std::collections::HashMap;

use super::{PathPattern, Target};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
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
    /// Some reading of the path belongs to another site, whose rules must not be bypassed.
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
        let length = |prefix: &Option<PathPattern>| prefix.as_ref().map(|it| it.as_str().len());
        let longer = sites.partition_point(|(other, _)| length(other) >= length(&pattern));
        sites.insert(longer, (pattern, site));
    }

    /// Of the sites for every host, the one with the shortest prefix.
    pub fn fallback(&self) -> Option<&T> {
        self.every.last().map(|(_, site)| site)
    }

    /// Whether any path of this host has a site.
    pub fn knows(&self, authority: &str) -> bool {
        self.sites_of(authority).next().is_some()
    }

    /// The closest host first, and then the longest prefix. `authority` is a key's.
    fn sites_of(&self, authority: &str) -> impl Iterator<Item = &(Option<PathPattern>, T)> {
        let named = (!self.named.is_empty()).then(|| {
            let host = authority
                .split_once(':')
                .map_or(authority, |(host, _)| host);
            let host = host.trim_end_matches('.');
            let parents = host.match_indices('.').map(|(at, _)| &host[at..]);
            let names = std::iter::once(host).chain(parents);
            names.filter_map(|name| self.named.get(name)).flatten()
        });
        named.into_iter().flatten().chain(&self.every)
    }

    /// The sites that only some readings of `target` belong to.
    pub fn contenders(&self, authority: &str, target: &Target<'_>) -> impl Iterator<Item = &T> {
        let sites = self.sites_of(authority);
        let sites = sites.map_while(|(prefix, site)| Some((prefix.as_ref()?, site)));
        let sites = sites.take_while(|(prefix, _)| !prefix.matches_every_reading(target));
        sites.filter_map(|(prefix, site)| prefix.matches_some_reading(target).then_some(site))
    }

    pub fn find(&self, authority: &str, path: &Target<'_>) -> Option<Found<'_, T>> {
        let mut contested = false;
        for (prefix, site) in self.sites_of(authority) {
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

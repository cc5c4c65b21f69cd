//! When a rule applies: if all its conditions hold, each by any of its values.

use std::net::IpAddr;

use http::header::HOST;
use http::{HeaderMap, HeaderName, HeaderValue, Method};
use ipnet::IpNet;

use super::{Glob, PathPattern, PathRegex, Target, cookies, query};
use crate::semantics::Key;

/// An empty list always holds.
#[derive(Clone, Debug, Default)]
pub(crate) struct Conditions {
    pub paths: Vec<PathPattern>,
    pub regexes: Vec<PathRegex>,
    pub queries: Vec<PairPattern>,
    pub methods: Vec<Method>,
    /// With their values in lower case.
    pub headers: Vec<(HeaderName, Glob)>,
    pub cookies: Vec<PairPattern>,
    pub from: Vec<IpNet>,
    pub not_from: Vec<IpNet>,
}

/// Origins read one URL in different ways.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Readings {
    /// For what narrows access or caching, so that no spelling escapes it.
    Any,
    /// For all else, so that no spelling earns it.
    All,
}

/// What a request has beside its URL.
pub(crate) struct Visit<'a> {
    pub method: &'a Method,
    pub headers: &'a HeaderMap,
    /// It has the host in normal form.
    pub key: &'a Key,
    pub address: &'a dyn Fn() -> IpAddr,
}

/// `name` or `name=value`, of a parameter or a cookie.
#[derive(Clone, Debug)]
pub(crate) struct PairPattern {
    exact: [Glob; 2],
    lowercase: [Glob; 2],
}

impl PairPattern {
    pub fn new(text: &str) -> Self {
        let parts = <[_; 2]>::from(text.split_once('=').unwrap_or((text, "*")));
        Self {
            exact: parts.map(|part| Glob(part.to_owned())),
            lowercase: parts.map(|part| Glob(part.to_lowercase())),
        }
    }

    pub fn name(&self) -> &str {
        &self.exact[0].0
    }

    fn matches_loosely(&self, name: &str, value: &str) -> bool {
        let [names, values] = &self.lowercase;
        names.matches(&name.to_lowercase()) && values.matches(&value.to_lowercase())
    }

    fn is_in(&self, query: &str, readings: Readings) -> bool {
        let loosely = || {
            [&['&'][..], &['&', ';']]
                .into_iter()
                .flat_map(|it| query::parameters(query, it))
        };
        let spellings = |name: String| [query::php_name(&name), name];
        if readings == Readings::Any {
            let matches = |(name, value): (_, String)| {
                spellings(name)
                    .iter()
                    .any(|name| self.matches_loosely(name, &value))
            };
            return loosely().any(matches);
        }
        // Of several with one name, some origins take the first and some the last.
        let [names, values] = &self.exact;
        let agrees = |(name, value): (_, String)| {
            values.matches(&value) || !spellings(name).iter().any(|name| names.matches(name))
        };
        query::parameters(query, &['&']).any(|(name, _)| names.matches(&name))
            && loosely().all(agrees)
    }
}

impl Conditions {
    /// Whether any is about the visitor, of whom the key says nothing.
    pub fn are_personal(&self) -> bool {
        self.headers.len() + self.cookies.len() + self.from.len() + self.not_from.len() > 0
    }

    pub(super) fn hold(&self, target: &Target<'_>, visit: &Visit<'_>, readings: Readings) -> bool {
        self.hold_for_url(target, visit.method, readings) && self.hold_for_visitor(visit)
    }

    /// `GET` stands for `HEAD` too.
    pub(super) fn hold_for_url(
        &self,
        target: &Target<'_>,
        method: &Method,
        readings: Readings,
    ) -> bool {
        let is_it = |one: &Method| {
            one.as_str().eq_ignore_ascii_case(method.as_str())
                || (one == Method::GET && method == Method::HEAD)
        };
        any_of(&self.methods, is_it)
            && self.hold_for_path(target, readings)
            && any_of(&self.queries, |one| {
                target.query().is_some_and(|it| one.is_in(it, readings))
            })
    }

    fn hold_for_path(&self, target: &Target<'_>, readings: Readings) -> bool {
        match readings {
            Readings::Any => {
                any_of(&self.paths, |one| one.matches_some_reading(target))
                    && any_of(&self.regexes, |one| one.matches_some_reading(target))
            }
            Readings::All => {
                any_of(&self.paths, |one| one.matches_every_reading(target))
                    && any_of(&self.regexes, |one| {
                        target.every_reading(|it| one.matches(it))
                    })
            }
        }
    }

    /// Whether the path matches in some readings, and not in all.
    pub(super) fn are_in_doubt(&self, target: &Target<'_>) -> bool {
        let matches = |reading: &str| {
            any_of(&self.paths, |one| one.matches(reading))
                && any_of(&self.regexes, |one| one.matches(reading))
        };
        target.some_reading(matches) && !self.hold_for_path(target, Readings::All)
    }

    fn hold_for_visitor(&self, visit: &Visit<'_>) -> bool {
        let has_header = |(name, values): &(HeaderName, Glob)| {
            let matches = |line: &HeaderValue| {
                values.matches(&String::from_utf8_lossy(line.as_bytes()).to_lowercase())
            };
            let is_the_host = || {
                let host = visit.key.authority();
                values.matches(host)
                    || host
                        .rsplit_once(':')
                        .is_some_and(|(host, _)| values.matches(host))
            };
            visit.headers.get_all(name).iter().any(matches) || (name == HOST && is_the_host())
        };
        let has_cookie = |one: &PairPattern| {
            cookies::any(visit.headers, |name, value| {
                one.matches_loosely(name, value)
            })
        };
        let is_from = |network: &IpNet| network.contains(&(visit.address)());
        any_of(&self.headers, has_header)
            && any_of(&self.cookies, has_cookie)
            && any_of(&self.from, is_from)
            && !self.not_from.iter().any(is_from)
    }

    /// Of the first `path_regex` that matches.
    pub(super) fn groups(&self, target: &Target<'_>) -> Vec<String> {
        let mut regexes = self.regexes.iter();
        (regexes.find_map(|one| one.groups(target.path()))).unwrap_or_default()
    }
}

fn any_of<T>(values: &[T], holds: impl Fn(&T) -> bool) -> bool {
    values.is_empty() || values.iter().any(holds)
}

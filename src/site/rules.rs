//! A site's rules. All that match a path apply, in order, so a later one wins where two differ.

use std::time::Duration;

use http::header::{CACHE_CONTROL, CDN_CACHE_CONTROL, COOKIE, EXPIRES, SET_COOKIE, VARY};
use http::{HeaderMap, HeaderName, HeaderValue};

use super::path::decode;
use super::{Glob, Path, PathPattern, query};
use crate::semantics::{Overrides, Policy, SetCookie, is_tag_field};

pub(crate) const MOST_RULES: usize = u128::BITS as usize;

/// Rules edit these only where the answer is not personal, or the edit would make it public.
const CACHING_FIELDS: [HeaderName; 4] = [CACHE_CONTROL, CDN_CACHE_CONTROL, EXPIRES, VARY];

#[derive(Clone, Debug, Default)]
pub(crate) struct Rule {
    pub name: String,
    /// Of its settings as they were given.
    pub digest: u64,
    /// A digest of those of its settings that shape a copy, if it has any.
    pub effect: Option<u64>,
    /// None stands for every path.
    pub paths: Vec<PathPattern>,
    pub bypass: Option<bool>,
    /// In lower case.
    pub bypass_cookies: Vec<Glob>,
    pub drop_cookies: Option<bool>,
    pub lifetime: Option<Duration>,
    pub default_lifetime: Option<Duration>,
    pub not_found_lifetime: Option<Duration>,
    pub stale_while_revalidate: Option<Duration>,
    pub stale_if_error: Option<Duration>,
    pub make_public: Option<bool>,
    pub ignore_query: Vec<Glob>,
    pub keep_query: Vec<Glob>,
    pub sort_query: Option<bool>,
    pub request: Edits,
    pub response: Edits,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Edits {
    pub set: Vec<(HeaderName, HeaderValue)>,
    pub remove: Vec<HeaderName>,
}

impl Edits {
    fn names(&self) -> impl Iterator<Item = &HeaderName> {
        self.set.iter().map(|(name, _)| name).chain(&self.remove)
    }

    fn apply(&self, headers: &mut HeaderMap, allowed: impl Fn(&HeaderName) -> bool) {
        for name in self.names().filter(|name| allowed(name)) {
            headers.remove(name);
        }
        for (name, value) in self.set.iter().filter(|(name, _)| allowed(name)) {
            headers.append(name, value.clone());
        }
    }

    fn sets(&self, name: &HeaderName) -> bool {
        self.set.iter().any(|(set, _)| set == name)
    }

    fn forbids_sharing(&self) -> bool {
        self.set.iter().any(|(name, value)| {
            let mut directives = value.to_str().unwrap_or_default().split(',');
            name == CACHE_CONTROL
                && directives.any(|one| matches!(one.trim(), "private" | "no-store"))
        })
    }
}

/// The rules that match one path, a bit each.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Matched {
    every_reading: u128,
    /// Only of rules that bypass.
    some_reading: u128,
}

/// At most [`MOST_RULES`].
#[derive(Clone, Debug)]
pub(crate) struct Rules(pub Vec<Rule>);

impl Rules {
    pub fn matching(&self, path: &Path<'_>) -> Matched {
        let mut matched = Matched::default();
        for (index, rule) in self.0.iter().enumerate() {
            let paths = || rule.paths.iter();
            let every = rule.paths.is_empty() || paths().any(|one| one.matches_every_reading(path));
            let narrows = rule.bypass == Some(true) || !rule.bypass_cookies.is_empty();
            let some = every || (narrows && paths().any(|one| one.matches_some_reading(path)));
            matched.every_reading |= u128::from(every) << index;
            matched.some_reading |= u128::from(some) << index;
        }
        matched
    }

    fn among(&self, bits: u128) -> impl Iterator<Item = &Rule> {
        let rules = self.0.iter().enumerate();
        rules.filter_map(move |(index, rule)| (bits >> index & 1 == 1).then_some(rule))
    }

    fn last<T>(&self, matched: Matched, setting: fn(&Rule) -> Option<T>) -> Option<T> {
        self.among(matched.every_reading).filter_map(setting).last()
    }

    /// For each rule, a digest of what it does to copies of the path, if anything.
    pub fn effects(&self, matched: Matched) -> impl Iterator<Item = Option<u64>> {
        let applies = move |index: usize| matched.every_reading >> index & 1 == 1;
        (self.0.iter().enumerate()).map(move |(index, rule)| rule.effect.filter(|_| applies(index)))
    }

    pub fn names(&self, matched: Matched) -> Vec<String> {
        let rules = self.among(matched.some_reading);
        rules.map(|rule| rule.name.clone()).collect()
    }

    pub fn bypass(&self, matched: Matched, request: &HeaderMap) -> bool {
        let mut bypass = false;
        for (index, rule) in self.0.iter().enumerate() {
            if rule.bypass == Some(false) && matched.every_reading >> index & 1 == 1 {
                bypass = false;
            }
            if matched.some_reading >> index & 1 == 1 {
                bypass |= rule.bypass == Some(true) || has_cookie(request, &rule.bypass_cookies);
            }
        }
        bypass
    }

    pub fn rewrites_queries(&self, matched: Matched) -> bool {
        self.among(matched.every_reading).any(|rule| {
            rule.sort_query == Some(true)
                || !rule.ignore_query.is_empty()
                || !rule.keep_query.is_empty()
        })
    }

    /// The target for the key and for the origin, if it is not `target` itself.
    pub fn rewrite(&self, matched: Matched, target: &str) -> Option<String> {
        let rules = || self.among(matched.every_reading);
        let sort = self.last(matched, |rule| rule.sort_query) == Some(true);
        if !self.rewrites_queries(matched) {
            return None;
        }
        let keeps = |name: &str| {
            let name = decode(name);
            let listed = |globs: &[Glob]| globs.iter().any(|glob| glob.matches(&name));
            rules().all(|rule| {
                !listed(&rule.ignore_query)
                    && (rule.keep_query.is_empty() || listed(&rule.keep_query))
            })
        };
        query::rewrite(target, keeps, sort)
    }

    pub fn policy(&self, matched: Matched, site: &Policy) -> Policy {
        let make_public = self.last(matched, |rule| rule.make_public) == Some(true);
        let stale_if_error = self.last(matched, |rule| rule.stale_if_error);
        Policy {
            set_cookie: match site.set_cookie {
                SetCookie::Pass if make_public => SetCookie::Strip,
                choice => choice,
            },
            heuristic_with_cookie: site.heuristic_with_cookie || make_public,
            stale_if_error: stale_if_error.unwrap_or(site.stale_if_error),
            overrides: Overrides {
                lifetime: self.last(matched, |rule| rule.lifetime),
                default_lifetime: self.last(matched, |rule| rule.default_lifetime),
                not_found_lifetime: self.last(matched, |rule| rule.not_found_lifetime),
                stale_while_revalidate: self.last(matched, |rule| rule.stale_while_revalidate),
                make_public,
            },
            ..site.clone()
        }
    }

    /// Removes the fields whose values the origin will not see, so that no copy varies by them.
    pub fn screen_request(&self, matched: Matched, headers: &mut HeaderMap) {
        for name in self
            .among(matched.every_reading)
            .flat_map(|rule| rule.request.names())
        {
            headers.remove(name);
        }
        if self.last(matched, |rule| rule.drop_cookies) == Some(true) {
            headers.remove(COOKIE);
        }
    }

    /// An origin that got no cookie may start a new session, which must not replace the client's
    /// own.
    pub fn screen_response(&self, matched: Matched, headers: &mut HeaderMap) {
        if self.last(matched, |rule| rule.drop_cookies) == Some(true) {
            headers.remove(SET_COOKIE);
        }
    }

    pub fn edits_request(&self, matched: Matched, name: &HeaderName) -> bool {
        let mut rules = self.among(matched.every_reading);
        rules.any(|rule| rule.request.names().any(|edited| edited == name))
    }

    pub fn edit_request(&self, matched: Matched, headers: &mut HeaderMap) {
        for rule in self.among(matched.every_reading) {
            rule.request.apply(headers, |_| true);
        }
    }

    /// `is_personal` is asked about the response as it came, and only if a rule matches. Tags that
    /// are to be removed stay, for purges, until [`Self::hide_tags`].
    pub fn edit_response(
        &self,
        matched: Matched,
        headers: &mut HeaderMap,
        is_personal: impl FnOnce(&HeaderMap) -> bool,
    ) {
        let personal = self.among(matched.every_reading).next().is_some() && is_personal(headers);
        for Rule { response, .. } in self.among(matched.every_reading) {
            let harmless = !personal || response.forbids_sharing();
            response.apply(headers, |name| match is_tag_field(name) {
                true => response.sets(name),
                false => harmless || !CACHING_FIELDS.contains(name),
            });
        }
    }

    /// Removes the fields of tags that visitors are not to see.
    pub fn hide_tags(&self, matched: Matched, headers: &mut HeaderMap) {
        for name in self.hidden_tags(matched) {
            headers.remove(name);
        }
    }

    pub fn hides_tags(&self, matched: Matched) -> bool {
        self.hidden_tags(matched).next().is_some()
    }

    fn hidden_tags(&self, matched: Matched) -> impl Iterator<Item = &HeaderName> {
        let edits = move || self.among(matched.every_reading).map(|rule| &rule.response);
        let removed = edits().flat_map(|edits| &edits.remove);
        removed
            .filter(|name| is_tag_field(name))
            .filter(move |&name| {
                let last = edits()
                    .filter(|edits| edits.names().any(|it| it == name))
                    .last();
                last.is_some_and(|edits| !edits.sets(name))
            })
    }
}

/// Names are read as loosely as any origin might read them.
fn has_cookie(request: &HeaderMap, names: &[Glob]) -> bool {
    let lines = request
        .get_all(COOKIE)
        .into_iter()
        .filter(|_| !names.is_empty());
    let mut pairs = lines.flat_map(|line| line.as_bytes().split(|byte| b";,".contains(byte)));
    pairs.any(|pair| {
        let name = pair.split(|byte| *byte == b'=').next().unwrap_or_default();
        let name = decode(&String::from_utf8_lossy(name.trim_ascii())).to_lowercase();
        // PHP turns these into underscores.
        let mangled = name.replace(['.', ' ', '['], "_");
        names
            .iter()
            .any(|glob| glob.matches(&name) || glob.matches(&mangled))
    })
}

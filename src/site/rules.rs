//! A site's rules. All that match a request apply, in order, so a later one wins where two differ.

use std::time::Duration;

use http::header::{CACHE_CONTROL, CDN_CACHE_CONTROL, COOKIE, EXPIRES, SET_COOKIE, VARY};
use http::{HeaderMap, HeaderName, HeaderValue, Method};

use super::conditions::Readings;
use super::{Conditions, Glob, Target, Template, Visit, cookies};
use crate::semantics::{Overrides, Policy, SetCookie, has_token, is_tag_field};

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
    /// Only a rule that does nothing but bypass has personal ones.
    pub when: Conditions,
    pub bypass: Option<bool>,
    /// In lower case.
    pub bypass_cookies: Vec<Glob>,
    pub drop_cookies: Option<bool>,
    pub keep_cookies: Vec<Glob>,
    /// For how long the origin's yes is remembered.
    pub authorize: Option<Duration>,
    pub lifetime: Option<Duration>,
    pub default_lifetime: Option<Duration>,
    pub not_found_lifetime: Option<Duration>,
    pub stale_while_revalidate: Option<Duration>,
    pub stale_if_error: Option<Duration>,
    pub make_public: Option<bool>,
    pub ignore_query: Vec<Glob>,
    pub keep_query: Vec<Glob>,
    pub sort_query: Option<bool>,
    pub key_ignore_query: Vec<Glob>,
    pub rewrite: Option<Template>,
    pub index: Option<String>,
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

impl Rule {
    fn narrows(&self) -> bool {
        self.bypass == Some(true) || !self.bypass_cookies.is_empty()
    }
}

/// The rules that apply to one URL, whoever asks for it: a bit each.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Matched(u128);

/// At most [`MOST_RULES`].
#[derive(Clone, Debug)]
pub(crate) struct Rules(pub Vec<Rule>);

impl Rules {
    /// For a GET, as every request that the cache makes is.
    pub fn matching(&self, target: &Target<'_>) -> Matched {
        self.matching_method(target, &Method::GET)
    }

    pub fn matching_method(&self, target: &Target<'_>, method: &Method) -> Matched {
        let applies = |Rule { when, .. }: &Rule| {
            !when.are_personal() && when.hold_for_url(target, method, Readings::All)
        };
        let rules = self.0.iter().enumerate();
        Matched(rules.fold(0, |bits, (index, rule)| {
            bits | u128::from(applies(rule)) << index
        }))
    }

    pub(super) fn among(&self, Matched(mut bits): Matched) -> impl Iterator<Item = &Rule> {
        std::iter::from_fn(move || {
            let rule = self.0.get(bits.trailing_zeros() as usize)?;
            bits &= bits - 1;
            Some(rule)
        })
    }

    pub(super) fn last<'a, T>(
        &'a self,
        matched: Matched,
        setting: fn(&'a Rule) -> Option<T>,
    ) -> Option<T> {
        self.among(matched).filter_map(setting).last()
    }

    /// For each rule, a digest of what it does to copies of the URL, if anything.
    pub fn effects(&self, matched: Matched) -> impl Iterator<Item = Option<u64>> {
        let applies = move |index: usize| matched.0 >> index & 1 == 1;
        (self.0.iter().enumerate()).map(move |(index, rule)| rule.effect.filter(|_| applies(index)))
    }

    pub fn names(&self, target: &Target<'_>, visit: &Visit<'_>) -> impl Iterator<Item = String> {
        let readings = |rule: &Rule| match rule.narrows() {
            true => Readings::Any,
            false => Readings::All,
        };
        let rules = self
            .0
            .iter()
            .filter(move |rule| rule.when.hold(target, visit, readings(rule)));
        rules.map(|rule| rule.name.clone())
    }

    pub fn bypass(&self, target: &Target<'_>, visit: &Visit<'_>) -> bool {
        let mut bypass = false;
        for rule in &self.0 {
            if bypass && rule.bypass == Some(false) {
                bypass = !rule.when.hold(target, visit, Readings::All);
            }
            if !bypass && rule.narrows() && rule.when.hold(target, visit, Readings::Any) {
                let is_listed = |name: &str, _: &str| any_matches(&rule.bypass_cookies, name);
                bypass = rule.bypass == Some(true) || cookies::any(visit.headers, is_listed);
            }
        }
        bypass
    }

    /// If the origin is to judge each client, for how long its yes counts.
    pub fn authorize(&self, matched: Matched) -> Option<Duration> {
        self.last(matched, |rule| rule.authorize)
    }

    /// Whether the cookies that [`Self::screen_request`] leaves are part of the key.
    pub fn keeps_cookies(&self, matched: Matched) -> bool {
        self.among(matched)
            .any(|rule| !rule.keep_cookies.is_empty())
    }

    fn keeps_cookie(&self, matched: Matched, name: &str) -> bool {
        self.among(matched)
            .any(|rule| any_matches(&rule.keep_cookies, name))
    }

    pub fn policy(&self, matched: Matched, site: &Policy) -> Policy {
        let make_public = self.last(matched, |rule| rule.make_public) == Some(true);
        let stale_if_error = self.last(matched, |rule| rule.stale_if_error);
        let authorize = self.authorize(matched).is_some();
        Policy {
            set_cookie: match site.set_cookie {
                _ if authorize => SetCookie::Strip,
                SetCookie::Pass if make_public => SetCookie::Strip,
                choice => choice,
            },
            heuristic_with_cookie: site.heuristic_with_cookie
                || make_public
                || self.keeps_cookies(matched),
            stale_if_error: stale_if_error.unwrap_or(site.stale_if_error),
            overrides: Overrides {
                lifetime: self.last(matched, |rule| rule.lifetime),
                default_lifetime: self.last(matched, |rule| rule.default_lifetime),
                not_found_lifetime: self.last(matched, |rule| rule.not_found_lifetime),
                stale_while_revalidate: self.last(matched, |rule| rule.stale_while_revalidate),
                make_public,
                authorize,
            },
            ..site.clone()
        }
    }

    /// Removes the fields whose values the origin will not see, so that no copy varies by them.
    pub fn screen_request(&self, matched: Matched, headers: &mut HeaderMap) {
        for name in self.among(matched).flat_map(|rule| rule.request.names()) {
            headers.remove(name);
        }
        if self.last(matched, |rule| rule.drop_cookies) == Some(true) {
            headers.remove(COOKIE);
        } else if self.keeps_cookies(matched) {
            cookies::retain(headers, |name| self.keeps_cookie(matched, name));
        }
    }

    /// An origin that got no cookie may start a new session, which must not replace the client's
    /// own.
    pub fn screen_response(&self, matched: Matched, headers: &mut HeaderMap) {
        if self.last(matched, |rule| rule.drop_cookies) == Some(true) {
            headers.remove(SET_COOKIE);
        } else if self.keeps_cookies(matched) {
            cookies::retain_set(headers, |name| self.keeps_cookie(matched, name));
        }
    }

    pub fn edits_request(&self, matched: Matched, name: &HeaderName) -> bool {
        let mut rules = self.among(matched);
        rules.any(|rule| rule.request.names().any(|edited| edited == name))
    }

    pub fn edit_request(&self, matched: Matched, headers: &mut HeaderMap) {
        for rule in self.among(matched) {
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
        let personal = self.among(matched).next().is_some() && is_personal(headers);
        for Rule { response, .. } in self.among(matched) {
            let harmless = !personal || response.forbids_sharing();
            response.apply(headers, |name| match is_tag_field(name) {
                true => response.sets(name),
                false => harmless || !CACHING_FIELDS.contains(name),
            });
        }
        // It tells copies apart exactly, which the key's hash does not, and does so for browsers too.
        if self.keeps_cookies(matched) && !has_token(headers, VARY, "cookie") {
            headers.append(VARY, HeaderValue::from_static("Cookie"));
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
        let edits = move || self.among(matched).map(|rule| &rule.response);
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

pub(super) fn any_matches(globs: &[Glob], name: &str) -> bool {
    globs.iter().any(|glob| glob.matches(name))
}

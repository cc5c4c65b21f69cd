//! How rules turn the target that a client asks for into its key's, and into the origin's.
//!
//! ```text
//! as asked ── ignore_query, keep_query, sort_query ─▶ as sent ── key_ignore_query ─▶ the key's
//!                                                        └────── rewrite, index ───▶ the origin's
//! ```

use std::borrow::Cow;

use super::path::decode;
use super::rules::any_matches;
use super::{Matched, Rules, Target, query};

impl Rules {
    pub fn rewrites_queries(&self, matched: Matched) -> bool {
        self.drops_parameters(matched) || self.hides_parameters(matched)
    }

    fn drops_parameters(&self, matched: Matched) -> bool {
        self.among(matched).any(|rule| {
            rule.sort_query == Some(true)
                || !rule.ignore_query.is_empty()
                || !rule.keep_query.is_empty()
        })
    }

    fn hides_parameters(&self, matched: Matched) -> bool {
        self.among(matched)
            .any(|rule| !rule.key_ignore_query.is_empty())
    }

    /// `None` if it is sent as it was `asked`.
    pub fn sent_target(&self, matched: Matched, asked: &str) -> Option<String> {
        let keeps = |name: &str, _: &str| {
            let name = decode(name);
            self.among(matched).all(|rule| {
                !any_matches(&rule.ignore_query, &name)
                    && (rule.keep_query.is_empty() || any_matches(&rule.keep_query, &name))
            })
        };
        let sort = || self.last(matched, |rule| rule.sort_query) == Some(true);
        (self.drops_parameters(matched)).then(|| query::rewrite(asked, keeps, sort()))?
    }

    /// `None` if the key has all that is `sent`.
    pub fn key_target(&self, matched: Matched, sent: &str) -> Option<String> {
        // To some origins, a `;` begins another parameter, which the key must not lack.
        let keeps = |name: &str, whole: &str| {
            let name = decode(name);
            whole.contains(';')
                || !self
                    .among(matched)
                    .any(|rule| any_matches(&rule.key_ignore_query, &name))
        };
        (self.hides_parameters(matched)).then(|| query::rewrite(sent, keeps, false))?
    }

    /// `None` unless `index` adds a name.
    pub fn with_index(&self, matched: Matched, target: &Target<'_>) -> Option<String> {
        let index = self.last(matched, |rule| rule.index.as_deref())?;
        let (path, query) = (target.path(), target.query());
        let (mark, query) = query.map_or(("", ""), |query| ("?", query));
        path.ends_with('/')
            .then(|| format!("{path}{index}{mark}{query}"))
    }

    /// What an origin whose own path is `base` is asked for. `None` if some origin could read that
    /// as outside `base`, or outside a rewrite.
    pub fn origin_target<'a>(
        &self,
        matched: Matched,
        base: &str,
        sent: &'a str,
    ) -> Option<Cow<'a, str>> {
        let target = Target::of(sent);
        let mut rewrites = self.0.iter().filter(|rule| rule.rewrite.is_some());
        if sent == "*" {
            return Some(sent.into());
        } else if rewrites.any(|rule| rule.when.are_in_doubt(&target)) {
            return None;
        }
        let rewrite = self.last(matched, |rule| Some((&rule.when, rule.rewrite.as_ref()?)));
        let mut result = match rewrite {
            Some((when, to)) => to.fill(&when.groups(&target), target.query()).into(),
            None => Cow::from(sent),
        };
        if let Some(indexed) = self.with_index(matched, &Target::of(&result)) {
            result = indexed.into();
        }
        if !base.is_empty() {
            result.to_mut().insert_str(0, base);
        }
        let is_confined = rewrite.is_some() || !base.is_empty();
        (!is_confined || !Target::of(&result).climbs()).then_some(result)
    }
}

//! Rules that deny or redirect. They shape no copy, and there may be thousands, so they are kept
//! apart from the others, behind an index.

use std::collections::HashMap;

use http::StatusCode;
use regex::{RegexSet, RegexSetBuilder};

use super::conditions::Readings;
use super::{Conditions, Target, Template, Visit};

const LARGEST_INDEX: usize = 256 << 20;
/// For each thread. With less, a large index would keep rebuilding its states.
const STATES: usize = 16 << 20;

#[derive(Clone, Debug)]
pub(crate) struct Filter {
    pub name: String,
    pub when: Conditions,
    pub action: Action,
}

#[derive(Clone, Debug)]
pub(crate) enum Action {
    Deny,
    /// Undoes earlier denials.
    Allow,
    Redirect(Template, StatusCode),
}

/// How a node answers a request by itself.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Answer {
    Deny,
    Redirect(String, StatusCode),
}

#[derive(Debug, Default)]
pub(crate) struct Filters {
    all: Vec<Filter>,
    /// Indices into `all`: by their whole paths, by their patterns, and of those that have neither.
    by_path: HashMap<String, Vec<usize>>,
    patterns: RegexSet,
    by_pattern: Vec<usize>,
    on_every_path: Vec<usize>,
}

impl Filter {
    fn readings(&self) -> Readings {
        match self.action {
            Action::Deny => Readings::Any,
            Action::Allow | Action::Redirect(..) => Readings::All,
        }
    }
}

impl Filters {
    pub fn new(all: Vec<Filter>) -> Result<Self, regex::Error> {
        let (mut filters, mut patterns) = (Self::default(), Vec::new());
        for (index, filter) in all.iter().enumerate() {
            let Conditions { paths, regexes, .. } = &filter.when;
            for glob in paths.iter().map(|path| path.loose()) {
                if glob.contains('*') {
                    patterns.push(format!(
                        "(?s)^{}$",
                        regex::escape(glob).replace(r"\*", ".*")
                    ));
                } else {
                    filters
                        .by_path
                        .entry(glob.to_owned())
                        .or_default()
                        .push(index);
                }
            }
            for regex in regexes.iter().filter(|_| paths.is_empty()) {
                patterns.push(regex.as_str().to_owned());
                patterns.extend((filter.readings() == Readings::Any).then(|| regex.any_case()));
            }
            filters.by_pattern.resize(patterns.len(), index);
            (filters.on_every_path)
                .extend((paths.is_empty() && regexes.is_empty()).then_some(index));
        }
        let mut patterns = RegexSetBuilder::new(patterns);
        let patterns = patterns
            .size_limit(LARGEST_INDEX)
            .dfa_size_limit(STATES)
            .build()?;
        Ok(Self {
            all,
            patterns,
            ..filters
        })
    }

    pub fn is_empty(&self) -> bool {
        self.all.is_empty()
    }

    /// In the order in which they were given.
    pub fn matching(&self, target: &Target<'_>, visit: &Visit<'_>) -> Vec<&Filter> {
        let candidates = self
            .candidates(target)
            .into_iter()
            .map(|index| &self.all[index]);
        (candidates.filter(|it| it.when.hold(target, visit, it.readings()))).collect()
    }

    /// A denial comes before a redirect. Otherwise the later rule wins.
    pub fn answer(&self, target: &Target<'_>, visit: &Visit<'_>) -> Option<Answer> {
        let (mut is_denied, mut redirect) = (false, None);
        for filter in self.matching(target, visit) {
            match &filter.action {
                Action::Deny => is_denied = true,
                Action::Allow => is_denied = false,
                Action::Redirect(to, status) => redirect = Some((&filter.when, to, *status)),
            }
        }
        if is_denied {
            return Some(Answer::Deny);
        }
        let (when, to, status) = redirect?;
        Some(Answer::Redirect(
            to.fill(&when.groups(target), target.query()),
            status,
        ))
    }

    /// At least those whose paths match.
    fn candidates(&self, target: &Target<'_>) -> Vec<usize> {
        let mut found = self.on_every_path.clone();
        let mut look_up = |form: &str| {
            found.extend(self.by_path.get(form).into_iter().flatten());
            if !self.by_pattern.is_empty() && self.patterns.is_match(form) {
                found.extend(
                    self.patterns
                        .matches(form)
                        .iter()
                        .map(|it| self.by_pattern[it]),
                );
            }
            false
        };
        let is_a_loose_form = |reading: &str| {
            reading
                .bytes()
                .all(|it| it.is_ascii() && !it.is_ascii_uppercase())
        };
        // Both are true only for a path that has too many readings to list.
        if target.some_loose_form(&mut look_up)
            || target.some_reading(|reading| !is_a_loose_form(reading) && look_up(reading))
        {
            return (0..self.all.len()).collect();
        }
        found.sort_unstable();
        found.dedup();
        found
    }
}

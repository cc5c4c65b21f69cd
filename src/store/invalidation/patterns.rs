//! Purges by regular expressions on hosts and targets. Unlike other invalidations they cannot be
//! looked up by hash, so only a few are kept.

use std::collections::VecDeque;

use regex::bytes::{Regex, RegexBuilder};
use serde::{Deserialize, Serialize};

use super::entry::Spellings;
use super::{Epoch, Validity};

pub(super) const LONGEST_PATTERN: usize = 1024;
/// The bytes of one compiled expression, and again of its cache of states.
const SIZE_LIMIT: usize = 64 << 10;
/// A node takes no new pattern while this many wait for a sweep.
pub(super) const MOST_UNSWEPT: usize = 64;
/// More, since other nodes take patterns at the same time, and sweep at their own pace.
const MOST_KEPT: usize = 4 * MOST_UNSWEPT;

/// Two expressions, which may match anywhere in a URL's host and in its target.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Pattern {
    /// Both, with a line end between them.
    text: String,
    host: Regex,
    target: Regex,
}

impl Pattern {
    /// The error says what is wrong with them.
    pub fn new(host: &str, target: &str) -> Result<Self, String> {
        let text = format!("{host}\n{target}");
        if text.len() > LONGEST_PATTERN {
            return Err(format!("a pattern may have {LONGEST_PATTERN} bytes"));
        }
        Ok(Self {
            text,
            host: compile(host, true)?,
            target: compile(target, false)?,
        })
    }

    pub(super) fn text(&self) -> &str {
        &self.text
    }

    fn matches(&self, schemeless: &str) -> bool {
        let (host, target) = schemeless.split_at(schemeless.find('/').unwrap_or(0));
        self.host.is_match(host.as_bytes()) && self.target.is_match(target.as_bytes())
    }
}

fn compile(expression: &str, ignores_case: bool) -> Result<Regex, String> {
    let compiled = RegexBuilder::new(expression)
        .unicode(false)
        .case_insensitive(ignores_case)
        .size_limit(SIZE_LIMIT)
        .dfa_size_limit(SIZE_LIMIT)
        .build();
    compiled.map_err(|error| {
        // The lines before the last only draw the place.
        let error = error.to_string();
        let cause = error.lines().last().unwrap_or_default();
        format!("{expression} is no usable pattern ({cause})")
    })
}

impl TryFrom<String> for Pattern {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let (host, target) = text.split_once('\n').ok_or("a pattern has two lines")?;
        Self::new(host, target)
    }
}

impl From<Pattern> for String {
    fn from(pattern: Pattern) -> Self {
        pattern.text
    }
}

#[derive(Clone, Serialize, Deserialize)]
struct Purge {
    pattern: Pattern,
    soft: bool,
    epoch: Epoch,
}

/// The newest purges by pattern. Part of the disk format.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Patterns {
    /// Oldest first.
    purges: VecDeque<Purge>,
    /// The newest that was forgotten. A copy that was not checked against it counts as purged.
    floor: Epoch,
}

impl Patterns {
    /// Replaces an earlier purge by the same pattern. False if `text` is no pattern.
    pub fn insert(&mut self, text: String, soft: bool, epoch: Epoch) -> bool {
        let is_same = |purge: &Purge| purge.soft == soft && purge.pattern.text == text;
        let earlier = self.purges.iter().position(is_same);
        // A restored log repeats what was restored here.
        if epoch <= self.floor || earlier.is_some_and(|at| self.purges[at].epoch >= epoch) {
            return true;
        }
        let earlier = earlier.and_then(|at| self.purges.remove(at));
        let Ok(pattern) = earlier.map_or_else(|| text.try_into(), |it| Ok(it.pattern)) else {
            return false;
        };
        self.purges.push_back(Purge {
            pattern,
            soft,
            epoch,
        });
        if self.purges.len() > MOST_KEPT
            && let Some(oldest) = self.purges.pop_front()
        {
            self.floor = self.floor.max(oldest.epoch);
        }
        true
    }

    pub fn validity(&self, url: &Spellings<'_>, since: Epoch) -> Validity {
        if self.floor > since {
            return Validity::Hard;
        }
        self.purges_after(since)
            .filter(|purge| url.iter().any(|text| purge.pattern.matches(text)))
            .map(|purge| match purge.soft {
                true => Validity::Soft,
                false => Validity::Hard,
            })
            .fold(Validity::Valid, Validity::max)
    }

    pub fn after(&self, since: Epoch) -> impl Iterator<Item = &Pattern> {
        self.purges_after(since).map(|purge| &purge.pattern)
    }

    pub fn newest(&self) -> Epoch {
        let epochs = self.purges.iter().map(|purge| purge.epoch);
        epochs.fold(self.floor, Epoch::max)
    }

    fn purges_after(&self, since: Epoch) -> impl Iterator<Item = &Purge> {
        let newest_first = self.purges.iter().rev();
        newest_first.take_while(move |purge| purge.epoch > since)
    }
}

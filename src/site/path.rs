//! The ways in which an origin might normalise a path, and patterns to match against them.
//!
//! The target reaches the origin unchanged, and servers differ in how they decode and normalise it.
//! So a rule that narrows caching applies if any reading matches, and one that widens it only if
//! all do.

use std::cell::OnceCell;
use std::fmt::Write;

use crate::semantics::without_dot_segments;

/// A path with more readings than this might be any path.
const MOST_READINGS: usize = 32;

/// What servers do to a path, in any order and any number of times.
const STEPS: [fn(&str) -> String; 7] = [
    decode,
    |path| path.replace('\\', "/"),
    |path| path.split(['\0', '\n', '\r', '?', '#']).take(1).collect(),
    |path| each_segment(path, |segment| segment.split(';').next().unwrap_or(segment)),
    |path| each_segment(path, without_windows_padding),
    merge_slashes,
    without_dot_segments,
];

/// A path and its query.
pub(crate) struct Target<'a> {
    raw: &'a str,
    query: Option<&'a str>,
    /// The readings other than `raw`; `None` if there are too many.
    others: OnceCell<Option<Vec<String>>>,
}

impl<'a> Target<'a> {
    pub fn of(target: &'a str) -> Self {
        let mark = memchr::memchr(b'?', target.as_bytes());
        Self {
            raw: &target[..mark.unwrap_or(target.len())],
            query: mark.map(|at| &target[at + 1..]),
            others: OnceCell::new(),
        }
    }

    pub fn path(&self) -> &'a str {
        self.raw
    }

    pub fn query(&self) -> Option<&'a str> {
        self.query
    }

    /// Whether some origin would go up a folder.
    pub fn climbs(&self) -> bool {
        let climbs = |reading: &str| reading.split('/').any(|segment| segment == "..");
        self.readings().is_none_or(|mut all| all.any(climbs))
    }

    pub(super) fn every_reading(&self, matches: impl FnMut(&str) -> bool) -> bool {
        self.readings().is_some_and(|mut all| all.all(matches))
    }

    pub(super) fn some_reading(&self, matches: impl FnMut(&str) -> bool) -> bool {
        self.readings().is_none_or(|mut all| all.any(matches))
    }

    /// Tries each reading in lower case, with and without a final slash.
    pub(super) fn some_loose_form(&self, mut matches: impl FnMut(&str) -> bool) -> bool {
        self.some_reading(|reading| {
            let mut form = reading.to_lowercase();
            let bare = form.trim_end_matches('/').len();
            if form.len() > bare + 1 && matches(&form) {
                return true;
            }
            form.truncate(bare);
            matches(&form) || matches(&(form + "/"))
        })
    }

    fn readings(&self) -> Option<impl Iterator<Item = &str>> {
        let others = self.others.get_or_init(|| other_readings(self.raw));
        Some(
            others
                .as_ref()?
                .iter()
                .map(String::as_str)
                .chain([self.raw]),
        )
    }
}

fn other_readings(raw: &str) -> Option<Vec<String>> {
    let is_odd = |pair: &[u8]| matches!(pair, b"//" | b"/." | b"./" | [_, b'%' | b'\\' | b';']);
    if !raw.as_bytes().windows(2).any(is_odd) && !raw.ends_with('.') {
        return Some(Vec::new());
    }
    let mut readings = vec![raw.to_owned()];
    for next in 0..MOST_READINGS {
        for step in STEPS {
            let reading = step(&readings[next]);
            if !readings.contains(&reading) {
                readings.push(reading);
            }
        }
        if next + 1 == readings.len() {
            return Some(readings.split_off(1));
        }
    }
    None
}

pub(crate) fn decode(text: &str) -> String {
    let digit = |byte: &u8| char::from(*byte).to_digit(16);
    let (mut rest, mut bytes) = (text.as_bytes(), Vec::with_capacity(text.len()));
    while let [byte, after @ ..] = rest {
        rest = after;
        if let (b'%', [high, low, after @ ..]) = (byte, after)
            && let Some((high, low)) = digit(high).zip(digit(low))
        {
            bytes.push((high * 16 + low) as u8);
            rest = after;
        } else {
            bytes.push(*byte);
        }
    }
    String::from_utf8_lossy(&bytes).into_owned()
}

fn encode(text: &str) -> String {
    text.bytes().fold(String::new(), |mut sent, byte| {
        let _ = match byte {
            b'!'..=b'~' => write!(sent, "{}", char::from(byte)),
            _ => write!(sent, "%{byte:02X}"),
        };
        sent
    })
}

fn each_segment(path: &str, tidy: fn(&str) -> &str) -> String {
    path.split('/').map(tidy).collect::<Vec<_>>().join("/")
}

/// Windows drops dots and spaces from the end of a name.
fn without_windows_padding(segment: &str) -> &str {
    match segment.trim_end_matches(' ') {
        dots @ ("." | "..") => dots,
        name => name.trim_end_matches(['.', ' ']),
    }
}

fn merge_slashes(path: &str) -> String {
    let mut chars: Vec<char> = path.chars().collect();
    chars.dedup_by(|a, b| *a == '/' && *b == '/');
    chars.into_iter().collect()
}

/// Text in which `*` stands for anything.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Glob(pub String);

impl Glob {
    pub fn matches(&self, text: &str) -> bool {
        let Some((first, rest)) = self.0.split_once('*') else {
            return self.0 == text;
        };
        let (middle, last) = rest.rsplit_once('*').unwrap_or(("", rest));
        let between = text
            .strip_prefix(first)
            .and_then(|text| text.strip_suffix(last));
        let mut pieces = middle.split('*').filter(|piece| !piece.is_empty());
        between
            .and_then(|text| pieces.try_fold(text, |text, piece| Some(text.split_once(piece)?.1)))
            .is_some()
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct PathPattern {
    sent: Glob,
    decoded: Glob,
    lowercase: Glob,
}

impl PathPattern {
    pub fn new(text: &str) -> Self {
        Self {
            sent: Glob(encode(text)),
            decoded: Glob(decode(text)),
            lowercase: Glob(decode(text).to_lowercase()),
        }
    }

    pub fn as_str(&self) -> &str {
        &self.decoded.0
    }

    /// The glob that [`Self::matches_some_reading`] tries.
    pub(super) fn loose(&self) -> &str {
        &self.lowercase.0
    }

    pub(super) fn matches(&self, reading: &str) -> bool {
        self.sent.matches(reading) || self.decoded.matches(reading)
    }

    pub(super) fn matches_every_reading(&self, target: &Target<'_>) -> bool {
        target.every_reading(|reading| self.matches(reading))
    }

    /// Letter case and a final slash do not count either.
    pub(super) fn matches_some_reading(&self, target: &Target<'_>) -> bool {
        target.some_loose_form(|form| self.lowercase.matches(form))
    }
}

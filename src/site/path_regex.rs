//! `path_regex`, and the templates of `rewrite` and `redirect` that its groups fill.

use std::sync::OnceLock;

use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use regex::{Regex, RegexBuilder};

use super::Target;
use super::path::decode;

const LARGEST_PROGRAM: usize = 2 << 20;

const IN_TEMPLATE: &AsciiSet = &CONTROLS.add(b' ');
/// What a group of a decoded path may not hold bare.
const IN_PATH: &AsciiSet = &(CONTROLS.add(b' ').add(b'"').add(b'#').add(b'%'))
    .add(b'<')
    .add(b'>')
    .add(b'?')
    .add(b'`');
/// What would let a group add a parameter, or change its own.
const IN_QUERY: &AsciiSet = &CONTROLS.add(b'&').add(b';').add(b'+').add(b'=').add(b'"');

#[derive(Clone, Debug)]
pub(crate) struct PathRegex {
    exact: Regex,
    /// Only rules that narrow need it.
    any_case: OnceLock<Option<Regex>>,
}

impl PathRegex {
    pub fn new(text: &str) -> Result<Self, regex::Error> {
        Ok(Self {
            exact: RegexBuilder::new(text)
                .size_limit(LARGEST_PROGRAM)
                .build()?,
            any_case: OnceLock::new(),
        })
    }

    pub fn as_str(&self) -> &str {
        self.exact.as_str()
    }

    /// Not counting the whole match.
    pub fn group_count(&self) -> usize {
        self.exact.captures_len() - 1
    }

    /// In it, `.` matches a decoded line break too.
    pub(super) fn any_case(&self) -> String {
        format!("(?is){}", self.as_str())
    }

    pub(super) fn matches(&self, reading: &str) -> bool {
        self.exact.is_match(reading)
            || reading.contains('%') && self.exact.is_match(&decode(reading))
    }

    pub(super) fn matches_some_reading(&self, target: &Target<'_>) -> bool {
        let any_case = (self.any_case).get_or_init(|| Regex::new(&self.any_case()).ok());
        target.some_reading(|reading| self.exact.is_match(reading))
            || target.some_loose_form(|form| any_case.as_ref().is_none_or(|it| it.is_match(form)))
    }

    /// The whole match and each group, escaped as in a path.
    pub(super) fn groups(&self, path: &str) -> Option<Vec<String>> {
        let groups = |path, escape: fn(&str) -> String| {
            let found = self.exact.captures(path)?;
            let text = |group: Option<regex::Match<'_>>| escape(group.map_or("", |it| it.as_str()));
            Some(found.iter().map(text).collect())
        };
        let decoded = decode(path);
        groups(path, str::to_owned)
            .or_else(|| groups(&decoded, |it| utf8_percent_encode(it, IN_PATH).to_string()))
    }
}

/// A path or a URL, in which `$1` to `$9` stand for groups and `$$` for a dollar sign.
#[derive(Clone, Debug)]
pub(crate) struct Template {
    /// The scheme and host, or nothing.
    site: String,
    pieces: Vec<Piece>,
}

#[derive(Clone, Debug)]
enum Piece {
    Text(char),
    Group(usize),
}

impl Template {
    pub fn new(text: &str) -> Result<Self, String> {
        let host = ["http://", "https://"]
            .iter()
            .find(|it| text.starts_with(**it));
        let end_of_host = |scheme: &&str| {
            let end = text[scheme.len()..].find(['/', '?', '#', '$']);
            end.map_or(text.len(), |end| scheme.len() + end)
        };
        let (site, rest) = text.split_at(host.map_or(0, end_of_host));
        if site.ends_with(['/', '.', '-']) || !site.bytes().all(|byte| byte.is_ascii_graphic()) {
            return Err("needs a whole host in ASCII, with no group in it".into());
        }
        if site.is_empty() && (!rest.starts_with(['/', '$']) || rest.starts_with("//")) {
            return Err(format!("must start with `/`, or be a URL, not `{text}`"));
        }
        let rest = utf8_percent_encode(rest, IN_TEMPLATE).to_string();
        let (mut pieces, mut chars) = (Vec::new(), rest.chars());
        while let Some(next) = chars.next() {
            pieces.push(match (next, (next == '$').then(|| chars.next())) {
                (_, None | Some(Some('$'))) => Piece::Text(next),
                (_, Some(Some(digit @ '0'..='9'))) => Piece::Group(digit as usize - '0' as usize),
                _ => return Err("`$` must be followed by a group's digit, or by `$`".into()),
            });
        }
        let site = site.to_owned();
        Ok(Self { site, pieces })
    }

    pub fn is_a_url(&self) -> bool {
        !self.site.is_empty()
    }

    pub fn highest_group(&self) -> Option<usize> {
        let group = |piece: &Piece| match *piece {
            Piece::Group(number) => Some(number),
            Piece::Text(_) => None,
        };
        self.pieces.iter().filter_map(group).max()
    }

    /// The client's `query` follows the template's own, unless the template ends in `?`.
    pub(super) fn fill(&self, groups: &[String], query: Option<&str>) -> String {
        let mut filled = String::new();
        for piece in &self.pieces {
            match *piece {
                Piece::Text(next) => filled.push(next),
                Piece::Group(number) => {
                    let group = groups.get(number).map_or("", String::as_str);
                    match filled.contains('?') {
                        true => filled.extend(utf8_percent_encode(group, IN_QUERY)),
                        false => filled.push_str(group),
                    }
                }
            }
        }
        let (target, fragment) = filled.split_at(filled.find('#').unwrap_or(filled.len()));
        let query = query.filter(|query| !query.is_empty() && !target.ends_with('?'));
        let joint = query.map_or("", |_| if target.contains('?') { "&" } else { "?" });
        // Exactly one slash, or a group could name another host: `//evil.example`, `@evil.example`.
        let target = target.trim_start_matches(['/', '\\']).trim_end_matches('?');
        format!(
            "{}/{target}{joint}{}{fragment}",
            self.site,
            query.unwrap_or_default()
        )
    }
}

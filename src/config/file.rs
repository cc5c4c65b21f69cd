//! A TOML file, as values by dotted key that remember their line.

use std::path::Path;

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::error::{ConfigError, Place};
use super::reader::{Given, Layer, Raw};

pub(super) fn parse(text: &str, path: Option<&Path>) -> Result<Layer, ConfigError> {
    let newlines = text.match_indices('\n').map(|(at, _)| at).collect();
    let file = File {
        text,
        path,
        newlines,
    };
    // The parser's own rendering quotes the line, which may hold a misplaced secret.
    let table = DeTable::parse(text).map_err(|error| {
        let offset = error.span().map_or(0, |span| span.start);
        let cause = format!(
            "not valid TOML: {}",
            file.lookalike_at(offset).unwrap_or(error.message())
        );
        ConfigError::new(file.place(offset), file.key_at(offset).as_deref(), cause)
    })?;
    let mut layer = Layer::new();
    file.flatten("", table.get_ref(), &mut layer);
    Ok(layer)
}

struct File<'a> {
    text: &'a str,
    path: Option<&'a Path>,
    /// Their offsets, since a file may have tens of thousands of lines.
    newlines: Vec<usize>,
}

impl File<'_> {
    fn lines_before(&self, offset: usize) -> usize {
        self.newlines.partition_point(|&at| at < offset)
    }

    fn place(&self, offset: usize) -> Place {
        Place::Line(self.path.map(Path::to_owned), self.lines_before(offset) + 1)
    }

    /// Text pasted from a web page or a word processor can look right and not parse.
    fn lookalike_at(&self, offset: usize) -> Option<&'static str> {
        let line = self.text.lines().nth(self.lines_before(offset))?;
        let mut before_comment = line.chars().take_while(|c| *c != '#');
        before_comment.find_map(|c| match c {
            '\u{a0}' => Some("the line has a no-break space; type a plain one"),
            '\u{2018}'..='\u{201e}' => Some("the line has curly quotes; type straight ones"),
            _ => None,
        })
    }

    /// The key of a line that does not parse, as far as one can tell.
    fn key_at(&self, offset: usize) -> Option<String> {
        let lines: Vec<_> = self
            .text
            .lines()
            .take(self.lines_before(offset) + 1)
            .collect();
        let (key, value) = lines.last()?.split_once('=')?;
        let key = key.trim();
        let plain = |c: char| c.is_ascii_lowercase() || "_.".contains(c);
        if key.is_empty() || !key.chars().all(plain) || value.starts_with('=') {
            return None;
        }
        let table = lines.iter().rev().find_map(|line| {
            let (name, _) = line.trim().strip_prefix('[')?.split_once(']')?;
            Some(name.trim_start_matches('[').trim())
        });
        Some(table.map_or_else(|| key.to_owned(), |table| format!("{table}.{key}")))
    }

    /// `None` unless `items` are tables, and at least one.
    fn tables(&self, items: &[Spanned<DeValue<'_>>]) -> Option<Vec<(Place, Layer)>> {
        items.first()?;
        let table = |item: &Spanned<DeValue<'_>>| {
            let mut layer = Layer::new();
            self.flatten("", item.get_ref().as_table()?, &mut layer);
            Some((self.place(item.span().start), layer))
        };
        items.iter().map(table).collect()
    }

    fn flatten(&self, prefix: &str, table: &DeTable<'_>, layer: &mut Layer) {
        for (name, value) in table {
            let key = format!("{prefix}{}", name.get_ref());
            let raw = match value.get_ref() {
                DeValue::Table(inner) if !inner.is_empty() => {
                    self.flatten(&format!("{key}."), inner, layer);
                    continue;
                }
                DeValue::Table(_) => Raw::EmptyTable,
                DeValue::Array(items) if let Some(tables) = self.tables(items) => {
                    Raw::Tables(tables)
                }
                DeValue::Array(items) => items
                    .iter()
                    .map(|item| scalar(item.get_ref()))
                    .collect::<Option<_>>()
                    .map_or(Raw::Nested, Raw::List),
                other => scalar(other).map_or(Raw::Nested, Raw::Text),
            };
            let place = self.place(name.span().start);
            layer.push((key, Given { raw, place }));
        }
    }
}

/// A value as `--set` would spell it, so that each setting needs only one parser.
fn scalar(value: &DeValue<'_>) -> Option<String> {
    Some(match value {
        DeValue::String(text) => text.to_string(),
        DeValue::Integer(number) => i64::from_str_radix(number.as_str(), number.radix())
            .map_or_else(|_| number.to_string(), |number| number.to_string()),
        DeValue::Float(number) => number.to_string(),
        DeValue::Boolean(flag) => flag.to_string(),
        DeValue::Datetime(time) => time.to_string(),
        DeValue::Array(_) | DeValue::Table(_) => return None,
    })
}

//! Writing to a terminal or a pipe.

use std::io::{self, IsTerminal, Write};

use anyhow::{Context, Result};
use bytesize::ByteSize;
use clap::builder::styling::{AnsiColor, Style};
use indicatif::HumanCount;

use crate::text::printable;

pub(super) const BOLD: Style = Style::new().bold();
pub(super) const DIM: Style = Style::new().dimmed();
pub(super) const GREEN: Style = AnsiColor::Green.on_default();
pub(super) const YELLOW: Style = AnsiColor::Yellow.on_default();

/// Writes `text` and a line end to stdout. A reader that has left, as `head` does, is no error.
pub(super) fn print(text: &str) -> Result<()> {
    match writeln!(io::stdout(), "{text}") {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        written => written.context("cannot write the output"),
    }
}

pub(super) fn print_json(value: &impl serde::Serialize) -> Result<()> {
    print(&serde_json::to_string_pretty(value)?)
}

/// Writes exactly one line to stderr.
pub(super) fn print_stderr(text: &str) {
    // There is nowhere left to report that stderr is closed.
    let _ = writeln!(io::stderr(), "{}", printable(text));
}

pub(super) fn takes_colour(stream: &impl IsTerminal) -> bool {
    stream.is_terminal()
        && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty())
        && std::env::var_os("TERM").is_none_or(|name| name != "dumb")
}

/// `text` in `style`, if stdout takes colour.
pub(super) fn paint(style: Style, text: &str) -> String {
    if takes_colour(&io::stdout()) {
        format!("{style}{text}{style:#}")
    } else {
        text.to_owned()
    }
}

pub(super) fn count(number: u64) -> String {
    HumanCount(number).to_string()
}

/// "1 node", "2 nodes".
pub(super) fn counted(number: u64, one: &str, many: &str) -> String {
    format!("{} {}", count(number), if number == 1 { one } else { many })
}

pub(super) fn size(bytes: u64) -> String {
    ByteSize(bytes).to_string()
}

pub(super) fn seconds(seconds: u64) -> String {
    humantime::format_duration(std::time::Duration::from_secs(seconds)).to_string()
}

/// Aligned columns: the first `text_columns` to the left, the rest, numbers, to the right.
pub(super) fn table(
    headings: &[&str],
    text_columns: usize,
    rows: impl IntoIterator<Item = Vec<String>>,
) -> String {
    let headings = headings.iter().map(|heading| heading.to_string()).collect();
    let rows: Vec<Vec<String>> = std::iter::once(headings)
        .chain(rows)
        .map(|row| {
            row.iter()
                .map(|cell| printable(cell).into_owned())
                .collect()
        })
        .collect();
    let width = |column: usize| {
        let cells = rows.iter().filter_map(|row| row.get(column));
        cells.map(|cell| cell.chars().count()).max().unwrap_or(0)
    };
    let widths: Vec<_> = (0..rows[0].len()).map(width).collect();
    let align = |(column, (cell, &width)): (usize, (&String, &usize))| {
        if column < text_columns {
            format!("{cell:<width$}")
        } else {
            format!("{cell:>width$}")
        }
    };
    let mut lines: Vec<_> = rows
        .iter()
        .map(|row| {
            let cells: Vec<_> = row.iter().zip(&widths).enumerate().map(align).collect();
            cells.join("  ").trim_end().to_owned()
        })
        .collect();
    lines[0] = paint(BOLD, &lines[0]);
    lines.join("\n")
}

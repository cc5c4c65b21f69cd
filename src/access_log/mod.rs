//! Reads requests from any server's access log, and writes this node's own.

mod parse;
#[cfg(test)]
mod tests;
mod write;

use std::io::{self, Read};

use http::Method;
use http::uri::{Authority, PathAndQuery};

pub(crate) use self::write::{AccessLog, OpenError, PendingLine};
use crate::text::{Line, Lines};

/// A GET or HEAD from a log.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Request {
    pub method: Method,
    /// Byte for byte what the client sent. An id becomes `/id`.
    pub target: PathAndQuery,
    /// Only if the line names one.
    pub host: Option<Authority>,
}

/// Why a line gives no request.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Skip {
    Blank,
    OtherMethod,
    BadRequest,
    UnknownFormat,
    TooLong,
}

impl Skip {
    pub(crate) fn describe(self) -> &'static str {
        match self {
            Self::Blank => "blank, or a comment",
            Self::OtherMethod => "not GET or HEAD",
            Self::BadRequest => "not a valid HTTP request",
            Self::UnknownFormat => "not a log entry, URL or id",
            Self::TooLong => "longer than 64 KiB",
        }
    }
}

/// A log of any size, one item a line: Common or Combined Log Format, JSON objects, URLs or ids.
pub(crate) struct Log {
    lines: Lines,
    /// Once a full entry has been seen, a lone word is a broken entry and not an id.
    has_entries: bool,
}

impl Log {
    pub(crate) fn new(source: impl Read + Send + 'static) -> io::Result<Self> {
        Ok(Self {
            lines: Lines::new(source)?,
            has_entries: false,
        })
    }
}

impl Iterator for Log {
    type Item = io::Result<Result<Request, Skip>>;

    fn next(&mut self) -> Option<Self::Item> {
        let line = self.lines.next_line().transpose()?;
        Some(line.map(|line| {
            let Line::Whole(line) = line else {
                return Err(Skip::TooLong);
            };
            // Invalid UTF-8 is harmless outside the target, such as in a user agent.
            let line = String::from_utf8_lossy(line);
            let line = line.trim();
            if line.is_empty() || line.starts_with('#') {
                return Err(Skip::Blank);
            }
            if let Some(entry) = parse::entry(line) {
                self.has_entries = true;
                return entry;
            }
            parse::list_item(line, !self.has_entries)
        }))
    }
}

//! What is wrong with a setting, and where it was given.

use std::fmt;
use std::path::PathBuf;

use crate::text::printable;

/// Where a value comes from.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Place {
    /// A flag, a call of the builder, or nowhere at all.
    Caller,
    Variable(String),
    File(PathBuf),
    Line(Option<PathBuf>, usize),
}

/// A setting that cannot be used. It displays as one line: file and line, key, and cause.
#[derive(Clone, Debug)]
pub struct ConfigError {
    place: Place,
    key: Option<String>,
    cause: String,
}

impl ConfigError {
    pub(super) fn new(place: Place, key: Option<&str>, cause: impl Into<String>) -> Self {
        Self {
            place,
            key: key.map(str::to_owned),
            cause: cause.into(),
        }
    }

    pub(super) fn within(mut self, table: &str) -> Self {
        self.key = self.key.map(|key| format!("{table}.{key}"));
        self
    }

    /// The dotted name of the setting at fault, if there is one.
    pub fn key(&self) -> Option<&str> {
        self.key.as_deref()
    }
}

impl fmt::Display for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let place = match &self.place {
            Place::Caller => None,
            Place::Variable(name) => Some(name.clone()),
            Place::File(path) => Some(path.display().to_string()),
            Place::Line(Some(path), line) => Some(format!("{}:{line}", path.display())),
            Place::Line(None, line) => Some(format!("line {line}")),
        };
        for part in [&place, &self.key].into_iter().flatten() {
            write!(f, "{}: ", printable(part))?;
        }
        f.write_str(&printable(&self.cause))
    }
}

impl std::error::Error for ConfigError {}

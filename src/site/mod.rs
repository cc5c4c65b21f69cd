//! Which site a URL belongs to, and what its rules say. No I/O and no clock.

#[cfg(feature = "fuzzing")]
pub(crate) mod fuzz;
mod path;
mod query;
mod rules;
mod table;
#[cfg(test)]
mod tests;

pub(crate) use path::{Glob, Path, PathPattern};
pub(crate) use rules::{Edits, MOST_RULES, Matched, Rule, Rules};
pub(crate) use table::{Hosts, Table};

//! Which site a URL belongs to, and what its rules say. No I/O and no clock.

mod conditions;
mod cookies;
mod error_pages;
mod filters;
#[cfg(feature = "fuzzing")]
pub(crate) mod fuzz;
mod path;
mod path_regex;
mod query;
mod rules;
mod table;
mod targets;
#[cfg(test)]
mod tests;

pub(crate) use conditions::{Conditions, PairPattern, Visit};
pub(crate) use error_pages::ErrorPages;
pub(crate) use filters::{Action, Answer, Filter, Filters};
pub(crate) use path::{Glob, PathPattern, Target};
pub(crate) use path_regex::{PathRegex, Template};
pub(crate) use rules::{Edits, MOST_RULES, Matched, Rule, Rules};
pub(crate) use table::{Hosts, Table};

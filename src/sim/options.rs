//! What the experiments' flags have in common.

use std::fmt::Display;
use std::ops::RangeInclusive;
use std::str::FromStr;
use std::time::Duration;

/// The settings of a tree, with the defaults that a node has.
#[derive(Clone, Copy, Debug, clap::Args)]
pub(super) struct Shape {
    /// d: the children of each position
    #[arg(long, default_value_t = 4, value_parser = within(2..=1024u32))]
    pub degree: u32,
    /// q: the requests after which a node keeps a copy
    #[arg(long, default_value_t = 2, value_parser = within(1..=1_000_000u32))]
    pub threshold: u32,
    /// How fast request counts fade
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = crate::config::value::period)]
    pub window: Duration,
}

/// Parses a number that must lie in `range`.
pub(super) fn within<T>(range: RangeInclusive<T>) -> impl Fn(&str) -> Result<T, String> + Clone
where
    T: FromStr + PartialOrd + Display + Clone,
{
    move |text| {
        let number = text.parse().ok().filter(|number| range.contains(number));
        number.ok_or_else(|| {
            format!(
                "expected a number from {} to {}",
                range.start(),
                range.end()
            )
        })
    }
}

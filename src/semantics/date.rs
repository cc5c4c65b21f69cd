//! HTTP dates (RFC 9110 5.6.7).
//!
//! The `httpdate` crate is too strict for a cache: it minds letter case, which RFC 9111 4.2 tells
//! us not to, and refuses a date whose weekday is wrong.

use std::time::{Duration, SystemTime};

use super::syntax::{number, split_once};

const WEEKDAYS: [&str; 7] = [
    "monday",
    "tuesday",
    "wednesday",
    "thursday",
    "friday",
    "saturday",
    "sunday",
];
const MONTHS: [&str; 12] = [
    "jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec",
];

/// Reads any of the three forms, in any letter case.
///
/// A two-digit year lies in 1970 to 2069. A date before 1970 reads as the start of 1970.
pub fn parse_date(text: &[u8]) -> Option<SystemTime> {
    let (weekday, rest) = split_once(text.trim_ascii(), b' ')?;
    let is = |name: &str, text: &[u8]| text.eq_ignore_ascii_case(name.as_bytes());
    let short = |text| WEEKDAYS.iter().any(|name| is(&name[..3], text));
    let long = |text| WEEKDAYS.iter().any(|name| is(name, text));

    match weekday.strip_suffix(b",") {
        Some(weekday) if short(weekday) && fits(rest, "__ ___ ____ __:__:__ GMT") => moment(
            number(&rest[7..11])?,
            &rest[3..6],
            &rest[..2],
            &rest[12..20],
        ),
        Some(weekday) if long(weekday) && fits(rest, "__-___-__ __:__:__ GMT") => {
            let year = number(&rest[7..9])?;
            let century = if year < 70 { 2000 } else { 1900 };
            moment(century + year, &rest[3..6], &rest[..2], &rest[10..18])
        }
        None if short(weekday) && fits(rest, "___ __ __:__:__ ____") => {
            let day = rest[4..6].trim_ascii_start();
            moment(number(&rest[16..])?, &rest[..3], day, &rest[7..15])
        }
        _ => None,
    }
}

/// Whether `text` is `shape`, where `_` stands for any byte.
fn fits(text: &[u8], shape: &str) -> bool {
    text.len() == shape.len()
        && shape
            .bytes()
            .zip(text)
            .all(|(wanted, byte)| wanted == b'_' || wanted.eq_ignore_ascii_case(byte))
}

fn moment(year: u64, month: &[u8], day: &[u8], time: &[u8]) -> Option<SystemTime> {
    let month = MONTHS
        .iter()
        .position(|name| month.eq_ignore_ascii_case(name.as_bytes()))?;
    let leap_years_to = |year: u64| year / 4 - year / 100 + year / 400;
    let february = 28 + leap_years_to(year) - leap_years_to(year.checked_sub(1)?);
    let month_lengths = [31, february, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31];

    let day = number(day).filter(|day| (1..=month_lengths[month]).contains(day))?;
    let hour = number(&time[..2]).filter(|&hour| hour < 24)?;
    let minute = number(&time[3..5]).filter(|&minute| minute < 60)?;
    let second = number(&time[6..]).filter(|&second| second <= 60)?;
    if year < 1970 {
        return Some(SystemTime::UNIX_EPOCH);
    }

    let before_year = (year - 1970) * 365 + leap_years_to(year - 1) - leap_years_to(1969);
    let days = before_year + month_lengths[..month].iter().sum::<u64>() + day - 1;
    let seconds = ((days * 24 + hour) * 60 + minute) * 60 + second;
    SystemTime::UNIX_EPOCH.checked_add(Duration::from_secs(seconds))
}

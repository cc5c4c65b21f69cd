//! Byte ranges (RFC 9110 14).

use std::ops::Range;

use http::HeaderMap;
use http::header::RANGE;

use super::conditional::Selection;
use super::syntax::{number, sole, split_list, split_once};

/// A longer list is ignored, as 14.2 allows.
const MOST_RANGES: usize = 64;

/// What a `Range` selects from `length` bytes.
///
/// A server may always ignore the field. We do when it is malformed, and when the body is empty.
/// Ranges are sorted, and merged where they touch, so no byte is sent twice (15.3.7.2).
pub(super) fn select_range(field: &[u8], length: u64) -> Selection {
    let Some(mut ranges) = parse(field, length).filter(|_| length > 0) else {
        return Selection::Whole;
    };
    ranges.retain(|range| !range.is_empty());
    ranges.sort_unstable_by_key(|range| range.start);
    ranges.dedup_by(|next, part| {
        let touches = next.start <= part.end;
        if touches {
            part.end = part.end.max(next.end);
        }
        touches
    });
    match &ranges[..] {
        [] => Selection::Unsatisfiable,
        [range] => Selection::Part(range.clone()),
        _ => Selection::Parts(ranges),
    }
}

/// Where a request's range begins, if that can be told without the length; otherwise 0.
pub fn first_byte_wanted(request: &HeaderMap) -> u64 {
    let first = || {
        let (_, list) = split_once(sole(request, RANGE)?, b'=')?;
        number(split_once(list, b'-')?.0)
    };
    first().unwrap_or(0)
}

/// Where the value of a `Range` ends: `u64::MAX` if it runs to the end, and 0 if it is no single
/// range with a known start.
pub fn last_byte_wanted(field: &[u8]) -> u64 {
    let last = || match split_once(split_once(field, b'=')?.1, b'-')? {
        ([], _) => None,
        (_, []) => Some(u64::MAX),
        (_, last) => number(last),
    };
    last().unwrap_or(0)
}

fn parse(field: &[u8], length: u64) -> Option<Vec<Range<u64>>> {
    let (_, list) =
        split_once(field, b'=').filter(|(unit, _)| unit.eq_ignore_ascii_case(b"bytes"))?;
    split_list(list)
        .filter(|member| !member.is_empty())
        .take(MOST_RANGES + 1)
        .map(|member| bounded(member, length))
        .collect::<Option<Vec<_>>>()
        .filter(|ranges| (1..=MOST_RANGES).contains(&ranges.len()))
}

/// The bytes that one range names: none if it is unsatisfiable, and `None` if it is malformed.
fn bounded(range: &[u8], length: u64) -> Option<Range<u64>> {
    match split_once(range, b'-')? {
        ([], suffix) => Some(length.saturating_sub(number(suffix)?)..length),
        (first, []) => Some(number(first)?..length),
        (first, last) => {
            let (first, last) = (number(first)?, number(last)?);
            (first <= last).then(|| first..last.saturating_add(1).min(length))
        }
    }
}

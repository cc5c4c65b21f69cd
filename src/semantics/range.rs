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
/// A server may always ignore the field. We do when it is malformed, when the body is empty, and
/// when the answer would need several parts.
pub(super) fn select_range(field: &[u8], length: u64) -> Selection {
    let Some(mut ranges) = parse(field, length).filter(|_| length > 0) else {
        return Selection::Whole;
    };
    ranges.retain(|range| !range.is_empty());
    ranges.sort_unstable_by_key(|range| range.start);
    let Some((first, rest)) = ranges.split_first() else {
        return Selection::Unsatisfiable;
    };
    rest.iter()
        .try_fold(first.clone(), |part, next| {
            (next.start <= part.end).then(|| part.start..part.end.max(next.end))
        })
        .map_or(Selection::Whole, Selection::Part)
}

/// Where a request's range begins, if that can be told without the length; otherwise 0.
pub fn first_byte_wanted(request: &HeaderMap) -> u64 {
    let first = || {
        let (_, list) = split_once(sole(request, RANGE)?, b'=')?;
        number(split_once(list, b'-')?.0)
    };
    first().unwrap_or(0)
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

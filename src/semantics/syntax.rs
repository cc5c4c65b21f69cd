//! Syntax that many fields share: lists, numbers and weights (RFC 9110 5.6).

use std::time::Duration;

use http::header::AsHeaderName;
use http::{HeaderMap, HeaderValue};

/// What a larger delta-seconds counts as (RFC 9111 1.2.2).
pub(super) const LONGEST: Duration = Duration::from_secs(1 << 31);

/// The weight of a member that states none, in thousandths.
const FULL_WEIGHT: u16 = 1000;

/// Splits a line at the commas outside quoted strings. Empty members are kept.
pub(super) fn split_list(line: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut rest = Some(line);
    // A quote that never closes is plain text, or it could hide a `no-store`. Having met one we
    // look for no more, which keeps the scan linear.
    let mut quotes_close = true;
    std::iter::from_fn(move || {
        let text = rest?;
        let mut at = 0;
        while at < text.len() && text[at] != b',' {
            if text[at] == b'"' && quotes_close {
                match closing_quote(&text[at..]) {
                    Some(offset) => at += offset,
                    None => quotes_close = false,
                }
            }
            at += 1;
        }
        rest = text.get(at + 1..);
        Some(text[..at].trim_ascii())
    })
}

fn closing_quote(quoted: &[u8]) -> Option<usize> {
    let mut at = 1;
    loop {
        match quoted.get(at)? {
            b'"' => return Some(at),
            b'\\' => at += 2,
            _ => at += 1,
        }
    }
}

/// The lines of a field, in order.
pub(super) fn lines(fields: &HeaderMap, name: impl AsHeaderName) -> impl Iterator<Item = &[u8]> {
    fields.get_all(name).into_iter().map(HeaderValue::as_bytes)
}

/// The members of a list field, over all its lines.
pub(super) fn members(fields: &HeaderMap, name: impl AsHeaderName) -> impl Iterator<Item = &[u8]> {
    lines(fields, name)
        .flat_map(split_list)
        .filter(|member| !member.is_empty())
}

/// The value of a field that may appear only once.
pub(super) fn sole(fields: &HeaderMap, name: impl AsHeaderName) -> Option<&[u8]> {
    let mut lines = lines(fields, name);
    let first = lines.next()?;
    lines.next().is_none().then(|| first.trim_ascii())
}

/// All lines of a field as one (RFC 9110 5.3).
pub(super) fn combined(fields: &HeaderMap, name: impl AsHeaderName) -> Vec<u8> {
    lines(fields, name).collect::<Vec<_>>().join(&b", "[..])
}

/// A value with bytes of its own. A clone would keep a connection's whole read buffer alive.
pub(super) fn detached(value: &HeaderValue) -> HeaderValue {
    HeaderValue::from_bytes(value.as_bytes()).unwrap_or_else(|_| value.clone())
}

pub(super) fn split_once(text: &[u8], separator: u8) -> Option<(&[u8], &[u8])> {
    let at = text.iter().position(|&byte| byte == separator)?;
    Some((&text[..at], &text[at + 1..]))
}

/// A member less its parameters.
pub(super) fn without_parameters(member: &[u8]) -> &[u8] {
    split_once(member, b';')
        .map_or(member, |(item, _)| item)
        .trim_ascii()
}

/// One or more digits and nothing else. Saturates.
pub(super) fn number(digits: &[u8]) -> Option<u64> {
    if digits.is_empty() {
        return None;
    }
    digits.iter().try_fold(0_u64, |sum, &digit| {
        let digit = char::from(digit).to_digit(10)?;
        Some(sum.saturating_mul(10).saturating_add(digit.into()))
    })
}

pub(super) fn delta_seconds(digits: &[u8]) -> Option<Duration> {
    Some(Duration::from_secs(number(digits)?).min(LONGEST))
}

/// Splits `gzip;q=0.5` into the item and its weight in thousandths, if that is well formed
/// (RFC 9110 12.4.2).
pub(super) fn weighted(member: &[u8]) -> (&[u8], Option<u16>) {
    match split_once(member, b';') {
        None => (member, Some(FULL_WEIGHT)),
        Some((item, weight)) => (item.trim_ascii(), thousandths(weight.trim_ascii())),
    }
}

fn thousandths(weight: &[u8]) -> Option<u16> {
    let [b'q' | b'Q', b'=', unit, rest @ ..] = weight else {
        return None;
    };
    let decimals = match rest {
        [] => rest,
        [b'.', decimals @ ..] => decimals,
        _ => return None,
    };
    let mut digits = [*unit, b'0', b'0', b'0'];
    digits
        .get_mut(1..=decimals.len())?
        .copy_from_slice(decimals);
    u16::try_from(number(&digits)?)
        .ok()
        .filter(|&weight| weight <= FULL_WEIGHT)
}

//! The form in which purges compare URLs (RFC 3986 6.2.2). Keys keep their own spelling, since an
//! origin may tell spellings apart; a purge that does not can only remove too much.
//!
//! The text is a target, or a host and a target. Keys have their host in lower case already.

use std::borrow::Cow;
use std::fmt::Write;

use super::without_dot_segments;

/// Escapes in upper case and only where they are needed, and no dot segments.
pub fn normal_url(url: &str) -> Cow<'_, str> {
    normalize(url, false)
}

/// What the normal forms of the URLs that continue `prefix` begin with. Its last escape and its
/// last segment may be unfinished: `/.` also begins `/.well-known`.
pub fn normal_prefix(prefix: &str) -> Cow<'_, str> {
    normalize(prefix, true)
}

fn normalize(text: &str, is_prefix: bool) -> Cow<'_, str> {
    let (host, target) = text.split_at(text.find('/').unwrap_or(text.len()));
    if target.bytes().all(may_stand_bare) && !target.contains("/.") {
        return text.into();
    }
    let target = with_normal_escapes(target, is_prefix);
    let path_end = match target.find('?') {
        Some(query) => query,
        None if is_prefix => target.rfind('/').map_or(0, |slash| slash + 1),
        None => target.len(),
    };
    let (path, rest) = target.split_at(path_end);
    format!("{host}{}{rest}", without_dot_segments(path)).into()
}

/// Also escapes what no URI may hold bare, which some clients send as it is.
fn with_normal_escapes(target: &str, is_prefix: bool) -> String {
    let digit = |byte: &u8| char::from(*byte).to_digit(16);
    let (mut rest, mut normal) = (target.as_bytes(), String::with_capacity(target.len()));
    while let [first, after @ ..] = rest {
        let (mut byte, mut is_bare) = (*first, may_stand_bare(*first));
        if let (b'%', [high, low, later @ ..]) = (first, after)
            && let Some((high, low)) = digit(high).zip(digit(low))
        {
            byte = (high * 16 + low) as u8;
            is_bare = is_unreserved(byte);
            rest = later;
        } else if is_prefix && byte == b'%' && after.iter().all(u8::is_ascii_hexdigit) {
            normal.extend(rest.to_ascii_uppercase().into_iter().map(char::from));
            break;
        } else {
            rest = after;
        }
        if is_bare {
            normal.push(byte.into());
        } else {
            write!(normal, "%{byte:02X}").expect("a String takes any text");
        }
    }
    normal
}

fn is_unreserved(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'.' | b'_' | b'~')
}

fn may_stand_bare(byte: u8) -> bool {
    is_unreserved(byte) || b"/?:@[]!$&'()*+,;=".contains(&byte)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_has_one_normal_form() {
        for (url, normal) in [
            ("a/./b/../b/%63/%7bfoo%7d", "a/b/c/%7Bfoo%7D"),
            ("a/b/%2e%2E", "a/"),
            ("a/b%2fc?d=/../%2f%7e", "a/b%2Fc?d=/../%2F~"),
            ("a/café?{", "a/caf%C3%A9?%7B"),
            ("a/100%?%%341", "a/100%25?%2541"),
            ("a//.b/", "a//.b/"),
            ("[::1]:8*", "[::1]:8*"),
        ] {
            assert_eq!(normal_url(url), normal);
            assert_eq!(normal_url(normal), normal);
        }
    }

    #[test]
    fn the_end_of_a_prefix_may_be_unfinished() {
        for (prefix, normal) in [
            ("a/b/.", "a/b/."),
            ("a/./b/..", "a/b/.."),
            ("a/b/../", "a/"),
            ("a/b/..?", "a/?"),
            ("a/caf%c3%a", "a/caf%C3%A"),
            ("a/caf%", "a/caf%"),
        ] {
            assert_eq!(normal_prefix(prefix), normal);
        }
    }
}

//! Several ranges in one response (RFC 9110 section 14.6).

use std::ops::Range;

use bytes::Bytes;
use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderValue};

use crate::body::{Body, Step};

/// Frames `ranges` of a response of `length` bytes, and makes `headers` say so. `selected` holds
/// the bytes of those ranges, end to end.
pub(super) fn frame(
    headers: &mut HeaderMap,
    selected: Body,
    ranges: &[Range<u64>],
    length: u64,
    random: u128,
) -> Body {
    let boundary = format!("{random:032x}");
    let kind = HeaderValue::try_from(format!("multipart/byteranges; boundary={boundary}"));
    let kind = headers.insert(CONTENT_TYPE, kind.expect("it is ASCII"));
    let kind = kind.map(|kind| [b"Content-Type: ", kind.as_bytes(), b"\r\n"].concat());
    let part = |(index, range): (usize, &Range<u64>)| {
        let (first, last) = (range.start, range.end - 1);
        let head = [
            if index == 0 { b"" } else { &b"\r\n"[..] },
            format!("--{boundary}\r\n").as_bytes(),
            kind.as_deref().unwrap_or_default(),
            format!("Content-Range: bytes {first}-{last}/{length}\r\n\r\n").as_bytes(),
        ]
        .concat();
        [Step::Insert(head.into()), Step::Take(range.end - first)]
    };
    let end = Step::Insert(Bytes::from(format!("\r\n--{boundary}--\r\n")));
    selected.splice(ranges.iter().enumerate().flat_map(part).chain([end]))
}

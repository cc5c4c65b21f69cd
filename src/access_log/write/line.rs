//! One request, as a line of printable ASCII.

use std::fmt::{self, Write};
use std::net::IpAddr;
use std::time::{Duration, SystemTime};

use http::header::{HOST, REFERER, USER_AGENT};
use http::{HeaderValue, Method, Request, Uri, Version};

use crate::config::Format;

/// nginx's status for a client that left before the response began.
const CLIENT_LEFT: u16 = 499;
/// Bytes logged of a header, so that no client can make a line too long to read back.
const LONGEST_HEADER: usize = 2048;

pub(super) struct Line {
    time: SystemTime,
    client: IpAddr,
    method: Method,
    uri: Uri,
    version: Version,
    host: Option<HeaderValue>,
    referer: Option<HeaderValue>,
    user_agent: Option<HeaderValue>,
    pub status: u16,
    pub outcome: &'static str,
    pub bytes: u64,
    pub duration: Duration,
}

impl Line {
    pub fn of<B>(request: &Request<B>, client: IpAddr, time: SystemTime) -> Self {
        let header = |name| request.headers().get(name).cloned();
        Self {
            time,
            client,
            method: request.method().clone(),
            uri: request.uri().clone(),
            version: request.version(),
            host: header(HOST),
            referer: header(REFERER),
            user_agent: header(USER_AGENT),
            status: CLIENT_LEFT,
            outcome: "abandoned",
            bytes: 0,
            duration: Duration::ZERO,
        }
    }

    pub fn render(&self, format: Format) -> String {
        let mut text = String::with_capacity(384);
        let written = match format {
            Format::Combined => self.combined(&mut text),
            Format::Json => self.json(&mut text),
        };
        written.expect("a String takes any text");
        text
    }

    fn combined(&self, text: &mut String) -> fmt::Result {
        // As in "Sun, 06 Nov 1994 08:49:37 GMT".
        let date = httpdate::fmt_http_date(self.time);
        let (day, month, year, clock) = (&date[5..7], &date[8..11], &date[12..16], &date[17..25]);
        writeln!(
            text,
            r#"{} - - [{day}/{month}/{year}:{clock} +0000] "{} {} {:?}" {} {} "{}" "{}" "{}" {} {:.6}"#,
            self.client,
            self.method,
            Escaped(Some(self.target())),
            self.version,
            self.status,
            self.bytes,
            Escaped(header(&self.referer)),
            Escaped(header(&self.user_agent)),
            Escaped(self.host()),
            self.outcome,
            self.duration.as_secs_f64(),
        )
    }

    fn json(&self, text: &mut String) -> fmt::Result {
        writeln!(
            text,
            r#"{{"time":"{}","client":"{}","method":"{}","host":{},"target":{},"protocol":"{:?}","status":{},"bytes":{},"duration":{:.6},"outcome":"{}","referer":{},"user_agent":{}}}"#,
            humantime::format_rfc3339_millis(self.time),
            self.client,
            self.method,
            Json(self.host()),
            Json(Some(self.target())),
            self.version,
            self.status,
            self.bytes,
            self.duration.as_secs_f64(),
            self.outcome,
            Json(header(&self.referer)),
            Json(header(&self.user_agent)),
        )
    }

    /// A CONNECT has a host for its target.
    fn target(&self) -> &[u8] {
        let path = self.uri.path_and_query();
        (path.map(|path| path.as_str().as_bytes()))
            .or_else(|| self.host())
            .unwrap_or_default()
    }

    /// An absolute target overrides `Host` (RFC 9112 section 3.2.2). Its password is left out.
    fn host(&self) -> Option<&[u8]> {
        match self.uri.authority() {
            Some(authority) => authority.as_str().rsplit('@').next().map(str::as_bytes),
            None => header(&self.host),
        }
    }
}

fn header(value: &Option<HeaderValue>) -> Option<&[u8]> {
    let bytes = value.as_ref()?.as_bytes();
    Some(&bytes[..bytes.len().min(LONGEST_HEADER)])
}

fn is_plain(byte: u8) -> bool {
    matches!(byte, b' '..=b'~') && !matches!(byte, b'"' | b'\\')
}

/// For use between quotes, with nginx's escapes.
struct Escaped<'a>(Option<&'a [u8]>);

impl fmt::Display for Escaped<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0
            .unwrap_or(b"-")
            .iter()
            .try_for_each(|&byte| match is_plain(byte) {
                true => f.write_char(byte.into()),
                false => write!(f, "\\x{byte:02X}"),
            })
    }
}

/// A JSON string or null. serde_json would pass on characters that steer a terminal.
struct Json<'a>(Option<&'a [u8]>);

impl fmt::Display for Json<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Some(text) = self.0.map(String::from_utf8_lossy) else {
            return f.write_str("null");
        };
        f.write_char('"')?;
        for unit in text.encode_utf16() {
            match u8::try_from(unit) {
                Ok(byte) if is_plain(byte) => f.write_char(byte.into())?,
                _ => write!(f, "\\u{unit:04x}")?,
            }
        }
        f.write_char('"')
    }
}

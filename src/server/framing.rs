//! Follows the requests on an HTTP/1 connection, to do two things that hyper cannot.
//!
//! - Tell whether a chunked request also had `Content-Length` (RFC 9112 section 6.3), a field that
//!   hyper drops without a trace.
//! - Find the bytes of a target that hyper refuses, though browsers and other servers take them.
//!
//! It validates nothing. It agrees with hyper on where the heads and bodies of valid requests end,
//! and hyper closes the connection at the first request that is not valid.

const CODING: &[u8] = b"transfer-encoding";
const LENGTH: &[u8] = b"content-length";
const UPGRADE: &[u8] = b"upgrade";

/// Why a scan ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Stop {
    /// It took all the bytes.
    End,
    /// The last byte taken ends a head with `Transfer-Encoding`; sound if it has no length too.
    Chunked { sound: bool },
    /// The next byte belongs to a target, and must be percent-encoded. Scan on after it.
    Escape,
    /// The rest may be the start of a UTF-8 character in a target. Scan it again with more.
    Incomplete,
    /// A request with `Upgrade` has ended, and what follows may not be HTTP. Nothing is taken until
    /// [`Scanner::resume`].
    Upgrade,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum State {
    /// Also the empty lines that may precede it.
    #[default]
    Method,
    Path,
    Query,
    /// The rest of a head's line.
    Skip,
    /// At the start of a head's line, or within its field name.
    Name,
    Length,
    Body(u64),
    ChunkSize(u64),
    ChunkExtension(u64),
    /// The bytes left of a chunk and its line end.
    Chunk(u64),
    TrailerStart,
    Trailer,
    Upgrade,
}

#[derive(Default)]
pub(super) struct Scanner {
    state: State,
    name: [u8; CODING.len()],
    name_length: usize,
    length: Option<u64>,
    has_coding: bool,
    has_upgrade: bool,
}

impl Scanner {
    /// How many of `bytes` it took, and why no more.
    pub fn scan(&mut self, bytes: &[u8]) -> (usize, Stop) {
        let mut taken = 0;
        while taken < bytes.len() {
            let (count, stop) = self.step(&bytes[taken..]);
            taken += count;
            if let Some(stop) = stop {
                return (taken, stop);
            }
        }
        (taken, Stop::End)
    }

    /// Goes on after an upgrade that was declined.
    pub fn resume(&mut self) {
        *self = Self::default();
    }

    /// Whether every request that was begun is complete.
    pub fn is_between_requests(&self) -> bool {
        matches!(self.state, State::Method | State::Upgrade)
    }

    /// `bytes` is not empty.
    fn step(&mut self, bytes: &[u8]) -> (usize, Option<Stop>) {
        let byte = bytes[0];
        let count = match self.state {
            State::Method => self.skip_through(b' ', bytes, State::Path),
            State::Path | State::Query => return self.target(bytes),
            State::Skip => self.skip_through(b'\n', bytes, State::Name),
            State::Name if byte == b'\n' && self.name_length == 0 => return (1, self.end_head()),
            State::Name => self.name(bytes),
            State::Length => {
                let length = self.length.get_or_insert(0);
                match byte {
                    b'0'..=b'9' => *length = push_digit(*length, 10, u32::from(byte - b'0')),
                    b'\n' => self.state = State::Name,
                    _ => {}
                }
                1
            }
            State::Body(left) | State::Chunk(left) => {
                let count = left.min(bytes.len() as u64);
                self.state = match (self.state, left - count) {
                    (State::Body(_), 0) => self.end_request(),
                    (State::Body(_), left) => State::Body(left),
                    (_, 0) => State::ChunkSize(0),
                    (_, left) => State::Chunk(left),
                };
                count as usize
            }
            State::ChunkSize(size) => {
                let digit = char::from(byte).to_digit(16);
                self.state = match digit {
                    Some(digit) => State::ChunkSize(push_digit(size, 16, digit)),
                    None => State::ChunkExtension(size),
                };
                digit.is_some().into()
            }
            State::ChunkExtension(0) => self.skip_through(b'\n', bytes, State::TrailerStart),
            State::ChunkExtension(size) => {
                self.skip_through(b'\n', bytes, State::Chunk(size.saturating_add(2)))
            }
            State::TrailerStart => {
                self.state = match byte {
                    b'\r' => State::TrailerStart,
                    b'\n' => self.end_request(),
                    _ => State::Trailer,
                };
                1
            }
            State::Trailer => self.skip_through(b'\n', bytes, State::TrailerStart),
            State::Upgrade => return (0, Some(Stop::Upgrade)),
        };
        (count, None)
    }

    fn skip_through(&mut self, end: u8, bytes: &[u8], next: State) -> usize {
        let Some(at) = memchr::memchr(end, bytes) else {
            return bytes.len();
        };
        self.state = next;
        at + 1
    }

    fn target(&mut self, bytes: &[u8]) -> (usize, Option<Stop>) {
        for (at, &byte) in bytes.iter().enumerate() {
            match byte {
                b' ' | b'\n' => {
                    self.state = State::Skip;
                    return (at, None);
                }
                b'?' => self.state = State::Query,
                b'<' | b'>' => return (at, Some(Stop::Escape)),
                b'`' if self.state == State::Path => return (at, Some(Stop::Escape)),
                b'"' if self.state == State::Query => return (at, Some(Stop::Escape)),
                0x80.. => {
                    return match character_length(&bytes[at..]) {
                        Ok(length) => (at + length, None),
                        Err(stop) => (at, Some(stop)),
                    };
                }
                _ => {}
            }
        }
        (bytes.len(), None)
    }

    fn name(&mut self, bytes: &[u8]) -> usize {
        for (at, &byte) in bytes.iter().enumerate() {
            let byte = byte.to_ascii_lowercase();
            let name = &self.name[..self.name_length];
            self.state = match (name, byte) {
                ([], b'\r') => return at + 1,
                (LENGTH, b':') => {
                    self.length = Some(0);
                    State::Length
                }
                (_, b':' | b'\n') => {
                    self.has_coding |= name == CODING;
                    self.has_upgrade |= name == UPGRADE;
                    State::Skip
                }
                ([], b'c' | b't' | b'u') | ([_, ..], _) if name.len() < self.name.len() => {
                    self.name[self.name_length] = byte;
                    self.name_length += 1;
                    continue;
                }
                _ => State::Skip,
            };
            self.name_length = 0;
            return at;
        }
        bytes.len()
    }

    fn end_head(&mut self) -> Option<Stop> {
        self.name_length = 0;
        let (length, has_coding) = (self.length.take(), std::mem::take(&mut self.has_coding));
        self.state = match length {
            _ if has_coding => State::ChunkSize(0),
            None | Some(0) => self.end_request(),
            Some(length) => State::Body(length),
        };
        let sound = length.is_none();
        has_coding.then_some(Stop::Chunked { sound })
    }

    fn end_request(&mut self) -> State {
        match std::mem::take(&mut self.has_upgrade) {
            true => State::Upgrade,
            false => State::Method,
        }
    }
}

fn push_digit(number: u64, radix: u64, digit: u32) -> u64 {
    number.saturating_mul(radix).saturating_add(digit.into())
}

/// The length of the UTF-8 character that `bytes` begin with, which hyper carries as it is.
fn character_length(bytes: &[u8]) -> Result<usize, Stop> {
    let length = (bytes[0].leading_ones() as usize).clamp(1, bytes.len());
    match str::from_utf8(&bytes[..length]) {
        Ok(_) => Ok(length),
        Err(error) if error.error_len().is_none() => Err(Stop::Incomplete),
        Err(_) => Err(Stop::Escape),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The stream as hyper gets it in reads of `size`, with a note after each chunked head.
    fn scanned(stream: &[u8], size: usize) -> Vec<u8> {
        let (mut scanner, mut waiting, mut passed) = (Scanner::default(), Vec::new(), Vec::new());
        for read in stream.chunks(size) {
            waiting.extend_from_slice(read);
            loop {
                let (count, stop) = scanner.scan(&waiting);
                passed.extend(waiting.drain(..count));
                match stop {
                    Stop::End | Stop::Incomplete => break,
                    Stop::Chunked { sound } => passed.extend(format!("[{sound}]").bytes()),
                    Stop::Escape => passed.extend(format!("%{:02X}", waiting.remove(0)).bytes()),
                    Stop::Upgrade => {
                        passed.extend(b"[upgrade]");
                        scanner.resume();
                    }
                }
            }
        }
        passed
    }

    fn assert_scanned(stream: &[u8], expected: &[u8]) {
        for size in 1..=stream.len() {
            let passed = scanned(stream, size).escape_ascii().to_string();
            assert_eq!(passed, expected.escape_ascii().to_string(), "by {size}");
        }
    }

    #[test]
    fn the_verdict_depends_neither_on_earlier_bodies_nor_on_how_reads_are_cut() {
        let body = "\nGET /< \ntransfer-encoding: chunked\n\ncontent-length: 5\n";
        let length = body.len();
        let before = [
            format!("POST / HTTP/1.1\r\nContent-Length:  0{length} \r\n\r\n{body}\r\n"),
            format!(
                "POST / HTTP/1.1\r\ntransfer-encoding: chunked\r\n\r\n[true]\
                 {length:X} ;a=1\r\n{body}\r\n00\r\ncontent-length: 5\r\n\r\n"
            ),
            "GET / HTTP/1.1\r\nUpgrade: h2c\r\ncontent-length: 1\r\n\r\nx[upgrade]".into(),
        ];
        for (fields, sound) in [
            ("Transfer-Encoding: chunked\r\n\r\n", true),
            ("content-length-x: 1\ntransfer-encoding:chunked\n\n", true),
            ("transfer-encoding: chunked\nCONTENT-LENGTH:1\n\n", false),
            ("content-length: 0\ntransfer-encoding: chunked\n\r\n", false),
        ] {
            for before in &before {
                let noted = format!("{before}POST / HTTP/1.1\r\n{fields}[{sound}]0\r\n\r\n");
                let stream: String = noted.split(['[', ']']).step_by(2).collect();
                assert_scanned(stream.as_bytes(), noted.as_bytes());
            }
        }
    }

    #[test]
    fn a_line_that_ends_within_a_name_does_not_end_the_head() {
        let head = "POST / HTTP/1.1\r\ntransfer-encoding: chunked\r\ntra\n\r\n";
        assert_scanned(head.as_bytes(), format!("{head}[true]").as_bytes());
    }

    #[test]
    fn a_target_is_escaped_exactly_where_hyper_would_refuse_it() {
        for byte in (b'!'..=b'~').chain(0x80..=0xff) {
            for start in ["/a", "/a?"] {
                let target = [start.as_bytes(), &[byte], b"z"].concat();
                let expected = match http::Uri::try_from(&target[..]) {
                    Ok(_) => target.clone(),
                    Err(_) => format!("{start}%{byte:02X}z").into(),
                };
                let [line, expected] = [target, expected]
                    .map(|target| [b"GET ", &*target, b" HTTP/1.1\r\nx: <\xe9\r\n\r\n"].concat());
                assert_scanned(&line, &expected);
            }
        }
        assert_scanned(
            b"GET /\xe2\x82\xac\xe2\x82\xf0\x9f\x8c\xb3\xe9 HTTP/1.1",
            b"GET /\xe2\x82\xac%E2%82\xf0\x9f\x8c\xb3%E9 HTTP/1.1",
        );
    }
}

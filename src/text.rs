//! Text files as people save them: with a byte-order mark, any line ending, in UTF-16, gzipped.
//! And outside text as it may safely be shown.

use std::borrow::Cow;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Cursor, Read};
use std::path::Path;

use flate2::read::MultiGzDecoder;

#[cfg(test)]
mod tests;

/// Longer lines are cut, so that a file without line ends cannot fill the memory.
const MAX_LINE: usize = 64 * 1024;
/// The most that [`read_small`] takes.
const MAX_SMALL_FILE: u64 = 4 << 20;
/// How many bytes decide what a file is.
const SNIFF: usize = 256;

const GZIP: &[u8] = b"\x1f\x8b";
const UNREADABLE: [(&[u8], &str); 6] = [
    (b"PK\x03\x04", "a zip archive: unpack it"),
    (b"\x28\xb5\x2f\xfd", "zstd data: unpack it, or use gzip"),
    (b"\xfd7zXZ\0", "xz data: unpack it, or use gzip"),
    (b"BZh91AY&SY", "bzip2 data: unpack it, or use gzip"),
    (b"\xff\xfe\0\0", "UTF-32: save it as UTF-8"),
    (b"\0\0\xfe\xff", "UTF-32: save it as UTF-8"),
];

type Source = Box<dyn Read + Send>;

/// A whole file of settings or a secret, with `\n` line ends. Bytes that are not UTF-8 become
/// U+FFFD, so the caller can let them pass where they do no harm, as in a comment.
pub(crate) fn read_small(path: &Path) -> io::Result<String> {
    let mut bytes = Vec::new();
    decode(Box::new(File::open(path)?))?
        .take(MAX_SMALL_FILE + 1)
        .read_to_end(&mut bytes)?;
    if bytes.len() as u64 > MAX_SMALL_FILE {
        return Err(invalid("the file is larger than 4 MiB"));
    }
    Ok(normalize(&String::from_utf8_lossy(&bytes)))
}

/// `text` with `\n` line ends and no byte-order mark.
pub(crate) fn normalize(text: &str) -> String {
    text.trim_start_matches('\u{feff}')
        .replace("\r\n", "\n")
        .replace('\r', "\n")
}

/// `text` with escapes for whatever could steer a terminal, break a line or reorder it.
pub(crate) fn printable(text: &str) -> Cow<'_, str> {
    let steers =
        |c: char| c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    if !text.contains(steers) {
        return Cow::Borrowed(text);
    }
    let mut shown = String::new();
    for c in text.chars() {
        if steers(c) {
            shown.extend(c.escape_default());
        } else {
            shown.push(c);
        }
    }
    Cow::Owned(shown)
}

/// One line, without its end.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Line<'a> {
    /// UTF-8, unless the file is in a legacy code page.
    Whole(&'a [u8]),
    TooLong,
}

/// The lines of a file of any size.
pub(crate) struct Lines {
    source: BufReader<Source>,
    line: Vec<u8>,
    after_cr: bool,
}

impl Lines {
    pub(crate) fn new(source: impl Read + Send + 'static) -> io::Result<Self> {
        Ok(Self {
            source: BufReader::with_capacity(MAX_LINE, decode(Box::new(source))?),
            line: Vec::new(),
            after_cr: false,
        })
    }

    pub(crate) fn next_line(&mut self) -> io::Result<Option<Line<'_>>> {
        self.line.clear();
        loop {
            let buffer = self.source.fill_buf()?;
            if buffer.is_empty() {
                if self.line.is_empty() {
                    return Ok(None);
                }
                break;
            }
            if std::mem::take(&mut self.after_cr) && buffer[0] == b'\n' {
                self.source.consume(1);
                continue;
            }
            let end = buffer.iter().position(|byte| b"\r\n".contains(byte));
            let length = end.unwrap_or(buffer.len());
            if self.line.len() <= MAX_LINE {
                self.line.extend_from_slice(&buffer[..length]);
            }
            self.after_cr = buffer.get(length) == Some(&b'\r');
            self.source.consume(length + usize::from(end.is_some()));
            if end.is_some() {
                break;
            }
        }
        if self.line.len() > MAX_LINE {
            return Ok(Some(Line::TooLong));
        }
        // Files that were joined have a mark where each of them began.
        let mut line = self.line.as_slice();
        while let Some(rest) = line.strip_prefix("\u{feff}".as_bytes()) {
            line = rest;
        }
        Ok(Some(Line::Whole(line)))
    }
}

/// Unpacks gzip and turns UTF-16 into UTF-8, going by the first bytes and not by a file's name.
fn decode(source: Source) -> io::Result<Source> {
    let (mut start, mut source) = peek(source)?;
    if start.starts_with(GZIP) {
        (start, source) = peek(Box::new(MultiGzDecoder::new(source)))?;
    }
    if let Some((_, what)) = UNREADABLE.iter().find(|(mark, _)| start.starts_with(mark)) {
        return Err(invalid(&format!("the file is {what}")));
    }
    Ok(match utf16_order(&start) {
        Some(unit) => Box::new(Utf16 {
            source: BufReader::new(source),
            unit,
            decoded: Cursor::default(),
        }),
        None => source,
    })
}

fn peek(mut source: Source) -> io::Result<(Vec<u8>, Source)> {
    let mut start = Vec::new();
    source.by_ref().take(SNIFF as u64).read_to_end(&mut start)?;
    Ok((start.clone(), Box::new(Cursor::new(start).chain(source))))
}

type ByteOrder = fn([u8; 2]) -> u16;

/// Without a mark, UTF-16 shows in the zero byte that it puts beside each ASCII character.
fn utf16_order(start: &[u8]) -> Option<ByteOrder> {
    let (units, _) = start.as_chunks::<2>();
    [u16::from_le_bytes as ByteOrder, u16::from_be_bytes]
        .into_iter()
        .find(|order| {
            let ascii = units.iter().filter(|unit| matches!(order(**unit), 1..128));
            units.first().map(|unit| order(*unit)) == Some(0xfeff)
                || ascii.count() * 3 > units.len()
        })
}

struct Utf16 {
    source: BufReader<Source>,
    unit: ByteOrder,
    decoded: Cursor<Vec<u8>>,
}

impl Utf16 {
    fn refill(&mut self) -> io::Result<()> {
        let mut units = Vec::new();
        let mut pair = [0; 2];
        // A batch never ends between the halves of a surrogate pair.
        while units.len() < 4096 || (units.len() == 4096 && matches!(units[4095], 0xd800..0xdc00)) {
            if self.source.fill_buf()?.is_empty() {
                break;
            }
            self.source.read_exact(&mut pair).map_err(|error| {
                if error.kind() == io::ErrorKind::UnexpectedEof {
                    invalid("the file ends in the middle of a UTF-16 character")
                } else {
                    error
                }
            })?;
            units.push((self.unit)(pair));
        }
        self.decoded = Cursor::new(String::from_utf16_lossy(&units).into_bytes());
        Ok(())
    }
}

impl Read for Utf16 {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.decoded.fill_buf()?.is_empty() {
            self.refill()?;
        }
        self.decoded.read(buffer)
    }
}

fn invalid(cause: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, cause)
}

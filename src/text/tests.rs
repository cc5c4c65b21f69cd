use std::io::Write;

use super::*;

fn lines(bytes: Vec<u8>) -> io::Result<Vec<String>> {
    let mut source = Lines::new(Cursor::new(bytes))?;
    let mut lines = Vec::new();
    while let Some(line) = source.next_line()? {
        lines.push(match line {
            Line::Whole(bytes) => String::from_utf8(bytes.to_vec()).unwrap(),
            Line::TooLong => "too long".into(),
        });
    }
    Ok(lines)
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut packer = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    packer.write_all(bytes).unwrap();
    packer.finish().unwrap()
}

#[test]
fn every_way_to_save_a_file_reads_the_same() {
    // The middle line puts a surrogate pair across the end of a batch, for one mark or the other.
    let expected = [
        "/caf\u{e9}/index.html".repeat(8),
        "\u{1f333}".repeat(3000),
        String::new(),
        "b".into(),
    ];
    for mark in ["", "\u{feff}"] {
        for end in ["\n", "\r\n", "\r"] {
            let text = format!("{mark}{}", expected.join(end));
            let little = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
            let big = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
            for bytes in [text.into_bytes(), little, big] {
                let mut file = tempfile::NamedTempFile::new().unwrap();
                file.write_all(&bytes).unwrap();
                assert_eq!(read_small(file.path()).unwrap(), expected.join("\n"));
                assert_eq!(lines(gzip(&bytes)).unwrap(), expected);
                assert_eq!(lines(bytes).unwrap(), expected);
            }
        }
    }
}

#[test]
fn joined_files_read_as_one() {
    let joined = [gzip(b"a\n"), gzip("\u{feff}b\n".as_bytes())].concat();
    assert_eq!(lines(joined).unwrap(), ["a", "b"]);
}

#[test]
fn an_overlong_line_does_not_take_the_next_with_it() {
    let text = format!("{}\r\nnext", "x".repeat(5 * MAX_LINE));
    assert_eq!(lines(text.into_bytes()).unwrap(), ["too long", "next"]);
}

#[test]
fn cut_and_foreign_files_are_errors() {
    let packed = gzip("line\n".repeat(1000).as_bytes());
    assert!(lines(packed[..packed.len() - 9].to_vec()).is_err());
    let error = |bytes: &[u8]| lines(bytes.to_vec()).unwrap_err().to_string();
    assert!(error(b"\xff\xfea\0b").contains("middle of a UTF-16"));
    assert!(error(b"\x28\xb5\x2f\xfd....").contains("zstd"));
}

#[test]
fn control_characters_are_shown_as_escapes() {
    assert_eq!(printable("caf\u{e9} \"x\""), "caf\u{e9} \"x\"");
    assert_eq!(printable("a\x1b[2J\n\u{202e}"), r"a\u{1b}[2J\n\u{202e}");
}

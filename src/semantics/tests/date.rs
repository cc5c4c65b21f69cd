use std::time::SystemTime;

use super::secs;
use crate::semantics::date::parse_date;

fn unix(text: &str) -> Option<u64> {
    let time = parse_date(text.as_bytes())?;
    Some(
        time.duration_since(SystemTime::UNIX_EPOCH)
            .unwrap()
            .as_secs(),
    )
}

#[test]
fn three_forms_in_any_case() {
    for text in [
        "Sun, 06 Nov 1994 08:49:37 GMT",
        "Sunday, 06-Nov-94 08:49:37 GMT",
        "Sun Nov  6 08:49:37 1994",
        "Sun Nov 06 08:49:37 1994",
    ] {
        for text in [text.to_owned(), text.to_lowercase(), text.to_uppercase()] {
            assert_eq!(unix(&text), Some(784_111_777), "{text}");
        }
    }
}

#[test]
fn anything_else_is_no_date() {
    for text in [
        "",
        "0",
        "-1",
        "Sun, 06 Nov 1994 08:49:37 UTC",
        "Sun, 06 Nov 1994 08:49:37 AEST",
        "Sun, 06 Nov 94 08:49:37 GMT",
        "Sun 06 Nov 1994 08:49:37 GMT",
        "Sun, 06  Nov 1994 08:49:37 GMT",
        "Sun, 06-Nov-1994 08:49:37 GMT",
        "Sun, 06 Nov 1994 08.49.37 GMT",
        "Sun, 06 Nov 1994 8:49:37 GMT",
        "Sun, 06 Nov 1994 24:00:00 GMT",
        "Sun, 00 Nov 1994 08:49:37 GMT",
        "Sun, 31 Nov 1994 08:49:37 GMT",
        "Mon, 29 Feb 2100 00:00:00 GMT",
        "Xyz, 06 Nov 1994 08:49:37 GMT",
    ] {
        assert_eq!(unix(text), None, "{text}");
    }
}

#[test]
fn odd_but_readable_dates() {
    assert_eq!(unix("Mon, 06 Nov 1994 08:49:37 GMT"), Some(784_111_777));
    assert_eq!(unix("Tue, 29 Feb 2000 00:00:00 GMT"), Some(951_782_400));
    assert_eq!(unix("Mon, 01 Jan 1900 00:00:00 GMT"), Some(0));
    assert_eq!(
        parse_date(b"Saturday, 01-Jan-50 00:00:00 GMT"),
        Some(SystemTime::UNIX_EPOCH + secs(2_524_608_000))
    );
}

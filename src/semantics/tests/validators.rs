use super::{date, fields};
use crate::semantics::{Validators, merge_304};

fn validators(response: &str) -> Validators {
    Validators::of(&fields(response))
}

fn modified(offset: i64) -> String {
    format!("date: {}\nlast-modified: {}", date(0), date(offset))
}

#[test]
fn conditions_repeat_the_origins_text_and_replace_the_clients() {
    let time = "Sunday, 06-Nov-94 08:49:37 GMT";
    let mut request = fields("if-none-match: \"client\"");
    validators(&format!("last-modified: {time}")).add_conditions(&mut request);
    assert_eq!(request, fields(&format!("if-modified-since: {time}")));
    validators("etag: W/\"a\"").add_conditions(&mut request);
    assert_eq!(request, fields("if-none-match: W/\"a\""));
}

#[test]
fn an_empty_or_unreadable_validator_is_none() {
    assert!(!validators("etag:\nlast-modified: yesterday").any());
    assert!(validators("etag: unquoted").any());
}

#[test]
fn only_equal_strong_validators_allow_joining() {
    let joins = |a: &str, b: &str| validators(a).same_strong(&validators(b));
    assert!(joins("etag: \"a\"", "etag: \"a\""));
    assert!(joins(&modified(-5), &modified(-5)));

    let weak = format!("etag: W/\"a\"\n{}", modified(-5));
    for response in ["", "etag: a", &weak, &modified(0)] {
        assert!(!joins(response, response), "{response}");
    }
    assert!(!joins("etag: \"a\"", "etag: \"b\""));
    assert!(!joins("etag: \"a\"", "etag: \"a\"\ncontent-encoding: gzip"));
    assert!(!joins(&modified(-5), &modified(-6)));
}

#[test]
fn a_304_about_another_version_confirms_nothing() {
    let stored = validators(&format!("etag: W/\"a\"\n{}", modified(-5)));
    for answer in ["", "etag: W/\"a\"", "etag: \"a\"", &modified(-5)] {
        assert!(stored.confirmed_by(&fields(answer)), "{answer}");
    }
    for answer in [format!("etag: \"b\"\n{}", modified(-5)), modified(-1)] {
        assert!(!stored.confirmed_by(&fields(&answer)), "{answer}");
    }
}

#[test]
fn a_304_updates_all_but_what_describes_the_stored_bytes() {
    let body = "content-length: 5\ncontent-encoding: gzip\netag: W/\"a\"\nkept: 1";
    let stored = fields(&format!("{body}\nlink: a\nlink: b\ndate: {}", date(-99)));
    let update = "link: c\nlink: d\nadded: 1\nage: 3";
    let not_modified = fields(&format!(
        "{update}\ncontent-length: 0\ncontent-encoding: br\ncontent-range: bytes 0-1/2
         etag: \"a\"\nconnection: kept\nkept: 2"
    ));
    assert_eq!(
        merge_304(&stored, &not_modified),
        fields(&format!("{body}\n{update}"))
    );
}

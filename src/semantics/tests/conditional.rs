use http::StatusCode;

use super::{date, fields};
use crate::semantics::Selection::{self, NotModified, Part, Parts, Unsatisfiable, Whole};
use crate::semantics::{Validators, is_condition, needs_origin, not_modified_fields, select};

fn stored() -> String {
    format!(
        "etag: \"a,b\"\nlast-modified: {}\ndate: {}",
        date(-50),
        date(0)
    )
}

/// What a GET is given of a 200 with ten bytes.
fn get_of(response: &str, request: &str) -> Selection {
    let validators = Validators::of(&fields(response));
    select(
        &fields(request),
        StatusCode::OK,
        &validators,
        Some(10),
        false,
    )
}

fn get(request: &str) -> Selection {
    get_of(&stored(), request)
}

#[test]
fn if_none_match_compares_weakly() {
    for list in [
        "\"a,b\"",
        "W/\"a,b\"",
        "*",
        r#""x\", "a,b""#,
        "\"x\"\nif-none-match: \"a,b\"",
    ] {
        assert_eq!(
            get(&format!("if-none-match: {list}")),
            NotModified,
            "{list}"
        );
    }
    for list in ["", "\"a\"", "\"A,B\"", "\"*\"", "a,b"] {
        assert_eq!(get(&format!("if-none-match: {list}")), Whole, "{list}");
    }
}

#[test]
fn if_modified_since_counts_only_without_if_none_match() {
    let since = |offset| format!("if-modified-since: {}", date(offset));
    assert_eq!(get(&since(-50)), NotModified);
    assert_eq!(get(&since(-51)), Whole);
    assert_eq!(get("if-modified-since: never"), Whole);
    assert_eq!(get(&format!("{}\nif-none-match: \"x\"", since(0))), Whole);

    let undated = format!("date: {}", date(0));
    assert_eq!(get_of(&undated, &since(0)), NotModified);
    assert_eq!(get_of(&undated, &since(-1)), Whole);
}

#[test]
fn ranges() {
    for (ranges, expected) in [
        ("bytes=0-0", Part(0..1)),
        ("Bytes=4-", Part(4..10)),
        ("bytes=-3", Part(7..10)),
        ("bytes=-99", Part(0..10)),
        ("bytes=9-99999999999999999999999", Part(9..10)),
        ("bytes=4-6, 0-3,,2-2", Part(0..7)),
        ("bytes=50-60, 1-2", Part(1..3)),
        ("bytes=3-4, 0-1, -1, 4-5", Parts(vec![0..2, 3..6, 9..10])),
        ("bytes=10-", Unsatisfiable),
        ("bytes=-0, 20-30", Unsatisfiable),
    ] {
        assert_eq!(get(&format!("range: {ranges}")), expected, "{ranges}");
    }
    let many = format!("bytes={}", "0-1,".repeat(65));
    for ignored in [
        "bytes=",
        "bytes=-",
        "bytes=3-2",
        "bytes=0-1,x",
        "bytes=+1-2",
        "lines=0-1",
        &many,
    ] {
        assert_eq!(get(&format!("range: {ignored}")), Whole, "{ignored}");
    }
    assert_eq!(get("range: bytes=0-1\nif-none-match: *"), NotModified);
}

#[test]
fn if_range_needs_an_equal_strong_validator() {
    let get = |response: &str, validator: &str| {
        get_of(
            response,
            &format!("range: bytes=0-1\nif-range: {validator}"),
        )
    };
    assert_eq!(get(&stored(), "\"a,b\""), Part(0..2));
    assert_eq!(get(&stored(), &date(-50)), Part(0..2));
    for validator in ["\"x\"", "W/\"a,b\"", "", &date(-49)] {
        assert_eq!(get(&stored(), validator), Whole, "{validator}");
    }
    assert_eq!(get("etag: W/\"a\"", "W/\"a\""), Whole);
    assert_eq!(
        get(&format!("last-modified: {0}\ndate: {0}", date(0)), &date(0)),
        Whole
    );
}

#[test]
fn only_a_get_of_a_200_with_known_bytes_is_cut() {
    let validators = Validators::of(&fields(&stored()));
    let range = fields("range: bytes=0-1");
    for (status, length, head) in [
        (StatusCode::OK, None, false),
        (StatusCode::OK, Some(0), false),
        (StatusCode::OK, Some(10), true),
        (StatusCode::NOT_FOUND, Some(10), false),
    ] {
        assert_eq!(select(&range, status, &validators, length, head), Whole);
    }
    let current = fields("if-none-match: *");
    assert_eq!(
        select(&current, StatusCode::NOT_FOUND, &validators, None, false),
        Whole
    );
    assert_eq!(
        select(&current, StatusCode::OK, &validators, None, true),
        NotModified
    );
}

#[test]
fn a_fill_drops_the_conditions_that_a_cache_can_answer() {
    let request = fields("range: x\nif-range: x\nif-none-match: x\nif-modified-since: x\na: 1");
    assert!(!needs_origin(&request));
    let kept: Vec<_> = request.keys().filter(|name| !is_condition(name)).collect();
    assert_eq!(kept, ["a"]);
    assert!(needs_origin(&fields("if-match: *")));
    assert!(needs_origin(&fields("if-unmodified-since: x")));
}

#[test]
fn a_304_carries_caching_fields_and_one_validator() {
    let caching = "cache-control: a\ncache-control: b\nvary: v\nexpires: e\ndate: d";
    let response = format!("{caching}\ncontent-length: 5\ncontent-type: t\nlast-modified: m");
    assert_eq!(
        not_modified_fields(&fields(&response)),
        fields(&format!("{caching}\nlast-modified: m"))
    );
    assert_eq!(
        not_modified_fields(&fields(&format!("{response}\netag: e"))),
        fields(&format!("{caching}\netag: e"))
    );
}

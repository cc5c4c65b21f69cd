use http::StatusCode;

use super::fields;
use crate::semantics::{Fit, Key, SLICE, Slice, Slices};

const LENGTH: u64 = 2 * SLICE + 10;

fn key(index: u64) -> Key {
    let url = Key::from_peer("https://example.com/film?cut=1").unwrap();
    let slices = Slices {
        length: LENGTH,
        seed: 0,
    };
    slices
        .key(&url, &fields(""), &fields("etag: \"a/#1\""), index)
        .unwrap()
}

#[test]
fn a_slices_key_is_as_recorded_and_is_purged_with_its_url() {
    let key = key(2);
    assert_eq!(
        key.as_str(),
        "https://example.com/film?cut=1#own/2/4194314/\"a/#1\""
    );
    assert_eq!(key.schemeless(), "example.com/film?cut=1");
    assert_eq!(key.target(), "/film?cut=1");
    assert_eq!(Key::from_peer(key.as_str()), Ok(key.clone()));
    assert_eq!(Slice::of(&key).unwrap().bytes(), 2 * SLICE..LENGTH);
}

#[test]
fn only_the_right_bytes_of_the_right_version_fit() {
    let key = key(2);
    let fit = |status, etag: &str, range: &str| {
        let response = fields(&format!("etag: {etag}\ncontent-range: bytes {range}"));
        Slice::of(&key)
            .unwrap()
            .fit(StatusCode::from_u16(status).unwrap(), &response)
    };
    assert_eq!(fit(206, "\"a/#1\"", "4194304-4194313/4194314"), Fit::Exact);
    assert_eq!(fit(206, "\"b\"", "4194304-4194313/4194314"), Fit::Changed);
    assert_eq!(
        fit(206, "W/\"a/#1\"", "4194304-4194313/4194314"),
        Fit::Changed
    );
    assert_eq!(
        fit(206, "\"a/#1\"", "4194304-4194313/9999999"),
        Fit::Changed
    );
    assert_eq!(
        fit(206, "\"a/#1\"", "4194304-4194305/4194314"),
        Fit::RangeIgnored
    );
    assert_eq!(fit(200, "\"a/#1\"", ""), Fit::RangeIgnored);
    assert_eq!(fit(200, "\"b\"", ""), Fit::Changed);
    assert_eq!(fit(503, "\"a/#1\"", ""), Fit::Error);
}

#[test]
fn slicing_takes_ranges_and_a_strong_validator() {
    let sliceable = |response| Slices::of_whole(&fields(response), LENGTH).is_some();
    assert!(sliceable("accept-ranges: bytes\netag: \"a\""));
    assert!(!sliceable("accept-ranges: bytes\netag: W/\"a\""));
    assert!(!sliceable("accept-ranges: none\netag: \"a\""));
    assert!(!sliceable("etag: \"a\""));
}

#[test]
fn slices_of_a_varied_response_have_keys_that_no_earlier_release_made() {
    let url = Key::from_peer("http://a/").unwrap();
    let key = |request: &str, vary: &str| {
        let response = fields(&format!("etag: \"1\"\nvary: {vary}"));
        let slices = Slices { length: 9, seed: 0 };
        slices.key(&url, &fields(request), &response, 1).unwrap()
    };
    let plain = "http://a/#own/1/9/\"1\"";
    assert_eq!(
        key("accept-encoding: br", "accept-encoding").as_str(),
        plain
    );
    assert_eq!(
        key("cookie: ann", "cookie").as_str(),
        "http://a/#own.67c4bb72552eac75cda990d99dabe387/1/9/\"1\""
    );
    assert_ne!(key("cookie: ann", "cookie"), key("cookie: bob", "cookie"));
    assert_ne!(key("", "cookie").as_str(), plain);
    assert!(Slice::of(&key("", "cookie")).unwrap().names_its_variant());
}

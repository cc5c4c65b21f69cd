use super::fields;
use crate::semantics::Variant;

/// Checks which values of a field match a response to `first`. `-` stands for no field.
#[track_caller]
fn check(name: &str, first: &str, response: &str, matching: &[&str], others: &[&str]) {
    let variant = Variant::of(
        &request(name, first),
        &fields(&format!("vary: {name}\n{response}")),
    );
    for value in matching.iter().chain([&first]) {
        assert!(
            variant.matches(&request(name, value)),
            "{value} should match"
        );
    }
    for value in others {
        assert!(
            !variant.matches(&request(name, value)),
            "{value} should not match"
        );
    }
}

fn request(name: &str, value: &str) -> http::HeaderMap {
    let lines = value.split('\n').filter(|&line| line != "-");
    fields(
        &lines
            .map(|line| format!("{name}: {line}"))
            .collect::<Vec<_>>()
            .join("\n"),
    )
}

#[test]
fn without_vary_everything_matches() {
    let variant = Variant::of(&fields("a: 1"), &fields("vary: ,"));
    assert!(variant.request_fields().is_empty());
    assert!(variant.matches(&fields("a: 2")));
    assert_eq!(variant.size(), 0);
}

#[test]
fn a_star_matches_nothing() {
    assert!(!Variant::of(&fields(""), &fields("vary: *")).matches(&fields("")));
}

#[test]
fn every_named_field_must_match_and_no_other() {
    let variant = Variant::of(
        &fields("a: 1\nb: 2\nc: 3"),
        &fields("vary: A, b\nvary: a, d"),
    );
    assert!(variant.matches(&fields("b: 2\na: 1\nc: 4")));
    assert!(!variant.matches(&fields("a: 2\nb: 1")));
    assert!(!variant.matches(&fields("a: 1\nb: 2\nd: 4")));
    assert_eq!(variant.request_fields(), fields("a: 1\nb: 2"));
}

#[test]
fn a_list_may_differ_only_in_lines_and_spacing() {
    check(
        "foo",
        "a, b",
        "",
        &["a,b", "a\nb"],
        &["b, a", "A, b", "ab", "a", "-"],
    );
    check("foo", "\"a, b\"", "", &[], &["\"a,b\""]);
    check("foo", "-", "", &[], &[""]);
    check("foo", "", "", &[], &["-"]);
}

#[test]
fn a_comma_in_a_credential_is_no_separator() {
    check(
        "cookie",
        "a=1, 2; b=3",
        "",
        &["a=1, 2\nb=3"],
        &["a=1,2; b=3"],
    );
    check("authorization", "x a, b", "", &[], &["x a,b"]);
}

#[test]
fn languages_compare_as_preferences() {
    let same = ["De;q=0.50 , EN", "de; Q=0.5\nen;q=1.0"];
    check(
        "accept-language",
        "en, de;q=0.5",
        "",
        &same,
        &["de, en;q=0.5", "en, de", "en", "-"],
    );
}

#[test]
fn a_negotiated_language_serves_all_who_put_it_first() {
    let german = "content-language: de";
    let others = ["fr, de;q=0.9", "fr, de", "de;q=0", "de-CH"];
    check(
        "accept-language",
        "en, de",
        german,
        &["fr;q=0.5, DE"],
        &others,
    );
    check("accept-language", "fr", german, &[], &["de"]);
}

#[test]
fn a_coded_response_goes_to_all_who_offer_its_coding() {
    let offers = ["deflate, gzip", "GZIP", "br, gzip;q=0.001", "x-gzip", "*"];
    let others = [
        "-",
        "",
        "br",
        "identity",
        "gzip;q=0",
        "*, gzip;q=0.0",
        "*;q=0",
        "gzip;q=2",
    ];
    check(
        "accept-encoding",
        "gzip, deflate",
        "content-encoding: gzip",
        &offers,
        &others,
    );
    check(
        "accept-encoding",
        "gzip, br",
        "content-encoding: gzip, br",
        &["br, gzip"],
        &["br"],
    );
}

#[test]
fn an_uncoded_response_goes_to_all_who_offer_nothing_new() {
    let others = ["br", "gzip, zstd", "*", "gzip, identity;q=0", "gzip, *;q=0"];
    check(
        "accept-encoding",
        "gzip",
        "",
        &["-", "", "deflate, gzip", "br;q=0"],
        &others,
    );
    check(
        "accept-encoding",
        "-",
        "",
        &["identity", "deflate"],
        &["gzip"],
    );
}

#[test]
fn a_coding_varies_even_if_the_origin_does_not_say_so() {
    let variant = Variant::of(
        &fields("accept-encoding: gzip"),
        &fields("content-encoding: gzip"),
    );
    assert!(variant.matches(&fields("accept-encoding: br, gzip")));
    assert!(!variant.matches(&fields("")));
}

#[test]
fn a_coding_that_was_not_offered_goes_only_to_the_same_offer() {
    check(
        "accept-encoding",
        "gzip, br",
        "content-encoding: odd",
        &["gzip,br"],
        &["gzip", "-"],
    );
}

#[test]
fn waiters_regroup_by_what_they_would_get() {
    let variant = Variant::of(&fields("foo: 1"), &fields("vary: foo, accept-encoding"));
    let waiter = |foo: &str, offer: &str| fields(&format!("foo: {foo}\naccept-encoding: {offer}"));
    let first = waiter("2", "gzip, deflate");
    assert!(variant.same_choice(&first, &waiter("2", "gzip")));
    assert!(!variant.same_choice(&first, &waiter("3", "gzip, deflate")));
    assert!(!variant.same_choice(&first, &waiter("2", "gzip, br")));
}

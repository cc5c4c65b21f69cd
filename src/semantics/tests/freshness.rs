use std::time::Duration;

use http::{HeaderMap, StatusCode};

use super::{date, fields, judge, judge_plain, now, secs};
use crate::semantics::Usability::{Fresh, Rejected, Stale, Tolerated, WhileRevalidating};
use crate::semantics::{Policy, Terms, Wants, assess};

fn lifetime(response: &str) -> u64 {
    let storable = judge_plain(&format!("etag: \"a\"\n{response}")).unwrap();
    storable.terms.lifetime.as_secs()
}

fn terms(directives: &str) -> Terms {
    judge_plain(&format!("etag: \"a\"\ncache-control: {directives}"))
        .unwrap()
        .terms
}

fn wants(client_reload: bool, request: &str) -> Wants {
    Wants::of(
        &Policy {
            client_reload,
            ..Policy::default()
        },
        &fields(request),
    )
}

#[test]
fn lifetime_from_directives() {
    for (directives, expected) in [
        ("MaX-aGe=0060", 60),
        ("max-age=\"60\"", 60),
        ("max-age=60, s-maxage=5", 5),
        ("max-age=60\ncache-control: max-age=5", 60),
        ("x=\"max-age=60\", max-age=5", 5),
        ("max-age=99999999999999999999999", 1 << 31),
        ("max-age=60, no-cache", 0),
        ("max-age=60, s-maxage=x", 0),
    ] {
        assert_eq!(
            lifetime(&format!("cache-control: {directives}")),
            expected,
            "{directives}"
        );
    }
    for invalid in ["", "=", "=-60", "='60'", "=60.0", "=60s", " =60", "= 60"] {
        let response = format!("cache-control: max-age{invalid}\nexpires: {}", date(60));
        assert_eq!(lifetime(&response), 0, "{invalid}");
    }
}

#[test]
fn lifetime_from_expires() {
    let expires = format!("expires: {}", date(60));
    assert_eq!(lifetime(&expires), 60);
    assert_eq!(lifetime(&format!("{expires}\ndate: {}", date(-10))), 70);
    assert_eq!(lifetime(&format!("{expires}\ndate: {}", date(70))), 0);
    assert_eq!(lifetime(&format!("{expires}\ndate: soon")), 60);
    assert_eq!(lifetime(&format!("{expires}\n{expires}")), 0);
    assert_eq!(
        lifetime(&format!("expires: 0\nlast-modified: {}", date(-1000))),
        0
    );
}

#[test]
fn a_guessed_lifetime_is_a_tenth_and_capped() {
    let modified = |ago: i64| format!("last-modified: {}", date(-ago));
    assert_eq!(lifetime(&modified(1000)), 100);
    assert_eq!(lifetime(&modified(100_000_000)), 86_400);
    assert_eq!(lifetime(&modified(-1000)), 0);
    assert_eq!(
        lifetime(&format!("{}\npragma: no-cache", modified(1000))),
        0
    );

    let never = Policy {
        heuristic_max: Duration::ZERO,
        ..Policy::default()
    };
    assert_eq!(
        judge(&never, "", 200, &modified(1000))
            .unwrap()
            .terms
            .lifetime,
        secs(0)
    );
}

#[test]
fn a_valid_cdn_cache_control_replaces_cache_control_and_expires() {
    for (targeted, expected) in [
        ("max-age=60", 60),
        ("other, max-age=60;p=1, no-store=?0", 60),
        ("max-age=1\ncdn-cache-control: max-age=60", 60),
        ("max-age=60, no-cache", 0),
        ("other", 0),
        ("", 5),
        ("Max-Age=60", 5),
        ("max-age=60, &", 5),
        ("max-age=\"60\"", 5),
        ("max-age=60.0", 5),
    ] {
        let response = format!(
            "cache-control: max-age=5\nexpires: {}\ncdn-cache-control: {targeted}",
            date(9)
        );
        assert_eq!(lifetime(&response), expected, "{targeted}");
    }
    assert_eq!(
        lifetime("cache-control: no-store\ncdn-cache-control: max-age=60"),
        60
    );
}

/// The age of a response that took 100 ms, and came 900 ms into its second.
fn age_in_millis(response: &str) -> u128 {
    let [sent, received] = [800, 900].map(|millis| now() + Duration::from_millis(millis));
    let response = fields(&format!("cache-control: max-age=1\n{response}"));
    let (policy, request) = (Policy::default(), HeaderMap::new());
    let storable = assess(&policy, &request, StatusCode::OK, &response, sent, received);
    storable.unwrap().age.as_millis()
}

#[test]
fn age_on_arrival() {
    assert_eq!(age_in_millis(&format!("date: {}", date(0))), 100);
    assert_eq!(age_in_millis(&format!("date: {}", date(50))), 100);
    assert_eq!(
        age_in_millis(&format!("date: {}\nage: 5", date(-50))),
        5_100
    );
    assert_eq!(age_in_millis("age: 57"), 57_100);
    assert_eq!(age_in_millis("age: 5, 9\nage: 7"), 5_100);
    assert_eq!(age_in_millis("age: 99999999999999999999"), 1000 << 31);
    for invalid in ["x", "-5", "5.0", "5;a=b"] {
        assert_eq!(age_in_millis(&format!("age: {invalid}")), 100, "{invalid}");
    }
}

#[test]
fn stale_windows_follow_the_lifetime() {
    for first in ["max-age", "s-maxage"] {
        let terms = terms(&format!(
            "{first}=10, stale-while-revalidate=5, stale-if-error=20"
        ));
        let uses = [9, 10, 14, 15].map(|age| terms.usability(secs(age), Wants::default()));
        assert_eq!(uses, [Fresh, WhileRevalidating, WhileRevalidating, Stale]);
        assert!(terms.usable_on_error(secs(29)));
        assert!(!terms.usable_on_error(secs(30)));
        assert_eq!(terms.usable_until(), secs(30));
    }
}

#[test]
fn nobody_overrules_an_origin_that_forbids_stale_use() {
    let policy = Policy {
        stale_if_error: secs(100),
        ..Policy::default()
    };
    let under_policy = |directives: &str| {
        let response = format!("etag: \"a\"\ncache-control: max-age=10, {directives}");
        judge(&policy, "", 200, &response).unwrap().terms
    };
    let lenient = wants(false, "cache-control: max-stale, stale-if-error=100");
    for directives in [
        "must-revalidate, stale-while-revalidate=50, stale-if-error=50",
        "proxy-revalidate",
        "no-cache",
        "s-maxage=10",
    ] {
        let terms = under_policy(directives);
        assert_eq!(terms.usability(secs(11), lenient), Stale, "{directives}");
        assert!(
            !terms.usable_on_error_for(secs(11), lenient),
            "{directives}"
        );
    }
    assert!(under_policy("public").usable_on_error(secs(109)));
    assert!(!under_policy("stale-if-error=0").usable_on_error(secs(11)));
    assert!(terms("max-age=10").usable_on_error_for(secs(109), lenient));
}

#[test]
fn a_soft_purge_starts_the_stale_windows_and_never_extends_them() {
    let terms = terms("max-age=100, stale-while-revalidate=5");
    let purged = terms.expired_at(secs(20));
    assert_eq!(
        purged.usability(secs(20), Wants::default()),
        WhileRevalidating
    );
    assert_eq!(purged.usability(secs(25), Wants::default()), Stale);
    assert_eq!(terms.expired_at(secs(200)), terms);
}

#[test]
fn request_directives() {
    let terms = terms("max-age=100, stale-while-revalidate=5");
    for (request, age, heeded, ignored) in [
        ("cache-control: no-cache", 0, Rejected, Fresh),
        ("cache-control: no-cache", 101, Stale, WhileRevalidating),
        ("pragma: no-cache", 0, Rejected, Fresh),
        ("pragma: no-cache\ncache-control: x", 0, Fresh, Fresh),
        ("cache-control: max-age=0", 0, Rejected, Fresh),
        ("cache-control: max-age=50", 49, Fresh, Fresh),
        ("cache-control: max-age=500", 101, Stale, WhileRevalidating),
        ("cache-control: min-fresh=50", 50, Fresh, Fresh),
        ("cache-control: min-fresh=50", 51, Rejected, Fresh),
        ("cache-control: max-stale", 9999, Tolerated, Stale),
        ("cache-control: max-stale=20", 120, Tolerated, Stale),
        ("cache-control: max-stale=20", 121, Stale, Stale),
        ("cache-control: max-stale=x", 110, Stale, Stale),
        ("cache-control: max-stale, max-age=110", 120, Stale, Stale),
    ] {
        let uses = [true, false].map(|reload| terms.usability(secs(age), wants(reload, request)));
        assert_eq!(uses, [heeded, ignored], "{request} at {age}");
    }
    assert!(wants(false, "cache-control: Only-If-Cached").only_if_cached());
    assert!(!wants(true, "").only_if_cached());
}

#[test]
fn only_a_forced_reload_reaches_past_an_immutable_copy() {
    let terms = terms("max-age=100, immutable");
    let reload = wants(true, "cache-control: max-age=0");
    assert_eq!(terms.usability(secs(5), reload), Fresh);
    assert_eq!(terms.usability(secs(100), reload), Stale);
    assert_eq!(
        terms.usability(secs(5), wants(true, "cache-control: no-cache")),
        Rejected
    );
}

#[test]
fn the_wire_form_of_terms_is_pinned() {
    let terms = terms("max-age=3, stale-while-revalidate=2, stale-if-error=1, public");
    let wire = r#"{"life":3000,"swr":2000,"sie":1000,"stale":true,"auth":true,"imm":false}"#;
    assert_eq!(serde_json::to_string(&terms).unwrap(), wire);
    assert_eq!(serde_json::from_str::<Terms>(wire).unwrap(), terms);

    let sparse: Terms = serde_json::from_str(r#"{"life":1500,"newer":1}"#).unwrap();
    assert!(sparse.is_fresh(secs(1)) && !sparse.serves_authorized());
    assert_eq!(
        sparse.usability(secs(2), wants(false, "cache-control: max-stale")),
        Stale
    );
}

#[test]
fn terms_from_an_earlier_release_lose_the_stale_use_that_the_origin_never_gave() {
    let widened = Terms {
        stale_while_revalidate: secs(3600),
        stale_if_error: secs(3600),
        may_be_stale: true,
        ..Terms::default()
    };
    let origins_own = Terms {
        stale_if_error: secs(5),
        ..Terms::default()
    };
    let response = fields("cache-control: max-age=0, stale-if-error=5");
    assert_eq!(widened.checked_against(&response), origins_own);
}

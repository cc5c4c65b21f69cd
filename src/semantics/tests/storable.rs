use super::{date, judge, judge_plain, secs};
use crate::metrics::Label;
use crate::semantics::{Policy, Refusal, SetCookie};

const FRESH: &str = "cache-control: max-age=60";

#[test]
fn what_an_origin_can_forbid() {
    for (line, refusal) in [
        ("cache-control: No-StOrE", Refusal::NoStore),
        ("cache-control: x=\"open, no-store", Refusal::NoStore),
        ("cache-control: public no-store", Refusal::NoStore),
        ("cache-control: public, PRIVATE", Refusal::Private),
        ("cache-control: s-maxage=9; private", Refusal::Private),
        ("cache-control: private=\"\"", Refusal::Private),
        ("cache-control: private=\"a b\"", Refusal::Private),
        ("cache-control: private=\"a, vary\"", Refusal::Private),
        ("cdn-cache-control: private", Refusal::Private),
        ("set-cookie: a=b", Refusal::SetCookie),
        ("vary: a\nvary: , *", Refusal::VaryStar),
        ("vary: cookie accept", Refusal::VaryStar),
        (
            "content-type: Text/Event-Stream ; charset=utf-8",
            Refusal::EventStream,
        ),
    ] {
        assert_eq!(
            judge_plain(&format!("{FRESH}\n{line}")),
            Err(refusal),
            "{line}"
        );
    }
    assert!(judge_plain(r#"cache-control: x="a\", no-store, b", max-age=60"#).is_ok());
}

#[test]
fn a_copy_that_could_never_be_used_is_refused() {
    for response in [
        "",
        "cache-control: max-age=0",
        "cache-control: no-cache, max-age=9",
    ] {
        assert_eq!(
            judge_plain(response),
            Err(Refusal::NoLifetime),
            "{response}"
        );
    }
    for response in [
        "etag: \"a\"",
        "cache-control: max-age=0, stale-while-revalidate=9",
    ] {
        assert_eq!(judge_plain(response).unwrap().terms.lifetime, secs(0));
    }
}

#[test]
fn statuses() {
    let refusal = |status, response: &str| judge(&Policy::default(), "", status, response).err();
    let old = format!("last-modified: {}", date(-1000));
    for status in [200, 203, 204, 300, 301, 308, 404, 405, 410, 414, 501] {
        assert_eq!(refusal(status, &old), None, "{status}");
    }
    for status in [201, 302, 307, 403, 500, 503, 599] {
        assert_eq!(refusal(status, &old), Some(Refusal::Status), "{status}");
        assert_eq!(refusal(status, FRESH), None, "{status}");
        assert_eq!(
            refusal(status, &format!("{old}\ncache-control: public")),
            None
        );
    }
    for status in [101, 206, 304, 412, 416, 429, 431] {
        assert_eq!(refusal(status, FRESH), Some(Refusal::Status), "{status}");
    }

    let strict = "cache-control: max-age=60, must-understand, no-store";
    assert_eq!(refusal(200, strict), None);
    assert_eq!(refusal(599, strict), Some(Refusal::Status));
}

#[test]
fn an_answer_to_authorization_needs_leave_to_be_shared() {
    let judge = |response: &str| judge(&Policy::default(), "authorization: x", 200, response);
    for directive in ["max-age=1", "proxy-revalidate", "no-store"] {
        assert_eq!(
            judge(&format!("{FRESH}, {directive}")),
            Err(Refusal::Authorization)
        );
    }
    for directive in ["public", "must-revalidate", "s-maxage=1"] {
        assert!(
            judge(&format!("{FRESH}, {directive}"))
                .unwrap()
                .terms
                .serves_authorized()
        );
    }
    assert!(!judge_plain(FRESH).unwrap().terms.serves_authorized());
}

#[test]
fn nothing_is_guessed_for_a_request_with_a_cookie() {
    let mut policy = Policy::default();
    let old = format!("last-modified: {}", date(-1000));
    assert_eq!(
        judge(&policy, "cookie: a=b", 200, &old),
        Err(Refusal::Cookie)
    );
    assert!(judge(&policy, "cookie: a=b", 200, FRESH).is_ok());
    policy.heuristic_with_cookie = true;
    assert_eq!(
        judge(&policy, "cookie: a=b", 200, &old)
            .unwrap()
            .terms
            .lifetime,
        secs(100)
    );
}

#[test]
fn a_clients_no_store_counts_only_if_allowed() {
    let mut policy = Policy::default();
    assert!(judge(&policy, "cache-control: no-store", 200, FRESH).is_ok());
    policy.client_reload = true;
    assert_eq!(
        judge(&policy, "cache-control: no-store", 200, FRESH),
        Err(Refusal::RequestNoStore)
    );
}

#[test]
fn personal_fields_are_those_named_and_present() {
    let response = "cache-control: max-age=60, private=\"B, absent\", no-cache=\"a,b\"
                    a: 1\nb: 2\nc: 3\nset-cookie: s=1";
    let under = |set_cookie| {
        let policy = Policy {
            set_cookie,
            ..Policy::default()
        };
        judge(&policy, "", 200, response).unwrap()
    };
    assert_eq!(under(SetCookie::Strip).personal, ["a", "b", "set-cookie"]);
    assert_eq!(under(SetCookie::Store).personal, ["a", "b"]);
    assert_eq!(under(SetCookie::Store).terms.lifetime, secs(60));
}

#[test]
fn a_refusal_has_one_name_everywhere() {
    for (index, refusal) in Refusal::all().enumerate() {
        assert_eq!(refusal as usize, index);
        assert_eq!(serde_json::to_value(refusal).unwrap(), refusal.as_str());
    }
}

//! What holds for any bytes. A panic or an overflow fails these too.

use std::time::{Duration, SystemTime};

use http::uri::Authority;
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select as one_of};
use proptest::test_runner::RngSeed;

use super::{fields, now, secs};
use crate::semantics::date::parse_date;
use crate::semantics::storable::Storable;
use crate::semantics::*;

const NAMES: &str = "accept-encoding accept-language age cache-control cache-groups cache-tag \
    cdn-cache-control connection content-encoding content-language cookie date etag expires \
    if-modified-since if-none-match if-range last-modified location range surrogate-key vary";

/// Random bytes alone would seldom get past the first check of a parser.
const PIECES: &str = ",|, | |\t|;|=|\"|\\|-|*|/|..|?|#|:|@|[|]|é|0|1|60|18446744073709551615|\
    99999999999999999999999|max-age=|s-maxage=|max-stale|min-fresh=|stale-if-error=|private|\
    no-cache|public|bytes=|W/|;q=|;q=0.5|gzip|br|identity|en|accept-encoding|accept-language|\
    cookie|http://|https://|site.test|::1|Sun, 06 Nov 1994 08:49:37 GMT|\
    Fri, 31 Dec 9999 23:59:60 GMT";

const DATES: [&str; 3] = [
    "Sun, 06 Nov 1994 08:49:37 GMT",
    "Sunday, 06-Nov-94 08:49:37 GMT",
    "Sun Nov  6 08:49:37 1994",
];

fn bytes() -> impl Strategy<Value = Vec<u8>> {
    let pieces = one_of(PIECES.split('|').collect::<Vec<_>>());
    prop_oneof![
        5 => vec(pieces, 0..6).prop_map(|pieces| pieces.concat().into_bytes()),
        1 => vec(b' '.., 0..12),
    ]
}

fn text() -> impl Strategy<Value = String> {
    bytes().prop_map(|bytes| String::from_utf8_lossy(&bytes).into_owned())
}

fn any_fields() -> impl Strategy<Value = HeaderMap> {
    let name = one_of(NAMES.split(' ').collect::<Vec<_>>()).prop_map(HeaderName::from_static);
    vec((name, bytes()), 0..12).prop_map(|lines| {
        let line =
            |(name, value): (_, Vec<u8>)| Some((name, HeaderValue::from_bytes(&value).ok()?));
        lines.into_iter().filter_map(line).collect()
    })
}

fn origin() -> Authority {
    Authority::from_static("site.test")
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 1024,
        rng_seed: RngSeed::Fixed(9111),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn dates_agree_with_the_httpdate_crate(seconds in 0..253_402_300_800_u64) {
        let time = SystemTime::UNIX_EPOCH + secs(seconds);
        prop_assert_eq!(parse_date(httpdate::fmt_http_date(time).as_bytes()), Some(time));
    }

    #[test]
    fn a_damaged_date_reads_the_same_in_any_case(date in one_of(&DATES), at: Index, byte: u8) {
        let mut date = date.as_bytes().to_vec();
        *at.get_mut(&mut date) = byte;
        prop_assert_eq!(parse_date(&date), parse_date(&date.to_ascii_uppercase()));
    }

    #[test]
    fn terms_are_consistent_and_survive_the_wire(
        request in any_fields(),
        mut response in any_fields(),
        age in prop_oneof![0..100_u64, Just(u64::MAX)].prop_map(secs),
        delay in 0..u64::from(u32::MAX),
    ) {
        let policy = Policy {
            client_reload: true,
            stale_if_error: Duration::MAX,
            ..Policy::default()
        };
        response.insert("etag", HeaderValue::from_static("\"a\""));
        let received = now() + Duration::from_micros(delay);
        let verdict = assess(&policy, &request, StatusCode::OK, &response, now(), received);
        if let Ok(Storable { terms, .. }) = verdict {
            let usability = terms.usability(age, Wants::of(&policy, &request));
            let fresh = matches!(usability, Usability::Fresh | Usability::Rejected);
            prop_assert_eq!(fresh, terms.is_fresh(age));
            prop_assert!(!fresh || terms.usable_on_error(age));
            prop_assert!(!terms.expired_at(age).is_fresh(age));
            let wire = serde_json::to_string(&terms).unwrap();
            prop_assert_eq!(serde_json::from_str::<Terms>(&wire).unwrap(), terms);
        }
    }

    #[test]
    fn no_other_line_hides_private(before in text(), after in text()) {
        let mut response = fields("cache-control: max-age=60");
        for line in [&before, "private", &after] {
            response.extend(line.parse().ok().map(|line| (http::header::CACHE_CONTROL, line)));
        }
        let (policy, request) = (Policy::default(), HeaderMap::new());
        let verdict = assess(&policy, &request, StatusCode::OK, &response, now(), now());
        prop_assert_eq!(verdict, Err(Refusal::Private));
    }

    #[test]
    fn a_variant_matches_its_request_and_survives_handoff(
        first in any_fields(),
        other in any_fields(),
        mut response in any_fields(),
        vary in one_of(&["accept-encoding", "accept-language", "cookie, etag"]),
    ) {
        response.insert("vary", HeaderValue::from_static(vary));
        let variant = Variant::of(&first, &response);
        prop_assert!(variant.matches(&first));
        prop_assert!(variant.same_choice(&other, &other));
        prop_assert_eq!(variant.same_choice(&first, &other), variant.same_choice(&other, &first));
        let handed_over = Variant::of(&variant.request_fields(), &response);
        prop_assert_eq!(handed_over.matches(&other), variant.matches(&other));
    }

    #[test]
    fn a_part_lies_within_the_body(
        mut request in any_fields(),
        response in any_fields(),
        ranges in "bytes=(([0-9]{0,2}|[0-9]{20})-([0-9]{0,2}|[0-9]{20}),){1,3}",
        length in prop_oneof![0..100_u64, Just(u64::MAX)],
    ) {
        request.entry("range").or_insert(ranges.parse().unwrap());
        let validators = Validators::of(&response);
        let selection = select(&request, StatusCode::OK, &validators, Some(length), false);
        let parts = match selection {
            Selection::Part(part) => vec![part],
            Selection::Parts(parts) => parts,
            _ => Vec::new(),
        };
        prop_assert!(parts.iter().all(|part| part.start < part.end && part.end <= length));
        prop_assert!(parts.is_sorted_by(|part, next| part.end < next.start));
    }

    #[test]
    fn a_304_never_changes_how_the_body_reads(stored in any_fields(), update in any_fields()) {
        prop_assert!(Validators::of(&stored).confirmed_by(&stored));
        let merged = merge_304(&stored, &update);
        for name in ["content-encoding", "etag"] {
            prop_assert_eq!(merged.get_all(name), stored.get_all(name));
        }
    }

    #[test]
    fn stripping_leaves_no_connection_and_tags_are_never_empty(mut response in any_fields()) {
        prop_assert!(tags(&response).iter().all(|tag| !tag.is_empty()));
        strip_hop_by_hop(&mut response);
        prop_assert!(!response.contains_key("connection"));
    }

    #[test]
    fn a_key_keeps_host_and_target_apart(https: bool, host in bytes(), path in text()) {
        let target = format!("/{path}");
        if let Ok(key) = Key::new(https, Some(&host), &target, &origin()) {
            prop_assert_eq!((key.is_https(), key.target()), (https, target.as_str()));
        }
    }

    #[test]
    fn every_key_made_from_a_url_is_stable(start in one_of(&["", "/", "http://"]), rest in text()) {
        if let Ok(key) = Key::from_url(&format!("{start}{rest}"), &origin()) {
            prop_assert_eq!(Key::from_peer(key.as_str()), Ok(key.clone()));
            prop_assert_eq!(Key::from_url(key.as_str(), &origin()), Ok(key));
        }
    }

    #[test]
    fn a_location_reaches_no_other_site(start in one_of(&["", "//site.test"]), rest in bytes()) {
        if let Ok(location) = HeaderValue::from_bytes(&[start.as_bytes(), &rest].concat()) {
            if let Some(mapped) = map_location(&location, &origin(), b"edge", false) {
                let mapped = Key::from_url(str::from_utf8(mapped.as_bytes()).unwrap(), &origin());
                prop_assert!(mapped.is_err() || mapped.unwrap().authority() == "edge");
            }
            let key = Key::from_peer("http://site.test/a/b").unwrap();
            let response = HeaderMap::from_iter([(http::header::LOCATION, location)]);
            for named in invalidated_by(&key, None, &response) {
                prop_assert!(named.as_str().starts_with("http://site.test/"));
            }
        }
    }
}

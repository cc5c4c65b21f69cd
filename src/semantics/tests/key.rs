use std::collections::HashSet;

use http::HeaderValue;
use http::uri::Authority;

use super::fields;
use crate::semantics::{Key, invalidated_by, key::BadKey, map_location, names_a_node};

fn origin() -> Authority {
    Authority::from_static("Origin.test:8000")
}

fn key(https: bool, host: &str, target: &str) -> Result<String, BadKey> {
    Key::new(https, Some(host.as_bytes()), target, &origin()).map(|key| key.to_string())
}

#[test]
fn host_is_normalised_and_target_is_not() {
    for (https, host, target, expected) in [
        (false, "Site.TEST:80", "/A", "http://site.test/A"),
        (true, "site.test:443", "/", "https://site.test/"),
        (true, "site.test:80", "/", "https://site.test:80/"),
        (false, "site.test:", "?q", "http://site.test/?q"),
        (
            false,
            "site.test:0081",
            "/a/../b",
            "http://site.test:81/a/../b",
        ),
        (false, "s", "//c?q='1'&a=%zz", "http://s//c?q='1'&a=%zz"),
    ] {
        assert_eq!(key(https, host, target).unwrap(), expected);
    }
}

#[test]
fn a_node_name_gives_way_to_the_origin() {
    for host in [
        "127.0.0.1:8080",
        "10.0.0.1",
        "[::1]:8081",
        "[::1]",
        "LocalHost:1",
    ] {
        assert!(names_a_node(host.as_bytes()), "{host}");
        assert_eq!(key(false, host, "/").unwrap(), "http://origin.test:8000/");
    }
    for host in [None, Some(&b""[..])] {
        let key = Key::new(false, host, "/", &origin()).unwrap();
        assert_eq!(key.authority(), "origin.test:8000");
    }
    assert!(!names_a_node(b"localhost.test"));
    assert!(!names_a_node(b"1.2.3.4.test"));
}

#[test]
fn the_origin_has_one_name_under_both_schemes() {
    let origin = Authority::from_static("origin.test:80");
    let [plain, secure] = [false, true].map(|https| Key::new(https, None, "/a", &origin).unwrap());
    assert_ne!(plain, secure);
    assert_eq!(plain.schemeless(), secure.schemeless());
}

#[test]
fn a_bad_host_cannot_pose_as_part_of_another_key() {
    for host in [
        "a/b",
        "u@a",
        "a b",
        "a?b",
        "a*",
        ":80",
        "[::g]",
        "::1",
        "é",
        &"a".repeat(256),
    ] {
        assert_eq!(key(false, host, "/"), Err(BadKey::Host), "{host}");
    }
    for host in ["a:x", "a:65536", "a:-1", "a:+1", "127.0.0.1:80/x"] {
        assert_eq!(key(false, host, "/"), Err(BadKey::Port), "{host}");
    }
    assert_eq!(key(false, "site", ".test/"), Err(BadKey::Target));
}

#[test]
fn parts_of_a_key() {
    let key = Key::from_peer("https://site.test:8/a/*?b").unwrap();
    assert!(key.is_https());
    assert_eq!(
        (key.scheme(), key.authority(), key.target()),
        ("https", "site.test:8", "/a/*?b")
    );
    assert_eq!(key.schemeless(), "site.test:8/a/*?b");
    let same = Key::new(true, Some(b"SITE.test:8"), "/a/*?b", &origin()).unwrap();
    assert!(HashSet::from([key]).contains(&same));

    let server = Key::new(false, Some(b"site.test"), "*", &origin()).unwrap();
    assert_eq!((server.authority(), server.target()), ("site.test", "*"));
}

#[test]
fn a_url_gives_the_key_that_a_client_would_cause() {
    for (url, expected) in [
        ("HTTPS://Site.test:443", "https://site.test/"),
        ("http://user:pw@site.test?q#part", "http://site.test/?q"),
        ("http://127.0.0.1:8081/a", "http://origin.test:8000/a"),
        (
            "/café au lait",
            "http://origin.test:8000/caf%C3%A9%20au%20lait",
        ),
        ("//a/%2e%2e/../b", "http://origin.test:8000//a/%2e%2e/../b"),
    ] {
        assert_eq!(Key::from_url(url, &origin()).unwrap().as_str(), expected);
    }
    for (url, error) in [
        ("site.test/a", BadKey::Scheme),
        ("ftp://site.test/", BadKey::Scheme),
        ("http:///a", BadKey::Host),
        ("/a\r\nb", BadKey::Target),
    ] {
        assert_eq!(Key::from_url(url, &origin()), Err(error), "{url}");
    }
}

#[test]
fn a_misshapen_key_from_a_peer_is_refused() {
    for text in [
        "",
        "/a",
        "http://",
        "http://a",
        "http://a*b",
        "http://u@a/",
        "http://a/b c",
    ] {
        assert!(Key::from_peer(text).is_err(), "{text}");
    }
}

fn mapped(location: &str, origin: &'static str, client: &str, https: bool) -> Option<HeaderValue> {
    let origin = Authority::from_static(origin);
    map_location(
        &location.parse().unwrap(),
        &origin,
        client.as_bytes(),
        https,
    )
}

#[test]
fn a_location_on_the_origin_is_mapped_to_the_clients_host() {
    let node = "127.0.0.1:8080";
    assert_eq!(
        mapped("http://O:81/a?b#c", "o:81", node, false).unwrap(),
        "http://127.0.0.1:8080/a?b#c"
    );
    assert_eq!(
        mapped("http://o/a", "o:80", "site", true).unwrap(),
        "https://site/a"
    );
    assert_eq!(
        mapped("//o:81", "o:81", "site", false).unwrap(),
        "http://site"
    );
    for other in [
        "/a",
        "http://o:82/",
        "http://o:81@evil/",
        "http://o.evil:81/",
        "/?u=http://o:81/",
    ] {
        assert_eq!(mapped(other, "o:81", node, false), None, "{other}");
    }
    assert_eq!(mapped("http://o:81/", "o:81", "evil/", false), None);
}

#[test]
fn a_redirect_to_another_scheme_is_not_turned_into_a_loop() {
    assert_eq!(mapped("https://o/a", "o", "127.0.0.1:8080", false), None);
    assert_eq!(mapped("http://o/a", "o", "o", true), None);
}

fn invalidated(response: &str) -> Vec<String> {
    let key = Key::from_peer("http://a/b/c/d;p?q").unwrap();
    invalidated_by(&key, None, &fields(response))
        .iter()
        .map(Key::to_string)
        .collect()
}

#[test]
fn references_resolve_as_in_rfc_3986() {
    for (reference, target) in [
        ("g", "/b/c/g"),
        ("./g/", "/b/c/g/"),
        ("/g", "/g"),
        ("?y", "/b/c/d;p?y"),
        ("g?y/../x#s", "/b/c/g?y/../x"),
        ("..", "/b/"),
        ("../../../g", "/g"),
        ("g/./h/../i:j", "/b/c/g/i:j"),
        ("//a", "/"),
        ("HTTP://A:80/x/../y", "/y"),
    ] {
        let keys = invalidated(&format!("location: {reference}"));
        assert_eq!(keys, [format!("http://a{target}")], "{reference}");
    }
}

#[test]
fn a_write_invalidates_only_within_its_origin() {
    for reference in [
        "http://b/",
        "//b/",
        "http://a:81/",
        "https://a/",
        "g:h",
        "#s",
        "",
        "d;p?q",
    ] {
        assert!(
            invalidated(&format!("location: {reference}")).is_empty(),
            "{reference}"
        );
    }
    assert_eq!(
        invalidated("location: /x\ncontent-location: /y"),
        ["http://a/x", "http://a/y"]
    );
    assert_eq!(
        invalidated("location: /x\ncontent-location: /x"),
        ["http://a/x"]
    );
}

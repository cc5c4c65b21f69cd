use bytes::Bytes;
use http::{HeaderMap, StatusCode};

use super::*;
use crate::message::testing::{fields, settings};
use crate::store::testing::{head, store};

fn client(method: &str, target: &str, lines: &[&str]) -> Client {
    let request = Request::builder().method(method).uri(target);
    let mut request = request.body(Upload::default()).unwrap();
    *request.headers_mut() = fields(&[&["host: Example.com:80"], lines].concat());
    let arrival = Arrival {
        is_one_of_many: false,
        address: [192, 0, 2, 1].into(),
        is_tls: false,
    };
    Client::admit(request, arrival, &settings().load()).unwrap()
}

#[test]
fn a_fill_asks_for_the_whole_and_remembers_what_the_client_wanted() {
    let lines = ["range: bytes=5-", "x-forwarded-for: forged", "accept: a"];
    let request = client("HEAD", "/a?b", &lines).cache_request(&settings().load());

    assert_eq!(request.key.as_str(), "http://example.com/a?b");
    assert!(!request.headers.contains_key("range"));
    assert_eq!(request.headers["x-forwarded-for"], "192.0.2.1");
    assert_eq!(request.headers["accept"], "a");
    assert_eq!((request.is_head(), request.offset), (true, 5));
}

#[test]
fn the_filter_to_https_spares_purges_and_acme_challenges() {
    let status = |method, target| {
        let reply = Filter::ToHttps { port: 8443 }.apply(&client(method, target, &[]))?;
        assert_eq!(
            reply.response.headers()["location"],
            "https://Example.com/a"
        );
        Some(reply.response.status().as_u16())
    };
    assert_eq!(
        (status("GET", "/a"), status("POST", "/a")),
        (Some(301), Some(308))
    );
    assert_eq!(status("PURGE", "/a"), None);
    assert_eq!(status("GET", "/.well-known/acme-challenge/x"), None);
}

#[test]
fn a_reply_is_cut_to_what_the_client_asked_for() {
    let head = head(&store(&[]), &HeaderMap::new(), &fields(&["etag: \"1\""]));
    for (line, status, length) in [
        ("accept: a", StatusCode::OK, 10),
        ("range: bytes=2-4", StatusCode::PARTIAL_CONTENT, 3),
        ("range: bytes=10-", StatusCode::RANGE_NOT_SATISFIABLE, 0),
        ("if-none-match: \"1\"", StatusCode::NOT_MODIFIED, 0),
    ] {
        let (client, body) = (client("GET", "/", &[line]), Bytes::from("0123456789"));
        let body = (Form::Only, body.into());
        let reply = Reply::shared(
            &client,
            (&head, head.fields.for_client()),
            body,
            Report::default(),
            clock::now(),
        )
        .response;
        assert_eq!(
            (reply.status(), reply.body().length()),
            (status, Some(length))
        );
    }
}

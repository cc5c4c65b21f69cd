use super::*;

fn read(text: impl Into<Vec<u8>>) -> Vec<Result<String, Skip>> {
    let show = |request: Request| {
        let host = request.host.as_ref().map_or("", Authority::as_str);
        format!("{} {host}{}", request.method, request.target)
    };
    let log = Log::new(io::Cursor::new(text.into())).unwrap();
    log.map(|line| line.unwrap().map(show)).collect()
}

fn common(request: &str) -> String {
    format!(r#"::1 - ann [01/Jul/1995:04:00:01 +0000] "{request}" 200 6245"#)
}

#[test]
fn each_format_gives_the_request_that_was_sent() {
    for (line, expected) in [
        (
            common("GET /a/../b?q='1'&a=%zz HTTP/1.0"),
            "GET /a/../b?q='1'&a=%zz",
        ),
        (common("HEAD //c"), "HEAD //c"),
        (
            common("GET /a HTTP/2.0") + r#" "http://b/" "x] \"GET /z\"""#,
            "GET /a",
        ),
        (
            common(r#"GET /\"a\x22\xC3\xA9 HTTP/1.1"#),
            "GET /\"a\"\u{e9}",
        ),
        (common("GET http://a.example/b HTTP/1.1"), "GET a.example/b"),
        (
            r#"{"method":"HEAD","target":"/a","host":"b:81","status":200}"#.into(),
            "HEAD b:81/a",
        ),
        (
            r#"{"method":"GET","target":"/a","host":null}"#.into(),
            "GET /a",
        ),
        ("https://a.example?x#part".into(), "GET a.example/?x"),
        ("  /a?b=http://c/  ".into(), "GET /a?b=http://c/"),
        ("HEAD /a".into(), "HEAD /a"),
        ("20484".into(), "GET /20484"),
        ("\"item-7\"".into(), "GET /item-7"),
    ] {
        assert_eq!(read(line.as_str()), [Ok(expected.into())], "{line}");
    }
}

#[test]
fn a_line_without_a_request_says_why() {
    for (line, expected) in [
        (" ".into(), Skip::Blank),
        ("#Fields: date time".into(), Skip::Blank),
        (common("POST /a HTTP/1.1"), Skip::OtherMethod),
        (
            r#"{"method":"DELETE","target":"/a"}"#.into(),
            Skip::OtherMethod,
        ),
        (common("-"), Skip::BadRequest),
        (common(r"\x16\x03\x01 \x00"), Skip::BadRequest),
        (common("GET /a b HTTP/1.0"), Skip::BadRequest),
        (common(r"GET /a\x0D\x0Ab HTTP/1.0"), Skip::BadRequest),
        (common(r"GET /caf\xE9 HTTP/1.0"), Skip::BadRequest),
        (
            r#"- - - [01/Jul/1995:04:00:01 +0000] "GET /cut"#.into(),
            Skip::UnknownFormat,
        ),
        (r#"{"uri":"/a"}"#.into(), Skip::UnknownFormat),
        ("1,/a,200".into(), Skip::UnknownFormat),
        ("/".repeat(100_000), Skip::TooLong),
    ] {
        assert_eq!(read(line.as_str()), [Err(expected)], "{line:.80}");
    }
}

#[test]
fn a_legacy_byte_outside_the_target_does_no_harm() {
    let line = [common("GET /a HTTP/1.1").as_bytes(), b" \"-\" \"caf\xe9\""].concat();
    assert_eq!(read(line), [Ok("GET /a".into())]);
}

#[test]
fn the_stump_of_an_entry_is_not_taken_for_an_id() {
    let log = format!("{}\n10.0.0", common("GET /a HTTP/1.1"));
    assert_eq!(read(log), [Ok("GET /a".into()), Err(Skip::UnknownFormat)]);
}

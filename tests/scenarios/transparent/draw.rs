//! A random exchange that no cache may store.

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, Method};
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use crate::support::pattern;

pub const ETAG: &str = "\"v1\"";
pub const MODIFIED: &str = "Sat, 01 Jan 2022 00:00:00 GMT";

/// A request or a response, without its first line.
#[derive(Clone, Default)]
pub struct Message {
    pub fields: HeaderMap,
    pub pieces: Vec<Bytes>,
    pub states_length: bool,
    pub trailers: HeaderMap,
}

pub struct Exchange {
    pub method: Method,
    /// Its first segment is the seed, from which the origin draws the same exchange.
    pub target: String,
    pub request: Message,
    pub status: u16,
    pub response: Message,
    /// Whether the origin heeds conditions and ranges, which it is free to ignore.
    pub heeds: bool,
}

const METHODS: &[&str] = &[
    "GET", "GET", "GET", "GET", "GET", "HEAD", "HEAD", "POST", "POST", "PUT", "DELETE", "PATCH",
    "OPTIONS", "PROPFIND",
];
const TARGETS: &[&str] = &[
    "",
    "a/../b//c",
    "%2e%2E/x%2Fy",
    "?",
    "?b=2&a=1&b=1",
    "a;b=c?q='1'+%zz",
    "{a}|^?[]=`",
];
const STATUSES: &[u16] = &[
    200, 200, 200, 200, 200, 200, 201, 204, 299, 301, 302, 400, 401, 403, 404, 418, 429, 500, 502,
    503, 504,
];
/// Whichever way the message goes.
const ODD_FIELDS: &[&[u8]] = &[
    b"x-twice:1",
    b"x-twice:2",
    b"x-twice:1",
    b"x-empty:",
    b"x_under.score!:a  b\tc",
    b"x-latin:caf\xe9",
    b"x-list:a,, \"b,c\" ,",
    b"content-type:text/html; charset=utf-8",
    b"content-language:pt",
];
const REQUEST_FIELDS: &[&[u8]] = &[
    b"accept:*/*;q=0.1, text/html",
    b"accept-encoding:gzip, br",
    b"accept-language:pt-PT,en;q=0.5",
    b"authorization:Bearer abc",
    b"cookie:b=2; a=1",
    b"origin:https://other.example",
    b"user-agent:checker",
];
const CONDITIONS: &[&[u8]] = &[
    b"if-none-match:\"v1\"",
    b"if-none-match:\"v0\", W/\"v2\"",
    b"if-modified-since:Sat, 01 Jan 2022 00:00:00 GMT",
    b"if-match:\"v1\"",
    b"if-range:\"v1\"",
    b"range:bytes=0-1",
    b"range:bytes=5-",
    b"range:bytes=0-0,3-4",
    b"range:bytes=9999999-",
];
const RESPONSE_FIELDS: &[&[u8]] = &[
    b"set-cookie:a=1; Expires=Sat, 01 Jan 2050 00:00:00 GMT",
    b"set-cookie:b=2",
    b"location:/elsewhere?a=1",
    b"vary:Accept-Language",
    b"age:7",
    b"retry-after:600",
    b"accept-ranges:bytes",
    b"content-encoding:custom",
    b"www-authenticate:Basic realm=\"x\"",
    b"etag:\"v1\"",
    b"last-modified:Sat, 01 Jan 2022 00:00:00 GMT",
];
const UNCACHEABLE: &[&str] = &[
    "private",
    "no-store",
    "private, no-cache",
    "private, max-age=600",
];

impl Exchange {
    pub fn draw(seed: u64) -> Self {
        let rng = &mut StdRng::seed_from_u64(seed);
        let method: Method = pick(rng, METHODS).parse().unwrap();
        let has_body = rng.random_bool(if method.is_safe() { 0.1 } else { 0.8 });
        let mut request = Message::draw(rng, has_body);
        add_some(rng, &mut request.fields, REQUEST_FIELDS, 0.2);
        for _ in 0..rng.random_range(0..3) {
            let (name, value) = field(pick(rng, CONDITIONS));
            request.fields.insert(name, value);
        }
        if rng.random_bool(0.6) {
            request.fields.insert("te", "trailers".parse().unwrap());
        }

        let status = pick(rng, STATUSES);
        let mut response = Message::draw(rng, status != 204);
        add_some(rng, &mut response.fields, RESPONSE_FIELDS, 0.3);
        for (name, value) in [
            ("cache-control", pick(rng, UNCACHEABLE)),
            ("date", MODIFIED),
        ] {
            response.fields.insert(name, value.parse().unwrap());
        }
        Self {
            method,
            target: format!("/{seed}/{}", pick(rng, TARGETS)),
            request,
            status,
            response,
            heeds: rng.random_bool(0.5),
        }
    }
}

impl Message {
    fn draw(rng: &mut StdRng, has_body: bool) -> Self {
        let mut message = Self {
            states_length: !has_body || rng.random_bool(0.5),
            ..Self::default()
        };
        add_some(rng, &mut message.fields, ODD_FIELDS, 0.25);
        if !has_body {
            return message;
        }
        for number in 0..rng.random_range(0..4) {
            let size = pick(rng, &[1, 30, 30, 2_000, 20_000, 150_000]);
            let seed = format!("{number} {}", rng.random::<u32>());
            message.pieces.push(pattern(&seed, size));
        }
        if rng.random_bool(0.3) {
            let trailers: &[&[u8]] = &[b"x-sum:7", b"x-note:a", b"x-note:b"];
            message
                .trailers
                .extend(trailers.iter().map(|line| field(line)));
            let names = "x-sum, x-note".parse().unwrap();
            message.fields.insert("trailer", names);
        }
        message
    }
}

fn pick<T: Copy>(rng: &mut StdRng, choices: &[T]) -> T {
    *choices.choose(rng).unwrap()
}

fn add_some(rng: &mut StdRng, fields: &mut HeaderMap, lines: &[&[u8]], chance: f64) {
    let drawn = lines.iter().filter(|_| rng.random_bool(chance));
    fields.extend(drawn.map(|line| field(line)));
}

fn field(line: &[u8]) -> (HeaderName, HeaderValue) {
    let colon = line.iter().position(|&byte| byte == b':').unwrap();
    let name = HeaderName::from_bytes(&line[..colon]).unwrap();
    (name, HeaderValue::from_bytes(&line[colon + 1..]).unwrap())
}

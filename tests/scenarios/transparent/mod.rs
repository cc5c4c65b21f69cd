//! A seeded checker: an exchange that is not cached looks the same with and without the cache.
//!
//! Each exchange runs directly and through three nodes, over HTTP/1.1 and HTTP/2 on each side. The
//! client and the origin must both see the same in the two runs. `TRANSPARENT_SEEDS=100..5000`
//! tries other exchanges.

mod draw;

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use http::{HeaderMap, Method, Request, Response};
use http_body::Frame;
use http_body_util::{BodyExt, StreamBody};
use hyper::body::Incoming;
use tokio::time::timeout;
use xxhash_rust::xxh3::xxh3_64;

use self::draw::{ETAG, Exchange, MODIFIED, Message};
use crate::support::TIMEOUT;
use crate::support::cluster::Cluster;
use crate::support::origin::Reply;
use crate::support::wire::Protocol::{self, Http1, Http2};
use crate::support::wire::{Payload, Session, whole};

/// The forwarding fields that the manual lists, and those of one hop.
const MAY_DIFFER: [&str; 11] = [
    "cache-status",
    "cdn-loop",
    "connection",
    "forwarded",
    "transfer-encoding",
    "via",
    "x-forwarded-for",
    "x-forwarded-host",
    "x-forwarded-port",
    "x-forwarded-proto",
    "x-real-ip",
];

/// A message as one side received it.
#[derive(Clone, Debug, PartialEq)]
struct Seen {
    /// The method and URL, or the status.
    start: String,
    fields: BTreeMap<String, Vec<String>>,
    /// Its length and hash.
    body: (usize, u64),
    trailers: BTreeMap<String, Vec<String>>,
}

impl Seen {
    async fn of(start: String, fields: &HeaderMap, body: Incoming) -> Self {
        let body = timeout(TIMEOUT, body.collect()).await;
        let body = body.expect("the body hangs").unwrap();
        let trailers = by_name(&body.trailers().cloned().unwrap_or_default());
        let (bytes, mut fields) = (body.to_bytes(), by_name(fields));
        // HTTP/1.1 cannot have both a length and trailers, and may leave out a length of zero.
        if fields.contains_key("trailer")
            || fields.get("content-length").is_some_and(|it| *it == ["0"])
        {
            fields.remove("content-length");
        }
        Self {
            start,
            fields,
            body: (bytes.len(), xxh3_64(&bytes)),
            trailers,
        }
    }
}

/// The order of one name's lines matters, and that of different names does not.
fn by_name(fields: &HeaderMap) -> BTreeMap<String, Vec<String>> {
    let mut lines = BTreeMap::<_, Vec<_>>::new();
    for (name, value) in fields {
        if !MAY_DIFFER.contains(&name.as_str()) {
            let value = value.as_bytes().escape_ascii().to_string();
            lines.entry(name.to_string()).or_default().push(value);
        }
    }
    lines
}

impl Message {
    fn length(&self) -> usize {
        self.pieces.iter().map(Bytes::len).sum()
    }

    fn without_trailers(mut self) -> Self {
        self.fields.remove("trailer");
        self.trailers.clear();
        self
    }

    /// The fields and the body that send it by `protocol`.
    fn framed(&self, protocol: Protocol) -> (HeaderMap, Payload) {
        let mut fields = self.fields.clone();
        let has_trailers = !self.trailers.is_empty();
        if self.states_length && !has_trailers && self.pieces.is_empty() {
            return (fields, whole(""));
        }
        if self.states_length && (protocol == Http2 || !has_trailers) {
            fields.insert("content-length", self.length().into());
        } else if protocol == Http1 {
            fields.insert("transfer-encoding", "chunked".parse().unwrap());
        }
        let pieces = self.pieces.iter().cloned().map(Frame::data);
        let trailers = has_trailers.then(|| Frame::trailers(self.trailers.clone()));
        let frames: Vec<_> = pieces.chain(trailers).map(Ok).collect();
        let body = StreamBody::new(futures_util::stream::iter(frames));
        (fields, BodyExt::boxed(body))
    }
}

impl Exchange {
    /// The origin's answer, which depends on what it is asked.
    fn answer(&self, method: &Method, asked: &HeaderMap, protocol: Protocol) -> Reply {
        let (mut status, mut message) = (self.status, self.response.clone());
        let is = |name, value: &str| asked.get(name).is_some_and(|it| it == value);
        let length = message.length();
        if self.heeds && status == 200 && method.is_safe() {
            if is("if-none-match", ETAG) || is("if-modified-since", MODIFIED) {
                (status, message.pieces, message.states_length) = (304, Vec::new(), true);
            } else if is("range", "bytes=0-1") && length >= 2 {
                let range = format!("bytes 0-1/{length}").parse().unwrap();
                message.fields.insert("content-range", range);
                message.pieces = vec![Bytes::from(message.pieces.concat()).slice(..2)];
                (status, message.states_length) = (206, true);
            }
        }
        if !is("te", "trailers") || status == 304 || method == Method::HEAD {
            message = message.without_trailers();
        }
        let (fields, body) = message.framed(protocol);
        let mut reply = Response::new(if method == Method::HEAD {
            whole("")
        } else {
            body
        });
        *reply.status_mut() = status.try_into().unwrap();
        *reply.headers_mut() = fields;
        reply
    }

    async fn run(&self, session: &mut Session) -> Seen {
        let protocol = match session {
            Session::Http1(_) => Http1,
            Session::Http2(_) => Http2,
        };
        let (fields, body) = self.request.framed(protocol);
        let request = Request::builder().method(&self.method).uri(&self.target);
        let mut request = request.body(body).unwrap();
        *request.headers_mut() = fields;
        let (head, body) = session.send(request).await.into_parts();
        Seen::of(head.status.to_string(), &head.headers, body).await
    }
}

type Log = Arc<Mutex<Vec<Seen>>>;

async fn serve(request: Request<Incoming>, protocol: Protocol, log: Log) -> Reply {
    let (mut head, body) = request.into_parts();
    let host = head.headers.remove("host");
    let host = host.as_ref().map(|host| host.to_str().unwrap());
    let host = host.or(head.uri.authority().map(|it| it.as_str())).unwrap();
    let start = format!(
        "{} {host}{}",
        head.method,
        head.uri.path_and_query().unwrap()
    );
    let seen = Seen::of(start, &head.headers, body).await;
    log.lock().unwrap().push(seen);
    let seed = head.uri.path().split('/').nth(1).unwrap().parse().unwrap();
    Exchange::draw(seed).answer(&head.method, &head.headers, protocol)
}

fn seeds() -> Range<u64> {
    let given = std::env::var("TRANSPARENT_SEEDS").unwrap_or("0..200".into());
    let (first, end) = given.split_once("..").expect("write FIRST..END");
    first.parse().unwrap()..end.parse().unwrap()
}

async fn check(near: Protocol, far: Protocol) {
    let log = Log::default();
    let kept = Arc::clone(&log);
    let origin = far.origin(move |request| serve(request, far, Arc::clone(&kept)));
    let origin = origin.await;
    let cluster = Cluster::start(&origin, 3, &[far.setting()]).await;
    let asked = || std::mem::take(&mut *log.lock().unwrap());
    let mut direct = far.connect(origin.address).await;
    let mut edges = Vec::new();
    for node in 0..3 {
        edges.push(near.connect(cluster.at(node)).await);
    }

    for seed in seeds() {
        let exchange = Exchange::draw(seed);
        let expected = exchange.run(&mut direct).await;
        let expected_at_origin = asked().pop().unwrap();
        // One node is the URL's root, and the later ones may know that it is uncacheable.
        for (node, edge) in edges.iter_mut().enumerate() {
            let context = format!("seed {seed} at node {node}: {expected_at_origin:?}");
            let got = exchange.run(edge).await;
            let asked = asked();
            assert_eq!(got, expected, "at the client, {context}");
            // A read may first be tried in the form that would have been stored.
            let is_read = matches!(exchange.method, Method::GET | Method::HEAD);
            let (mut last, mut expected) =
                (asked[asked.len() - 1].clone(), expected_at_origin.clone());
            if is_read && [500, 502, 503, 504].contains(&exchange.status) {
                // No condition or range applies to a failure, so that is not asked for again.
                for fields in [&mut last.fields, &mut expected.fields] {
                    fields.retain(|name, _| !name.starts_with("if-") && name != "range");
                }
            }
            assert_eq!(last, expected, "at the origin, {context}");
            assert!(
                asked.len() <= 1 + usize::from(is_read),
                "{asked:?}, {context}"
            );
        }
    }
}

#[tokio::test]
async fn from_http1_to_http1() {
    check(Http1, Http1).await;
}

#[tokio::test]
async fn from_http1_to_http2() {
    check(Http1, Http2).await;
}

#[tokio::test]
async fn from_http2_to_http1() {
    check(Http2, Http1).await;
}

#[tokio::test]
async fn from_http2_to_http2() {
    check(Http2, Http2).await;
}

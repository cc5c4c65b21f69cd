//! Origins that sign in a connection, as with NTLM and Negotiate.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use http::Request;
use hyper::body::Incoming;

use crate::support::client::{call, get};
use crate::support::cluster::Cluster;
use crate::support::eventually;
use crate::support::origin::{Origin, Reply, cacheable, reply};
use crate::support::wire::Protocol::{self, Http1, Http2};
use crate::support::wire::{self, all_of, request, whole};

#[derive(Default)]
struct Session {
    challenged: bool,
    user: Option<String>,
}

impl Session {
    /// `SCHEME hello` earns a challenge, which `SCHEME answer-NAME` must meet on the same
    /// connection. `SCHEME ticket-NAME` signs in at once, and so does `x-ticket`.
    fn answer(&mut self, request: &Request<Incoming>) -> Reply {
        let field = |name| Some(request.headers().get(name)?.to_str().unwrap());
        let token = field("authorization").and_then(|value| value.rsplit([' ', '\t']).next());
        match token.map(|token| token.split_once('-').unwrap_or((token, ""))) {
            Some(("hello", _)) => {
                self.challenged = true;
                return reply(401, &["www-authenticate: NTLM challenge"], "challenge");
            }
            Some(("answer", name)) if self.challenged => self.user = Some(name.into()),
            Some(("ticket", name)) => self.user = Some(name.into()),
            _ => {}
        }
        if let Some(name) = field("x-ticket") {
            self.user = Some(name.into());
            return reply(200, &["www-authenticate: Negotiate done"], name.to_owned());
        }
        // As a static file would, it has a lifetime and does not say that it is personal.
        cacheable(self.user.clone().unwrap_or("nobody".into()))
    }
}

/// The origin, and the count of its open connections that are signed in.
async fn origin(protocol: Protocol) -> (Origin, impl Fn() -> usize) {
    let sessions = Arc::new(Mutex::new(Vec::new()));
    let all = Arc::clone(&sessions);
    let origin = Origin::raw(move |stream| {
        let session = Arc::new(Mutex::new(Session::default()));
        all.lock().unwrap().push(Arc::downgrade(&session));
        protocol.serve(stream, move |request| {
            std::future::ready(Ok(session.lock().unwrap().answer(&request)))
        })
    });
    let signed_in = move || {
        let sessions = sessions.lock().unwrap();
        let open = sessions.iter().filter_map(std::sync::Weak::upgrade);
        open.filter(|one| one.lock().unwrap().user.is_some())
            .count()
    };
    (origin.await, signed_in)
}

async fn page(visitor: &mut wire::Session, path: &str, fields: &[&str]) -> Bytes {
    let response = visitor.send(request("GET", path, fields, whole(""))).await;
    all_of(response.into_body()).await.unwrap()
}

/// Reads and writes through every node, for URLs that no copy can answer.
async fn assert_strangers_are_nobody(cluster: &Cluster) {
    static NEXT: AtomicUsize = AtomicUsize::new(0);
    for node in 0..3 {
        for method in ["GET", "POST"] {
            let path = format!("/{}", NEXT.fetch_add(1, SeqCst));
            assert_eq!(call(method, cluster.at(node), &path).await.text(), "nobody");
        }
    }
}

#[tokio::test]
async fn a_handshake_signs_in_one_client_connection_and_ends_with_it() {
    for (far, protocol) in [(Http1, "auto"), (Http2, "http2")] {
        let (origin, signed_in) = origin(far).await;
        let cluster = Cluster::start(&origin, 3, &[&format!("origin_protocol={protocol}")]).await;
        let mut visitors = Vec::new();
        for (node, scheme) in ["NTLM", "negotiate", "Nego2\t"].into_iter().enumerate() {
            let mut visitor = Http1.connect(cluster.at(node)).await;
            let hello = format!("authorization: {scheme} hello");
            let answer = format!("authorization: {scheme} answer-{node}");
            assert_eq!(page(&mut visitor, "/", &[&hello]).await, "challenge");
            assert_strangers_are_nobody(&cluster).await;
            assert_eq!(page(&mut visitor, "/", &[&answer]).await, node.to_string());
            assert_strangers_are_nobody(&cluster).await;
            visitors.push(visitor);
        }

        for (node, visitor) in visitors.iter_mut().enumerate() {
            for _ in 0..3 {
                assert_eq!(page(visitor, "/page", &[]).await, node.to_string());
                let stranger = get(cluster.at(node), "/page").with("host: site");
                assert_eq!(stranger.await.text(), "nobody");
            }
        }
        assert_eq!(signed_in(), 3);
        drop(visitors);
        eventually("the connections close", async || signed_in() == 0).await;
    }
}

#[tokio::test]
async fn a_client_connection_that_may_be_shared_is_signed_in_for_one_exchange() {
    let ticket = "authorization: Negotiate ticket-ann";
    let forwarded = "x-forwarded-for: 192.0.2.1";
    for (trusted, near, fields) in [
        ("127.0.0.1", Http1, &[ticket][..]),
        ("10.0.0.1", Http1, &[ticket, forwarded]),
        ("10.0.0.1", Http1, &[ticket, "via: 1.1 front"]),
        ("10.0.0.1", Http2, &[ticket]),
    ] {
        let (origin, signed_in) = origin(Http1).await;
        let cluster = Cluster::start(&origin, 3, &[&format!("trusted_proxies={trusted}")]).await;
        let mut proxy = near.connect(cluster.at(0)).await;

        assert_eq!(page(&mut proxy, "/", fields).await, "ann");

        assert_eq!(page(&mut proxy, "/next", &[]).await, "nobody");
        assert_strangers_are_nobody(&cluster).await;
        eventually("the connection closes", async || signed_in() == 0).await;
    }
}

#[tokio::test]
async fn a_connection_that_the_origin_or_a_rule_signs_in_is_closed() {
    let file = tempfile::NamedTempFile::new().unwrap();
    for (far, protocol) in [(Http1, "auto"), (Http2, "http2")] {
        let settings = format!(
            "origin_protocol = '{protocol}'\n[[rule]]\npath = '/robot'\n\
             set_request_headers = 'Authorization: Negotiate ticket-robot'"
        );
        std::fs::write(&file, settings).unwrap();
        let (origin, signed_in) = origin(far).await;
        let cluster = Cluster::from_file(Some(&origin), 3, file.path()).await;

        for (node, method) in [(0, "GET"), (1, "GET"), (2, "POST")] {
            let own = call(method, cluster.at(node), "/own").with("x-ticket: ann");
            assert_eq!(own.await.text(), "ann");
            assert_strangers_are_nobody(&cluster).await;
            let robot = call(method, cluster.at(node), "/robot");
            assert_eq!(robot.await.text(), "robot");
            assert_strangers_are_nobody(&cluster).await;
        }
        eventually("the connections close", async || signed_in() == 0).await;
    }
}

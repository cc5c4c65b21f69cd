//! A cache whose upstream the test plays itself, on paused time.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use bytes::Bytes;
use http::{HeaderMap, Request, Response};
use http_body::Frame;
use http_body_util::{BodyExt, StreamBody};
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinHandle;

use crate::body::{Body, BoxError};
use crate::cache::{Admission, Cache, Next, Upstream};
use crate::message::testing::{fields, request};
use crate::message::{CacheRequest, CacheResponse, Content, Failure, Rank, Route, ShownHost, Way};
use crate::metrics::Registry;
use crate::origin::Lane;
use crate::semantics::Key;
use crate::store::invalidation::Invalidation;
use crate::store::{Disk, Store, Stored, testing};

#[derive(Default)]
pub struct Script {
    pending: Mutex<Vec<Fetch>>,
    /// Whether a body that breaks off has another source.
    pub reroutes: AtomicBool,
}

/// A request to the origin, which waits for its response.
pub struct Fetch {
    pub headers: HeaderMap,
    response: oneshot::Sender<Response<Body>>,
}

impl Upstream for Script {
    fn plan(&self, _: &CacheRequest, _: Instant) -> Route {
        Route::new(Rank::ROOT, Way::Origin)
    }

    async fn follow(&self, _: &CacheRequest, _: &mut Route, _: Option<&Stored>) -> Next {
        Next::Origin
    }

    async fn send(
        &self,
        request: &CacheRequest,
        _: Lane,
        _: ShownHost,
        shape: impl Fn(&mut Request<Body>) + Send + Sync,
    ) -> Result<Response<Body>, Failure> {
        let mut sent = Request::new(Body::empty());
        *sent.headers_mut() = request.headers.clone();
        shape(&mut sent);
        let (headers, (response, responded)) = (sent.into_parts().0.headers, oneshot::channel());
        self.pending.lock().push(Fetch { headers, response });
        responded.await.map_err(|_| Failure::OriginUnreachable)
    }

    fn reroute(&self, _: &mut Route, _: &BoxError) -> bool {
        self.reroutes.load(Relaxed)
    }

    async fn until_slow(&self, _: &Route) {
        std::future::pending().await
    }

    async fn borrow_slice(&self, _: &CacheRequest) -> Option<CacheResponse> {
        None
    }

    async fn borrow_slice_nearby(
        &self,
        _: &CacheRequest,
        _: &Route,
        _: impl Future + Send,
    ) -> Option<CacheResponse> {
        None
    }

    async fn catch_up(&self, _: &Disk) {}
}

/// Keeps every copy, or none.
pub struct Keep(bool);

impl Admission for Keep {
    fn restore(&self, _: &Key, _: Rank, _: &Store, _: Instant) {}

    fn count_miss(&self, _: &Key, _: Rank, _: Instant) -> bool {
        self.0
    }

    fn count_fetch(&self, _: &Key, _: Rank, _: Instant) -> bool {
        false
    }

    fn count_hit(&self, _: &Key, _: Instant) {}

    fn keeps_fetches(&self) -> bool {
        self.0
    }

    fn note_stored(&self) {}
}

pub struct Bench(pub Arc<Cache<Script, Keep>>);

impl Bench {
    pub fn new() -> Self {
        Self::keeping(true)
    }

    pub fn keeping(keeps: bool) -> Self {
        let (store, admission) = (testing::store(&[]), Arc::new(Keep(keeps)));
        Self(Cache::new(
            store,
            1 << 28,
            Script::default(),
            admission,
            &Registry::new(),
        ))
    }

    /// Starts a request for the one URL, and lets it get as far as it can. It ends with the body
    /// that it got, or with what happened instead.
    pub async fn get(&self, lines: &[&str]) -> JoinHandle<String> {
        let (cache, request) = (Arc::clone(&self.0), request("/", lines));
        let got = tokio::spawn(async move {
            let body = match cache.get(&request, None).await.content {
                Content::Shared(shared) => shared.body,
                Content::Private(private) => private.response.into_body(),
                Content::Withheld(_) => return "(withheld)".into(),
                Content::Failed(failure) => return format!("({failure:?})"),
            };
            let bytes = body.collect().await.map(|body| body.to_bytes());
            bytes.map_or("(cut)".into(), |bytes| bytes.escape_ascii().to_string())
        });
        settle().await;
        got
    }

    /// The fetches that have begun since the last call, which must be `N`.
    pub async fn fetches<const N: usize>(&self) -> [Fetch; N] {
        settle().await;
        let pending = std::mem::take(&mut *self.0.upstream.pending.lock());
        assert_eq!(pending.len(), N, "the number of fetches");
        pending.try_into().ok().unwrap()
    }

    /// Stores a copy.
    pub async fn fill(&self, lines: &[&str], body: &'static str) {
        let got = self.get(&[]).await;
        let [fetch] = self.fetches().await;
        fetch.respond(200, lines, body);
        assert_eq!(got.await.unwrap(), body);
    }

    /// The body of a request that must need no fetch.
    pub async fn hit(&self, lines: &[&str]) -> String {
        let got = self.get(lines).await;
        let [] = self.fetches().await;
        got.await.unwrap()
    }

    pub fn purge(&self) {
        self.0.store.invalidations().issue(Invalidation::all());
    }
}

impl Fetch {
    pub fn respond(self, status: u16, lines: &[&str], body: &'static str) {
        self.respond_with(status, lines, Bytes::from(body).into());
    }

    /// Responds with a head, and leaves the body to the caller. Dropping the sender ends it.
    pub fn stream(
        self,
        lines: &[&str],
    ) -> mpsc::UnboundedSender<Result<&'static str, &'static str>> {
        let (feed, mut pieces) = mpsc::unbounded_channel();
        let frame = |piece: Result<&'static str, _>| piece.map(Bytes::from).map(Frame::data);
        let frames =
            futures_util::stream::poll_fn(move |cx| pieces.poll_recv(cx).map(|it| it.map(frame)));
        self.respond_with(200, lines, Body::stream(StreamBody::new(frames)));
        feed
    }

    fn respond_with(self, status: u16, lines: &[&str], body: Body) {
        let mut response = Response::new(body);
        *response.status_mut() = status.try_into().unwrap();
        *response.headers_mut() = fields(lines);
        let _ = self.response.send(response);
    }
}

/// Paused time moves only once every task waits, so this returns when all have come to rest.
pub async fn settle() {
    tokio::time::sleep(Duration::from_millis(1)).await;
}

pub async fn pass(seconds: u64) {
    tokio::time::sleep(Duration::from_secs(seconds)).await;
}

//! HTTP/2 to an origin.
//!
//! It uses h2 itself, since hyper's client decides when a stream's window opens (see [`Inbound`]).

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use h2::client::{Builder, SendRequest};
use h2::{Reason, SendStream};
use http::header::{CONNECTION, CONTENT_LENGTH, HOST, TE, TRANSFER_ENCODING, UPGRADE};
use http::request::Parts;
use http::{Method, Request, Response, Uri, Version};
use http_body::{Body as _, Frame, SizeHint};
use tokio::sync::oneshot;

use super::connection::{Failed, Io, MAX_HEAD};
use super::streaming::is_grpc;
use crate::body::{Body, BoxError};
use crate::budget::MemoryBudget;
use crate::http2::{CONNECTION_WINDOW, Inbound, NO_FRAME_BUDGET, send_body};

const MOST_STREAMS: usize = 64;
/// The window that every connection starts with (RFC 9113 section 6.9.2).
const SURE_WINDOW: u64 = 65_535;
/// How long an upload may go on once its response is complete.
const AFTER_RESPONSE: Duration = Duration::from_secs(60);

/// How much of its connection's window a request may take up if the origin does not read it.
///
/// Uploads share a connection only while they all fit in the window together, so that an unread
/// one holds up no other. gRPC states no length, but its calls are mostly small: one counts for
/// what it has sent.
pub(super) fn weight(request: &Request<Body>) -> u64 {
    match request.body().length() {
        Some(length) => length.min(SURE_WINDOW),
        None if is_grpc(request.headers()) => 1,
        None => SURE_WINDOW,
    }
}

/// A handle on a connection. The pool holds one, and each open stream another.
pub(super) struct Sender(Arc<Claim>);

/// One stream's part of the connection's load.
struct Claim {
    shared: Arc<Shared>,
    weight: AtomicU64,
}

struct Shared {
    requests: SendRequest<Bytes>,
    scheme: &'static str,
    budget: MemoryBudget,
    retired: AtomicBool,
    load: AtomicU64,
}

impl Claim {
    fn raise_to(&self, weight: u64) {
        let before = self.weight.fetch_max(weight, Relaxed);
        let more = weight.saturating_sub(before);
        self.shared.load.fetch_add(more, Relaxed);
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.shared.load.fetch_sub(*self.weight.get_mut(), Relaxed);
    }
}

impl Sender {
    pub async fn open(
        io: Box<dyn Io>,
        scheme: &'static str,
        budget: &MemoryBudget,
    ) -> io::Result<Self> {
        let (requests, driver) = Builder::new()
            .enable_push(false)
            .max_header_list_size(MAX_HEAD as u32)
            // Until the origin has stated its limit, no request may queue behind another.
            .initial_max_send_streams(1)
            .initial_window_size(budget.shares().stream_window)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .data_frame_budget(NO_FRAME_BUDGET)
            .handshake(io)
            .await
            .map_err(io::Error::other)?;
        // The connection's errors reach its streams.
        tokio::spawn(driver);
        let shared = Arc::new(Shared {
            requests,
            scheme,
            budget: budget.clone(),
            retired: AtomicBool::new(false),
            load: AtomicU64::new(0),
        });
        Ok(Self::on(shared, 0))
    }

    fn on(shared: Arc<Shared>, weight: u64) -> Self {
        shared.load.fetch_add(weight, Relaxed);
        let weight = weight.into();
        Self(Arc::new(Claim { shared, weight }))
    }

    pub fn share(&self, weight: u64) -> Self {
        Self::on(Arc::clone(&self.0.shared), weight)
    }

    /// Also true after a GOAWAY.
    pub fn is_closed(&self) -> bool {
        let shared = &self.0.shared;
        let ready = || shared.requests.clone().ready().now_or_never();
        shared.retired.load(Relaxed) || matches!(ready(), Some(Err(_)))
    }

    pub fn retire(&self) {
        self.0.shared.retired.store(true, Relaxed);
    }

    pub fn has_room(&self, weight: u64) -> bool {
        let shared = &self.0.shared;
        let limit = shared.requests.current_max_send_streams();
        Arc::strong_count(shared) <= limit.min(MOST_STREAMS)
            && (weight == 0 || shared.load.load(Relaxed) + weight <= SURE_WINDOW)
    }

    pub async fn send(&self, request: Request<Body>) -> Result<Response<Body>, Failed> {
        let (mut head, body) = request.into_parts();
        translate(&mut head, self.0.shared.scheme, body.length());
        let mut requests = self.0.shared.requests.clone();
        let sent = requests.send_request(Request::from_parts(head, ()), body.is_end_stream());
        let (response, stream) = sent.map_err(|error| match self.is_closed() {
            true => Failed::Unprocessed(error.into()),
            false => Failed::Invalid(error.into()),
        })?;
        // h2 cancels a stream only once every handle on it is gone, and this can be one.
        drop(requests);
        let upload = (!body.is_end_stream()).then(|| self.start_upload(body, stream));
        let response = response.await.map_err(|error| self.failed(error))?;
        Ok(Inbound::of(response, &self.0.shared.budget).map(|body| {
            let mut download = Download { body, upload };
            download.note_end(download.body.is_end_stream());
            Body::stream(download)
        }))
    }

    /// Dropping the result cancels the upload. A message says that the response is complete.
    fn start_upload(&self, body: Body, stream: SendStream<Bytes>) -> oneshot::Sender<()> {
        let (control, answered) = oneshot::channel();
        let (claim, mut sent) = (Arc::clone(&self.0), 0);
        let body = body.watched(move |bytes| {
            sent += bytes;
            claim.raise_to(sent.min(SURE_WINDOW));
        });
        let cancelled = async {
            if answered.await.is_ok() {
                tokio::time::sleep(AFTER_RESPONSE).await;
            }
        };
        tokio::spawn(async move {
            let mut stream = stream;
            let sent = tokio::select! {
                sent = send_body(&mut stream, body, std::future::pending) => sent.ok(),
                () = cancelled => None,
            };
            if sent.is_none() {
                stream.send_reset(Reason::CANCEL);
            }
        });
        control
    }

    /// RFC 9113 section 8.7. h2 gives a GOAWAY only to the streams above its last stream id.
    fn failed(&self, error: h2::Error) -> Failed {
        let is_refused = error.is_go_away() || error.reason() == Some(Reason::REFUSED_STREAM);
        if is_refused && error.is_remote() {
            self.retire();
            Failed::Unprocessed(error.into())
        } else {
            Failed::Lost(error.into())
        }
    }
}

/// Gives a head of HTTP/1.1 the form of HTTP/2 (RFC 9113 sections 8.2.2 and 8.3.1).
fn translate(head: &mut Parts, scheme: &'static str, length: Option<u64>) {
    let headers = &mut head.headers;
    head.version = Version::HTTP_2;
    // Left without an authority, the request is refused by h2.
    if let Some((host, path)) = headers.remove(HOST).zip(head.uri.path_and_query()) {
        let url = Uri::builder().scheme(scheme).authority(host.as_bytes());
        head.uri = url.path_and_query(path.clone()).build().unwrap_or_default();
    }
    for name in [CONNECTION, TRANSFER_ENCODING, UPGRADE] {
        headers.remove(name);
    }
    for name in ["keep-alive", "proxy-connection"] {
        headers.remove(name);
    }
    if headers.get(TE).is_some_and(|te| te != "trailers") {
        headers.remove(TE);
    }
    // RFC 9110 section 8.6.
    let expects_content = matches!(head.method, Method::POST | Method::PUT | Method::PATCH);
    if let Some(length) = length.filter(|&length| length > 0 || expects_content) {
        headers.entry(CONTENT_LENGTH).or_insert(length.into());
    }
}

/// A response's body. If it is dropped before its end, the upload is cancelled with it.
struct Download {
    body: Inbound,
    upload: Option<oneshot::Sender<()>>,
}

impl Download {
    fn note_end(&mut self, has_ended: bool) {
        if let Some(upload) = self.upload.take_if(|_| has_ended) {
            let _ = upload.send(());
        }
    }
}

impl http_body::Body for Download {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        let frame = Pin::new(&mut self.body).poll_frame(cx);
        if self.upload.is_some() {
            let has_ended = self.body.is_end_stream();
            self.note_end(has_ended);
        }
        // hyper would reset the next hop's stream with the same code, and most would mislead there.
        frame.map_err(|error| match error.reason() {
            Some(Reason::CANCEL) if error.is_reset() => error.into(),
            _ => match error.get_io() {
                Some(cause) => io::Error::new(cause.kind(), error.to_string()).into(),
                None => error.to_string().into(),
            },
        })
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

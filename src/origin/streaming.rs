//! Exempts calls, watches and two-way streams, which may be idle for long, from body timeouts.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use http::header::CONTENT_TYPE;
use http::{HeaderMap, Response};

/// Parts of the media types in which APIs stream messages: JSON and its line-by-line forms, gRPC,
/// Connect, Kubernetes' protobuf, Docker's attach, AWS's event streams, camera feeds and logs.
const MESSAGE_TYPES: [&str; 9] = [
    "json",
    "grpc",
    "connect+",
    "stream=watch",
    "vnd.docker.raw-stream",
    "vnd.docker.multiplexed-stream",
    "eventstream",
    "x-mixed-replace",
    "text/plain",
];

/// Lifts a body's timeout. It travels in the extensions of the request or response, from where the
/// body is timed to where the kind of exchange is known.
#[derive(Clone, Default)]
pub(crate) struct Exemption(Arc<AtomicBool>);

impl Exemption {
    pub fn holds(&self) -> bool {
        self.0.load(Relaxed)
    }

    pub(super) fn set(&self, holds: bool) {
        self.0.store(holds, Relaxed);
    }
}

/// Says that an origin's response goes to one client alone. If it is a stream of messages it may
/// then stay silent, since that client can leave when it likes and nobody else waits.
pub(crate) fn allow_silence<B>(response: &Response<B>) {
    if let Some(exemption) = response.extensions().get::<Exemption>() {
        exemption.set(true);
    }
}

pub(crate) fn is_grpc(fields: &HeaderMap) -> bool {
    const GRPC: &[u8] = b"application/grpc";
    let kind = fields.get(CONTENT_TYPE).map(|kind| kind.as_bytes());
    let start = kind.and_then(|kind| kind.get(..GRPC.len()));
    start.is_some_and(|start| start.eq_ignore_ascii_case(GRPC))
}

pub(super) fn carries_messages(fields: &HeaderMap) -> bool {
    let kind = fields.get(CONTENT_TYPE).and_then(|kind| kind.to_str().ok());
    let kind = kind.unwrap_or_default().to_ascii_lowercase();
    MESSAGE_TYPES.iter().any(|part| kind.contains(part))
}

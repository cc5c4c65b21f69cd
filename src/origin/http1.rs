//! HTTP/1.1 to an origin.

use std::error::Error as _;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use futures_util::FutureExt;
use http::header::{CONNECTION, TE};
use http::{HeaderValue, Request, Response};
use hyper::client::conn::http1::{Builder, SendRequest};
use hyper_util::rt::TokioIo;

use super::capped_reader::CappedReader;
use super::connection::{Failed, Io, MAX_HEAD};
use super::repair::{BadFraming, Repaired};
use crate::body::Body;
use crate::budget::MemoryBudget;

const MAX_FIELDS: usize = 256;

pub(super) struct Sender {
    requests: SendRequest<Body>,
    expects_head: Arc<AtomicBool>,
}

impl Sender {
    pub async fn open(
        io: Box<dyn Io>,
        budget: &MemoryBudget,
        title_case: bool,
    ) -> io::Result<Self> {
        let expects_head = Arc::default();
        let io = Repaired::new(
            CappedReader::new(io, budget.clone()),
            Arc::clone(&expects_head),
        );
        let (requests, driver) = Builder::new()
            .max_header_size(MAX_HEAD)
            .max_headers(MAX_FIELDS)
            .max_buf_size(MAX_HEAD)
            .title_case_headers(title_case)
            // RFC 9112 sections 5.1 and 5.2: a proxy repairs both in a response.
            .allow_spaces_after_header_name_in_responses(true)
            .allow_obsolete_multiline_headers_in_responses(true)
            .handshake(TokioIo::new(io))
            .await
            .map_err(io::Error::other)?;
        // The connection's errors reach whoever holds the request or the body.
        tokio::spawn(driver.with_upgrades());
        Ok(Self {
            requests,
            expects_head,
        })
    }

    pub fn is_closed(&self) -> bool {
        self.requests.is_closed()
    }

    pub fn is_ready(&self) -> bool {
        self.requests.is_ready()
    }

    pub async fn ready(&mut self) -> bool {
        self.requests.ready().await.is_ok()
    }

    pub fn send(
        &mut self,
        mut request: Request<Body>,
    ) -> impl Future<Output = Result<Response<Body>, Failed>> {
        // RFC 9110 section 10.1.4.
        if request.headers().contains_key(TE) {
            let te = HeaderValue::from_static("te");
            request.headers_mut().append(CONNECTION, te);
        }
        self.expects_head.store(true, Relaxed);
        let exchange = self.requests.try_send_request(request);
        exchange.map(|result| match result {
            Ok(response) => Ok(response.map(Body::stream)),
            Err(error) if error.message().is_some() => {
                Err(Failed::Unprocessed(error.into_error().into()))
            }
            Err(error) => Err(failed(error.into_error())),
        })
    }
}

fn failed(error: hyper::Error) -> Failed {
    let cause = error.source().and_then(|cause| cause.downcast_ref());
    let cause = cause.and_then(io::Error::get_ref);
    if cause.is_some_and(|cause| cause.is::<BadFraming>()) {
        Failed::Invalid(BadFraming.into())
    } else if error.is_parse() {
        Failed::Invalid(error.into())
    } else {
        Failed::Lost(error.into())
    }
}

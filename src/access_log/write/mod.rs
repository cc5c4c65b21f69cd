//! Writing this node's access log. A request formats its own line, and a thread writes it.

mod line;
mod queue;
#[cfg(test)]
mod tests;

use std::fs::File;
use std::io::{self, Write};
use std::net::IpAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::{Instant, SystemTime};

use bytes::Bytes;
use http::{Request, Response};
use http_body::{Frame, SizeHint};

use self::line::Line;
use self::queue::Queue;
use crate::body::{Body, BoxError};
use crate::config::Format;
use crate::config::{Config, LogTarget};
use crate::metrics::Registry;
use crate::per_thread::{Local, PerThread};

/// The largest chunk handed to the server at once, so that the byte count follows the client's
/// pace.
const PIECE: usize = 64 * 1024;

#[derive(Debug, thiserror::Error)]
#[error("cannot write to {target} (`access_log.path`): {reason}")]
pub(crate) struct OpenError {
    target: LogTarget,
    reason: io::Error,
}

pub(crate) struct AccessLog {
    format: Format,
    queue: Arc<Queue>,
    handles: PerThread<Local<Queue>>,
}

impl AccessLog {
    /// `None` if the log is off.
    pub fn open(config: &Config, registry: &Registry) -> Result<Option<Arc<Self>>, OpenError> {
        let dropped = registry.counter(
            "access_log_dropped_total",
            "Access log lines lost because the log was too slow or could not be written.",
        );
        let Some(target) = config.access_log.target.clone() else {
            return Ok(None);
        };
        let room = (config.memory.limit / 64).clamp(256 << 10, 16 << 20) as usize;
        let open = {
            let target = target.clone();
            move || open(&target)
        };
        Ok(Some(Arc::new(Self {
            format: config.access_log.format,
            queue: Queue::start(open, room, dropped)
                .map_err(|reason| OpenError { target, reason })?
                .into(),
            handles: PerThread::default(),
        })))
    }

    pub fn begin<B>(&self, request: &Request<B>, client: IpAddr) -> Box<PendingLine> {
        Box::new(PendingLine {
            queue: self.handles.own(|| Local::new(&self.queue)).clone(),
            format: self.format,
            began: Instant::now(),
            line: Line::of(request, client, SystemTime::now()),
        })
    }

    /// Opens the path anew, as after its file was moved away.
    pub fn reopen(&self) {
        self.queue.reopen();
    }

    /// Waits until every line so far is written.
    pub async fn flush(&self) {
        self.queue.flush().await;
    }
}

fn open(target: &LogTarget) -> io::Result<Box<dyn Write + Send>> {
    Ok(match target {
        LogTarget::Stdout => Box::new(io::stdout()),
        LogTarget::File(path) => Box::new(File::options().append(true).create(true).open(path)?),
    })
}

/// The log line of a request in progress. Dropping it writes the line, however the request ended.
pub(crate) struct PendingLine {
    queue: Local<Queue>,
    format: Format,
    began: Instant,
    line: Line,
}

impl PendingLine {
    /// Delays the line until the body of `response` has been sent or dropped.
    pub fn follow(
        mut self: Box<Self>,
        response: Response<Body>,
        outcome: &'static str,
    ) -> Response<Body> {
        self.line.status = response.status().as_u16();
        self.line.outcome = outcome;
        response.map(|rest| {
            Body::stream(Followed {
                held: Bytes::new(),
                rest,
                pending: self,
            })
        })
    }
}

impl Drop for PendingLine {
    fn drop(&mut self) {
        let now = Instant::now();
        self.line.duration = now - self.began;
        self.queue.push(&self.line.render(self.format), now);
    }
}

struct Followed {
    /// What is left of the last frame taken from `rest`.
    held: Bytes,
    rest: Body,
    pending: Box<PendingLine>,
}

impl http_body::Body for Followed {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        if self.held.is_empty() {
            let frame = ready!(Pin::new(&mut self.rest).poll_frame(cx)?);
            match frame.map(Frame::into_data) {
                Some(Ok(data)) => self.held = data,
                Some(Err(trailers)) => return Poll::Ready(Some(Ok(trailers))),
                None => return Poll::Ready(None),
            }
        }
        let length = self.held.len().min(PIECE);
        self.pending.line.bytes += length as u64;
        Poll::Ready(Some(Ok(Frame::data(self.held.split_to(length)))))
    }

    fn is_end_stream(&self) -> bool {
        self.held.is_empty() && self.rest.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        let length = self.rest.length().map(|rest| rest + self.held.len() as u64);
        length.map(SizeHint::with_exact).unwrap_or_default()
    }
}

//! Counts the streams that are open, each until its body is dropped.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::task::{Context, Poll};

use http_body::{Body, Frame, SizeHint};
use tokio::sync::Notify;

#[derive(Debug, Default)]
pub(super) struct Streams {
    open: AtomicUsize,
    /// Notified when the count leaves or reaches zero.
    turned: Notify,
}

impl Streams {
    pub fn open(self: &Arc<Self>) -> OpenStream {
        if self.open.fetch_add(1, Ordering::SeqCst) == 0 {
            self.turned.notify_waiters();
        }
        OpenStream(self.clone())
    }

    pub fn is_idle(&self) -> bool {
        self.open.load(Ordering::SeqCst) == 0
    }

    pub async fn until_idle(&self) {
        self.until(true).await;
    }

    pub async fn until_busy(&self) {
        self.until(false).await;
    }

    async fn until(&self, idle: bool) {
        loop {
            let turned = self.turned.notified();
            if self.is_idle() == idle {
                return;
            }
            turned.await;
        }
    }
}

#[derive(Debug)]
pub(super) struct OpenStream(Arc<Streams>);

impl OpenStream {
    pub fn until_end_of<B>(self, body: B) -> Counted<B> {
        Counted {
            body,
            _stream: self,
        }
    }
}

impl Drop for OpenStream {
    fn drop(&mut self) {
        if self.0.open.fetch_sub(1, Ordering::SeqCst) == 1 {
            self.0.turned.notify_waiters();
        }
    }
}

/// A body whose stream counts as open for as long as it is held.
#[derive(Debug)]
pub(super) struct Counted<B> {
    body: B,
    _stream: OpenStream,
}

impl<B: Body + Unpin> Body for Counted<B> {
    type Data = B::Data;
    type Error = B::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<B::Data>, B::Error>>> {
        Pin::new(&mut self.body).poll_frame(cx)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

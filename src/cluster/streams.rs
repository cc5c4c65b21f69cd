//! Counts the streams that are open, each until its body is dropped.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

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

impl Drop for OpenStream {
    fn drop(&mut self) {
        if self.0.open.fetch_sub(1, Ordering::SeqCst) == 1 {
            self.0.turned.notify_waiters();
        }
    }
}

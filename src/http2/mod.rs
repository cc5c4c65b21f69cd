//! What the HTTP/2 connections of clients, peers and origins have in common.

mod batch;
mod inbound;
mod outbound;

use std::task::{Context, Waker};

use tokio_util::task::TaskTracker;

pub(crate) use self::batch::Batched;
pub(crate) use self::inbound::{CONNECTION_WINDOW, Inbound, NO_FRAME_BUDGET};
pub(crate) use self::outbound::{TOO_SLOW, send_body};

/// Runs each stream at once, and gives it a task only if it has to wait. A hit never does.
#[derive(Clone)]
pub(crate) struct Eager(pub TaskTracker);

impl<F: Future<Output = ()> + Send + 'static> hyper::rt::Executor<F> for Eager {
    fn execute(&self, stream: F) {
        let mut stream = Box::pin(stream);
        // No wake-up is lost: a new task is always polled, and then leaves its own waker.
        let mut nobody = Context::from_waker(Waker::noop());
        if stream.as_mut().poll(&mut nobody).is_pending() {
            self.0.spawn(stream);
        }
    }
}

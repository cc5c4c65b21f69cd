//! Tells a client that half-closed its connection from one that has gone.
//!
//! Both send the same FIN. Only a write shows the difference, since a client that has gone answers
//! it with a reset. The response is usually that write. If it is slow, its first byte, which is
//! always the same, is sent ahead.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::io::AsyncWrite;
use tokio::time::{Instant, Sleep, sleep};

use super::activity::Activity;

const FIRST_BYTE: &[u8] = b"H";
/// How often to poll for a reset, which wakes no task once the stream has ended.
const TICK: Duration = Duration::from_millis(250);
const PROBE_AFTER: Duration = Duration::from_secs(1);
/// The timeout for a response that had already begun, and so has no byte to send ahead.
const GIVE_UP_AFTER: Duration = Duration::from_secs(3);

pub(super) struct HalfClose {
    since: Instant,
    written_before: u32,
    /// Something was written after the FIN, so the client is there for as long as no reset comes.
    is_probed: bool,
    sent_ahead: usize,
    tick: Pin<Box<Sleep>>,
}

impl HalfClose {
    pub fn new(activity: &Activity) -> Self {
        activity.half_closed.set(true);
        Self {
            since: Instant::now(),
            written_before: activity.written.get(),
            is_probed: false,
            sent_ahead: 0,
            tick: Box::pin(sleep(TICK)),
        }
    }

    /// Ready once the client counts as gone.
    pub fn poll_gone(
        &mut self,
        io: &mut (impl AsyncWrite + Unpin),
        activity: &Activity,
        cx: &mut Context<'_>,
    ) -> Poll<io::Result<()>> {
        loop {
            ready!(self.tick.as_mut().poll(cx));
            self.tick.as_mut().reset(Instant::now() + TICK);
            // Bytes already queued for the client trigger a reset too.
            self.is_probed |=
                activity.blocked.get() || activity.written.get() != self.written_before;
            let silence = match self.is_probed {
                true => Duration::ZERO,
                false => self.since.elapsed(),
            };
            if silence >= GIVE_UP_AFTER {
                return Poll::Ready(Ok(()));
            }
            if silence >= PROBE_AFTER
                && activity.awaits_head.get()
                && let Poll::Ready(sent) = Pin::new(&mut *io).poll_write(cx, FIRST_BYTE)
            {
                (self.sent_ahead, self.is_probed) = (sent?, true);
            }
            // The socket reports a reset here.
            let _ = Pin::new(&mut *io).poll_flush(cx)?;
        }
    }

    /// How many bytes of the next write the client has already.
    pub fn take_sent(&mut self) -> usize {
        std::mem::take(&mut self.sent_ahead)
    }
}

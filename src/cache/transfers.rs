//! Responses from the origin that stay open while their slices are asked for, one after the other.
//!
//! Asking the origin for a slice by range can fail where the first response did not: the link may
//! have expired, or another server may answer, with another `ETag`. So that response is not given
//! up. It is read as fast as its slices are wanted, and dropped once they no longer are.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use bytes::Bytes;
use http_body::Frame;
use http_body_util::{BodyExt, StreamBody};
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot, watch};
use tokio::time::timeout;

use crate::body::{Body, BoxError};
use crate::semantics::SLICE;
use crate::store::Head;

/// Each holds a connection to the origin. Past this, the one that has been idle longest is dropped.
const MOST_OPEN: usize = 256;

type Table = Mutex<HashMap<String, Open>>;

/// By the name of the file: see [`crate::semantics::Slice::file`].
#[derive(Default)]
pub(super) struct Transfers(Arc<Table>);

struct Open {
    /// A head for its slices, which also tells whether it has been purged.
    head: Arc<Head>,
    /// The bytes that nobody has asked for yet.
    left: Range<u64>,
    used: Instant,
    orders: mpsc::UnboundedSender<Order>,
    /// Set if it has a [`Pace`].
    allowed: Option<watch::Receiver<u64>>,
}

/// Holds back requests for the slices beyond an offset, for as long as it lives. Were they to skip
/// ahead, the slices in between would not reach their roots.
pub(super) struct Pace(watch::Sender<u64>);

impl Pace {
    pub fn allow(&self, offset: u64) {
        self.0.send_replace(offset);
    }
}

struct Order {
    bytes: Range<u64>,
    reply: oneshot::Sender<Body>,
}

impl Transfers {
    /// Takes over a `body` that holds these `bytes` of `file`, and gives its first slice. The rest
    /// waits until nothing of it has been read for `idle`.
    pub fn open(
        &self,
        file: String,
        head: Arc<Head>,
        body: Body,
        bytes: Range<u64>,
        idle: Duration,
        now: Instant,
    ) -> Body {
        let first = bytes.start..bytes.end.min(bytes.start + SLICE);
        if first == bytes {
            return body.part(0..first.end - first.start);
        }
        let (orders, queue) = mpsc::unbounded_channel();
        let mut open = self.0.lock();
        if open.len() >= MOST_OPEN
            && let Some(oldest) = open.values().map(|open| open.used).min()
        {
            open.retain(|_, open| open.used > oldest);
        }
        let (left, used) = (first.end..bytes.end, now);
        open.insert(
            file,
            Open {
                head,
                left,
                used,
                orders,
                allowed: None,
            },
        );
        let transfer = Transfer {
            body,
            pending: Bytes::new(),
            left: bytes,
            idle,
            queue,
            table: Arc::downgrade(&self.0),
        };
        let (sink, slice) = pipe(&first);
        tokio::spawn(transfer.run(first, sink));
        slice
    }

    pub fn pace(&self, file: &str) -> Option<Pace> {
        let (pace, allowed) = watch::channel(0);
        self.0.lock().get_mut(file)?.allowed = Some(allowed);
        Some(Pace(pace))
    }

    /// False, at once, unless `file` is open and has a [`Pace`]. This forms no cycle: the pace waits
    /// only for earlier slices.
    pub async fn until_allowed(&self, file: &str, offset: u64) -> bool {
        let allowed = self
            .0
            .lock()
            .get(file)
            .and_then(|open| open.allowed.clone());
        match allowed {
            Some(mut allowed) => allowed.wait_for(|allowed| offset <= *allowed).await.is_ok(),
            None => false,
        }
    }

    /// The bytes of `file` that an open response still holds.
    pub fn left(&self, file: &str) -> Option<Range<u64>> {
        Some(self.0.lock().get(file)?.left.clone())
    }

    /// These `bytes` of `file`, if they come next in an open response whose head `is_valid`.
    pub async fn take(
        &self,
        file: &str,
        bytes: Range<u64>,
        is_valid: impl Fn(&Head) -> bool,
        now: Instant,
    ) -> Option<(Arc<Head>, Body)> {
        let (reply, replied) = oneshot::channel();
        let head = {
            let mut open = self.0.lock();
            let open = open.get_mut(file).filter(|open| is_valid(&open.head))?;
            if bytes.start != open.left.start || bytes.end > open.left.end {
                return None;
            }
            (open.left.start, open.used) = (bytes.end, now);
            open.orders.send(Order { bytes, reply }).ok()?;
            Arc::clone(&open.head)
        };
        Some((head, replied.await.ok()?))
    }
}

/// The task that reads one response.
struct Transfer {
    body: Body,
    /// Read from the body, and not yet passed on.
    pending: Bytes,
    /// The bytes of the file that `pending` and `body` hold.
    left: Range<u64>,
    idle: Duration,
    queue: mpsc::UnboundedReceiver<Order>,
    table: Weak<Table>,
}

impl Transfer {
    /// Returns once the body has ended, broken off, or been idle for too long.
    async fn run(mut self, mut bytes: Range<u64>, mut sink: mpsc::Sender<Bytes>) -> Option<()> {
        loop {
            self.pass_on(bytes.end, sink).await?;
            if self.left.is_empty() {
                return None;
            }
            let order = timeout(self.idle, self.queue.recv()).await.ok()??;
            while self.left.start < order.bytes.start {
                self.read(order.bytes.start).await?;
            }
            let (next_sink, slice) = pipe(&order.bytes);
            let _ = order.reply.send(slice);
            (bytes, sink) = (order.bytes, next_sink);
        }
    }

    /// A reader that leaves or stalls loses its slice; the response stays for the next.
    async fn pass_on(&mut self, end: u64, sink: mpsc::Sender<Bytes>) -> Option<()> {
        while self.left.start < end {
            let chunk = self.read(end).await?;
            if sink.send_timeout(chunk, self.idle).await.is_err() {
                break;
            }
        }
        Some(())
    }

    /// The next bytes before `end`.
    async fn read(&mut self, end: u64) -> Option<Bytes> {
        while self.pending.is_empty() {
            self.pending = self.body.frame().await?.ok()?.into_data().ok()?;
        }
        let count = (end - self.left.start).min(self.pending.len() as u64);
        self.left.start += count;
        Some(self.pending.split_to(count as usize))
    }
}

impl Drop for Transfer {
    fn drop(&mut self) {
        self.queue.close();
        if let Some(table) = self.table.upgrade() {
            table.lock().retain(|_, open| !open.orders.is_closed());
        }
    }
}

/// A body of as many bytes as `range` has, which fails if the sender is dropped before its end.
fn pipe(range: &Range<u64>) -> (mpsc::Sender<Bytes>, Body) {
    let (sink, mut chunks) = mpsc::channel(1);
    let frames = futures_util::stream::poll_fn(move |cx| {
        let frame = |chunk| Ok::<_, BoxError>(Frame::data(chunk));
        chunks.poll_recv(cx).map(|chunk| chunk.map(frame))
    });
    let body = Body::stream(StreamBody::new(frames));
    (sink, body.part(0..range.end - range.start))
}

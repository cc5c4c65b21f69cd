//! Offers a connection to be cut for memory, for as long as its client keeps it waiting.

use std::pin::Pin;
use std::task::{Context, Poll};

use super::activity::Phase;
use super::connection::Connection;
use crate::budget::{Charge, Stall};

/// The slowest client is the one that has needed longest for its present step.
const STEP: u32 = 64 << 10;
/// What TLS holds for a socket that takes nothing, and HTTP/2's batch as much again.
const UNSENT: u64 = 64 << 10;

pub(super) struct Watch {
    is_http2: bool,
    wait: Option<Wait>,
}

struct Wait {
    step: u32,
    stall: Stall,
    unsent: Charge,
}

impl Watch {
    pub fn new(is_http2: bool) -> Self {
        Self {
            is_http2,
            wait: None,
        }
    }

    /// Ready if the connection is to be cut.
    pub fn poll(
        &mut self,
        cx: &mut Context<'_>,
        connection: &Connection,
        phase: Phase,
    ) -> Poll<()> {
        if !matches!(phase, Phase::Sending(_)) {
            self.wait = None;
            return Poll::Pending;
        }
        let (activity, budget) = (&connection.activity, &connection.server.budget);
        let step = activity.written.get() / STEP;
        self.wait.take_if(|wait| wait.step != step);
        let wait = self.wait.get_or_insert_with(|| Wait {
            step,
            stall: budget.stall(),
            unsent: budget.charge_response(0),
        });
        let layers = u64::from(connection.arrival.is_tls) + u64::from(self.is_http2);
        (wait.unsent).set(u64::from(activity.blocked.get()) * layers * UNSENT);
        Pin::new(&mut wait.stall).poll(cx)
    }
}

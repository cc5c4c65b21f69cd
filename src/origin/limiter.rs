//! Limits the fetches that await their response's head, with a bounded queue.

use std::time::Duration;

use prometheus::IntGauge;
use tokio::sync::{Semaphore, SemaphorePermit};

use crate::config;
use crate::metrics::Counted;

pub(super) struct Limiter {
    permits: Semaphore,
    places_in_queue: Semaphore,
    awaiting: IntGauge,
    queued: IntGauge,
}

pub(super) struct Permit<'a> {
    _permit: SemaphorePermit<'a>,
    _counted: Counted,
}

impl Limiter {
    pub fn new(origin: &config::Origin, awaiting: IntGauge, queued: IntGauge) -> Self {
        let semaphore = |permits: usize| Semaphore::new(permits.min(Semaphore::MAX_PERMITS));
        Self {
            permits: semaphore(origin.fetches),
            places_in_queue: semaphore(origin.queue),
            awaiting,
            queued,
        }
    }

    /// Waits for a permit, in order of arrival. `None` at once if the queue is full, or after
    /// `timeout`.
    pub async fn enter(&self, timeout: Duration) -> Option<Permit<'_>> {
        let permit = match self.permits.try_acquire() {
            Ok(permit) => permit,
            Err(_) => {
                let _place = self.places_in_queue.try_acquire().ok()?;
                let _counted = Counted::new(&self.queued);
                let permit = tokio::time::timeout(timeout, self.permits.acquire());
                permit.await.ok()?.ok()?
            }
        };
        Some(Permit {
            _permit: permit,
            _counted: Counted::new(&self.awaiting),
        })
    }
}

//! The disk tier's metrics and error log.

use std::fmt::Display;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::metrics::{Each, IntCounter, Registry};

const LOG_PAUSE: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::IntoStaticStr, strum::VariantArray)]
#[strum(serialize_all = "kebab-case")]
pub(super) enum Event {
    Written,
    Read,
    Skipped,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::IntoStaticStr, strum::VariantArray)]
#[strum(serialize_all = "kebab-case")]
pub(super) enum Fault {
    Write,
    Read,
    Corrupt,
    #[strum(serialize = "marks")]
    Invalidations,
}

pub(super) struct Metrics {
    pub copies: Each<Event, IntCounter>,
    pub faults: Each<Fault, IntCounter>,
    logged: Each<Fault, Mutex<Option<Instant>>>,
}

impl Metrics {
    pub fn new(registry: &Registry) -> Self {
        Self {
            copies: registry.counter_each(
                "disk_copies_total",
                "Copies written to disk, read from it, and not written for want of time or room.",
                "event",
            ),
            faults: registry.counter_each("disk_errors_total", "Failures of the disk.", "kind"),
            logged: Each::new(|_| Mutex::new(None)),
        }
    }

    /// Counts a fault, and logs one of each kind a minute.
    pub fn fault(&self, fault: Fault, error: &dyn Display) {
        self.faults[fault].inc();
        let mut logged = self.logged[fault].lock();
        if logged.is_some_and(|logged| logged.elapsed() < LOG_PAUSE) {
            return;
        }
        *logged = Some(Instant::now());
        let consequence = match fault {
            Fault::Write => "cannot write to the disk, so new copies stay in memory only",
            Fault::Read => "cannot read from the disk, so requests for its copies are misses",
            Fault::Corrupt => "data on the disk is damaged, and is not used",
            Fault::Invalidations => {
                "cannot write purges to the disk, so a restart will discard its copies"
            }
        };
        tracing::warn!("{consequence}: {error}");
    }
}

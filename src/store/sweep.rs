//! Applies invalidations to every stored copy in the background, as Varnish's ban lurker does, so
//! that the invalidations can be forgotten. Look-ups heed an invalidation from the moment that it
//! comes.

use std::convert::Infallible;
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::Disk;
use super::invalidation::{Epoch, Invalidations, Reach, Validity};
use super::memory::{Copies, Memory};

const SHORTEST_PAUSE: Duration = Duration::from_secs(1);
/// Unless the next one is urgent, a sweep is followed by a pause this many times as long.
const REST: u32 = 50;
/// The same for memory alone, while the disk is behind.
const SHORT_REST: u32 = 10;

#[derive(Clone)]
pub(crate) struct Sweeper {
    pub(super) memory: Arc<Memory>,
    pub(super) disk: Option<Arc<Disk>>,
    pub(super) invalidations: Arc<Invalidations>,
}

impl Sweeper {
    /// It never returns. A sweep that is under way stops when this is dropped.
    pub async fn run(self) {
        let stop = CancellationToken::new();
        let _stop_on_drop = stop.drop_guard_ref();
        // Separate loops, since a full sweep of a large disk takes minutes, and writes cannot wait
        // so long.
        tokio::join!(self.repeat(Reach::Urls, &stop), async {
            if self.disk.is_some() {
                self.repeat(Reach::Full, &stop).await;
            }
        });
    }

    async fn repeat(&self, reach: Reach, stop: &CancellationToken) {
        loop {
            let began = Instant::now();
            if self.invalidations.is_sweep_due(reach) {
                let (sweeper, stop) = (self.clone(), stop.clone());
                let epoch = self.invalidations.epoch();
                let sweep = tokio::task::spawn_blocking(move || sweeper.sweep(reach, &stop));
                let outcome = tokio::select! {
                    outcome = sweep => outcome,
                    never = self.keep_memory_swept(epoch), if reach == Reach::Urls => match never {},
                };
                if !matches!(outcome, Ok(Ok(()))) {
                    sleep(SHORTEST_PAUSE).await;
                    continue;
                }
            }
            let pause = (began.elapsed() * REST).max(SHORTEST_PAUSE);
            let _ = timeout(pause, self.invalidations.sweep_is_urgent(reach)).await;
        }
    }

    /// For as long as a sweep waits for the disk. Copies in memory that fell too far behind the
    /// invalidations would count as purged.
    async fn keep_memory_swept(&self, mut swept: Epoch) -> Infallible {
        let mut pause = SHORTEST_PAUSE;
        loop {
            let _ = timeout(pause, self.invalidations.until_far_ahead_of(swept)).await;
            let epoch = self.invalidations.epoch();
            if std::mem::replace(&mut swept, epoch) != epoch {
                let (sweeper, began) = (self.clone(), Instant::now());
                let _ = tokio::task::spawn_blocking(move || sweeper.sweep_memory(began)).await;
                pause = (began.elapsed() * SHORT_REST).max(SHORTEST_PAUSE);
            }
        }
    }

    /// After a failure, the invalidations are kept for the next sweep.
    pub(super) fn sweep(&self, reach: Reach, stop: &CancellationToken) -> io::Result<()> {
        let epoch = self.invalidations.epoch();
        self.sweep_memory(Instant::now());
        match &self.disk {
            Some(disk) => {
                disk.sweep(reach, stop)?;
                self.invalidations.set_swept(reach, epoch);
            }
            None => self.invalidations.set_swept(Reach::Full, epoch),
        }
        Ok(())
    }

    /// Frees purged copies. Checking validity also brings the others up to the newest invalidation.
    fn sweep_memory(&self, now: Instant) {
        for (key, copy) in self.memory.iter() {
            if copy.head.validity(&key, &self.invalidations, now) != Validity::Hard {
                continue;
            }
            self.memory.update(&key, |old| {
                let others = old.iter().filter(|old| !Arc::ptr_eq(old, &copy));
                let others: Copies = others.cloned().collect();
                if let Some(disk) = self.disk.as_ref().filter(|_| others.len() < old.len()) {
                    disk.forget(&key, &copy);
                }
                others
            });
        }
    }
}

//! Tells the store's sweeps which invalidations to apply, and tracks their progress.

use std::collections::HashSet;

use serde::{Deserialize, Serialize};

use super::entry::{Spellings, Target};
use super::floors::Table;
use super::patterns::MOST_UNSWEPT;
use super::{Epoch, Invalidations, Pattern, State, Tag, UrlHashes, Validity};

/// Which invalidations a sweep applies to the disk. Either applies all of them to memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::store) enum Reach {
    /// Those on one URL, whose copies the disk's index can find.
    Urls,
    /// Tags and prefixes too, for which the description of every copy must be read.
    Full,
}

/// The epochs up to which sweeps of each reach have applied invalidations. Part of the disk format.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(in crate::store) struct Swept {
    pub(super) urls: Epoch,
    pub(super) full: Epoch,
}

impl Swept {
    pub(super) fn all(epoch: Epoch) -> Self {
        Self {
            urls: epoch,
            full: epoch,
        }
    }

    pub(super) fn by(self, reach: Reach) -> Epoch {
        match reach {
            Reach::Urls => self.urls,
            Reach::Full => self.full,
        }
    }

    pub(super) fn newest(self) -> Epoch {
        self.urls.max(self.full)
    }

    pub(super) fn furthest(self, other: Self) -> Self {
        Self {
            urls: self.urls.max(other.urls),
            full: self.full.max(other.full),
        }
    }
}

/// The URLs that invalidations have named since the last sweep, and by chance a few more.
pub(in crate::store) struct InvalidatedUrls {
    hashes: HashSet<u32>,
    floors: Option<Table>,
    since: Epoch,
}

impl InvalidatedUrls {
    pub fn is_empty(&self) -> bool {
        self.hashes.is_empty() && self.floors.is_none()
    }

    pub fn contains(&self, url: UrlHashes) -> bool {
        url.0.iter().any(|&hash| {
            self.hashes.contains(&hash)
                || (self.floors.as_ref()).is_some_and(|floors| floors.at(hash.into()) > self.since)
        })
    }
}

impl Invalidations {
    /// Whether a sweep has work to do. Soft purges free nothing, so they are worth reading the
    /// whole disk only when they leave the log.
    pub(in crate::store) fn is_sweep_due(&self, reach: Reach) -> bool {
        let state = self.state.read();
        let swept = state.index.swept.by(reach);
        match reach {
            Reach::Urls => state.epoch > swept,
            Reach::Full => {
                state.last_wide_purge.max(state.index.floors.newest(reach)) > swept
                    || state.index.patterns.newest() > swept
                    || !state.index.backlog(reach).is_empty()
            }
        }
    }

    /// Resolves when a sweep can be put off no longer.
    pub(in crate::store) async fn sweep_is_urgent(&self, reach: Reach) {
        while !self.state.read().is_sweep_urgent(reach) {
            self.urgent[reach as usize].notified().await;
        }
    }

    /// As [`Self::sweep_is_urgent`], for memory that has been swept up to `swept`, and so further
    /// than the disk.
    pub(in crate::store) async fn until_far_ahead_of(&self, swept: Epoch) {
        while !self.state.read().is_far_ahead_of(swept) {
            self.urgent[Reach::Urls as usize].notified().await;
        }
    }

    /// Resolves when the sweeps are not far behind. Whoever waits for this slows a flood of purges
    /// down to their pace.
    pub async fn sweeps_keep_up(&self) {
        loop {
            let advanced = self.advanced.notified();
            if !self.state.read().sweeps_lag() {
                return;
            }
            advanced.await;
        }
    }

    /// False while too many other patterns wait for a sweep.
    pub fn has_room_for(&self, pattern: &Pattern) -> bool {
        let index = &self.state.read().index;
        let unswept = index.patterns.after(index.swept.full);
        unswept.filter(|it| it.text() != pattern.text()).count() < MOST_UNSWEPT
    }

    pub(in crate::store) fn invalidated_urls(&self) -> InvalidatedUrls {
        let state = self.state.read();
        let since = state.index.swept.urls;
        let logged = (state.log.iter().rev())
            .take_while(|(applied, _)| applied.epoch > since)
            .map(|(_, entry)| entry.target);
        let backlog = state.index.backlog(Reach::Urls).iter();
        let targets: Vec<Target> = logged.chain(backlog.map(|&(_, target)| target)).collect();
        let floors = state.index.floors.of_urls(since);
        drop(state);
        let hashes = targets.into_iter().filter_map(|target| match target {
            Target::Url(hash) => Some(hash as u32),
            _ => None,
        });
        InvalidatedUrls {
            hashes: hashes.collect(),
            floors,
            since,
        }
    }

    /// As [`Self::validity`], for a record that was in the disk's index both before and after this
    /// call, and so has been through every sweep.
    pub(in crate::store) fn validity_on_disk(
        &self,
        schemeless: &str,
        tags: &[Tag],
        since: Epoch,
    ) -> Validity {
        let (url, state) = (Spellings::of(schemeless), self.state.read());
        state.index.validity(&url, tags, since, state.index.swept)
    }

    /// What a sweep must do to such a record. A soft purge of everything is never forgotten, so
    /// no record need be rewritten for it.
    pub(in crate::store) fn validity_to_apply(
        &self,
        schemeless: &str,
        tags: &[Tag],
        since: Epoch,
    ) -> Validity {
        let (url, state) = (Spellings::of(schemeless), self.state.read());
        let index = &state.index;
        match index.validity_of(Target::All, since) {
            Validity::Hard => Validity::Hard,
            _ => index.validity_by_name(&url, tags, since, index.swept),
        }
    }

    /// Notes that a sweep has applied the invalidations up to `epoch`, for good.
    pub(in crate::store) fn set_swept(&self, reach: Reach, epoch: Epoch) {
        let mut swept = Swept::all(epoch);
        if reach == Reach::Urls {
            swept.full = Epoch(0);
        }
        self.state.write().index.advance(swept);
        self.advanced.notify_waiters();
        self.changed.notify_one();
    }

    /// For a disk that may have lost what sweeps did to it: the invalidations that are still known
    /// will be applied again, and a copy that any other may have named counts as purged.
    pub(in crate::store) fn undo_sweeps(&self) {
        let mut state = self.state.write();
        let lost = state.issuers.values().filter_map(|issuer| issuer.lost);
        let newest = lost.map(|lost| lost.epoch).max().unwrap_or_default();
        state.index.purge_before(newest);
        state.index.swept = Swept::default();
        state.epoch.0 += 1;
        self.publish(&state);
    }
}

impl State {
    pub(super) fn is_sweep_urgent(&self, reach: Reach) -> bool {
        let (index, swept) = (&self.index, self.index.swept.by(reach));
        match reach {
            Reach::Urls => self.is_far_ahead_of(swept),
            Reach::Full => {
                index.backlog(reach).len() >= index.longest_backlog / 4
                    || index.patterns.after(swept).count() >= MOST_UNSWEPT / 2
            }
        }
    }

    /// Whether later invalidations fill half of the log and the backlog.
    fn is_far_ahead_of(&self, epoch: Epoch) -> bool {
        let room = self.capacity + self.index.longest_backlog;
        self.epoch.0.saturating_sub(epoch.0) >= room as u64 / 2
    }

    fn sweeps_lag(&self) -> bool {
        let lags = |reach| self.index.backlog(reach).len() >= self.index.longest_backlog / 2;
        lags(Reach::Urls) || lags(Reach::Full)
    }
}

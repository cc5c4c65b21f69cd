//! Invalidations that outlive a process. The encodings here are part of the disk format.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering;

use serde::{Deserialize, Serialize};

use super::index::{Appendix, Remains};
use super::{Applied, Entry, Epoch, InvalidationId, Invalidations, Issuer, Swept};

/// Each incarnation begins at a multiple of this. A copy may reach the disk before the
/// invalidations that it was checked against, so no epoch that the last incarnation could have used
/// may come again.
const EPOCHS_PER_INCARNATION: u64 = 1 << 40;
/// It takes four million starts to get here.
const LAST_EPOCH: Epoch = Epoch(1 << 62);

/// All that a node's invalidations say, but for the [`Appendix`].
#[derive(Serialize, Deserialize)]
pub(in crate::store) struct Snapshot {
    pub issuer: u64,
    pub epoch: Epoch,
    issuers: BTreeMap<u64, Issuer>,
    log: Vec<(Applied, Entry)>,
    remains: Remains,
}

/// What has happened since a snapshot.
#[derive(Default)]
pub(in crate::store) struct Later {
    pub invalidations: Vec<(InvalidationId, Entry)>,
    pub swept: Swept,
}

impl Snapshot {
    /// Whether all its epochs are in order. An epoch from the future would exempt copies from later
    /// invalidations.
    pub fn is_consistent(&self, appendix: Option<&Appendix>, later: &Later) -> bool {
        let logged = || self.log.iter().map(|(applied, _)| applied.epoch);
        let issuers = self.issuers.values().flat_map(|it| [it.wide, it.lost]);
        let mut epochs = (issuers.flatten().map(|applied| applied.epoch))
            .chain(logged())
            .chain(appendix.map(Appendix::newest));
        self.epoch < LAST_EPOCH
            && epochs.all(|epoch| epoch <= self.epoch)
            && logged().is_sorted_by(|a, b| a < b)
            && (self.remains).fit(self.epoch, logged().next().unwrap_or(LAST_EPOCH))
            && later.swept.newest().0 <= self.epoch.0 + later.invalidations.len() as u64
    }
}

impl Invalidations {
    /// The invalidations of an earlier incarnation.
    pub(in crate::store) fn restore(
        issuer: u64,
        memory_bytes: usize,
        (snapshot, appendix): (Snapshot, Option<Appendix>),
        later: Later,
    ) -> Self {
        let invalidations = Self::new(issuer, memory_bytes);
        let mut state = invalidations.state.write();
        // The file is bounded, and the log that it came from may have been longer than this one.
        let longest_backlog = std::mem::replace(&mut state.index.longest_backlog, usize::MAX);
        state.epoch = snapshot.epoch;
        state.issuers = snapshot.issuers;
        state.index.restore(snapshot.remains, appendix);
        for (applied, entry) in snapshot.log {
            state.push(applied, entry);
        }
        state.index.advance(later.swept);
        while state.log.len() > state.capacity {
            state.drop_oldest();
        }
        for (id, entry) in later.invalidations {
            state.append(id, entry);
        }
        state.index.longest_backlog = longest_backlog;
        state.counts = Default::default();
        state.epoch.0 = (state.epoch.0 / EPOCHS_PER_INCARNATION + 1) * EPOCHS_PER_INCARNATION;
        invalidations.epoch.store(state.epoch.0, Ordering::Release);
        drop(state);
        invalidations
    }

    pub(in crate::store) fn snapshot(&self) -> (Snapshot, Appendix) {
        let state = self.state.read();
        let oldest = state.log.front().map(|(applied, _)| applied.epoch);
        let (remains, appendix) = state.index.save(oldest.unwrap_or(Epoch(u64::MAX)));
        let snapshot = Snapshot {
            issuer: self.issuer,
            epoch: state.epoch,
            issuers: state.issuers.clone(),
            log: state.log.iter().copied().collect(),
            remains,
        };
        (snapshot, appendix)
    }

    /// The present epoch and what came since `since`, unless it takes a snapshot to tell it all.
    pub(in crate::store) fn after(&self, since: Epoch) -> Option<(Epoch, Later)> {
        let state = self.state.read();
        let first = state
            .log
            .partition_point(|(applied, _)| applied.epoch <= since);
        let invalidations = state.log.range(first..);
        (invalidations.len() as u64 == state.epoch.0 - since.0).then(|| {
            let later = Later {
                invalidations: invalidations
                    .map(|&(applied, entry)| (applied.id, entry))
                    .collect(),
                swept: state.index.swept,
            };
            (state.epoch, later)
        })
    }

    /// Has every copy that was last checked before `epoch` revalidated.
    pub(in crate::store) fn doubt_before(&self, epoch: Epoch) {
        let mut state = self.state.write();
        state.index.doubted = epoch.max(state.index.doubted);
        state.epoch.0 += 1;
        self.publish(&state);
    }

    /// Purges every copy that was last checked before `epoch`, on this node alone.
    pub(in crate::store) fn purge_before(&self, epoch: Epoch) {
        let mut state = self.state.write();
        state.index.purge_before(epoch);
        state.epoch.0 += 1;
        state.last_wide_purge = state.epoch;
        self.publish(&state);
    }

    /// Resolves when there may be invalidations to save.
    pub(in crate::store) async fn changed(&self) {
        self.changed.notified().await;
    }

    pub(in crate::store) fn set_saved(&self, epoch: Epoch) {
        self.saved.send_replace(epoch);
    }

    /// Waits until no restart can bring back what the invalidations applied so far have named,
    /// and the other process of an upgrade cannot either.
    pub async fn saved(&self) {
        let epoch = self.epoch();
        // In this order: after a failed upgrade, the disk takes over from the other process.
        for reached in [&self.mirrored, &self.saved] {
            let mut reached = reached.subscribe();
            let reached = reached.wait_for(|reached| *reached >= epoch).await;
            reached.map(drop).expect("the sender is a field of self");
        }
    }
}

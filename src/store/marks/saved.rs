//! Marks that outlive a process. The encodings here are part of the disk format.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering;

use serde::{Deserialize, Serialize};

use super::index::Remains;
use super::{Applied, Epoch, Issuer, Mark, MarkId, Marks};

/// Each life begins at a multiple of this. A copy may reach the disk before the marks that it was
/// checked against, so no epoch that the last life could have used may come again.
const EPOCHS_A_LIFE: u64 = 1 << 40;

/// All that a node's marks say.
#[derive(Serialize, Deserialize)]
pub(in crate::store) struct Snapshot {
    pub issuer: u64,
    pub epoch: Epoch,
    issuers: BTreeMap<u64, Issuer>,
    log: Vec<(Applied, Mark)>,
    remains: Remains,
}

impl Marks {
    /// The marks of an earlier life: a snapshot, and those applied after it.
    pub(in crate::store) fn restore(
        issuer: u64,
        memory_bytes: usize,
        snapshot: Snapshot,
        later: Vec<(MarkId, Mark)>,
    ) -> Self {
        let marks = Self::new(issuer, memory_bytes);
        let mut state = marks.state.write();
        state.epoch = snapshot.epoch;
        state.issuers = snapshot.issuers;
        state.index.restore(snapshot.remains);
        for (applied, mark) in snapshot.log {
            state.log.push_back((applied, mark));
            state.index.insert(mark, applied);
        }
        while state.log.len() > state.capacity {
            state.drop_oldest();
        }
        for (id, mark) in later {
            state.append(id, mark);
        }
        state.counts = Default::default();
        state.epoch.0 = (state.epoch.0 / EPOCHS_A_LIFE + 1) * EPOCHS_A_LIFE;
        marks.epoch.store(state.epoch.0, Ordering::Release);
        marks.swept.store(state.epoch.0, Ordering::Relaxed);
        drop(state);
        marks
    }

    pub(in crate::store) fn snapshot(&self) -> Snapshot {
        let state = self.state.read();
        let oldest = state.log.front().map(|(applied, _)| applied.epoch);
        Snapshot {
            issuer: self.issuer,
            epoch: state.epoch,
            issuers: state.issuers.clone(),
            log: state.log.iter().copied().collect(),
            remains: state.index.remains(oldest.unwrap_or_default()),
        }
    }

    /// The present epoch and the marks since `since`, unless it takes a snapshot to tell it all.
    pub(in crate::store) fn after(&self, since: Epoch) -> Option<(Epoch, Vec<(MarkId, Mark)>)> {
        let state = self.state.read();
        let first = state
            .log
            .partition_point(|(applied, _)| applied.epoch <= since);
        let marks = state.log.range(first..);
        (marks.len() as u64 == state.epoch.0 - since.0).then(|| {
            let marks = marks.map(|&(applied, mark)| (applied.id, mark));
            (state.epoch, marks.collect())
        })
    }

    /// Has every copy that was last checked before `epoch` revalidated.
    pub(in crate::store) fn doubt_before(&self, epoch: Epoch) {
        let mut state = self.state.write();
        state.index.doubt_all(epoch);
        state.epoch.0 += 1;
        self.publish(state.epoch);
    }

    /// Resolves when there may be marks to save.
    pub(in crate::store) async fn changed(&self) {
        self.changed.notified().await;
    }

    pub(in crate::store) fn set_saved(&self, epoch: Epoch) {
        self.saved.send_replace(epoch);
    }

    /// Waits until no restart can bring back what the marks applied so far have named.
    pub async fn saved(&self) {
        let epoch = self.epoch();
        let mut saved = self.saved.subscribe();
        let saved = saved.wait_for(|saved| *saved >= epoch).await;
        saved.map(drop).expect("the sender is a field of self");
    }
}

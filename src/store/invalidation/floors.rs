//! Summarises forgotten invalidations: for each hash bucket, the epoch of the newest (its floor).
//!
//! Sweeps have applied these invalidations to every stored copy, so floors matter only to a fetch
//! that was in progress throughout, and to copies that a sweep reached too late. A copy older than
//! one of its floors counts as purged. So a floor never misses a purge, and seldom purges too much.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::entry::{Spellings, Target, prefixes, url_hash};
use super::{Epoch, Reach, Swept, Tag};

pub(super) struct Floors {
    /// Writes raise these far more often than purges raise the others, so they are kept apart.
    urls: Table,
    /// For tags and prefixes. An earlier release's also stand for URLs.
    wide: Table,
    /// The newest forgotten prefix of each length.
    prefix_lengths: BTreeMap<u16, Epoch>,
}

/// The floors that are above an epoch. Part of the disk format.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct SavedTable {
    buckets: usize,
    floors: Vec<(usize, Epoch)>,
}

/// The floors that an earlier release does not know. Part of the disk format.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct SavedFloors {
    urls: SavedTable,
    prefix_lengths: BTreeMap<u16, Epoch>,
}

impl SavedFloors {
    pub fn newest(&self) -> Epoch {
        let prefixes = self.prefix_lengths.values().copied();
        prefixes.fold(self.urls.newest(), Epoch::max)
    }
}

impl SavedTable {
    pub fn newest(&self) -> Epoch {
        let epochs = self.floors.iter().map(|&(_, epoch)| epoch);
        epochs.max().unwrap_or_default()
    }
}

impl Floors {
    pub fn new(buckets: usize) -> Self {
        Self {
            urls: Table::new(buckets),
            wide: Table::new(buckets),
            prefix_lengths: BTreeMap::new(),
        }
    }

    pub fn raise(&mut self, target: Target, epoch: Epoch) {
        match target {
            Target::Url(hash) => self.urls.raise(short(hash), epoch),
            Target::Tag(tag) => self.wide.raise(tag.hash(), epoch),
            Target::Prefix { length, hash } => {
                self.wide.raise(hash, epoch);
                let newest = self.prefix_lengths.entry(length).or_default();
                *newest = epoch.max(*newest);
            }
            Target::All => {}
        }
    }

    /// The newest forgotten invalidation that takes a sweep of this reach.
    pub fn newest(&self, reach: Reach) -> Epoch {
        match reach {
            Reach::Urls => self.urls.newest,
            Reach::Full => self.wide.newest,
        }
    }

    /// Whether an invalidation that came after `since` may have named this copy.
    pub fn may_name(&self, url: &Spellings<'_>, tags: &[Tag], since: Swept) -> bool {
        let is_raised = |hash| self.wide.at(hash) > since.full;
        let by_url = |text| self.urls.at(short(url_hash(text))) > since.urls;
        let by_prefix = |text| {
            let is_used = |length| self.prefix_lengths.get(&length) > Some(&since.full);
            prefixes(text).any(|(length, hash)| is_used(length) && is_raised(hash))
        };
        (self.urls.newest > since.urls && url.iter().any(by_url))
            || (self.wide.newest > since.full
                && (tags.iter().any(|tag| is_raised(tag.hash()))
                    || is_raised(url_hash(url.raw()))
                    || url.iter().any(by_prefix)))
    }

    /// The floors of URLs, if any is above `since`.
    pub fn of_urls(&self, since: Epoch) -> Option<Table> {
        (self.urls.newest > since).then(|| self.urls.clone())
    }

    /// The floors that no sweep has applied. The others matter only to fetches, which a restart
    /// ends.
    pub fn save(&self, swept: Swept) -> (SavedTable, SavedFloors) {
        let mut prefix_lengths = self.prefix_lengths.clone();
        prefix_lengths.retain(|_, epoch| *epoch > swept.full);
        let others = SavedFloors {
            urls: self.urls.save(swept.urls),
            prefix_lengths,
        };
        (self.wide.save(swept.full), others)
    }

    /// Returns the newest floor that has no place here: under another memory limit, hashes fall
    /// into other buckets.
    pub fn restore(&mut self, wide: &SavedTable, others: SavedFloors) -> Epoch {
        self.prefix_lengths = others.prefix_lengths;
        self.wide.restore(wide).max(self.urls.restore(&others.urls))
    }
}

/// The disk's index has only this much of a URL's hash.
fn short(hash: u64) -> u64 {
    u64::from(hash as u32)
}

#[derive(Clone)]
pub(super) struct Table {
    floors: Box<[Epoch]>,
    newest: Epoch,
}

impl Table {
    fn new(buckets: usize) -> Self {
        Self {
            floors: vec![Epoch(0); buckets].into(),
            newest: Epoch(0),
        }
    }

    pub fn at(&self, hash: u64) -> Epoch {
        self.floors[self.bucket(hash)]
    }

    fn raise(&mut self, hash: u64, epoch: Epoch) {
        let floor = &mut self.floors[self.bucket(hash)];
        *floor = epoch.max(*floor);
        self.newest = epoch.max(self.newest);
    }

    fn bucket(&self, hash: u64) -> usize {
        (hash % self.floors.len() as u64) as usize
    }

    fn save(&self, since: Epoch) -> SavedTable {
        let floors = self.floors.iter().copied().enumerate();
        SavedTable {
            buckets: self.floors.len(),
            floors: floors.filter(|&(_, epoch)| epoch > since).collect(),
        }
    }

    fn restore(&mut self, saved: &SavedTable) -> Epoch {
        if saved.buckets != self.floors.len() {
            return saved.newest();
        }
        for &(bucket, epoch) in &saved.floors {
            self.raise(bucket as u64, epoch);
        }
        Epoch(0)
    }
}

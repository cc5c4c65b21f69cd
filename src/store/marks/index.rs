//! The logged marks by target, and what must be assumed about those that left the log.

use std::collections::hash_map::Entry;
use std::collections::{BTreeMap, HashMap};

use serde::{Deserialize, Serialize};

use super::mark::{Target, prefixes, url_hash};
use super::{Applied, Epoch, Mark, Tag, Verdict};

#[derive(Default)]
struct Stamps {
    hard: Epoch,
    soft: Epoch,
    /// For a URL, each issuer's newest mark.
    issuers: Vec<Applied>,
}

/// What an index knows of the marks that have left the log.
#[derive(Serialize, Deserialize)]
pub(super) struct Remains {
    stamps: Vec<(Mark, Epoch)>,
    buckets: usize,
    floors: Vec<(usize, Epoch)>,
    floor: Epoch,
}

pub(super) struct Index {
    stamps: HashMap<Target, Stamps>,
    /// How many indexed prefixes have each length.
    prefix_lengths: BTreeMap<u16, usize>,
    /// By hash, the newest URL or tag mark that was dropped, so that one casts doubt on few copies.
    floors: Box<[Epoch]>,
    /// The newest dropped or missed mark that could have named any copy.
    floor: Epoch,
}

impl Index {
    pub fn new(buckets: usize) -> Self {
        Self {
            stamps: HashMap::new(),
            prefix_lengths: BTreeMap::new(),
            floors: vec![Epoch(0); buckets].into(),
            floor: Epoch(0),
        }
    }

    pub fn remains(&self, oldest_logged: Epoch) -> Remains {
        let stamps = self.stamps.iter().flat_map(|(&target, stamps)| {
            [(false, stamps.hard), (true, stamps.soft)]
                .map(|(soft, epoch)| (Mark { target, soft }, epoch))
        });
        let floors = self.floors.iter().copied().enumerate();
        Remains {
            stamps: stamps
                .filter(|&(_, epoch)| Epoch(0) < epoch && epoch < oldest_logged)
                .collect(),
            buckets: self.floors.len(),
            floors: floors.filter(|&(_, epoch)| epoch > Epoch(0)).collect(),
            floor: self.floor,
        }
    }

    pub fn restore(&mut self, remains: Remains) {
        for (mark, epoch) in remains.stamps {
            self.stamp(mark, epoch);
        }
        self.doubt_all(remains.floor);
        // Under another memory limit, hashes fall into other buckets.
        let same_buckets = remains.buckets == self.floors.len();
        for (bucket, epoch) in remains.floors {
            match self.floors.get_mut(bucket).filter(|_| same_buckets) {
                Some(floor) => *floor = epoch,
                None => self.doubt_all(epoch),
            }
        }
    }

    fn stamp(&mut self, mark: Mark, epoch: Epoch) -> &mut Stamps {
        let stamps = self.stamps.entry(mark.target).or_insert_with(|| {
            if let Target::Prefix { length, .. } = mark.target {
                *self.prefix_lengths.entry(length).or_default() += 1;
            }
            Stamps::default()
        });
        if mark.soft {
            stamps.soft = epoch;
        } else {
            stamps.hard = epoch;
        }
        stamps
    }

    pub fn insert(&mut self, mark: Mark, applied: Applied) {
        let stamps = self.stamp(mark, applied.epoch);
        if let Target::Url(_) = mark.target {
            stamps
                .issuers
                .retain(|older| older.id.issuer != applied.id.issuer);
            stamps.issuers.reserve_exact(1);
            stamps.issuers.push(applied);
        }
    }

    /// Takes out the oldest mark. Its target stays for as long as a newer mark names it.
    pub fn remove(&mut self, mark: Mark, epoch: Epoch) {
        let Entry::Occupied(mut entry) = self.stamps.entry(mark.target) else {
            return;
        };
        let stamps = entry.get_mut();
        stamps.issuers.retain(|applied| applied.epoch != epoch);
        if stamps.hard.max(stamps.soft) > epoch || mark.target == Target::All {
            return;
        }
        entry.remove();
        match mark.target {
            Target::Url(hash) => self.floors[self.bucket(hash)] = epoch,
            Target::Tag(tag) => self.floors[self.bucket(tag.hash())] = epoch,
            Target::Prefix { length, .. } => {
                self.doubt_all(epoch);
                if let Some(count) = self.prefix_lengths.get_mut(&length) {
                    *count -= 1;
                    if *count == 0 {
                        self.prefix_lengths.remove(&length);
                    }
                }
            }
            Target::All => {}
        }
    }

    pub fn doubt_all(&mut self, before: Epoch) {
        self.floor = self.floor.max(before);
    }

    pub fn verdict(&self, schemeless: &str, tags: &[Tag], since: Epoch) -> Verdict {
        let url = url_hash(schemeless);
        let longest = self.prefix_lengths.keys().next_back().copied().unwrap_or(0);
        let prefixes = prefixes(schemeless)
            .take(longest.into())
            .filter(|(length, _)| self.prefix_lengths.contains_key(length))
            .map(|(length, hash)| Target::Prefix { length, hash });
        let targets = [Target::All, Target::Url(url)]
            .into_iter()
            .chain(tags.iter().copied().map(Target::Tag))
            .chain(prefixes);

        let mut verdict = Verdict::Valid;
        for stamps in targets.filter_map(|target| self.stamps.get(&target)) {
            if stamps.hard > since {
                return Verdict::Hard;
            }
            if stamps.soft > since {
                verdict = Verdict::Soft;
            }
        }
        let mut hashes = tags.iter().map(|tag| tag.hash()).chain([url]);
        if self.floor > since || hashes.any(|hash| self.floors[self.bucket(hash)] > since) {
            return Verdict::Revalidate;
        }
        verdict
    }

    /// Each issuer's newest logged mark on this very URL.
    pub fn marks_on(&self, schemeless: &str) -> &[Applied] {
        let stamps = self.stamps.get(&Target::Url(url_hash(schemeless)));
        stamps.map_or(&[], |stamps| &stamps.issuers)
    }

    fn bucket(&self, hash: u64) -> usize {
        (hash % self.floors.len() as u64) as usize
    }
}

//! The invalidations by target: those in the log, and those that have left it and wait for a sweep.

use std::collections::hash_map;
use std::collections::{BTreeMap, HashMap, VecDeque};

use serde::{Deserialize, Serialize};

use super::entry::{Spellings, Target, prefixes, url_hash};
use super::floors::{Floors, SavedFloors, SavedTable};
use super::patterns::Patterns;
use super::{Applied, Entry, Epoch, Reach, Swept, Tag, Validity};

#[derive(Default)]
struct Stamps {
    hard: Epoch,
    soft: Epoch,
    /// For a URL, each issuer's newest invalidation.
    issuers: Vec<Applied>,
}

/// What an index knows of the invalidations that have left the log. Part of the disk format.
#[derive(Serialize, Deserialize)]
pub(super) struct Remains {
    stamps: Vec<(Entry, Epoch)>,
    floors: SavedTable,
    /// For a release that cannot read the [`Appendix`]: any older copy may have been purged.
    floor: Epoch,
}

/// The rest of it, which an earlier release neither reads nor writes. Part of the disk format.
#[derive(Serialize, Deserialize)]
pub(in crate::store) struct Appendix {
    swept: Swept,
    doubted: Epoch,
    floors: SavedFloors,
    patterns: Patterns,
}

impl Remains {
    /// Whether they can belong to a snapshot at `epoch` whose log begins at `oldest_logged`.
    pub fn fit(&self, epoch: Epoch, oldest_logged: Epoch) -> bool {
        let fits = |&(entry, at): &(Entry, Epoch)| {
            at <= epoch && (at < oldest_logged || entry.target == Target::All)
        };
        self.stamps.iter().all(fits) && self.floor.max(self.floors.newest()) <= epoch
    }
}

impl Appendix {
    pub(super) fn newest(&self) -> Epoch {
        let newest = self.floors.newest().max(self.patterns.newest());
        newest.max(self.swept.newest()).max(self.doubted)
    }
}

pub(super) struct Index {
    stamps: HashMap<Target, Stamps>,
    /// How many indexed prefixes have each length.
    prefix_lengths: BTreeMap<u16, usize>,
    /// By [`Reach`] and oldest first, the targets that are indexed only for a sweep's sake.
    backlogs: [VecDeque<(Epoch, Target)>; 2],
    pub longest_backlog: usize,
    pub swept: Swept,
    pub floors: Floors,
    /// Copies from before this epoch have an unknown age, and must be revalidated.
    pub doubted: Epoch,
    pub patterns: Patterns,
    /// The newest fallback that has left the log. Until a sweep has applied its preamble, an
    /// earlier release that opens this disk must still purge for it.
    pub retired_fallback: Epoch,
}

impl Index {
    pub fn new(buckets: usize, longest_backlog: usize) -> Self {
        Self {
            stamps: HashMap::new(),
            prefix_lengths: BTreeMap::new(),
            backlogs: Default::default(),
            longest_backlog,
            swept: Swept::default(),
            floors: Floors::new(buckets),
            doubted: Epoch(0),
            patterns: Patterns::default(),
            retired_fallback: Epoch(0),
        }
    }

    pub fn save(&self, oldest_logged: Epoch) -> (Remains, Appendix) {
        let stamps = self.stamps.iter().flat_map(|(&target, stamps)| {
            [(false, stamps.hard), (true, stamps.soft)]
                .map(|(soft, epoch)| (Entry { target, soft }, epoch))
        });
        // A stamp on everything may stand for a gap, which is in no log.
        let is_unlogged = |&(entry, epoch): &(Entry, Epoch)| {
            epoch > Epoch(0) && (epoch < oldest_logged || entry.target == Target::All)
        };
        let (wide, floors) = self.floors.save(self.swept);
        let all = self.stamps.get(&Target::All);
        let all_purged = all.map_or(Epoch(0), |all| all.hard);
        let unswept = Some(self.retired_fallback).filter(|epoch| *epoch > self.swept.full);
        let all_purged = all_purged.max(unswept.unwrap_or_default());
        let remains = Remains {
            stamps: stamps.filter(is_unlogged).collect(),
            floors: wide,
            floor: self.doubted.max(all_purged).max(floors.newest()),
        };
        let appendix = Appendix {
            swept: self.swept,
            doubted: self.doubted,
            floors,
            patterns: self.patterns.clone(),
        };
        (remains, appendix)
    }

    pub fn restore(&mut self, mut remains: Remains, appendix: Option<Appendix>) {
        let floors = match appendix {
            Some(appendix) => {
                (self.swept, self.doubted) = (appendix.swept, appendix.doubted);
                (self.patterns, self.retired_fallback) = (appendix.patterns, remains.floor);
                appendix.floors
            }
            None => {
                self.purge_before(remains.floor);
                SavedFloors::default()
            }
        };
        let misplaced = self.floors.restore(&remains.floors, floors);
        self.purge_before(misplaced);
        remains.stamps.sort_unstable_by_key(|&(_, epoch)| epoch);
        for (entry, epoch) in remains.stamps {
            self.stamp(entry, epoch);
            if entry.target != Target::All {
                self.backlogs[entry.target.reach() as usize].push_back((epoch, entry.target));
            }
        }
    }

    fn stamp(&mut self, entry: Entry, epoch: Epoch) -> &mut Stamps {
        let stamps = self.stamps.entry(entry.target).or_insert_with(|| {
            if let Target::Prefix { length, .. } = entry.target {
                *self.prefix_lengths.entry(length).or_default() += 1;
            }
            Stamps::default()
        });
        if entry.soft {
            stamps.soft = epoch.max(stamps.soft);
        } else {
            stamps.hard = epoch.max(stamps.hard);
        }
        stamps
    }

    pub fn insert(&mut self, entry: Entry, applied: Applied) {
        let stamps = self.stamp(entry, applied.epoch);
        if let Target::Url(_) = entry.target {
            stamps
                .issuers
                .retain(|older| older.id.issuer != applied.id.issuer);
            stamps.issuers.reserve_exact(1);
            stamps.issuers.push(applied);
        }
    }

    /// For the oldest invalidation, as it leaves the log. Its target stays for as long as a newer
    /// invalidation names it, and then until a sweep has applied it, if the backlog has room.
    pub fn retire(&mut self, target: Target, epoch: Epoch) {
        let Some(stamps) = self.stamps.get_mut(&target) else {
            return;
        };
        stamps.issuers.retain(|applied| applied.epoch != epoch);
        if stamps.hard.max(stamps.soft) > epoch || target == Target::All {
            return;
        }
        stamps.issuers.shrink_to_fit();
        if epoch <= self.swept.by(target.reach()) {
            return self.forget(target, epoch);
        }
        let backlog = &mut self.backlogs[target.reach() as usize];
        backlog.push_back((epoch, target));
        if backlog.len() > self.longest_backlog
            && let Some((epoch, target)) = backlog.pop_front()
        {
            self.forget(target, epoch);
        }
    }

    /// Forgets the backlog as far as sweeps have come.
    pub fn advance(&mut self, swept: Swept) {
        self.swept = self.swept.furthest(swept);
        for reach in [Reach::Urls, Reach::Full] {
            let done = self.swept.by(reach);
            while let Some((epoch, target)) =
                self.backlogs[reach as usize].pop_front_if(|(epoch, _)| *epoch <= done)
            {
                self.forget(target, epoch);
            }
        }
    }

    fn forget(&mut self, target: Target, epoch: Epoch) {
        let hash_map::Entry::Occupied(stamps) = self.stamps.entry(target) else {
            return;
        };
        if stamps.get().hard.max(stamps.get().soft) > epoch {
            return;
        }
        stamps.remove();
        self.floors.raise(target, epoch);
        if let Target::Prefix { length, .. } = target
            && let Some(count) = self.prefix_lengths.get_mut(&length)
        {
            *count -= 1;
            if *count == 0 {
                self.prefix_lengths.remove(&length);
            }
        }
    }

    pub fn backlog(&self, reach: Reach) -> &VecDeque<(Epoch, Target)> {
        &self.backlogs[reach as usize]
    }

    /// Stands in for invalidations that may have named any copy from before `epoch`.
    pub fn purge_before(&mut self, epoch: Epoch) {
        let (target, soft) = (Target::All, false);
        self.stamp(Entry { target, soft }, epoch);
    }

    /// `swept` says which invalidations sweeps have applied to this copy.
    pub fn validity(
        &self,
        url: &Spellings<'_>,
        tags: &[Tag],
        since: Epoch,
        swept: Swept,
    ) -> Validity {
        let all = match self.doubted > since {
            true => Validity::Revalidate,
            false => Validity::Valid,
        };
        let all = all.max(self.validity_of(Target::All, since));
        all.max(self.validity_by_name(url, tags, since, swept))
    }

    /// As [`Self::validity`], but only by the invalidations that name less than everything.
    pub fn validity_by_name(
        &self,
        url: &Spellings<'_>,
        tags: &[Tag],
        since: Epoch,
        swept: Swept,
    ) -> Validity {
        if (self.floors).may_name(url, tags, swept.furthest(Swept::all(since))) {
            return Validity::Hard;
        }
        let longest = self.prefix_lengths.keys().next_back().copied().unwrap_or(0);
        let prefixes = (url.iter())
            .flat_map(|text| prefixes(text).take(longest.into()))
            .filter(|(length, _)| self.prefix_lengths.contains_key(length))
            .map(|(length, hash)| Target::Prefix { length, hash });
        (url.iter().map(|text| Target::Url(url_hash(text))))
            .chain(tags.iter().copied().map(Target::Tag))
            .chain(prefixes)
            .map(|target| self.validity_of(target, since))
            .fold(
                self.patterns.validity(url, since.max(swept.full)),
                Validity::max,
            )
    }

    pub fn validity_of(&self, target: Target, since: Epoch) -> Validity {
        match self.stamps.get(&target) {
            Some(stamps) if stamps.hard > since => Validity::Hard,
            Some(stamps) if stamps.soft > since => Validity::Soft,
            _ => Validity::Valid,
        }
    }

    /// Each issuer's newest logged invalidation on this very text.
    pub fn invalidations_on(&self, text: &str) -> &[Applied] {
        let stamps = self.stamps.get(&Target::Url(url_hash(text)));
        stamps.map_or(&[], |stamps| &stamps.issuers)
    }
}

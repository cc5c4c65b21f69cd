//! Where each copy lies on disk, and what is waiting to be written.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::sync::Arc;

use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use crate::semantics::Key;
use crate::store::Stored;

/// What an entry takes in memory, in a B-tree whose nodes are two thirds full.
pub(super) const BYTES_AN_ENTRY: u64 = 38;
/// And in an index file.
pub(super) const ENTRY: usize = 20;
const VARIANT: u64 = 0xffff;

/// 48 bits for a key and 16 for a variant. A collision costs a miss: the record has the whole key.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Id(u64);

impl Id {
    pub fn of(key: &Key, copy: &Stored) -> Self {
        let fields = copy.head.variant.request_fields();
        let variant = fields.iter().fold(0, |hash, (name, value)| {
            let hash = xxh3_64_with_seed(name.as_str().as_bytes(), hash);
            xxh3_64_with_seed(value.as_bytes(), hash)
        });
        Self(Self::all_of(key).start().0 | variant & VARIANT)
    }

    pub fn all_of(key: &Key) -> RangeInclusive<Self> {
        let hash = xxh3_64(key.as_str().as_bytes());
        Self(hash & !VARIANT)..=Self(hash | VARIANT)
    }
}

/// Ordered by age, oldest first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Place {
    pub segment: u32,
    pub offset: u32,
    pub length: u32,
}

/// One line of a segment's index file. Without a place, it removes a copy.
#[derive(Clone, Copy)]
pub(super) struct Entry(pub Id, pub Option<Place>);

impl Entry {
    pub fn encode(self) -> impl Iterator<Item = u8> {
        let (offset, length) = self.1.map_or((0, 0), |place| (place.offset, place.length));
        let fields = u128::from(self.0.0) | u128::from(offset) << 64 | u128::from(length) << 96;
        let fields = fields.to_le_bytes();
        fields.into_iter().chain(checksum(&fields))
    }

    pub fn decode(segment: u32, bytes: [u8; ENTRY]) -> Option<Self> {
        let [fields @ .., a, b, c, d] = bytes;
        let number = u128::from_le_bytes(fields);
        let place = Place {
            segment,
            offset: (number >> 64) as u32,
            length: (number >> 96) as u32,
        };
        let entry = Self(Id(number as u64), (place.length > 0).then_some(place));
        (checksum(&fields) == [a, b, c, d]).then_some(entry)
    }
}

fn checksum(fields: &[u8]) -> [u8; 4] {
    (xxh3_64(fields) as u32).to_le_bytes()
}

/// A change that the files do not have yet.
#[derive(Clone)]
pub(super) struct Change {
    /// Tells it from a later change to the same id.
    pub number: u64,
    /// None for a removal.
    pub copy: Option<(Key, Arc<Stored>)>,
}

impl Change {
    pub fn size(&self) -> u64 {
        self.copy.as_ref().map_or(0, |(_, copy)| copy.size())
    }
}

/// No id is in both maps.
#[derive(Default)]
pub(super) struct Index {
    pub places: BTreeMap<Id, Place>,
    waiting: BTreeMap<Id, Change>,
    backlog: u64,
    changes: u64,
}

impl Index {
    pub fn has(&self, id: Id) -> bool {
        let waits = |change: &Change| change.copy.is_some();
        self.places.contains_key(&id) || self.waiting.get(&id).is_some_and(waits)
    }

    /// The bytes of the copies that wait.
    pub fn backlog(&self) -> u64 {
        self.backlog
    }

    pub fn waiting(&self) -> &BTreeMap<Id, Change> {
        &self.waiting
    }

    /// Takes effect for readers at once.
    pub fn change(&mut self, id: Id, copy: Option<(Key, Arc<Stored>)>) {
        self.places.remove(&id);
        self.changes += 1;
        let change = Change {
            number: self.changes,
            copy,
        };
        self.backlog += change.size();
        self.backlog -= self.waiting.insert(id, change).map_or(0, |old| old.size());
    }

    /// Ends the wait of a change, unless a later one has taken its place.
    pub fn settle(&mut self, number: u64, entry: Entry) {
        let waiting = self.waiting.get(&entry.0);
        if let Some(change) = waiting.filter(|change| change.number == number) {
            self.backlog -= change.size();
            self.waiting.remove(&entry.0);
            self.apply(entry);
        }
    }

    pub fn apply(&mut self, Entry(id, place): Entry) {
        match place {
            Some(place) => self.places.insert(id, place),
            None => self.places.remove(&id),
        };
    }

    /// Forgets a record, unless its copy has been written anew.
    pub fn vacate(&mut self, Entry(id, place): Entry) {
        if self.places.get(&id) == place.as_ref() {
            self.places.remove(&id);
        }
    }
}

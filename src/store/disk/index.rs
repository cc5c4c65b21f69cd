//! Where each copy lies on disk, and what is waiting to be written.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::sync::Arc;

use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use crate::semantics::Key;
use crate::store::Stored;
use crate::store::invalidation::UrlHashes;

/// What an entry takes in memory, in a B-tree whose nodes are two thirds full.
pub(super) const BYTES_AN_ENTRY: u64 = 50;
/// The length of a line in an index file.
pub(super) const LINE: usize = 20;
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

/// What the index knows of a record.
#[derive(Clone, Copy)]
pub(super) struct Slot {
    pub place: Place,
    /// Zero if unknown, which saves the four bytes of an `Option`.
    url: UrlHashes,
}

impl Slot {
    pub fn new(place: Place, url: Option<UrlHashes>) -> Self {
        let url = url.unwrap_or_default();
        Self { place, url }
    }

    /// Unknown for a record of an earlier release, until a sweep has read it.
    pub fn url(&self) -> Option<UrlHashes> {
        Some(self.url).filter(|url| *url != UrlHashes::default())
    }
}

/// One entry of a segment's index file. Without a slot, it removes a copy.
#[derive(Clone, Copy)]
pub(super) struct Entry(pub Id, pub Option<Slot>);

impl Entry {
    /// A record has a second line, with the hashes of its URL and its offset plus one. An earlier
    /// release reads that as the removal of an id which no copy has.
    pub fn lines(self) -> impl Iterator<Item = [u8; LINE]> {
        let place = self.1.map(|slot| slot.place);
        let (offset, length) = place.map_or((0, 0), |place| (place.offset, place.length));
        let url = self.1.and_then(|slot| slot.url());
        let second = url.map(|UrlHashes([raw, normal])| {
            let hashes = u64::from(raw) | u64::from(normal) << 32;
            encode_line(hashes, offset.saturating_add(1), 0)
        });
        std::iter::once(encode_line(self.0.0, offset, length)).chain(second)
    }

    /// The entries of an index file's sound lines.
    pub fn decode(segment: u32, lines: &[[u8; LINE]]) -> Vec<Self> {
        let mut entries = Vec::new();
        for (id, offset, length) in lines.iter().filter_map(decode_line) {
            let place = Place {
                segment,
                offset,
                length,
            };
            match (length, offset) {
                (1.., _) => entries.push(Self(Id(id), Some(Slot::new(place, None)))),
                (0, 0) => entries.push(Self(Id(id), None)),
                (0, 1..) => {
                    if let Some(Self(_, Some(slot))) = entries.last_mut()
                        && slot.place.offset == offset - 1
                    {
                        slot.url = UrlHashes([id as u32, (id >> 32) as u32]);
                    }
                }
            }
        }
        entries
    }
}

pub(super) fn count_sound(lines: &[[u8; LINE]]) -> u64 {
    lines.iter().filter_map(decode_line).count() as u64
}

pub(super) fn encode_line(id: u64, offset: u32, length: u32) -> [u8; LINE] {
    let fields = u128::from(id) | u128::from(offset) << 64 | u128::from(length) << 96;
    let (fields, mut line) = (fields.to_le_bytes(), [0; LINE]);
    line[..fields.len()].copy_from_slice(&fields);
    line[fields.len()..].copy_from_slice(&checksum(&fields));
    line
}

fn decode_line(&[fields @ .., a, b, c, d]: &[u8; LINE]) -> Option<(u64, u32, u32)> {
    let number = u128::from_le_bytes(fields);
    let line = (number as u64, (number >> 64) as u32, (number >> 96) as u32);
    (checksum(&fields) == [a, b, c, d]).then_some(line)
}

fn checksum(fields: &[u8]) -> [u8; 4] {
    (xxh3_64(fields) as u32).to_le_bytes()
}

/// A change that the files do not have yet.
#[derive(Clone)]
pub(super) struct Change {
    /// Distinguishes this change from a later one to the same id.
    pub number: u64,
    /// None for a removal.
    pub copy: Option<(Key, Arc<Stored>)>,
}

impl Change {
    /// A removal counts too, or those that wait for a hung disk would have no bound.
    pub fn size(&self) -> u64 {
        self.copy
            .as_ref()
            .map_or(BYTES_AN_ENTRY, |(_, copy)| copy.size())
    }
}

/// No id is in both maps.
#[derive(Default)]
pub(super) struct Index {
    pub places: BTreeMap<Id, Slot>,
    waiting: BTreeMap<Id, Change>,
    backlog: u64,
    changes: u64,
}

impl Index {
    pub fn has(&self, id: Id) -> bool {
        let waits = |change: &Change| change.copy.is_some();
        self.places.contains_key(&id) || self.waiting.get(&id).is_some_and(waits)
    }

    pub fn place(&self, id: Id) -> Option<Place> {
        self.places.get(&id).map(|slot| slot.place)
    }

    /// The bytes of the changes that wait.
    pub fn backlog(&self) -> u64 {
        self.backlog
    }

    pub fn waiting(&self) -> &BTreeMap<Id, Change> {
        &self.waiting
    }

    /// Queues a change, which readers see at once.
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

    /// Marks a queued change as written, unless a later one has replaced it.
    pub fn settle(&mut self, number: u64, entry: Entry) {
        let waiting = self.waiting.get(&entry.0);
        if let Some(change) = waiting.filter(|change| change.number == number) {
            self.backlog -= change.size();
            self.waiting.remove(&entry.0);
            self.apply(entry.0, entry.1);
        }
    }

    pub fn apply(&mut self, id: Id, slot: Option<Slot>) {
        match slot {
            Some(slot) => self.places.insert(id, slot),
            None => self.places.remove(&id),
        };
    }

    /// Forgets a record, unless its copy has been written anew.
    pub fn vacate(&mut self, Entry(id, slot): Entry) {
        if self.place(id) == slot.map(|slot| slot.place) {
            self.places.remove(&id);
        }
    }
}

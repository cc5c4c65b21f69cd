//! Properties of the files on disk. Inputs get right checksums, or none would reach a parser.

use std::time::{Duration, Instant, SystemTime};

use bytes::Bytes;
use xxhash_rust::xxh3::xxh3_64;

use super::index::{Entry, LINE, encode_line};
use super::journal::{self, Notes, Recovered};
use super::record::{self, Clock, Description};
use crate::store::Stamp;
use crate::store::invalidation::{
    Epoch, Invalidation, Invalidations, Reach, Tag, UrlHashes, Validity,
};

/// A description, a line end and a body; and the same bytes as the lines of an index file.
pub(crate) fn records(input: &[u8]) {
    index_file(input);
    let (json, body) = input.split_at(memchr::memchr(b'\n', input).unwrap_or(input.len()));
    let whole = |start: Vec<u8>| Bytes::from([&start, body].concat());
    let record = whole(record::frame(json, body).expect("it is short"));
    let mut damaged = record.to_vec();
    damaged[record::length_before_body(input).unwrap_or(0) as usize % record.len()] ^= 1;
    assert!(record::decode(&damaged.into()).is_err());
    assert!(record::decode(&record.slice(..record.len() - 1)).is_err());

    let noon = SystemTime::UNIX_EPOCH + Duration::from_secs(1 << 31);
    let instant = Instant::now();
    let now = Clock::new(instant, noon).at(instant, noon);
    let revive = |record: &Bytes| {
        let (description, body) = record::decode(record).ok()?;
        // A sweep reads less, and must find the same.
        let unverified = Description::unverified(record).expect("it has been read");
        assert_eq!(unverified.key(), description.key());
        let key = description.key()?;
        Some((description.revive(&key, Stamp::default(), body, now)?, key))
    };
    let Some((copy, key)) = revive(&record) else {
        return;
    };
    assert_eq!(copy.body, body);

    let written =
        record::encode(&key, &copy, &Invalidations::new(1, 0), now).expect("it is not purged");
    let written = whole(written);
    let (again, same_key) = revive(&written).expect("what was written can be read");
    let (head, other) = (&copy.head, &again.head);
    assert_eq!(
        (same_key, &again.body, other.status),
        (key, &copy.body, head.status)
    );
    assert_eq!(other.fields.to_map(), head.fields.to_map());
    assert_eq!(
        other.variant.request_fields(),
        head.variant.request_fields()
    );
    assert_eq!((other.terms(), other.tags()), (head.terms(), head.tags()));

    let expired = whole(record::expire(&written, now).expect("a shorter lifetime fits"));
    let (stale, _) = revive(&expired).expect("what was rewritten can be read");
    assert!(expired.len() == written.len() && stale.head.has_expired(instant));
}

fn index_file(input: &[u8]) {
    let line = |bytes: &[u8; 4]| {
        let id = u16::from_le_bytes([bytes[0], bytes[1]]);
        encode_line(id.into(), bytes[2].into(), bytes[3].into())
    };
    let encode = |entries: Vec<Entry>| -> Vec<[u8; LINE]> {
        entries.into_iter().flat_map(Entry::lines).collect()
    };
    let lines: Vec<_> = input.as_chunks().0.iter().take(16).map(line).collect();
    let written = encode(Entry::decode(1, &lines));
    assert_eq!(encode(Entry::decode(1, &written)), written);
}

/// Frames, each after one byte with its length.
pub(crate) fn journal(mut input: &[u8]) {
    let mut frames = Vec::new();
    while let Some((&length, rest)) = input.split_first() {
        let payload;
        (payload, input) = rest.split_at(rest.len().min(length.into()));
        journal::put_payload(&mut frames, payload).expect("it is short");
    }
    let file = journal::file_of(&frames);
    // An arbitrary id: no file can name the incarnation that will read it.
    let incarnation = xxh3_64(&file);
    let is_whole = |file: &[u8]| journal::parse(file).is_some_and(|recovered| recovered.is_whole);
    assert!(
        !is_whole(&file[..file.len() - 1]),
        "a lost end goes unnoticed"
    );
    let Some(invalidations) =
        journal::parse(&file).map(|recovered| restore(recovered, incarnation))
    else {
        return;
    };

    let before = invalidations.epoch();
    invalidations.issue(Invalidation::url("a/new"));
    assert_eq!(invalidations.validity("a/new", &[], before), Validity::Hard);
    let peer = Invalidations::new(2, 0);
    peer.apply(&invalidations.beyond(&peer.frontier().0));
    assert!(
        invalidations
            .after(before)
            .is_some_and(|(_, later)| later.invalidations.len() == 1)
    );
    assert!(invalidations.is_sweep_due(Reach::Urls));
    assert!(
        invalidations
            .invalidated_urls()
            .contains(UrlHashes::of("a/new"))
    );

    let mut frames = Vec::new();
    journal::put_snapshot(&mut frames, invalidations.snapshot(), &Notes::default())
        .expect("it is short");
    let Some(again) = journal::parse(&journal::file_of(&frames)) else {
        return assert!(
            invalidations.epoch().0 >= 1 << 62,
            "what was written cannot be read"
        );
    };
    assert!(again.is_whole);
    let again = restore(again, !incarnation);
    assert!(again.epoch() > invalidations.epoch());
    assert_eq!(again.frontier().0, invalidations.frontier().0);
    for since in [0, 1, 2, 3, 8, 100, before.0].map(Epoch) {
        for url in ["a/b", "a/new", "c/"] {
            let validity = |invalidations: &Invalidations| {
                invalidations.validity_on_disk(url, &[Tag::new("t")], since)
            };
            assert_eq!(
                validity(&again),
                validity(&invalidations),
                "{url} since {since:?}"
            );
        }
    }
}

fn restore(recovered: Recovered, incarnation: u64) -> Invalidations {
    Invalidations::restore(incarnation, 0, recovered.snapshot, recovered.later)
}

mod hangs;
mod sweeps;

use std::fs;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use futures_util::FutureExt;
use http::HeaderMap;
use tempfile::{TempDir, tempdir};

use super::metrics::{Event, Fault};
use super::record::{self, Clock};
use super::{Disk, Incarnations, known_members};
use crate::metrics::Registry;
use crate::semantics::Slices;
use crate::store::Stamp;
use crate::store::invalidation::Invalidation;
use crate::store::testing::{STAMP, config, fields, head, key, look, only, put, put_head, store};
use crate::store::{Store, Stored};

const FIXTURE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/store-1");
const SLICES: Slices = Slices {
    length: 1 << 33,
    seed: 3,
};

#[derive(Debug, PartialEq)]
enum Found {
    Fresh(Vec<u8>),
    Stale,
    Nothing,
}

fn fresh(body: &str) -> Found {
    Found::Fresh(body.into())
}

fn open(folder: impl AsRef<Path>) -> Store {
    let path = folder.as_ref().to_str().unwrap();
    store(&[
        ("disk.path", path),
        ("disk.limit", "2MiB"),
        ("memory.limit", "1MiB"),
    ])
}

fn disk(store: &Store) -> &Disk {
    store.disk().unwrap()
}

/// Does the work of [`Disk::run`] once.
fn write(store: &Store) {
    let disk = disk(store);
    disk.segments.lock().write(disk).unwrap();
    disk.save_invalidations();
}

async fn load_from_disk(store: &Store, path: &str, request: &HeaderMap) -> Option<Arc<Stored>> {
    store.load_from_disk(&key(path), || only(STAMP)).await;
    look(store, path, request)
}

async fn find(store: &Store, path: &str) -> Found {
    match load_from_disk(store, path, &HeaderMap::new()).await {
        Some(copy) if copy.head.ttl(Instant::now()) > 0 => Found::Fresh(copy.body.to_vec()),
        Some(_) => Found::Stale,
        None => Found::Nothing,
    }
}

fn copy_of(folder: impl AsRef<Path>) -> TempDir {
    let copy = tempdir().unwrap();
    for file in fs::read_dir(folder).unwrap().map(Result::unwrap) {
        let bytes = fs::read(file.path()).unwrap();
        fs::write(copy.path().join(file.file_name()), bytes).unwrap();
    }
    copy
}

/// Writes what the fixture holds, over two incarnations.
fn fill(folder: &Path) {
    let store = open(folder);
    for path in [
        "/plain",
        "/purged",
        "/old/page",
        "/soft",
        "/replaced",
        "/removed",
    ] {
        put(&store, path, path.as_bytes(), true);
    }
    put(&store, "/extra", b"extra", false);
    let none = HeaderMap::new();
    for language in [b"de", b"fr"] {
        let response = fields(&[("vary", b"accept-language"), ("title", b"caf\xe9")]);
        let head = head(&store, &fields(&[("accept-language", language)]), &response);
        put_head(&store, "/varied", head, language, true);
    }
    let tagged = head(&store, &none, &fields(&[("surrogate-key", b"news")]));
    put_head(&store, "/tagged", tagged, b"tagged", true);
    let sliced = head(&store, &none, &none).sliced(Some(SLICES));
    put_head(&store, "/film", sliced, b"", true);
    put(&store, "/film#3", b"slice", true);
    write(&store);
    put(&store, "/replaced", b"second", true);
    store.remove(&key("/removed"), &look(&store, "/removed", &none).unwrap());
    store
        .invalidations()
        .issue(Invalidation::url("site.test/purged"));
    store.invalidations().issue(Invalidation::tag("news"));
    write(&store);
    drop(store);

    let store = open(folder);
    store
        .invalidations()
        .issue(Invalidation::prefix("site.test/old/"));
    store
        .invalidations()
        .issue(Invalidation::url("site.test/soft").soft());
    write(&store);
}

async fn check(folder: &Path) {
    let store = open(folder);
    assert_eq!(find(&store, "/plain").await, fresh("/plain"));
    assert_eq!(find(&store, "/replaced").await, fresh("second"));
    assert_eq!(find(&store, "/film#3").await, fresh("slice"));
    assert_eq!(find(&store, "/soft").await, Found::Stale);
    for path in ["/purged", "/old/page", "/tagged", "/removed", "/extra"] {
        assert_eq!(find(&store, path).await, Found::Nothing, "{path}");
    }
    for language in [b"de", b"fr"] {
        let request = fields(&[("accept-language", language)]);
        let copy = load_from_disk(&store, "/varied", &request).await.unwrap();
        assert_eq!(copy.body, &language[..]);
        assert_eq!(copy.head.fields.to_map()["title"].as_bytes(), b"caf\xe9");
    }
    let film = load_from_disk(&store, "/film", &HeaderMap::new())
        .await
        .unwrap();
    assert_eq!(film.head.slices, Some(SLICES));
}

#[tokio::test]
async fn a_restart_keeps_root_copies_and_purges() {
    let folder = tempdir().unwrap();
    fill(folder.path());
    check(folder.path()).await;
}

#[tokio::test]
async fn a_store_of_version_1_opens() {
    check(copy_of(FIXTURE).path()).await;
}

#[tokio::test]
async fn no_damage_gives_a_wrong_byte_or_brings_a_purged_copy_back() {
    let mut misses = 0;
    for name in ["marks", "00000001.index", "00000001.copies"] {
        let sound = fs::read(Path::new(FIXTURE).join(name)).unwrap();
        for at in (0..sound.len()).step_by(sound.len() / 12) {
            let mut flipped = sound.clone();
            flipped[at] ^= 0x10;
            for damaged in [&flipped[..], &sound[..at]] {
                let folder = copy_of(FIXTURE);
                fs::write(folder.path().join(name), damaged).unwrap();
                let store = open(&folder);
                for path in ["/purged", "/old/page", "/tagged", "/soft"] {
                    let found = find(&store, path).await;
                    assert!(!matches!(found, Found::Fresh(_)), "{name} {at} {path}");
                }
                match find(&store, "/plain").await {
                    Found::Fresh(body) => assert_eq!(body, b"/plain", "{name} {at}"),
                    _ => misses += 1,
                }
            }
        }
    }
    assert!(misses > 0);
}

#[tokio::test]
async fn purges_that_have_left_the_log_still_count_after_a_restart() {
    let folder = copy_of(FIXTURE);
    let first = open(&folder);
    first
        .invalidations()
        .issue(Invalidation::url("site.test/plain"));
    for other in 0..200 {
        first
            .invalidations()
            .issue(Invalidation::url(&format!("other/{other}")));
    }
    write(&first);
    drop(first);

    assert_eq!(find(&open(&folder), "/plain").await, Found::Nothing);
    let larger = store(&[("disk.path", folder.path().to_str().unwrap())]);
    assert_eq!(find(&larger, "/plain").await, Found::Nothing);
}

#[tokio::test]
async fn an_invalidation_that_cannot_be_written_voids_the_disk_before_it_is_confirmed() {
    let folder = copy_of(FIXTURE);
    let store = open(&folder);
    fs::create_dir(folder.path().join("marks.new")).unwrap();
    // More than the log keeps, so that it takes a new file.
    for _ in 0..200 {
        store
            .invalidations()
            .issue(Invalidation::url("site.test/plain"));
    }
    assert_eq!(store.invalidations().saved().now_or_never(), None);

    write(&store);

    assert_eq!(store.invalidations().saved().now_or_never(), Some(()));
    assert_eq!(disk(&store).metrics.faults[Fault::Invalidations].get(), 1);
    drop(store);
    assert_eq!(find(&open(&folder), "/plain").await, Found::Nothing);
}

#[tokio::test]
async fn a_full_disk_drops_its_oldest_copies_but_keeps_those_in_use() {
    let folder = tempdir().unwrap();
    let store = open(&folder);
    put(&store, "/hot", b"hot", true);
    for number in 0..200 {
        put(&store, &format!("/{number}"), &[number; 20_000], true);
        look(&store, "/hot", &HeaderMap::new()).unwrap().count_hit();
        write(&store);
        store.save_again(disk(&store).take_dropped());
    }
    write(&store);
    drop(store);

    let files = fs::read_dir(&folder).unwrap();
    let bytes: u64 = files.map(|f| f.unwrap().metadata().unwrap().len()).sum();
    assert!((15 << 17..=2 << 20).contains(&bytes), "{bytes}");
    let store = open(&folder);
    assert_eq!(find(&store, "/0").await, Found::Nothing);
    assert_eq!(find(&store, "/120").await, Found::Fresh(vec![120; 20_000]));
    assert_eq!(find(&store, "/hot").await, fresh("hot"));
}

#[tokio::test]
async fn requests_share_one_read_and_other_rules_get_nothing() {
    let folder = copy_of(FIXTURE);
    let store = open(&folder);
    futures_util::future::join_all((0..20).map(|_| find(&store, "/plain"))).await;
    assert_eq!(disk(&store).metrics.copies[Event::Read].get(), 1);

    let other = Stamp { site: 1, ..STAMP };
    store
        .load_from_disk(&key("/replaced"), || only(other))
        .await;
    assert!(look(&store, "/replaced", &HeaderMap::new()).is_none());
}

#[test]
fn age_counts_the_time_on_disk_and_is_unknown_if_the_clock_went_back() {
    let store = store(&[]);
    put(&store, "/", b"body", true);
    let copy = look(&store, "/", &HeaderMap::new()).unwrap();
    let (now, noon, hour) = (Instant::now(), SystemTime::now(), Duration::from_secs(3600));
    let written = Clock::new(now, noon).at(now, noon);
    let mut bytes = record::encode(&key("/"), &copy, store.invalidations(), written).unwrap();
    bytes.extend(b"body");
    let bytes = bytes.into();
    let read = |moment| {
        let (description, body) = record::decode(&bytes).unwrap();
        description.revive(&key("/"), STAMP, body, moment).unwrap()
    };

    let later = read(Clock::new(now, noon + hour).at(now, noon + hour));
    let rested = later.head.age(now) + Duration::from_millis(1) - copy.head.age(now);
    assert_eq!(rested.as_secs(), 3600);
    let stepped = read(Clock::new(now, noon).at(now + hour, noon));
    assert!(stepped.head.age(now) > hour);
    let earlier = read(Clock::new(now, noon - hour).at(now, noon - hour));
    assert!(earlier.head.ttl(now) < 0);
}

#[test]
fn it_takes_a_survivor_or_the_successors_of_all_to_vouch() {
    let (a, b, stranger) = (1 << 40, 2 << 40, 3 << 40);
    let (successor_a, successor_b) = (
        known_members::successor_of(a, !0),
        known_members::successor_of(b, 5),
    );
    let among = |present: [u64; 2]| {
        known_members::sync_sources(&[a, b].into(), &Incarnations::from(present), 0)
    };
    assert_eq!(among([b, stranger]), Some(vec![b]));
    assert_eq!(
        among([successor_a, successor_b]),
        Some(vec![successor_a, successor_b])
    );
    assert_eq!(among([successor_a, stranger]), None);
}

#[test]
fn a_folder_that_is_not_ours_is_refused_and_left_untouched() {
    for (name, cause) in [
        ("notes.txt", "\"notes.txt\", which is not"),
        ("marks", "\"marks\", which is not"),
        ("treering-store-2", "version \"2\""),
    ] {
        let folder = tempdir().unwrap();
        fs::write(folder.path().join(name), "mine").unwrap();
        let config = config(&[("disk.path", folder.path().to_str().unwrap())]);
        let error = Store::open(&config, &Registry::new()).err().unwrap();
        assert!(error.to_string().contains(cause), "{error}");
        assert_eq!(fs::read_dir(&folder).unwrap().count(), 1);
        assert_eq!(fs::read(folder.path().join(name)).unwrap(), b"mine");
    }
}

//! Invalidations that have been forgotten, and what sweeps did with them first.

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tokio_util::sync::CancellationToken;

use super::*;
use crate::store::invalidation::{Epoch, Reach};

fn sweep(store: &Store, reach: Reach) {
    let stop = CancellationToken::new();
    store.sweeper().sweep(reach, &stop).unwrap();
}

/// Pushes every earlier invalidation out of the log.
fn write_elsewhere(store: &Store, count: usize) {
    for other in 0..count {
        store
            .invalidations()
            .issue(Invalidation::url(&format!("other/{other}")));
    }
}

/// Leaves no trace of the invalidations so far, but for what sweeps have done.
fn forget_invalidations(store: Store) {
    sweep(&store, Reach::Full);
    write_elsewhere(&store, 200);
    write(&store);
}

fn put_tagged(store: &Store, path: &str, tags: &str) {
    let response = fields(&[("surrogate-key", tags.as_bytes())]);
    let head = head(store, &HeaderMap::new(), &response);
    put_head(store, path, head, path.as_bytes(), true);
}

#[tokio::test]
async fn sweeps_apply_the_invalidations_of_a_store_of_version_1() {
    let folder = copy_of(FIXTURE);
    forget_invalidations(open(&folder));
    check(folder.path()).await;
    assert_eq!(disk(&open(&folder)).metrics.faults[Fault::Corrupt].get(), 0);
}

#[tokio::test]
async fn a_sweep_for_urls_finds_every_variant_slice_and_spelling_and_no_other_copy() {
    let written = tempdir().unwrap();
    fill(written.path());
    for folder in [copy_of(FIXTURE), written] {
        let store = open(&folder);
        put(&store, "/caf%c3%a9", b"", true);
        sweep(&store, Reach::Full);
        write(&store);
        drop(store);

        let store = open(&folder);
        let before = store.disk_usage().1;
        for url in ["site.test/varied", "site.test/film", "site.test/caf%C3%A9"] {
            store.invalidations().issue(Invalidation::url(url));
        }
        sweep(&store, Reach::Urls);
        assert_eq!(before - store.disk_usage().1, 5);
        drop(store);
        assert_eq!(open(&folder).disk_usage().1, before - 5);
    }
}

#[tokio::test]
async fn writes_cost_no_copy_that_they_do_not_name() {
    let folder = tempdir().unwrap();
    let store = open(&folder);
    for page in 0..100 {
        let tags: String = (0..30).map(|tag| format!("{page}-{tag} ")).collect();
        put_tagged(&store, &format!("/{page}"), &tags);
    }
    write(&store);
    drop(store);

    let store = open(&folder);
    store
        .invalidations()
        .issue(Invalidation::prefix("site.test/old/"));
    for _ in 0..5 {
        write_elsewhere(&store, 10_000);
        sweep(&store, Reach::Urls);
        write(&store);
    }
    drop(store);

    let store = open(&folder);
    for path in (0..100).map(|page| format!("/{page}")) {
        assert_eq!(find(&store, &path).await, fresh(&path));
    }
}

#[tokio::test]
async fn a_copy_whose_fetch_outlasted_its_purge_is_not_stored() {
    let folder = tempdir().unwrap();
    let (store, none) = (open(&folder), HeaderMap::new());
    let early = head(&store, &none, &none);
    store
        .invalidations()
        .issue(Invalidation::url("site.test/slow"));
    write_elsewhere(&store, 200);
    sweep(&store, Reach::Full);

    put_head(&store, "/slow", early, b"old", true);

    assert_eq!(find(&store, "/slow").await, Found::Nothing);
}

#[tokio::test]
async fn no_damage_to_the_index_brings_back_what_a_sweep_removed() {
    let swept = copy_of(FIXTURE);
    let store = open(&swept);
    store
        .invalidations()
        .issue(Invalidation::url("site.test/plain"));
    forget_invalidations(store);
    let store = open(&swept);
    put(&store, "/later", b"later", true);
    forget_invalidations(store);

    let name = "00000002.index";
    let sound = fs::read(swept.path().join(name)).unwrap();
    for at in (0..sound.len()).step_by(10) {
        let mut flipped = sound.clone();
        flipped[at] ^= 0x10;
        for damaged in [Some(&flipped[..]), Some(&sound[..at]), None] {
            let folder = copy_of(&swept);
            match damaged {
                Some(damaged) => fs::write(folder.path().join(name), damaged).unwrap(),
                None => disk_files_of(2, folder.path()).for_each(|f| fs::remove_file(f).unwrap()),
            }
            // The damage must be remembered by a start that reads nothing.
            drop(open(&folder));
            let store = open(&folder);
            for path in ["/plain", "/purged", "/old/page", "/tagged"] {
                assert_eq!(find(&store, path).await, Found::Nothing, "{at} {path}");
            }
        }
    }
}

fn disk_files_of(segment: u32, folder: &Path) -> impl Iterator<Item = std::path::PathBuf> {
    let names = ["index", "copies"].map(|kind| format!("{segment:08x}.{kind}"));
    names.into_iter().map(|name| folder.join(name))
}

#[tokio::test]
async fn a_removal_that_could_not_be_written_is_made_good_before_its_invalidation_is_forgotten() {
    let folder = copy_of(FIXTURE);
    let store = open(&folder);
    store
        .invalidations()
        .issue(Invalidation::url("site.test/plain"));
    // The read finds it purged, and queues its removal for a segment that cannot be made.
    assert_eq!(find(&store, "/plain").await, Found::Nothing);
    let obstacle = disk(&store).folder.copies(2);
    fs::create_dir(&obstacle).unwrap();
    assert!(disk(&store).segments.lock().write(disk(&store)).is_err());
    fs::remove_dir(obstacle).unwrap();

    forget_invalidations(store);

    let store = open(&folder);
    assert_eq!(find(&store, "/plain").await, Found::Nothing);
    assert_eq!(find(&store, "/replaced").await, fresh("second"));
}

/// Against a model that forgets nothing. A store that is dropped has crashed: it loses the copies
/// that wait, and the progress of its sweeps.
#[tokio::test]
async fn purges_sweeps_and_crashes_in_any_order_remove_exactly_what_was_named() {
    const PAGES: usize = 24;
    let path = |page: usize| format!("/{}/{page}", page / 6);
    for seed in 0..6 {
        let (mut rng, folder) = (StdRng::seed_from_u64(seed), tempdir().unwrap());
        let mut store = open(&folder);
        let mut model: Vec<_> = (0..PAGES).map(|_| Found::Nothing).collect();
        for _ in 0..150 {
            let (page, soft) = (rng.random_range(0..PAGES), rng.random_bool(0.4));
            let mut purge = |invalidation: Invalidation, names: &dyn Fn(usize) -> bool| {
                store.invalidations().issue(if soft {
                    invalidation.soft()
                } else {
                    invalidation
                });
                disk(&store).save_invalidations();
                for (_, found) in model.iter_mut().enumerate().filter(|(n, _)| names(*n)) {
                    let stays = soft && *found != Found::Nothing;
                    *found = if stays { Found::Stale } else { Found::Nothing };
                }
            };
            match rng.random_range(0..16) {
                0 => purge(
                    Invalidation::url(&format!("site.test{}", path(page))),
                    &|n| n == page,
                ),
                1 => purge(Invalidation::tag(&(page % 5).to_string()), &|n| {
                    n % 5 == page % 5
                }),
                2 => {
                    let prefix = format!("site.test/{}/", page / 6);
                    purge(Invalidation::prefix(&prefix), &|n| n / 6 == page / 6);
                }
                3 | 4 => write_elsewhere(&store, 170),
                5 => sweep(&store, Reach::Urls),
                6 => sweep(&store, Reach::Full),
                7 | 8 => {
                    drop(store);
                    store = open(&folder);
                }
                9 | 10 => assert_eq!(find(&store, &path(page)).await, model[page], "seed {seed}"),
                _ => {
                    put_tagged(&store, &path(page), &(page % 5).to_string());
                    write(&store);
                    model[page] = fresh(&path(page));
                }
            }
        }
        forget_invalidations(store);
        let store = open(&folder);
        for (page, expected) in model.iter().enumerate() {
            assert_eq!(find(&store, &path(page)).await, *expected, "seed {seed}");
        }
    }
}

#[tokio::test]
async fn an_invalidations_file_that_was_swept_beyond_its_own_end_counts_as_lost() {
    let folder = copy_of(FIXTURE);
    let store = open(&folder);
    store
        .invalidations()
        .set_swept(Reach::Full, Epoch(u64::MAX));
    write(&store);
    drop(store);

    assert_eq!(find(&open(&folder), "/plain").await, Found::Nothing);
}

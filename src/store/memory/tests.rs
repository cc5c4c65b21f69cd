use std::sync::Arc;
use std::time::Instant;

use http::HeaderMap;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::Url;
use super::table::Table;
use crate::store::Store;
use crate::store::eviction::Usage;
use crate::store::testing::{key, look, put, store};

const BODY: &[u8] = &[0; 64 << 10];
const LIMIT: u64 = 8 << 20;

fn small_store() -> Store {
    store(&[("memory.limit", "8MiB")])
}

/// Asks for each URL in turn, stores what is missing, and counts the hits.
fn request_each(store: &Store, name: &str, count: usize, at_root: bool) -> usize {
    let is_hit = |number: &usize| {
        let path = format!("/{name}/{number}");
        let is_hit = look(store, &path, &HeaderMap::new()).is_some();
        if !is_hit {
            put(store, &path, BODY, at_root);
        }
        is_hit
    };
    (0..count).filter(is_hit).count()
}

#[test]
fn a_scan_leaves_the_urls_in_use_and_bodies_get_four_fifths() {
    let store = small_store();
    request_each(&store, "used", 60, true);
    request_each(&store, "used", 60, true);

    request_each(&store, "scan", 1000, true);

    assert_eq!(request_each(&store, "used", 60, true), 60);
    let (bytes, urls) = store.usage();
    assert!(bytes <= LIMIT && urls * BODY.len() as u64 >= LIMIT * 4 / 5);
}

#[test]
fn a_new_working_set_takes_over_from_an_old_one() {
    let store = small_store();
    for name in ["old", "old", "old", "new", "new", "new"] {
        request_each(&store, name, 70, true);
    }
    assert_eq!(request_each(&store, "new", 70, true), 70);
}

#[test]
fn extra_copies_do_not_crowd_out_root_copies() {
    let store = small_store();
    request_each(&store, "root", 90, true);

    for round in 0..50 {
        request_each(&store, &format!("extra{round}"), 8, false);
        assert_eq!(request_each(&store, &format!("extra{round}"), 8, false), 8);
    }

    assert_eq!(request_each(&store, "root", 90, true), 90);
}

#[test]
fn a_large_new_body_outlasts_the_next_arrivals_in_a_store_of_hot_urls() {
    let store = small_store();
    for _ in 0..4 {
        request_each(&store, "hot", 110, true);
    }

    put(&store, "/release", &vec![0; 5 << 19], true);
    request_each(&store, "scan", 10, true);

    assert!(look(&store, "/release", &HeaderMap::new()).is_some());
}

#[test]
fn the_store_gives_way_to_flights_and_to_evicted_bodies_that_are_still_read() {
    let store = small_store();
    put(&store, "/slow", &vec![0; 2 << 20], true);
    let reader = store.copies(&key("/slow"), Instant::now())[0]
        .body
        .slice(..1);

    request_each(&store, "scan", 300, true);
    assert_eq!(store.budget().pinned.get(), 2 << 20);
    assert!(store.usage().0 <= LIMIT - (2 << 20));

    store.budget().flights.add(2 << 20);
    store.make_room();
    assert!(store.usage().0 <= LIMIT - (4 << 20));

    store.budget().flights.set(0);
    drop(reader);
    request_each(&store, "more", 300, true);
    assert_eq!(store.budget().pinned.get(), 0);
    assert!(store.usage().0 > LIMIT * 4 / 5);
}

#[test]
fn urls_that_share_a_chain_are_found_replaced_and_freed_each_by_itself() {
    let (table, mut rng) = (Table::new(0), StdRng::seed_from_u64(1));
    let keys: Vec<_> = (0..6).map(|path| key(&format!("/{path}"))).collect();
    let (mut sizes, mut made) = ([None; 6], Vec::new());
    for size in 0..500 {
        let at = rng.random_range(0..keys.len());
        sizes[at] = rng.random_bool(0.6).then_some(size);
        let url = sizes[at].map(|size| {
            Arc::new(Url {
                key: keys[at].clone(),
                next: Default::default(),
                copies: Default::default(),
                usage: Usage::new(size, 0),
            })
        });
        made.extend(url.as_ref().map(Arc::downgrade));
        table.set(&keys[at], url);

        let found = keys.iter().map(|key| table.read(key, |url| url.usage.size));
        assert_eq!(found.collect::<Vec<_>>(), sizes);
        let alive = made.iter().filter(|url| url.strong_count() > 0).count();
        assert_eq!(
            [table.iter().count(), alive],
            [sizes.iter().flatten().count(); 2]
        );
    }
    drop(table);
    assert!(made.iter().all(|url| url.strong_count() == 0));
}

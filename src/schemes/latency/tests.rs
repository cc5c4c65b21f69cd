use http::{HeaderMap, StatusCode};

use super::assignment::Held;
use super::metrics::Unplaced;
use super::pinned::PinnedObject;
use super::popularity::FORGET_AFTER;
use super::*;
use crate::semantics::Terms;
use crate::store::invalidation::Epoch;
use crate::store::{BodyId, Head, Provenance};

const SECOND: Duration = Duration::from_secs(1);
const ROOMY: u64 = 1 << 20;

fn key(path: impl std::fmt::Display) -> Key {
    Key::from_peer(&format!("http://example.com/{path}")).unwrap()
}

/// Fresh for a minute from `received`.
fn copy(received: Instant) -> Arc<Stored> {
    let provenance = Provenance {
        terms: Terms {
            lifetime: 60 * SECOND,
            ..Terms::default()
        },
        body_id: BodyId(1),
        age: Duration::ZERO,
        received,
        born: Epoch(0),
    };
    let none = HeaderMap::new();
    let head = Head::new(&none, StatusCode::OK, &none, provenance);
    Stored::new(
        Arc::new(head),
        vec![0; 1000].into(),
        false,
        Default::default(),
    )
}

fn object() -> PinnedObject {
    PinnedObject::new(&Held {
        key: key(""),
        encodings: [None].into(),
    })
}

/// Whether `object` fetches, at each second from `start` on.
fn fetches(
    object: &mut PinnedObject,
    start: Instant,
    seconds: u32,
    held: Option<Arc<Stored>>,
) -> Vec<u32> {
    let mut fetch = |second: &u32| {
        let now = start + SECOND * *second;
        let wanted = object.review(held.as_slice(), ROOMY, now).1;
        let fetched = held.as_ref().map(|copy| Arc::clone(&copy.head));
        wanted.map(|variant| object.conclude(variant, fetched.ok_or(Unplaced::Failing), now))
    };
    (0..seconds)
        .filter(|second| fetch(second).is_some())
        .collect()
}

#[test]
fn a_rate_follows_the_requests() {
    let popularity = Popularity::new(1, 8);
    for _ in 0..60 {
        (0..20).for_each(|_| assert!(popularity.count((0, SECOND), &key("a"), None)));
        popularity.survey(SECOND);
    }
    let rate = |passed| popularity.survey(passed)[0].rate();
    assert!((19.0..20.0).contains(&rate(SECOND / 100)));
    assert!(rate(60 * SECOND) < 0.1);
}

#[test]
fn an_object_that_nobody_asks_for_is_forgotten() {
    let popularity = Popularity::new(1, 8);
    popularity.count((0, SECOND), &key("a"), None);
    popularity.survey(SECOND);
    popularity.survey(FORGET_AFTER - SECOND);
    assert!(!popularity.weed());
    popularity.survey(SECOND);
    assert!(popularity.weed());
    assert!(popularity.survey(SECOND).is_empty());
}

#[test]
fn a_flood_of_urls_neither_grows_the_table_nor_displaces_a_hot_one() {
    let popularity = Popularity::new(1, 16);
    assert!(!popularity.count((0, SECOND), &key("x".repeat(1000)), None));
    for round in 0..50 {
        (0..5).for_each(|_| assert!(popularity.count((0, SECOND), &key("hot"), None)));
        let admits = |cold: &u32| popularity.count((0, SECOND), &key(round * 100 + cold), None);
        assert!((0..100).filter(admits).count() > 0);
        assert_eq!(popularity.survey(SECOND).len(), 16);
        assert!(popularity.weed());
    }
}

#[test]
fn a_class_uses_all_the_room_until_another_wants_its_share() {
    let popularity = Popularity::new(2, 16);
    let admitted = |class: usize, count| {
        let admits =
            |n: &u32| popularity.count((class, SECOND), &key(format!("{class}/{n}")), None);
        (0..count).filter(admits).count()
    };
    assert_eq!((admitted(0, 100), admitted(1, 5)), (16, 5));
    let surveyed = popularity.survey(SECOND);
    let of_class = |class| {
        (surveyed
            .iter()
            .filter(|it| it.key.target().starts_with(class)))
        .count()
    };
    assert_eq!((of_class("/0/"), of_class("/1/")), (11, 5));
}

#[tokio::test]
async fn a_walk_over_a_tight_class_leaves_a_looser_one_in_the_plan() {
    let class = |(name, within)| {
        format!("[[latency_class]]\nname = '{name}'\nprefix = '/{name}/'\nwithin = '{within}ms'\n")
    };
    let objects = [("all", 10, MOST_OBJECTS + 100), ("hot", 50, 20)];
    let classes = objects.map(|(name, within, _)| class((name, within)));
    let config = Config::from_toml(&format!("origin = 'http://o'\n{}", classes.concat())).unwrap();
    let wanted = |(name, within_ms, count)| {
        (0..count).map(move |n| exchange::Wanted {
            key: key(format!("{name}/{n}")),
            within_ms,
            an_hour: 1,
            accept_encoding: None,
        })
    };
    let published = Published {
        stamp: 0,
        capacity: 1000,
        fetch_times: Default::default(),
        objects: objects.into_iter().flat_map(wanted).collect(),
    };
    let me = crate::peer::none(&config).await.cluster().me();
    let surveys = vec![(Arc::clone(&me), Arc::new(published))];

    let plan = Assignment::new(&me.name, &surveys, &config.latency.classes);

    assert_eq!(plan.left_out, [120, 0, 0]);
    let first = plan.held[..40].iter();
    assert_eq!(
        first
            .filter(|it| it.key.target().starts_with("/hot"))
            .count(),
        20
    );
}

#[test]
fn a_failing_url_is_fetched_ever_more_rarely() {
    let times = fetches(&mut object(), Instant::now(), 200, None);
    assert_eq!(times, [0, 1, 2, 4, 8, 16, 32, 64, 128, 192]);
}

#[test]
fn a_renewal_that_brings_nothing_younger_is_not_repeated_before_expiry() {
    let start = Instant::now();
    assert_eq!(
        fetches(&mut object(), start, 61, Some(copy(start))),
        [50, 60]
    );
}

#[test]
fn an_object_that_does_not_fit_is_neither_pinned_nor_fetched_until_there_is_room() {
    let (mut object, now) = (object(), Instant::now());
    assert!(object.review(&[copy(now)], 1000, now).0.is_empty());
    assert_eq!(object.review(&[], 1000, now).1, None);
    assert_eq!(object.trouble, Some(Unplaced::Memory));
    assert_eq!(object.review(&[], ROOMY, now).1, Some(0));
    assert_eq!(object.review(&[copy(now)], ROOMY, now).0.len(), 1);
    assert_eq!(object.trouble, None);
}

#[tokio::test]
async fn the_most_specific_prefix_decides() {
    let class = |(name, prefix)| {
        format!("[[latency_class]]\nname = '{name}'\nprefix = '{prefix}'\nwithin = '1s'\n")
    };
    let classes = [
        ("api", "/api/"),
        ("bulk", "/api/bulk"),
        ("shop", "https://Shop.example/api/"),
    ];
    let file = format!("origin = 'http://o'\n{}", classes.map(class).concat());
    let config = Config::from_toml(&file).unwrap();
    let peers = crate::peer::none(&config).await;
    let latency = Latency::new(&config, peers, &Registry::new()).unwrap();
    let name = |url| {
        let class = latency.class_of(&Key::from_peer(url).unwrap())?;
        Some(&*latency.classes[class].settings.name)
    };
    assert_eq!(name("http://a.example/api/1"), Some("api"));
    assert_eq!(name("http://shop.example/api/1"), Some("shop"));
    assert_eq!(name("http://shop.example/api/bulk/1"), Some("bulk"));
    assert_eq!(name("http://shop.example/ap"), None);
}

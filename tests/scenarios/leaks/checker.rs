//! Random visitors at random sites, through three nodes. Every body says whose it is.
//!
//! `LEAK_SEEDS=100..200 cargo test --test scenarios leaks::checker` tries other seeds.

use std::sync::Arc;

use futures_util::future::join_all;
use futures_util::{StreamExt, stream};
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use super::model::{Owner, Page, Settings, VISITORS};
use crate::support::client::{Answer, Call, call};
use crate::support::cluster::Cluster;
use crate::support::files::LONG_AGO;
use crate::support::origin::Origin;

const PAGES: usize = 80;
/// For each page. In each, a few visitors ask at once.
const ROUNDS: usize = 6;

fn draw_call(cluster: &Cluster, page: &Page, visitor: usize, random: &mut StdRng) -> Call {
    let (name, value) = VISITORS[visitor];
    let method = if random.random_bool(0.05) {
        "HEAD"
    } else {
        "GET"
    };
    let node = cluster.at(random.random_range(0..3));
    let mut call = call(method, node, &page.target).with(&format!("{name}: {value}"));
    if random.random_bool(0.4) {
        let directives = [
            "max-stale",
            "stale-if-error=600",
            "no-cache",
            "only-if-cached",
        ];
        call = call.with(&format!(
            "cache-control: {}",
            directives.choose(random).unwrap()
        ));
    }
    if random.random_bool(0.15) {
        let conditions = [
            format!(
                "if-none-match: \"{}\"",
                random.random_range(0..VISITORS.len())
            ),
            LONG_AGO.replace("last-modified", "if-modified-since"),
            LONG_AGO.replace("last-modified", "if-range"),
        ];
        call = call.with(conditions.choose(random).unwrap());
    }
    if random.random_bool(if page.size > 1000 { 0.8 } else { 0.1 }) {
        let first = random.random_range(0..page.size);
        let ranges = [
            format!("{first}-{}", first + 9),
            format!("0-0,{first}-{first}"),
        ];
        call = call.with(&format!("range: bytes={}", ranges.choose(random).unwrap()));
    }
    call
}

/// Panics at a leak. Otherwise says whether `reader` got another's bytes, with leave.
fn judge(page: &Page, settings: &Settings, reader: usize, answer: &Answer) -> bool {
    let story = || {
        format!(
            "{:?} got {:#?} of {page:#?}",
            VISITORS[reader], answer.headers
        )
    };
    if let Some(cookie) = answer.header("set-cookie") {
        let is_theirs = cookie == reader.to_string();
        assert!(is_theirs || settings.shares_cookies(), "{}", story());
    }
    let step = (answer.body.len() / 1000).max(1);
    let bytes = answer.body.iter().step_by(step).chain(answer.body.last());
    let mut owners: Vec<_> = bytes.copied().filter_map(Owner::of).collect();
    owners.dedup();
    owners.retain(|owner| owner.visitor != reader);
    for &owner in &owners {
        let has_leave = page.may_share(owner, reader, settings)
            || (answer.status >= 500 && page.may_share_a_failure(owner, reader));
        assert!(has_leave, "the bytes of {owner:?} leaked: {}", story());
    }
    !owners.is_empty()
}

/// Counts the answers that were fetched for another visitor.
async fn visit(cluster: &Cluster, page: &Page, settings: &Settings, mut random: StdRng) -> usize {
    let mut shared = 0;
    for _ in 0..ROUNDS {
        let mut asking = Vec::new();
        for _ in 0..random.random_range(1..=3) {
            // A third of all requests are anonymous.
            let visitor = random.random_range(0..11).min(VISITORS.len() - 1);
            let call = draw_call(cluster, page, visitor, &mut random);
            asking.push(async move { (visitor, call.attempt().await) });
        }
        for (visitor, answer) in join_all(asking).await {
            match answer {
                Ok(answer) => shared += usize::from(judge(page, settings, visitor, &answer)),
                // A file may break off where its slices are not the same for all.
                Err(error) => assert!(page.size > 1000, "{error} for {page:#?}"),
            }
        }
    }
    shared
}

#[tokio::test]
async fn no_visitor_gets_anothers_bytes_without_leave() {
    let seeds = std::env::var("LEAK_SEEDS").unwrap_or("0..6".into());
    let (first, end) = seeds.split_once("..").unwrap();
    for seed in first.parse::<u64>().unwrap()..end.parse().unwrap() {
        let mut random = StdRng::seed_from_u64(seed);
        let settings = Settings::draw(&mut random);
        println!("seed {seed}: {settings:?}");
        let pages = (0..PAGES).map(|number| Page::draw(number, &mut random));
        let pages: Arc<[Page]> = pages.collect();
        let site = Arc::clone(&pages);
        let origin = Origin::start(move |seen| {
            let target = seen.target.replace("/elsewhere/", "/moved/");
            let page = site.iter().find(|page| page.target == target);
            std::future::ready(page.unwrap().answer(&seen))
        })
        .await;
        let cluster = Cluster::from_text(&origin, 3, &settings.file()).await;

        let visits = stream::iter(&*pages)
            .map(|page| visit(&cluster, page, &settings, StdRng::from_rng(&mut random)));
        let shared: Vec<usize> = visits.buffer_unordered(4).collect().await;

        // A cache that shared nothing would leak nothing.
        assert!(shared.iter().sum::<usize>() > PAGES / 2, "{shared:?}");
    }
}

//! Unsafe requests invalidate (RFC 9111 section 4.4).

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use crate::support::client::{at_once, call, get};
use crate::support::cluster::{Cluster, SHAPES, Shape};
use crate::support::origin::{Desk, Origin, cacheable, reply};
use crate::support::{eventually, in_time, until_in_time};

/// Every page shows the number of writes so far. A write is answered as its own fields say.
async fn counting_origin() -> Origin {
    let writes = Arc::new(AtomicUsize::new(0));
    Origin::start(move |seen| {
        std::future::ready(if seen.method.is_safe() {
            let lines = ["cache-control: max-age=600", "cache-groups: \"pages\""];
            reply(200, &lines, writes.load(Ordering::SeqCst).to_string())
        } else {
            writes.fetch_add(1, Ordering::SeqCst);
            let status = seen
                .header("status")
                .map_or(204, |status| status.parse().unwrap());
            reply(status, seen.header("answer-with").as_slice(), "")
        })
    })
    .await
}

async fn until_everywhere(cluster: &Cluster, path: &str, version: &str) {
    eventually("every node has the new version", async || {
        at_once(cluster.crowd(7, path))
            .await
            .iter()
            .all(|answer| answer.text() == version)
    })
    .await;
}

#[tokio::test]
async fn a_writer_reads_its_write_at_once_and_everyone_soon_after() {
    for shape in SHAPES {
        let origin = counting_origin().await;
        let cluster = shape.start(&origin, &[]).await;
        for (version, method) in (1..).zip(["POST", "PUT", "DELETE", "PATCH", "FROB"]) {
            cluster.warm("/").await;
            call(method, cluster.at(version), "/").body("data").await;
            assert_eq!(
                get(cluster.at(version), "/").await.text(),
                version.to_string()
            );
            until_everywhere(&cluster, "/", &version.to_string()).await;
        }
    }
}

#[tokio::test]
async fn a_write_invalidates_what_its_answer_names_on_the_same_site() {
    let origin = counting_origin().await;
    let cluster = Shape::Flat.start(&origin, &[]).await;
    let absolute = format!("location: {}/page", origin.url());
    for (path, status, line, invalidates) in [
        ("/form", 303, "location: /page", true),
        ("/form", 201, &absolute, true),
        ("/form", 200, "content-location: page", true),
        ("/form", 200, "cache-group-invalidation: \"pages\"", true),
        ("/form", 303, "location: http://other.example/page", false),
        ("/page", 403, "location: /page", false),
        ("/page", 500, "location: /page", false),
    ] {
        let before = get(cluster.at(0), "/page").await.body;
        let write = call("POST", cluster.at(0), path).with(&format!("status: {status}"));
        write.with(&format!("answer-with: {line}")).await;
        let after = get(cluster.at(0), "/page").await.body;
        assert_eq!(before != after, invalidates, "{status} with {line}");
    }
}

#[tokio::test]
async fn a_fetch_that_began_before_a_write_serves_nobody_who_came_after() {
    for shape in SHAPES {
        let (origin, mut desk) = Desk::open().await;
        let cluster = shape.start(&origin, &["routing.threshold=1"]).await;
        let edge = cluster.edge("/").await;
        let early = get(edge, "/").spawn();
        let slow = desk.next().await;
        desk.serve(call("PUT", edge, "/"), reply(204, &[], ""))
            .await;

        assert_eq!(
            desk.serve(get(edge, "/"), cacheable("new")).await.1.text(),
            "new"
        );
        slow.answer(cacheable("old"));
        early.await.unwrap();

        assert_eq!(get(edge, "/").await.text(), "new");
    }
}

#[tokio::test]
async fn many_writes_share_few_messages() {
    let origin = counting_origin().await;
    let cluster = Shape::Flat.start(&origin, &[]).await;
    cluster.warm("/199").await;
    let (began, before) = (
        Instant::now(),
        cluster.each("treering_mark_syncs_total").await[0],
    );

    for page in 0..200 {
        call("PUT", cluster.at(0), &format!("/{page}")).await;
    }
    until_everywhere(&cluster, "/199", "200").await;

    // Five batches a second to each of two peers, and a few that the reads above bring about.
    let sent = cluster.each("treering_mark_syncs_total").await[0] - before;
    let most = 10 * (began.elapsed().as_secs() as usize + 2);
    assert!((1..=most).contains(&sent), "{sent} messages");
}

/// Were they held back, they would remove the copies that the first readers have fetched meanwhile.
#[tokio::test]
async fn writes_that_create_do_not_wait_for_a_batch() {
    until_in_time(async || {
        let origin = counting_origin().await;
        let cluster = Cluster::start(&origin, 3, &[]).await;
        let upload = async {
            for part in 1..=20 {
                call("PUT", cluster.at(0), &format!("/{part}"))
                    .with("status: 201")
                    .await;
                let everywhere = async || cluster.total("treering_marks_total").await == 3 * part;
                eventually("every node has the write", everywhere).await;
            }
        };
        // With a pause after each, they take nearly twice as long.
        in_time(Duration::from_secs(2), upload).await
    })
    .await;
}

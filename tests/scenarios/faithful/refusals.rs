//! What the origin says to one client says nothing of the URL, and its error pages reach everyone.

use super::{FRESH, PRIVATE};
use crate::support::client::{at_once, get};
use crate::support::cluster::SHAPES;
use crate::support::origin::{Desk, cacheable, reply};

const CLOSED: [&str; 2] = ["retry-after: 600", "content-type: text/html"];

#[tokio::test]
async fn a_refusal_of_one_client_leaves_the_stale_copy_and_the_shared_fetch() {
    for shape in SHAPES {
        let (origin, mut desk) = Desk::open().await;
        let cluster = shape.start(&origin, &[]).await;
        for status in [302, 401, 403, 406, 429] {
            let path = format!("/{status}");
            let stale = reply(200, &[FRESH, "age: 700", "etag: \"1\""], "page");
            desk.serve(get(cluster.at(0), &path), stale).await;
            for bot in cluster.crowd(cluster.nodes.len(), &path) {
                desk.serve(bot, reply(status, &[], "go away")).await;
            }

            let visitors = at_once(cluster.crowd(20, &path));
            cluster.until_waiting(20).await;
            desk.next().await.answer(reply(304, &[FRESH], ""));

            assert!(visitors.await.iter().all(|answer| answer.text() == "page"));
        }
    }
}

#[tokio::test]
async fn those_who_waited_behind_a_refused_client_share_the_next_fetch() {
    for shape in SHAPES {
        let (origin, mut desk) = Desk::open().await;
        let cluster = shape.start(&origin, &[]).await;
        let bot = get(cluster.edge("/").await, "/").spawn();
        let request = desk.next().await;
        let visitors = at_once(cluster.crowd(20, "/"));
        cluster.until_waiting(21).await;

        request.answer(reply(403, &[], "go away"));
        desk.next().await.answer(cacheable("page"));

        assert_eq!(bot.await.unwrap().status, 403);
        assert!(visitors.await.iter().all(|answer| answer.text() == "page"));
        assert_eq!(origin.fetches(), 2);
    }
}

#[tokio::test]
async fn all_who_waited_get_the_origins_error_page_unless_it_may_be_personal() {
    for shape in SHAPES {
        let (origin, mut desk) = Desk::open().await;
        let cluster = shape.start(&origin, &[]).await;
        let cases = [
            ("x-plain: 1", 12),
            (PRIVATE, 1),
            ("set-cookie: id=1", 1),
            ("vary: x-who", 1),
        ];
        for (case, (line, readers)) in cases.into_iter().enumerate() {
            let calls = cluster.crowd(12, "/").enumerate();
            let answers = at_once(calls.map(|(who, call)| call.with(&format!("x-who: {who}"))));
            cluster.until_waiting(12).await;

            let lines = [&CLOSED[..], &[line]].concat();
            desk.next().await.answer(reply(503, &lines, "back soon"));

            let answers = answers.await;
            for answer in &answers {
                assert_eq!(
                    (answer.status, answer.header("retry-after")),
                    (503, Some("600"))
                );
            }
            let pages = answers.iter().filter(|answer| answer.text() == "back soon");
            assert_eq!(
                (pages.count(), origin.fetches()),
                (readers, case + 1),
                "{line}"
            );
        }
    }
}

#[tokio::test]
async fn anonymous_waiters_get_their_own_error_page_after_one_for_credentials() {
    for shape in SHAPES {
        let (origin, mut desk) = Desk::open().await;
        let cluster = shape.start(&origin, &[]).await;
        let ann = get(cluster.edge("/").await, "/")
            .with("x-api-key: ann")
            .spawn();
        let request = desk.next().await;
        let visitors = at_once(cluster.crowd(12, "/"));
        cluster.until_waiting(13).await;

        request.answer(reply(503, &CLOSED, "sorry, Ann"));
        let second = desk.next().await;
        cluster.until_waiting(12).await;
        second.answer(reply(503, &CLOSED, "back soon"));

        assert_eq!(ann.await.unwrap().text(), "sorry, Ann");
        assert!(
            visitors
                .await
                .iter()
                .all(|answer| answer.text() == "back soon")
        );
    }
}

//! Ranges: of bodies without a length, several at once, and of what is not stored.

use bytes::Bytes;

use super::{FRESH, PRIVATE};
use crate::support::client::{Answer, get};
use crate::support::cluster::Cluster;
use crate::support::files::{SLICE, file};
use crate::support::origin::{Origin, reply, streamed};
use crate::support::pattern;

/// The `Content-Range` and the bytes of each part.
fn parts(answer: &Answer) -> Vec<(String, Bytes)> {
    let kind = answer.header("content-type").unwrap();
    let boundary = kind
        .strip_prefix("multipart/byteranges; boundary=")
        .unwrap();
    let (mut rest, mut parts) = (answer.body.clone(), Vec::new());
    while rest != format!("\r\n--{boundary}--\r\n") {
        let end = rest.windows(4).position(|it| it == b"\r\n\r\n").unwrap();
        let head = String::from_utf8(rest.split_to(end + 4).to_vec()).unwrap();
        let expected = format!("--{boundary}\r\nContent-Type: video/mp4\r\nContent-Range: bytes ");
        let range = head.trim().strip_prefix(&expected).unwrap();
        let (first, last) = range.split_once('/').unwrap().0.split_once('-').unwrap();
        let length = last.parse::<usize>().unwrap() + 1 - first.parse::<usize>().unwrap();
        parts.push((range.to_owned(), rest.split_to(length)));
    }
    parts
}

#[tokio::test]
async fn a_range_of_a_body_that_comes_chunked_is_a_206() {
    let origin = Origin::start(async |seen| {
        let (lines, length): (&[&str], _) = match &*seen.target {
            "/small" => (&[FRESH, "etag: \"1\""], 5000),
            "/large" => (&[FRESH, "etag: \"1\""], 2 * SLICE + 5),
            "/no-validator" => (&[FRESH], 5000),
            _ => (&[PRIVATE], 5000),
        };
        let video = pattern("video", length);
        if seen.header("range").is_some() {
            return file(&seen, lines, &video);
        }
        let (reply, feed) = streamed(200, lines);
        tokio::spawn(async move { feed.send(video).await });
        reply
    })
    .await;
    let cluster = Cluster::start(&origin, 3, &[]).await;

    for path in ["/small", "/large", "/no-validator", "/private"] {
        for call in cluster.crowd(3, path) {
            let part = call.with("range: bytes=0-1").await;
            assert_eq!(
                (part.status, part.body),
                (206, pattern("video", 2)),
                "{path}"
            );
        }
    }

    let fetches = origin.fetches();
    assert!(get(cluster.at(0), "/small").await.body == pattern("video", 5000));
    assert_eq!(origin.fetches(), fetches);
    assert!(get(cluster.at(0), "/large").await.body == pattern("video", 2 * SLICE + 5));
}

#[tokio::test]
async fn several_ranges_come_as_parts_cold_or_stored_and_whole_or_sliced() {
    let origin = Origin::start(async |seen| {
        let lines = [
            FRESH,
            "content-type: video/mp4",
            "accept-ranges: bytes",
            "etag: \"1\"",
        ];
        file(
            &seen,
            &lines,
            &pattern("video", seen.target[1..].parse().unwrap()),
        )
    })
    .await;
    let cluster = Cluster::start(&origin, 3, &[]).await;

    for length in [300_000, 5 * SLICE] {
        let (path, video) = (format!("/{length}"), pattern("video", length));
        let part = |first: usize, last: usize| {
            (
                format!("{first}-{last}/{length}"),
                video.slice(first..=last),
            )
        };
        for call in cluster.crowd(6, &path) {
            let answer = call.with("range: bytes=0-9,5000-5009,5005-5020,-10").await;
            assert_eq!((answer.status, answer.header("content-range")), (206, None));
            assert_eq!(
                answer.header("content-length"),
                Some(&*answer.body.len().to_string())
            );
            let expected = [part(0, 9), part(5000, 5020), part(length - 10, length - 1)];
            assert_eq!(parts(&answer), expected);
        }
    }
    // The small file, the first slice of the large one, and its last.
    assert_eq!(origin.fetches(), 3);

    let many: Vec<_> = (0..65).map(|part| format!("{0}-{0}", part * 100)).collect();
    let too_many = format!("range: bytes={}", many.join(","));
    assert_eq!(
        get(cluster.at(0), "/300000").with(&too_many).await.status,
        200
    );
}

#[tokio::test]
async fn a_range_of_a_private_answer_is_what_the_origin_makes_of_it() {
    let origin = Origin::start(async |_| reply(200, &[PRIVATE], "no ranges here")).await;
    let cluster = Cluster::start(&origin, 3, &[]).await;

    for call in cluster.crowd(3, "/") {
        let answer = call.with("range: bytes=0-1").await;
        assert_eq!((answer.status, answer.text()), (200, "no ranges here"));
    }
}

#[tokio::test]
async fn a_link_that_works_once_answers_a_range() {
    let origin = Origin::start(async |seen| match seen.number {
        0 => file(&seen, &[PRIVATE], &Bytes::from("only once")),
        _ => reply(410, &[], "used up"),
    })
    .await;
    let cluster = Cluster::start(&origin, 3, &[]).await;

    let answer = get(cluster.edge("/").await, "/")
        .with("range: bytes=5-")
        .await;

    assert_eq!((answer.status, answer.text()), (206, "once"));
}

#[tokio::test]
async fn a_signed_link_that_works_once_answers_a_range() {
    let origin = Origin::start(async |seen| match seen.number {
        0 => file(&seen, &[PRIVATE], &pattern("file", SLICE)),
        _ => reply(410, &[], "spent"),
    })
    .await;
    let cluster = Cluster::start(&origin, 3, &[]).await;

    let part = get(cluster.at(0), "/file?token=1").with("range: bytes=1000-1009");

    assert_eq!(part.await.body, pattern("file", SLICE)[1000..1010]);
}

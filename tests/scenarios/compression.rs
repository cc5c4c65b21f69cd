//! Compression of text: once, with the right `Vary` and `ETag`.

use std::io::Read;

use crate::support::client::{Answer, at_once, get};
use crate::support::cluster::Cluster;
use crate::support::origin::{Latch, Origin, reply, streamed};

const HTML: [&str; 3] = [
    "cache-control: max-age=600",
    "content-type: text/html; charset=utf-8",
    "etag: \"v1\"",
];

fn page() -> String {
    (0..2000)
        .map(|row| format!("<li>row {row}</li>\n"))
        .collect()
}

fn decoded(answer: &Answer) -> String {
    let body = &answer.body[..];
    let mut decoder: Box<dyn Read> = match answer.header("content-encoding") {
        Some("gzip") => Box::new(flate2::read::GzDecoder::new(body)),
        Some("br") => Box::new(brotli::Decompressor::new(body, 4096)),
        Some("zstd") => Box::new(zstd::Decoder::new(body).unwrap()),
        other => panic!("the coding is {other:?}"),
    };
    let mut text = String::new();
    decoder.read_to_string(&mut text).unwrap();
    text
}

#[tokio::test]
async fn each_coding_is_made_once_a_node_from_one_fetch() {
    let origin = Origin::start(async |_| reply(200, &HTML, page())).await;
    let cluster = Cluster::start(&origin, 3, &[]).await;
    let offers = [
        ("gzip, deflate", "gzip"),
        ("gzip, br, zstd", "br"),
        ("zstd, br;q=0.5", "zstd"),
        ("br;q=0, gzip", "gzip"),
    ];

    for (offer, coding) in offers {
        let call = |node| get(cluster.at(node), "/").with(&format!("accept-encoding: {offer}"));
        for answer in [
            at_once((0..6).map(call)).await,
            at_once((0..3).map(call)).await,
        ]
        .iter()
        .flatten()
        {
            assert_eq!(answer.header("content-encoding"), Some(coding));
            assert_eq!(answer.header("vary"), Some("Accept-Encoding"));
            assert_eq!(answer.header("etag"), Some("W/\"v1\""));
            assert!(answer.body.len() < page().len() / 4);
            assert_eq!(decoded(answer), page());
        }
    }

    assert_eq!(cluster.each("treering_compressions_total").await, [3, 3, 3]);
    assert_eq!(origin.fetches(), 1);
}

#[tokio::test]
async fn clients_that_cannot_use_it_get_the_origins_bytes_and_tag() {
    let origin = Origin::start(async |_| reply(200, &HTML, page())).await;
    let cluster = Cluster::start(&origin, 1, &[]).await;
    let gzip = || get(cluster.at(0), "/").with("accept-encoding: gzip");
    gzip().await;

    for plain in [
        get(cluster.at(0), "/").await,
        gzip().with("cache-control: no-transform").await,
    ] {
        assert_eq!(plain.text(), page());
        assert_eq!(
            (plain.header("etag"), plain.header("vary")),
            (Some("\"v1\""), Some("Accept-Encoding"))
        );
    }
    assert_eq!(gzip().with("range: bytes=0-3").await.text(), "<li>");
    let current = gzip().with("if-none-match: W/\"v1\"").await;
    assert_eq!(
        (current.status, current.header("etag")),
        (304, Some("W/\"v1\""))
    );
}

#[tokio::test]
async fn only_shared_text_that_may_be_transformed_is_compressed() {
    let origin = Origin::start(async |seen| match &*seen.target {
        "/no-transform" => reply(
            200,
            &[HTML[1], "cache-control: max-age=600, no-transform"],
            page(),
        ),
        "/private" => reply(200, &[HTML[1], "cache-control: private"], page()),
        "/image" => reply(200, &[HTML[0], "content-type: image/png"], page()),
        "/tiny" => reply(200, &HTML, "<p>"),
        _ => reply(200, &HTML, page()),
    })
    .await;
    let cluster = Cluster::start(&origin, 1, &[]).await;
    let switched_off = Cluster::start(&origin, 1, &["compression.enabled=false"]).await;
    let cases = ["/no-transform", "/private", "/image", "/tiny"].map(|path| (cluster.at(0), path));

    for (node, path) in cases.into_iter().chain([(switched_off.at(0), "/")]) {
        let answer = get(node, path).with("accept-encoding: gzip").await;
        assert_eq!(
            (answer.header("content-encoding"), answer.header("vary")),
            (None, None),
            "{path}"
        );
    }
}

#[tokio::test]
async fn a_slow_page_streams_and_a_cut_one_is_an_error() {
    let latch = Latch::default();
    let held = latch.clone();
    let origin = Origin::start(move |seen| {
        let opened = held.opened();
        async move {
            let (reply, feed) = streamed(200, &HTML);
            tokio::spawn(async move {
                feed.send(page()).await;
                opened.await;
                if seen.number == 0 {
                    feed.cut().await;
                }
            });
            reply
        }
    })
    .await;
    let cluster = Cluster::start(&origin, 1, &[]).await;
    let gzip = || get(cluster.at(0), "/").with("accept-encoding: gzip");

    let mut answer = gzip().open().await;
    let mut decoder = flate2::write::GzDecoder::new(Vec::new());
    while decoder.get_ref().len() < page().len() {
        std::io::Write::write_all(&mut decoder, &answer.read(1).await).unwrap();
        std::io::Write::flush(&mut decoder).unwrap();
    }
    latch.open();

    assert!(answer.rest().await.is_err());
    assert_eq!(decoded(&gzip().await), page());
}

#[tokio::test]
async fn a_new_version_is_never_served_from_the_old_ones_compressed_form() {
    let origin = Origin::start(async |seen| {
        let headers = [
            "cache-control: no-cache",
            HTML[1],
            &format!("etag: \"{}\"", seen.number),
        ];
        reply(200, &headers, format!("{} {}", seen.number, page()))
    })
    .await;
    let cluster = Cluster::start(&origin, 1, &[]).await;

    for version in 0..2 {
        let answer = get(cluster.at(0), "/").with("accept-encoding: br").await;
        assert_eq!(decoded(&answer), format!("{version} {}", page()));
    }
}

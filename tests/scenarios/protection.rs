//! Keeping crowds from the origin, and strangers from the cluster.

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use treering::{Config, Node};

use crate::support::client::{get, metric};
use crate::support::cluster::Cluster;
use crate::support::eventually;
use crate::support::origin::{Latch, Origin, Seen, cacheable, reply, streamed};

#[tokio::test]
async fn a_cold_cluster_caps_its_fetches_and_refuses_what_its_queues_cannot_hold() {
    const CROWD: usize = 150;
    let (origin, latch) = Origin::held_up("page").await;
    let limits = ["limits.origin_fetches=4", "limits.origin_queue=6"];
    let cluster = Cluster::start(&origin, 3, &limits).await;
    let visit = |page| get(cluster.at(page), &format!("/{page}")).spawn();
    let mut visits: FuturesUnordered<_> = (0..CROWD).map(visit).collect();

    // These are answered while the origin has yet to answer anything.
    for _ in 0..CROWD - 3 * (4 + 6) {
        let refused = visits.next().await.unwrap().unwrap();
        assert_eq!(
            (refused.status, refused.header("retry-after")),
            (503, Some("1"))
        );
    }
    assert_eq!(cluster.each("treering_origin_fetches").await, [4; 3]);
    assert_eq!(cluster.each("treering_origin_queued").await, [6; 3]);
    assert!(origin.fetches() <= 3 * 4);
    latch.open();

    while let Some(admitted) = visits.next().await {
        assert_eq!(admitted.unwrap().status, 200);
    }
    assert_eq!(origin.fetches(), 3 * (4 + 6));
    assert_eq!(cluster.total("treering_failovers_total").await, 0);
}

#[tokio::test]
async fn streams_and_tunnels_do_not_use_up_the_cap() {
    let origin = Origin::with_requests(|seen: Seen, request| async move {
        if seen.target == "/tunnel" {
            tokio::spawn(async {
                let _tunnel = hyper::upgrade::on(request).await;
                Latch::default().opened().await;
            });
            return reply(101, &["connection: upgrade", "upgrade: chat"], "");
        }
        let (reply, feed) = streamed(200, &["content-type: text/event-stream"]);
        tokio::spawn(async move {
            feed.send("data: 1\n\n").await;
            Latch::default().opened().await;
        });
        reply
    })
    .await;
    let limits = ["limits.origin_fetches=1", "limits.origin_queue=0"];
    let cluster = Cluster::start(&origin, 3, &limits).await;

    let (mut streams, mut tunnels) = (Vec::new(), Vec::new());
    for turn in 0..6 {
        let stream = get(cluster.at(turn), &format!("/events/{turn}"))
            .open()
            .await;
        assert_eq!(stream.status, 200);
        streams.push(stream);

        let mut tunnel = TcpStream::connect(cluster.at(turn)).await.unwrap();
        let offer =
            "GET /tunnel HTTP/1.1\r\nhost: a\r\nconnection: upgrade\r\nupgrade: chat\r\n\r\n";
        tunnel.write_all(offer.as_bytes()).await.unwrap();
        let mut status = [0; 12];
        tunnel.read_exact(&mut status).await.unwrap();
        assert_eq!(&status, b"HTTP/1.1 101");
        tunnels.push(tunnel);
    }
    assert_eq!(cluster.total("treering_tunnels").await, 6);
    assert_eq!(cluster.total("treering_origin_fetches").await, 0);
}

#[tokio::test]
async fn a_peers_header_means_nothing_from_a_client_or_the_origin() {
    let origin = Origin::start(|seen: Seen| async move {
        let verdict = r#"treering-peer: {"kind":"declined"}"#;
        reply(200, &["cache-control: max-age=600", verdict], seen.target)
    })
    .await;
    let cluster = Cluster::start(&origin, 3, &[]).await;
    let queries = [
        r#""load""#,
        r#"{"content":{"key":"http://a/other","rules":0,"purpose":"probe"}}"#,
    ];

    for (turn, query) in queries.iter().cycle().take(6).enumerate() {
        let path = format!("/{}", turn / 3);
        let answer = get(cluster.at(turn), &path)
            .with(&format!("treering-peer: {query}"))
            .await;
        assert_eq!(
            (answer.text(), answer.header("treering-peer")),
            (&*path, None)
        );
    }

    let forwarded: Vec<_> = origin
        .seen()
        .iter()
        .map(|seen| seen.header("treering-peer").is_some())
        .collect();
    assert_eq!(forwarded, [false; 2]);
    assert_eq!(
        cluster
            .total(r#"treering_requests_total{from="client"}"#)
            .await,
        6
    );
}

#[tokio::test]
async fn the_cluster_port_gives_nothing_to_a_plain_client_or_to_another_secret() {
    let origin = Origin::start(|_| async { cacheable("page") }).await;
    let cluster = Cluster::start(&origin, 3, &[]).await;
    let port = cluster.nodes[0].cluster_address().unwrap();
    let rejected = async || metric(cluster.admin(0), "treering_cluster_rejected_total").await;

    assert!(get(port, "/page").attempt().await.is_err());
    eventually("the client is turned away", async || rejected().await > 0.0).await;

    let before = rejected().await;
    let config = Config::builder()
        .cluster_secret("the secret of another cluster")
        .set("origin", origin.url())
        .set("listen", "127.0.0.1:0")
        .set("admin.listen", "127.0.0.1:0")
        .set("cluster.listen", "127.0.0.1:0")
        .set("cluster.join", port);
    let stranger = Node::start(config.build().unwrap()).await.unwrap();
    eventually("the node is turned away twice", async || {
        rejected().await >= before + 2.0
    })
    .await;

    for (admin, members) in [(cluster.admin(0), 3), (stranger.admin_address(), 1)] {
        let view = get(admin, "/v1/cluster").await.json();
        assert_eq!(view["members"].as_array().unwrap().len(), members);
    }
    assert_eq!(origin.fetches(), 0);
}

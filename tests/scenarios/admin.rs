//! The admin port.

use serde_json::json;
use treering::{Config, Node};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::support::client::{call, get};
use crate::support::cluster::Cluster;
use crate::support::origin::{Origin, cacheable};

const TOKEN: &str = "an admin token for tests";

async fn origin() -> Origin {
    Origin::start(async |_| cacheable("hello")).await
}

#[tokio::test]
async fn every_node_reports_the_same_members_and_shares_that_follow_weights() {
    let origin = origin().await;
    let mut cluster = Cluster::start(&origin, 2, &[]).await;
    cluster.grow(&["node.weight=2", "node.zone=east"]).await;

    let first = get(cluster.admin(0), "/v1/cluster").await.json();
    let last = get(cluster.admin(2), "/v1/cluster").await.json();

    assert_eq!(first["fingerprint"], last["fingerprint"]);
    let members = first["members"].as_array().unwrap();
    let shares: Vec<_> = members
        .iter()
        .map(|member| member["share"].as_f64().unwrap())
        .collect();
    assert!((shares.iter().sum::<f64>() - 1.0).abs() < 1e-9);
    assert!((shares[2] - 0.5).abs() < 0.05, "{shares:?}");
    assert_eq!(members[2]["zone"], "east");
    assert_eq!(get(cluster.admin(1), "/readyz").await.status, 200);
    assert_eq!(get(cluster.admin(1), "/healthz").await.status, 200);
}

#[tokio::test]
async fn explain_gives_any_node_address_the_origins_key() {
    let origin = origin().await;
    let cluster = Cluster::start(&origin, 3, &[]).await;

    let tree = cluster
        .explain(&format!("http://{}/a?b=c", cluster.at(1)))
        .await;

    assert_eq!(tree["key"], format!("{}/a?b=c", origin.url()));
    assert_eq!(tree["tree"].as_array().unwrap().len(), 3);
    assert_eq!(tree["tree"][0]["node"], tree["root"]);
    assert_eq!(
        get(cluster.admin(0), "/v1/explain?url=ftp://x/")
            .await
            .status,
        400
    );
}

#[tokio::test]
async fn traffic_adds_no_metric_series() {
    let origin = origin().await;
    let cluster = Cluster::start(&origin, 3, &[]).await;
    let series = async || {
        let page = get(cluster.admin(0), "/metrics").await;
        let names = page
            .text()
            .lines()
            .map(|line| line.rsplit_once(' ').unwrap().0.to_owned());
        names.collect::<Vec<_>>()
    };
    let before = series().await;

    for site in 0..30 {
        get(cluster.at(site), &format!("/{site}"))
            .with(&format!("host: site{site}.example"))
            .await;
        call("POST", cluster.at(site), "/form").await;
    }

    assert_eq!(series().await, before);
    assert_eq!(
        cluster
            .total(r#"treering_requests_total{from="client"}"#)
            .await,
        60
    );
    assert_eq!(
        cluster
            .total(r#"treering_sent_bytes_total{to="client"}"#)
            .await,
        300
    );
}

#[tokio::test]
async fn with_a_token_the_api_needs_it_and_the_probes_do_not() {
    let origin = origin().await;
    let config = Config::builder()
        .set("origin", origin.url())
        .set("listen", "127.0.0.1:0")
        .set("admin.listen", "127.0.0.1:0")
        .admin_token(TOKEN);
    let node = Node::start(config.build().unwrap()).await.unwrap();
    let admin = node.admin_address();

    for route in ["/v1/cluster", "/v1/explain?url=/", "/v1/load", "/v1/purge"] {
        assert_eq!(get(admin, route).await.status, 401);
        assert_eq!(
            get(admin, route)
                .with("authorization: Bearer another token")
                .await
                .status,
            401
        );
    }
    let bearer = format!("authorization: Bearer {TOKEN}");
    assert_eq!(get(admin, "/v1/cluster").with(&bearer).await.status, 200);
    for route in ["/metrics", "/healthz", "/readyz"] {
        assert_eq!(get(admin, route).await.status, 200);
    }
}

#[tokio::test]
async fn a_web_page_in_the_operators_browser_cannot_purge() {
    let origin = origin().await;
    let cluster = Cluster::start(&origin, 1, &[]).await;
    get(cluster.at(0), "/").await;
    let purge =
        || call("POST", cluster.admin(0), "/v1/purge").body(json!({"all": true}).to_string());
    let as_json = || purge().with("content-type: application/json");

    assert_eq!(purge().with("content-type: text/plain").await.status, 415);
    assert_eq!(
        as_json()
            .with("origin: http://elsewhere.example")
            .await
            .status,
        403
    );
    assert_eq!(as_json().with("host: rebound.example").await.status, 403);

    assert!(get(cluster.at(0), "/").await.is_hit());
    assert_eq!(as_json().await.status, 200);
    assert!(!get(cluster.at(0), "/").await.is_hit());
}

#[tokio::test]
async fn a_purge_that_names_no_one_thing_is_refused() {
    let origin = origin().await;
    let cluster = Cluster::start(&origin, 1, &[]).await;
    let wrong = [
        json!({}),
        json!({"all": false}),
        json!({"all": true, "tag": "a"}),
        json!({"url": "/no-host"}),
        json!({"prefix": ""}),
        json!({"tag": " "}),
        json!({"uri": "http://example.com/"}),
    ];

    for what in wrong {
        let answer = cluster.purge(0, what.clone()).await;
        assert_eq!(answer.status, 400, "{what}");
        assert!(answer.json()["error"].is_string());
    }
}

#[tokio::test]
async fn calls_over_the_limit_wait_their_turn_while_probes_are_answered() {
    let origin = Origin::start(async |_| cacheable("")).await;
    let cluster = Cluster::start(&origin, 1, &[]).await;
    // A purge that is asked for its body has been let in. The body never comes.
    let head = "POST /v1/purge HTTP/1.1\r\nhost: localhost\r\ncontent-type: application/json\r\n\
                content-length: 9\r\nexpect: 100-continue\r\n\r\n";
    let mut stalled = Vec::new();
    for _ in 0..128 {
        let mut purge = TcpStream::connect(cluster.admin(0)).await.unwrap();
        purge.write_all(head.as_bytes()).await.unwrap();
        let mut status = [0; 12];
        purge.read_exact(&mut status).await.unwrap();
        assert_eq!(&status, b"HTTP/1.1 100");
        stalled.push(purge);
    }

    let queued = get(cluster.admin(0), "/v1/cluster").spawn();
    for probe in ["/healthz", "/readyz", "/metrics"] {
        assert_eq!(get(cluster.admin(0), probe).await.status, 200);
    }
    assert!(!queued.is_finished(), "it was not queued");
    stalled.pop();
    assert_eq!(queued.await.unwrap().status, 200);
}

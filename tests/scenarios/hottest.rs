//! `GET /v1/hot`.

use crate::support::client::get;
use crate::support::cluster::Cluster;
use crate::support::origin::{Origin, cacheable};

#[tokio::test]
async fn the_hottest_url_is_the_one_with_most_client_requests_over_all_members() {
    let origin = Origin::start(async |_| cacheable("hello")).await;
    let cluster = Cluster::start(&origin, 3, &[]).await;

    // The first leads on its node. The second comes last, so fading can only help it.
    for _ in 0..10 {
        get(cluster.at(0), "/on-one-node").await;
    }
    for index in 0..18 {
        get(cluster.at(index), "/on-all-nodes").await;
    }

    let report = get(cluster.admin(1), "/v1/hot").await.json();
    let urls = report["urls"].as_array().unwrap();
    assert_eq!(urls.len(), 2);
    for (hot, (path, requests)) in urls
        .iter()
        .zip([("/on-all-nodes", 18.0), ("/on-one-node", 10.0)])
    {
        assert_eq!(hot["url"], origin.url() + path);
        // Requests between peers would make it more.
        assert!(
            hot["rate"].as_f64().unwrap() <= requests / 10.0 + 1e-9,
            "{hot}"
        );
    }
}

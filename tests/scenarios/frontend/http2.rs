//! HTTP/2 by prior knowledge.

use super::*;
use crate::support::origin::Desk;

#[tokio::test]
async fn the_origin_gets_one_host_and_one_cookie() {
    let origin = origin().await;
    let cluster = Cluster::start(&origin, 3, &[]).await;
    let mut client = Http2::to(cluster.at(0)).await;

    let crumbs = [("cookie", "a=1"), ("cookie", "b=2")];
    let answer = client.get("http://site/large", &crumbs).await;

    assert!(answer == (200, pattern("large", LARGE).to_vec()));
    let seen = &origin.seen()[0];
    let lines = |name| seen.headers.get_all(name).iter().collect::<Vec<_>>();
    assert_eq!(lines("host"), ["site"]);
    assert_eq!(lines("cookie"), ["a=1; b=2"]);
    assert_eq!(lines("via"), ["2 treering"]);
}

#[tokio::test]
async fn an_upload_of_unknown_length_reaches_the_origin() {
    let origin = origin().await;
    let cluster = Cluster::start(&origin, 1, &[]).await;
    let mut client = Http2::to(cluster.at(0)).await;

    let request = Request::post("http://site/").body(()).unwrap();
    let (response, mut body) = client.sender.send_request(request, false).unwrap();
    body.send_data("sent".into(), true).unwrap();

    assert_eq!(Http2::whole(response).await, (200, b"sent".to_vec()));
}

#[tokio::test]
async fn a_refused_request_leaves_its_connection_usable() {
    let origin = origin().await;
    let cluster = Cluster::start(&origin, 1, &[]).await;
    let mut client = Http2::to(cluster.at(0)).await;
    let (url, long) = ("http://site/", "x".repeat(70_000));

    assert_eq!(client.get(url, &[("host", "other")]).await.0, 400);
    assert_eq!(client.get(url, &[("cookie", &long)]).await.0, 431);
    let long_url = format!("{url}{}", &long[..20_000]);
    assert_eq!(client.get(&long_url, &[]).await.0, 414);
    assert_eq!(origin.fetches(), 0);

    assert_eq!(client.get(url, &[("host", "SITE:80")]).await.0, 200);
}

#[tokio::test]
async fn a_drain_finishes_open_streams_and_then_says_goodbye() {
    let (origin, mut desk) = Desk::open().await;
    let mut cluster = Cluster::start(&origin, 1, &["timeouts.drain=10m"]).await;
    let address = cluster.at(0);
    let mut client = Http2::to(address).await;
    let response = client.open("http://site/", &[]).await;
    let pending = desk.next().await;

    let drain = tokio::spawn(cluster.nodes.remove(0).drain());
    eventually("GOAWAY comes", async || {
        client.sender.clone().ready().await.is_err()
    })
    .await;
    pending.answer(cacheable("late"));

    assert_eq!(Http2::whole(response).await, (200, b"late".to_vec()));
    timeout(TIMEOUT, drain).await.unwrap().unwrap();
}

#[tokio::test]
async fn a_client_that_grants_no_window_is_cut_off() {
    let origin = origin().await;
    let cluster = Cluster::start(&origin, 1, &["timeouts.send=200ms"]).await;
    let mut client = Http2::to(cluster.at(0)).await;

    let _unread = client.open("http://site/large", &[]).await;

    until_refused(&cluster, "send-timeout", 1).await;
}

#[tokio::test]
async fn an_idle_connection_is_closed_without_an_error() {
    let origin = origin().await;
    let cluster = Cluster::start(&origin, 1, &["timeouts.keep_alive=100ms"]).await;
    let mut client = Http2::to(cluster.at(0)).await;

    assert_eq!(client.get("http://site/", &[]).await.0, 200);

    timeout(TIMEOUT, client.task)
        .await
        .unwrap()
        .unwrap()
        .unwrap();
}

#[tokio::test]
async fn streams_are_limited_and_so_are_their_resets() {
    let (origin, mut desk) = Desk::open().await;
    let settings = ["limits.http2_streams=7", "limits.http2_resets=3"];
    let cluster = Cluster::start(&origin, 1, &settings).await;
    let mut client = Http2::to(cluster.at(0)).await;

    let mut open = Vec::new();
    for number in 0..4 {
        open.push(client.open(&format!("http://site/{number}"), &[]).await);
    }
    let _pending = desk.take(4).await;
    eventually("the limit is announced", async || {
        client.sender.current_max_send_streams() == 7
    })
    .await;
    drop(open);

    until_refused(&cluster, "resets", 1).await;
}

use std::net::TcpListener;

use super::*;
use crate::message::testing::{config, request};

/// The router of a node called `me`, which is the only member.
async fn router() -> Router {
    let (config, registry) = (config(&[("node.name", "me")]), Registry::new());
    let peers = crate::peer::none(&config).await;
    let schemes = Schemes::new(&config, peers.clone(), &registry, clock::now());
    Router::new(&config, schemes, peers, &registry)
}

#[tokio::test]
async fn a_root_asks_the_origin() {
    let (router, request) = (router().await, request("/", &[]));
    let mut route = router.plan(&request, clock::now());

    assert!(matches!(
        router.follow(&request, &mut route, None).await,
        Next::Origin
    ));
    assert_eq!(route.rank, Rank::ROOT);
}

#[tokio::test]
async fn dead_peers_are_skipped_and_the_next_owner_replaces_a_dead_root() {
    let dead = |rank, name: &str| Stop {
        rank,
        name: name.into(),
        address: TcpListener::bind("127.0.0.1:0")
            .unwrap()
            .local_addr()
            .unwrap(),
    };
    let stops = vec![dead(Rank::at(1), "child"), dead(Rank::ROOT, "root")];
    let (router, mut route) = (router().await, Route::new(Rank::EDGE, Way::Up(stops)));

    let Next::Here(onward) = router.follow(&request("/", &[]), &mut route, None).await else {
        panic!("this node is the next owner");
    };

    assert_eq!(onward.rank, Rank::ROOT);
    assert_eq!(onward.given_up, ["child".into(), "root".into()]);
    assert_eq!(router.failovers.get(), 2);
}

use futures_util::FutureExt;

use super::relay::Relay;
use super::*;

#[tokio::test]
async fn a_lone_node_is_a_whole_cluster() {
    let node = Node::launch(Config::builder().set("origin", "http://127.0.0.1:1"), &[]).await;
    assert!(node.is_ready() && node.is_current(Instant::now() + TIMEOUT));
    assert_eq!((node.address(), node.names()), (None, port::host_name()));
    assert_eq!(
        node.purge(Invalidation::all()).await,
        Purged {
            confirmed: 1,
            unconfirmed: vec![]
        }
    );
    node.drain().await;
    soon(node.leave()).await;
    assert!(!node.is_ready());
}

#[tokio::test]
async fn a_joiner_is_ready_with_the_whole_view() {
    let [a, b, c] = cluster().await;
    let d = Node::start(settings("d").set("node.role", "edge"), &[&c]).await;
    assert_eq!(d.names(), "a b c d");
    assert_eq!(d.view().caches.len(), 3);
    assert!(d.joined_at().is_some());
    assert_eq!(d.loop_ids(), a.loop_ids());
    until("all agree", || {
        [&a, &b, &c, &d]
            .iter()
            .all(|node| node.views_agreeing() == (4, 4))
    })
    .await;
    assert_eq!(a.view().fingerprint, d.view().fingerprint);
}

#[tokio::test]
async fn other_routing_settings_show_as_disagreement() {
    let [a] = cluster().await;
    let b = Node::start(settings("b").set("cluster.seed", "another"), &[&a]).await;
    until("a has heard b", || {
        a.names() == "a b" && a.views_agreeing() == (1, 2)
    })
    .await;
    assert_ne!(a.view().fingerprint, b.view().fingerprint);
}

#[tokio::test]
async fn only_members_that_were_warm_at_the_join_hold_copies() {
    let [a, b] = cluster().await;
    let warm = |node: &Node| {
        node.view()
            .members
            .iter()
            .map(|m| m.holds_copies)
            .collect::<Vec<_>>()
    };
    a.set_holds_copies(true);
    let c = Node::start(settings("c"), &[&b]).await;
    until("c knows who is warm", || warm(&c) == [true, false, false]).await;
    until("b has heard a since", || {
        b.names() == "a b c" && b.views_agreeing() == (3, 3)
    })
    .await;
    assert_eq!(warm(&b), [false; 3]);
}

#[tokio::test]
async fn a_node_serves_alone_until_its_join_name_answers() {
    let [a] = cluster().await;
    let address = a.kill().await;
    let b = Node::launch(settings("b"), &[format!("localhost:{}", address.port())]).await;
    assert!(!b.is_ready() && !b.is_current(Instant::now()));
    until("b gives up waiting", || b.is_ready()).await;
    let a = Node::start(settings("a").set("cluster.listen", address), &[]).await;
    until("they meet", || a.names() == "a b" && b.names() == "a b").await;
}

#[tokio::test]
async fn a_restart_takes_its_old_place_at_any_address() {
    let [a, b, c] = cluster().await;
    let fingerprint = a.view().fingerprint.clone();
    c.kill().await;
    let c = Node::start(settings("c"), &[&b]).await;
    until("a has the new address", || {
        a.view().members.last().unwrap().address == c.at()
    })
    .await;

    // The first node has nobody to join, so the others must find it.
    let address = a.kill().await;
    let a = Node::start(settings("a").set("cluster.listen", address), &[]).await;
    until("a is found", || {
        [&a, &b, &c]
            .iter()
            .all(|node| node.view().fingerprint == fingerprint)
    })
    .await;
    assert_eq!(
        c.purge(Invalidation::all()).await,
        Purged {
            confirmed: 3,
            unconfirmed: vec![]
        }
    );
}

#[tokio::test]
async fn a_name_that_a_live_member_holds_is_refused() {
    let [a, b] = cluster().await;
    for name in ["a", "b"] {
        let twin = Node::launch(settings(name), &[a.at().to_string()]).await;
        let error = soon(twin.failed()).await.to_string();
        assert!(
            error.contains(&format!("`{name}` is held by a live member")),
            "{error}"
        );
        let addresses: Vec<_> = a
            .view()
            .members
            .iter()
            .map(|member| member.address)
            .collect();
        assert_eq!(addresses, [a.at(), b.at()]);
    }
    assert!(a.failed().now_or_never().is_none() && b.failed().now_or_never().is_none());
}

#[tokio::test]
async fn a_port_in_use_is_named() {
    let [a] = cluster().await;
    let config = settings("b").set("cluster.listen", a.at()).build().unwrap();
    let error = Cluster::bind(
        &config,
        Arc::new(Invalidations::new(1, 0)),
        &MemoryBudget::for_tests(),
        None,
    )
    .await
    .err()
    .unwrap();
    assert!(error.to_string().contains(&a.at().to_string()), "{error}");
}

#[tokio::test]
async fn a_member_that_drains_and_leaves_has_not_vanished() {
    let [a, b, c] = cluster().await;
    let before = a.view();
    c.drain().await;
    assert!(!c.is_ready());
    for view in [a.view(), b.view(), c.view()] {
        assert_eq!(
            (view.members[2].state, view.caches.len()),
            (State::Draining, 2)
        );
        assert_eq!(view.with_draining.as_ref().unwrap().0.len(), 3);
    }
    assert!(Arc::ptr_eq(
        &before.placement,
        &a.view().with_draining.as_ref().unwrap().1
    ));
    assert_eq!(a.purge(Invalidation::all()).await.confirmed, 3);

    c.invalidations.issue(Invalidation::url("site/last"));
    let epoch = c.invalidations.epoch();
    soon(c.leave()).await;
    c.kill().await;
    assert_eq!((a.names(), b.invalidations.epoch()), ("a b".into(), epoch));
    assert_eq!(
        b.purge(Invalidation::all()).await,
        Purged {
            confirmed: 2,
            unconfirmed: vec![]
        }
    );

    let c = Node::start(settings("c"), &[&a]).await;
    until("c is back", || {
        b.view().caches.len() == 3 && c.view().caches.len() == 3
    })
    .await;
}

#[tokio::test]
async fn the_sides_of_a_partition_serve_on_and_merge() {
    let (to_a, a) = Relay::before("a", &[]).await;
    let (to_b, b) = Relay::before("b", &[&a]).await;
    let (to_c, c) = Relay::before("c", &[&a]).await;
    let nodes = [&a, &b, &c];
    let all_see = |count| nodes.iter().all(|node| node.view().members.len() == count);
    until("all know all", || all_see(3)).await;

    for relay in [&to_a, &to_b, &to_c] {
        relay.set_cut(true);
    }
    until("each is alone", || all_see(1)).await;
    soon(b.current()).await;
    assert_eq!(
        a.purge(Invalidation::url("site/a")).await.unconfirmed,
        ["b", "c"]
    );
    assert_eq!(
        b.purge(Invalidation::url("site/b")).await.unconfirmed,
        ["a", "c"]
    );

    for relay in [&to_a, &to_b, &to_c] {
        relay.set_cut(false);
    }
    until("they merge", || all_see(3)).await;
    until("both purges are everywhere", || {
        nodes
            .iter()
            .all(|node| node.has_purged("site/a") && node.has_purged("site/b"))
    })
    .await;
    until("none is missed", || {
        nodes.iter().all(|node| node.vanished().is_empty())
    })
    .await;
}

#[tokio::test]
async fn a_stopped_node_lets_go_of_everything() {
    let [a, b] = cluster().await;
    text(b.get(a.at(), "/").await.unwrap()).await;
    a.stop();
    until("no task is left", || {
        Arc::strong_count(&a.cluster) + Arc::strong_count(&a.script) == 2
    })
    .await;
}

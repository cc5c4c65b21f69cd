use super::*;

#[tokio::test]
async fn a_confirmed_purge_is_on_every_member_and_every_later_joiner() {
    let [a, b, c] = cluster().await;
    for n in 0..20 {
        let url = format!("site/{n}");
        let purged = [&a, &b, &c][n % 3].purge(Invalidation::url(&url)).await;
        assert_eq!(
            purged,
            Purged {
                confirmed: 3,
                unconfirmed: vec![]
            }
        );
        assert!(a.has_purged(&url) && b.has_purged(&url) && c.has_purged(&url));
    }
    let d = Node::start(settings("d"), &[&b]).await;
    assert_eq!(d.invalidations.frontier().0, a.invalidations.frontier().0);
}

#[tokio::test]
async fn a_confirmer_tells_of_a_member_that_the_purger_did_not_know() {
    let [a, b] = cluster().await;
    let c = Node::start(settings("c"), &[]).await;
    // Only b learns of c: the gossip that would follow is thrown away.
    {
        let (mut members, now) = (b.peers.members.lock(), Instant::now());
        let mut member_list = members.member_list(false, now);
        member_list.sender = a.peers.members.list().sender;
        member_list.others = vec![wire::Record {
            member: foca::Member::alive(c.peers.members.list().sender),
            down_for: 0,
        }];
        members.merge(&member_list, now);
        members.take_effects();
    }
    assert_eq!(
        a.purge(Invalidation::url("site/x")).await,
        Purged {
            confirmed: 3,
            unconfirmed: vec![]
        }
    );
    assert!(c.has_purged("site/x"));
}

#[tokio::test]
async fn a_vanished_member_is_unconfirmed_until_it_is_forgotten() {
    let [a, b, c] = cluster().await;
    c.kill().await;
    assert_eq!(a.purge(Invalidation::all()).await.unconfirmed, ["c"]);
    until("c is out of the views", || {
        a.names() == "a b" && b.names() == "a b"
    })
    .await;
    let d = Node::start(settings("d"), &[&a]).await;
    assert_eq!(
        d.purge(Invalidation::all()).await,
        Purged {
            confirmed: 3,
            unconfirmed: vec!["c".into()]
        }
    );
    let e = Node::start(settings("e").set("cluster.forget_after", "50ms"), &[&a]).await;
    until("e has waited long enough", || e.vanished().is_empty()).await;
    assert_eq!(
        e.purge(Invalidation::all()).await,
        Purged {
            confirmed: 4,
            unconfirmed: vec![]
        }
    );

    assert_eq!(d.forget("b").await, Err(ForgetError::Live("b".into())));
    assert_eq!(d.forget("z").await, Err(ForgetError::Unknown("z".into())));
    d.forget("c").await.unwrap();
    assert_eq!(
        b.purge(Invalidation::all()).await,
        Purged {
            confirmed: 4,
            unconfirmed: vec![]
        }
    );
}

#[tokio::test]
async fn a_paused_node_catches_up_before_it_is_current() {
    let [a, b, c] = cluster().await;
    let frozen = c.freeze().await;
    assert_eq!(
        a.purge(Invalidation::url("site/x")).await.unconfirmed,
        ["c"]
    );
    assert!(!c.is_current(Instant::now()));
    drop(frozen);
    soon(c.current()).await;
    assert!(c.has_purged("site/x") && b.has_purged("site/x"));
}

#[tokio::test]
async fn a_forgotten_member_that_wakes_up_catches_up_and_counts_again() {
    let [a, b, c] = cluster().await;
    let frozen = c.freeze().await;
    until("c has vanished", || a.vanished().len() == 1).await;
    a.forget("c").await.unwrap();
    assert_eq!(
        b.purge(Invalidation::url("site/x")).await,
        Purged {
            confirmed: 2,
            unconfirmed: vec![]
        }
    );
    drop(frozen);
    soon(c.current()).await;
    assert!(c.has_purged("site/x"));
    until("c is back", || {
        [&a, &b, &c].iter().all(|node| node.names() == "a b c")
    })
    .await;
    assert_eq!(a.purge(Invalidation::all()).await.confirmed, 3);
}

#[tokio::test]
async fn a_paused_node_that_reaches_nobody_serves_on() {
    let [a, b] = cluster().await;
    let frozen = b.freeze().await;
    a.kill().await;
    until("the lease runs out", || !b.is_current(Instant::now())).await;
    drop(frozen);
    soon(b.current()).await;
    assert!(b.is_current(Instant::now()));
}

#[tokio::test]
async fn many_writes_travel_in_few_messages() {
    let [a, b] = cluster().await;
    let (before, began) = (a.stats().syncs_sent, Instant::now());
    for n in 0..2000 {
        a.invalidate(Invalidation::url(&format!("site/{n}")));
        tokio::task::yield_now().await;
    }
    until("b has them", || b.stats().invalidations.url == 2000).await;
    let sent = a.stats().syncs_sent - before;
    assert!(
        sent <= 10 * (began.elapsed().as_secs() + 1),
        "{sent} messages"
    );
}

#[tokio::test]
async fn gossip_repairs_a_delivery_that_never_happened() {
    let [a, b, c] = cluster().await;
    a.invalidations.issue(Invalidation::url("site/x"));
    until("the others have it", || {
        b.has_purged("site/x") && c.has_purged("site/x")
    })
    .await;
}

#[tokio::test]
async fn a_node_that_has_left_vouches_for_no_purge() {
    let [a, b] = cluster().await;
    a.leave().await;
    assert_eq!(
        a.purge(Invalidation::url("site/x")).await.unconfirmed,
        [&*a.me().name]
    );
    assert!(b.has_purged("site/x"));
}

#[tokio::test]
async fn a_batch_of_writes_is_called_for_before_it_outgrows_the_log() {
    let [a] = cluster().await;
    let mut full = std::pin::pin!(a.batches.full.notified());
    let _frozen = a.freeze().await;
    let writes = (1..=a.invalidations.capacity()).find(|n| {
        a.invalidate(Invalidation::url(&format!("site/{n}")));
        futures_util::FutureExt::now_or_never(&mut full).is_some()
    });
    assert_eq!(writes, Some(a.invalidations.capacity() / 8));
}

#[tokio::test]
async fn a_member_stays_forgotten_though_another_had_heard_more_of_it() {
    let [a, b] = cluster().await;
    // c vanished after its last statement had reached a, but not b.
    for (node, generation) in [(&a, 1), (&b, 0)] {
        let c = Identity {
            name: "c".into(),
            generation,
            incarnation: 3,
            // Nobody looks for a member at their own address.
            ..node.peers.members.list().sender
        };
        let mut member_list = if generation == 0 {
            a.peers.members.list()
        } else {
            b.peers.members.list()
        };
        member_list.others = vec![wire::Record {
            member: foca::Member::down(c),
            down_for: 0,
        }];
        node.peers
            .members
            .lock()
            .merge(&member_list, Instant::now());
    }

    b.forget("c").await.unwrap();

    for node in [&a, &b] {
        assert_eq!(node.purge(Invalidation::all()).await.unconfirmed, [""; 0]);
    }
}

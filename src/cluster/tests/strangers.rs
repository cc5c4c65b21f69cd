use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpStream, UdpSocket};

use super::relay::Relay;
use super::*;

const NEW: &str = "the secret that comes next";

#[tokio::test]
async fn a_node_with_another_secret_never_becomes_a_member() {
    let [a] = cluster().await;
    let b = Node::launch(settings("b").cluster_secret(NEW), &[a.at().to_string()]).await;
    assert_eq!(
        b.get(a.at(), "/").await.unwrap_err(),
        LinkError::OtherSecret
    );
    assert_eq!(
        a.get(b.at(), "/").await.unwrap_err(),
        LinkError::OtherSecret
    );
    assert_eq!((a.names(), b.names()), ("a".into(), "b".into()));
    assert_ne!(a.loop_ids(), b.loop_ids());
}

#[tokio::test]
async fn the_port_checks_its_caller_too() {
    let [a] = cluster().await;
    // Only the first two vouchers count, so this caller trusts the port but not the reverse.
    let keys = [NEW, NEW, &secret()].map(|secret| Key::new(secret.as_bytes()));
    let (connector, _) = tls::endpoints(&keys).unwrap();
    let socket = TcpStream::connect(a.at()).await.unwrap();
    let mut stream = connector.connect(a.at().ip().into(), socket).await.unwrap();
    let error = soon(stream.read_u8()).await.unwrap_err();
    assert_eq!(tls::explain(&error), LinkError::OtherSecret);
}

#[tokio::test]
async fn every_stage_of_a_rotation_works_with_its_neighbours() {
    let turning = Node::start(
        settings("a")
            .cluster_secret(NEW)
            .previous_cluster_secret(secret()),
        &[],
    )
    .await;
    let others = [
        settings("b"),
        settings("b").cluster_secret(NEW),
        settings("b").previous_cluster_secret(NEW),
    ];
    for other in others {
        let other = Node::start(other, &[&turning]).await;
        assert_eq!(
            text(other.get(turning.at(), "/up").await.unwrap()).await,
            "/up"
        );
        assert_eq!(
            text(turning.get(other.at(), "/down").await.unwrap()).await,
            "/down"
        );
        let has_gossip = |node: &Node| node.views_agreeing() == (2, 2);
        until("gossip flows both ways", || {
            has_gossip(&turning) && has_gossip(&other)
        })
        .await;
        assert!(turning.loop_ids().contains(&other.loop_ids()[0]));
        soon(other.leave()).await;
    }
}

#[tokio::test]
async fn a_plain_or_silent_client_gets_nothing() {
    let [a] = cluster().await;
    for request in [&b"GET / HTTP/1.1\r\nHost: peer\r\n\r\n"[..], b""] {
        let mut socket = TcpStream::connect(a.at()).await.unwrap();
        socket.write_all(request).await.unwrap();
        let mut answer = Vec::new();
        soon(socket.read_to_end(&mut answer)).await.ok();
        assert!(answer.len() <= 7, "more than a TLS alert: {answer:?}");
    }
    until("both are counted", || a.stats().handshakes_rejected == 2).await;
}

#[tokio::test]
async fn replayed_altered_and_garbage_gossip_is_rejected() {
    let (relay, a) = Relay::before("a", &[]).await;
    let b = Node::start(settings("b"), &[&a]).await;
    until("some gossip is recorded", || relay.seen.lock().len() >= 2).await;
    soon(b.leave()).await;
    b.kill().await;

    let socket = UdpSocket::bind("127.0.0.1:0").await.unwrap();
    let mut datagrams = relay.seen.lock().clone();
    let mut later = datagrams[0].clone();
    later[9] = 1;
    datagrams.extend([later, vec![], vec![1; 17], vec![1; 1400]]);
    let before = a.stats().gossip_rejected;
    for datagram in &datagrams {
        socket
            .send_to(datagram, a.address().unwrap())
            .await
            .unwrap();
    }
    until("all are rejected", || {
        a.stats().gossip_rejected == before + datagrams.len() as u64
    })
    .await;
    assert_eq!(a.names(), "a");
}

#[test]
fn a_datagram_opens_only_for_the_incarnation_that_it_was_sealed_for() {
    let key = Key::new(SECRET.as_bytes());
    let seal = |incarnation| Seal::new(vec![key.clone()], incarnation);
    let datagram = seal(1).close(2, &[key.id], b"news".to_vec()).unwrap();
    assert_eq!(seal(3).open(&datagram), None);
    assert_eq!(seal(2).open(&datagram), Some((1, b"news".to_vec())));
}

//! IPv6, and the PROXY protocol.

use std::net::{Ipv4Addr, Ipv6Addr, TcpListener};

use super::*;
use crate::support::client::get;

const REQUEST: &str = "POST / HTTP/1.1\r\nhost: site\r\nconnection: close\r\n\r\n";

fn visitors(origin: &Origin) -> Vec<String> {
    let visitor = |seen: &crate::support::origin::Seen| seen.header("x-real-ip").unwrap().into();
    origin.seen().iter().map(visitor).collect()
}

#[tokio::test]
async fn one_port_takes_both_families() {
    if TcpListener::bind("[::1]:0").is_err() {
        return eprintln!("skipped: this machine has no IPv6");
    }
    let origin = origin().await;
    let settings = ["listen=[::]:0", "cluster.listen=[::1]:0"];
    let cluster = Cluster::start(&origin, 3, &settings).await;
    let port = cluster.at(0).port();

    get((Ipv6Addr::LOCALHOST, port).into(), "/six").await;
    get((Ipv4Addr::LOCALHOST, port).into(), "/four").await;

    assert_eq!(visitors(&origin), ["::1", "127.0.0.1"]);
}

#[tokio::test]
async fn a_listed_balancer_names_its_client_in_either_version() {
    let origin = origin().await;
    let cluster = Cluster::start(&origin, 1, &["proxy_protocol.from=127.0.0.0/8"]).await;
    let headers: [&[u8]; 4] = [
        b"PROXY TCP4 192.0.2.1 192.0.2.9 50000 80\r\n",
        b"PROXY TCP6 2001:db8::1 2001:db8::9 50000 80\r\n",
        b"\r\n\r\n\0\r\nQUIT\n\x21\x11\0\x0c\xc0\0\x02\x02\xc0\0\x02\x09\xc3\x50\0\x50",
        // LOCAL, as health checks send it.
        b"\r\n\r\n\0\r\nQUIT\n\x20\0\0\0",
    ];
    for header in headers {
        let answer = rest(send(cluster.at(0), [header, REQUEST.as_bytes()].concat()).await).await;
        assert!(answer.starts_with("HTTP/1.1 200"), "{answer}");
    }
    let named = ["192.0.2.1", "2001:db8::1", "192.0.2.2", "127.0.0.1"];
    assert_eq!(visitors(&origin), named);

    assert_eq!(rest(send(cluster.at(0), REQUEST).await).await, "");
    until_refused(&cluster, "proxy-header", 1).await;
}

#[tokio::test]
async fn nobody_else_may_name_a_client() {
    let origin = origin().await;
    let cluster = Cluster::start(&origin, 1, &["proxy_protocol.from=192.0.2.0/24"]).await;

    let claim = format!("PROXY TCP4 192.0.2.1 192.0.2.9 50000 80\r\n{REQUEST}");
    let answer = rest(send(cluster.at(0), claim).await).await;
    rest(send(cluster.at(0), REQUEST).await).await;

    assert!(answer.starts_with("HTTP/1.1 400"), "{answer}");
    assert_eq!(visitors(&origin), ["127.0.0.1"]);
}

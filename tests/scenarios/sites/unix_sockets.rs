//! Origins that listen on Unix sockets.

use std::convert::Infallible;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::net::UnixListener;
use tokio::task::JoinSet;
use tokio_util::task::AbortOnDropHandle;

use super::{saying, start};
use crate::support::client::{call, get, metric};
use crate::support::eventually;
use crate::support::origin::reply;

struct Server {
    connections: Arc<AtomicUsize>,
    address: String,
    _task: AbortOnDropHandle<()>,
}

/// Answers every request with `status`, and with its `name` as the body.
fn serve(folder: &Path, name: &'static str, status: u16) -> Server {
    let (path, connections) = (folder.join(name), Arc::<AtomicUsize>::default());
    let (listener, count) = (UnixListener::bind(&path).unwrap(), Arc::clone(&connections));
    let service = service_fn(move |_| async move { Ok::<_, Infallible>(reply(status, &[], name)) });
    let task = tokio::spawn(async move {
        let mut open = JoinSet::new();
        while let Ok((stream, _)) = listener.accept().await {
            count.fetch_add(1, SeqCst);
            open.spawn(http1::Builder::new().serve_connection(TokioIo::new(stream), service));
        }
    });
    Server {
        connections,
        address: format!("unix:{}", path.display()),
        _task: AbortOnDropHandle::new(task),
    }
}

fn settings(addresses: &[&str]) -> String {
    format!("origin = 'http://app.test'\norigin_addresses = {addresses:?}\n")
}

#[tokio::test]
async fn connections_are_kept_until_a_reload_names_another_socket() {
    let folder = tempfile::tempdir().unwrap();
    let [old, new] = ["old", "new"].map(|name| serve(folder.path(), name, 200));
    let bypass = "[[rule]]\nbypass = true";
    let (cluster, file) = start(None, &(settings(&[&old.address]) + bypass)).await;
    for _ in 0..20 {
        assert_eq!(get(cluster.at(0), "/").await.text(), "old");
    }
    // A request may come just before its forerunner's connection is back in the pool.
    assert!(old.connections.load(SeqCst) < 10);

    std::fs::write(&file, settings(&[&new.address]) + bypass).unwrap();
    cluster.nodes[0].reload().await.unwrap();
    assert_eq!(call("POST", cluster.at(0), "/").await.text(), "new");
}

#[tokio::test]
async fn sockets_that_are_missing_or_fail_their_check_give_way_to_a_port() {
    let folder = tempfile::tempdir().unwrap();
    let (sick, port) = (serve(folder.path(), "sick", 500), saying("port").await);
    let missing = format!("{}-missing", sick.address);
    let all = settings(&[&sick.address, &missing, &port.address.to_string()]);
    let (cluster, _file) = start(None, &(all + "health.path = '/up'")).await;
    eventually("both sockets fail their checks", async || {
        metric(cluster.admin(0), "treering_origin_unhealthy_addresses").await == 2.0
    })
    .await;
    for _ in 0..4 {
        assert_eq!(call("POST", cluster.at(0), "/").await.text(), "port");
    }
}

#[tokio::test]
async fn a_node_whose_socket_is_missing_borrows_a_connection() {
    let folder = tempfile::tempdir().unwrap();
    let server = serve(folder.path(), "app", 200);
    let (mut cluster, _file) = start(None, &settings(&[&server.address])).await;
    let missing = format!("origin_addresses={}-missing", server.address);
    let without = cluster.grow(&[&missing]).await;
    assert_eq!(call("POST", without, "/").await.text(), "app");
}

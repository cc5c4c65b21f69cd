//! Clients that speak HTTP/2 over TLS, through an upgrade.

use bytes::Bytes;
use h2::client::{ResponseFuture, SendRequest};
use rustls::{ClientConfig, RootCertStore};
use tokio::task::JoinHandle;
use tokio_rustls::TlsConnector;

use super::*;

struct Browser {
    requests: SendRequest<Bytes>,
    connection: JoinHandle<Result<(), h2::Error>>,
}

impl Browser {
    async fn connect(node: SocketAddr, roots: RootCertStore) -> Self {
        #[expect(deprecated, reason = "the provider that nodes use")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let config = ClientConfig::builder_with_provider(provider);
        let config = config.with_safe_default_protocol_versions().unwrap();
        let mut config = config.with_root_certificates(roots).with_no_client_auth();
        config.alpn_protocols = vec![b"h2".into()];
        let stream = tokio::net::TcpStream::connect(node).await.unwrap();
        let secure =
            TlsConnector::from(Arc::new(config)).connect("site.test".try_into().unwrap(), stream);
        let (requests, connection) = h2::client::handshake(secure.await.unwrap()).await.unwrap();
        let connection = tokio::spawn(connection);
        Self {
            requests,
            connection,
        }
    }

    fn ask(&mut self, path: &str) -> ResponseFuture {
        let request = http::Request::get(format!("https://site.test{path}")).body(());
        self.requests
            .send_request(request.unwrap(), true)
            .unwrap()
            .0
    }
}

async fn body(response: ResponseFuture) -> Bytes {
    let response = response.await.unwrap();
    assert_eq!(response.status(), 200);
    response.into_body().data().await.unwrap().unwrap()
}

/// Writes a new certificate and its key to `file`.
fn issue(file: &std::path::Path) -> RootCertStore {
    let issued = rcgen::generate_simple_self_signed(["site.test".into()]).unwrap();
    std::fs::write(
        file,
        issued.cert.pem() + &issued.signing_key.serialize_pem(),
    )
    .unwrap();
    let mut roots = RootCertStore::empty();
    roots.add(issued.cert.der().clone()).unwrap();
    roots
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn an_open_stream_ends_in_the_old_process_and_new_connections_get_its_copies() {
    let step = Arc::new(Barrier::new(2));
    let origin = Server::start({
        let step = Arc::clone(&step);
        move |target| {
            if target == "/late" {
                step.wait();
            }
            response(200, FRESH, target)
        }
    });
    let pem = tempfile::NamedTempFile::new().unwrap();
    let roots = issue(pem.path());
    let mut command = serve(origin.address);
    command.env("TREERING_TLS_LISTEN", "127.0.0.1:0");
    command.envs(["TREERING_TLS_CERT", "TREERING_TLS_KEY"].map(|name| (name, pem.path())));
    // GOAWAY comes after a quarter of it.
    let node = Node::start(command.env("TREERING_TIMEOUTS_DRAIN", "24s"));
    // Without a cluster port, the third address that a node logs is that for TLS.
    let (secure, mut it) = (node.cluster.unwrap(), Upgraded { node });
    let mut old = Browser::connect(secure, roots).await;
    assert_eq!(body(old.ask("/a")).await, "/a");
    let late = old.ask("/late");
    eventually(|| origin.heads().len() == 2);

    let renewed = issue(pem.path());
    it.upgrade();

    assert_eq!(body(old.ask("/a")).await, "/a");
    let mut new = Browser::connect(secure, renewed).await;
    assert_eq!(body(new.ask("/a")).await, "/a");
    assert_eq!(origin.heads().len(), 2);
    let is_told_to_go = |error: h2::Error| error.reason() == Some(h2::Reason::NO_ERROR);
    eventually(|| {
        let ready = futures_util::FutureExt::now_or_never(old.requests.clone().ready());
        ready.is_some_and(|ready| ready.is_err_and(is_told_to_go))
    });
    step.wait();
    assert_eq!(body(late).await, "/late");
    old.connection.await.unwrap().unwrap();
    it.await_old_exit();
    assert_eq!(body(new.ask("/a")).await, "/a");
    it.stop();
}

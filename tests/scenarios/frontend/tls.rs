//! HTTPS: names, renewal, and the redirect.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::Path;
use std::sync::Arc;

use rustls::pki_types::{CertificateDer, ServerName};
use rustls::version::{TLS12, TLS13};
use rustls::{ClientConfig, HandshakeKind, RootCertStore, SupportedProtocolVersion};
use tempfile::TempDir;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;
use treering::Config;

use super::*;
use crate::support::client::{call, get};
use crate::support::origin::Desk;

/// Writes `cert.pem` and `key.pem` into `folder`.
fn issue(folder: &Path, names: &[&str]) -> CertificateDer<'static> {
    let names: Vec<_> = names.iter().map(ToString::to_string).collect();
    let issued = rcgen::generate_simple_self_signed(names).unwrap();
    fs::create_dir_all(folder).unwrap();
    fs::write(folder.join("cert.pem"), issued.cert.pem()).unwrap();
    fs::write(folder.join("key.pem"), issued.signing_key.serialize_pem()).unwrap();
    issued.cert.der().clone()
}

async fn start(origin: &Origin, size: usize, folders: &[&Path], more: &[&str]) -> Cluster {
    let list = |name: &str| {
        let files = folders
            .iter()
            .map(|folder| folder.join(format!("{name}.pem")));
        let files: Vec<_> = files.map(|file| file.display().to_string()).collect();
        format!("tls.{name}={}", files.join(","))
    };
    let settings = ["tls.listen=127.0.0.1:0", &list("cert"), &list("key")];
    Cluster::start(origin, size, &[&settings, more].concat()).await
}

/// A client that trusts one certificate.
struct Browser(TlsConnector);

impl Browser {
    fn new(
        root: &CertificateDer<'static>,
        version: &'static SupportedProtocolVersion,
        alpn: &str,
    ) -> Self {
        let mut roots = RootCertStore::empty();
        roots.add(root.clone()).unwrap();
        #[expect(deprecated, reason = "the provider that nodes use")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let config = ClientConfig::builder_with_provider(provider);
        let config = config.with_protocol_versions(&[version]).unwrap();
        let mut config = config.with_root_certificates(roots).with_no_client_auth();
        config.alpn_protocols = vec![alpn.into()];
        Self(Arc::new(config).into())
    }

    async fn over(&self, stream: TcpStream, name: &str) -> std::io::Result<TlsStream<TcpStream>> {
        let name = ServerName::try_from(name.to_owned()).unwrap();
        self.0.connect(name, stream).await
    }

    async fn connect(&self, node: SocketAddr, name: &str) -> std::io::Result<TlsStream<TcpStream>> {
        self.over(TcpStream::connect(node).await?, name).await
    }
}

fn secure(cluster: &Cluster, index: usize) -> SocketAddr {
    cluster.nodes[index].tls_address().unwrap()
}

async fn serves(cluster: &Cluster, name: &str, certificate: &CertificateDer<'static>) -> bool {
    let browser = Browser::new(certificate, &TLS13, "h2");
    browser.connect(secure(cluster, 0), name).await.is_ok()
}

#[tokio::test]
async fn both_protocols_share_one_copy_which_plain_http_does_not() {
    let (origin, folder) = (origin().await, TempDir::new().unwrap());
    let root = issue(folder.path(), &["site.test"]);
    let cluster = start(&origin, 3, &[folder.path()], &[]).await;

    let browser = Browser::new(&root, &TLS13, "h2");
    let stream = browser.connect(secure(&cluster, 0), "site.test").await;
    let mut client = Http2::over(stream.unwrap()).await;
    assert_eq!(client.get("https://site.test/", &[]).await.1, b"hello");

    for version in [&TLS12, &TLS13] {
        let browser = Browser::new(&root, version, "http/1.1");
        for kind in [HandshakeKind::Full, HandshakeKind::Resumed] {
            let stream = browser.connect(secure(&cluster, 1), "site.test").await;
            let mut stream = stream.unwrap();
            assert_eq!(stream.get_ref().1.handshake_kind(), Some(kind));
            let request = b"GET / HTTP/1.1\r\nhost: site.test\r\n\r\n";
            stream.write_all(request).await.unwrap();
            read_through(&mut stream, "hello").await;
        }
    }
    get(cluster.at(2), "/").with("host: site.test").await;

    let seen = origin.seen();
    let schemes = seen
        .iter()
        .map(|seen| seen.header("x-forwarded-proto").unwrap());
    assert_eq!(schemes.collect::<Vec<_>>(), ["https", "http"]);
}

#[tokio::test]
async fn an_exact_name_wins_over_a_wildcard_and_the_first_certificate_is_the_default() {
    let (origin, folder) = (origin().await, TempDir::new().unwrap());
    let [a, b, c] = ["a", "b", "c"].map(|name| folder.path().join(name));
    let first = issue(&a, &["127.0.0.1"]);
    let wildcard = issue(&b, &["*.site.test"]);
    let exact = issue(&c, &["other.test", "WWW.site.test"]);
    let cluster = start(&origin, 1, &[&a, &b, &c], &[]).await;

    assert!(serves(&cluster, "img.site.test", &wildcard).await);
    assert!(serves(&cluster, "www.SITE.test", &exact).await);
    assert!(serves(&cluster, "other.test", &exact).await);
    assert!(serves(&cluster, "127.0.0.1", &first).await);
}

#[tokio::test]
async fn certificates_follow_their_files_but_never_to_a_broken_pair() {
    let (origin, folder) = (origin().await, TempDir::new().unwrap());
    let [a, b, live, next] = ["a", "b", "live", "next"].map(|name| folder.path().join(name));
    let (first, second) = (issue(&a, &["site.test"]), issue(&b, &["site.test"]));
    symlink(&a, &live).unwrap();
    let cluster = start(&origin, 1, &[&live], &[]).await;
    let failing = async || cluster.total("treering_tls_certificates_failing").await;
    assert!(serves(&cluster, "site.test", &first).await);

    symlink(&b, &next).unwrap();
    fs::rename(&next, &live).unwrap();
    eventually("the swap is noticed", async || {
        serves(&cluster, "site.test", &second).await
    })
    .await;

    let other = fs::read(a.join("cert.pem")).unwrap();
    for broken in [&other[..other.len() / 2], &other] {
        fs::write(b.join("cert.pem"), broken).unwrap();
        cluster.nodes[0].reload_certificates().await;
        assert_eq!(failing().await, 1);
        assert!(serves(&cluster, "site.test", &second).await);
    }

    fs::copy(a.join("key.pem"), b.join("key.pem")).unwrap();
    eventually("the pair is whole", async || failing().await == 0).await;
    assert!(serves(&cluster, "site.test", &first).await);
}

#[test]
fn a_bad_file_is_named() {
    let folder = TempDir::new().unwrap();
    issue(&folder.path().join("a"), &["site.test"]);
    issue(&folder.path().join("b"), &["site.test"]);
    let file = folder.path().join("treering.toml");
    for (cert, key, fault) in [
        (
            "a/none.pem",
            "a/key.pem",
            [":4: tls.cert", "a/none.pem: No such file"],
        ),
        (
            "a/key.pem",
            "a/key.pem",
            [":4: tls.cert", "a/key.pem: no PEM certificate"],
        ),
        (
            "a/cert.pem",
            "a/cert.pem",
            [":5: tls.key", "a/cert.pem: no unencrypted"],
        ),
        (
            "a/cert.pem",
            "b/key.pem",
            [":5: tls.key", "b/key.pem: not the key"],
        ),
    ] {
        let tls = format!("[tls]\nlisten = ':443'\ncert = '{cert}'\nkey = '{key}'");
        fs::write(&file, format!("origin = 'http://origin'\n{tls}")).unwrap();
        let error = Config::builder()
            .file(&file)
            .build()
            .unwrap_err()
            .to_string();
        assert!(fault.iter().all(|part| error.contains(part)), "{error}");
    }
}

#[tokio::test]
async fn plain_requests_are_redirected_but_for_acme_challenges() {
    let (origin, folder) = (origin().await, TempDir::new().unwrap());
    issue(folder.path(), &["site.test"]);
    let settings = ["tls.redirect=true", "trusted_proxies=127.0.0.1"];
    let cluster = start(&origin, 1, &[folder.path()], &settings).await;
    let (node, challenges) = (cluster.at(0), "/.well-known/acme-challenge");

    let page = get(node, "/a?b").with("host: site.test").await;
    assert_eq!(page.status, 301);
    assert_eq!(page.header("location"), Some("https://site.test/a?b"));
    let write = call("POST", node, "/a").await;
    assert_eq!(write.status, 308);
    let on_its_port = format!("https://{}/a", secure(&cluster, 0));
    assert_eq!(write.header("location"), Some(&*on_its_port));
    assert_eq!(
        get(node, &format!("{challenges}/../../a")).await.status,
        301
    );
    assert_eq!(origin.fetches(), 0);

    assert_eq!(get(node, &format!("{challenges}/t-0_K")).await.status, 200);
    let forwarded = get(node, "/a").with("x-forwarded-proto: https").await;
    assert_eq!(forwarded.status, 200);
}

#[tokio::test]
async fn a_balancer_can_pass_tls_through() {
    let (origin, folder) = (origin().await, TempDir::new().unwrap());
    let root = issue(folder.path(), &["site.test"]);
    let cluster = start(
        &origin,
        1,
        &[folder.path()],
        &["proxy_protocol.from=127.0.0.1"],
    )
    .await;

    let stream = send(
        secure(&cluster, 0),
        "PROXY TCP4 192.0.2.1 192.0.2.9 50000 443\r\n",
    )
    .await;
    let stream = Browser::new(&root, &TLS13, "h2")
        .over(stream, "site.test")
        .await;
    let mut client = Http2::over(stream.unwrap()).await;
    client.get("https://site.test/", &[]).await;

    assert_eq!(origin.seen()[0].header("x-real-ip"), Some("192.0.2.1"));
}

#[tokio::test]
async fn a_handshake_must_be_tls_and_prompt() {
    let (origin, folder) = (origin().await, TempDir::new().unwrap());
    issue(folder.path(), &["site.test"]);
    let cluster = start(&origin, 1, &[folder.path()], &["timeouts.handshake=1s"]).await;

    rest(send(secure(&cluster, 0), "GET / HTTP/1.1\r\n\r\n").await).await;
    rest(send(secure(&cluster, 0), b"\x16\x03\x01").await).await;

    until_refused(&cluster, "handshake", 1).await;
    until_refused(&cluster, "handshake-timeout", 1).await;
}

#[tokio::test]
async fn a_half_close_gets_its_answer_with_or_without_a_closing_alert() {
    let (origin, mut desk) = Desk::open().await;
    let folder = TempDir::new().unwrap();
    let browser = Browser::new(&issue(folder.path(), &["site.test"]), &TLS13, "http/1.1");
    let cluster = start(&origin, 1, &[folder.path()], &["timeouts.first_byte=10m"]).await;
    let mut open = Vec::new();
    for _ in 0..3 {
        let stream = browser.connect(secure(&cluster, 0), "site.test").await;
        let mut stream = stream.unwrap();
        let request = b"GET / HTTP/1.1\r\nhost: site.test\r\nif-match: *\r\n\r\n";
        stream.write_all(request).await.unwrap();
        open.push((stream, desk.next().await));
    }

    open[0].0.shutdown().await.unwrap();
    open[1].0.get_mut().0.shutdown().await.unwrap();
    let (mut leaving, _never_answered) = open.pop().unwrap();
    leaving.shutdown().await.unwrap();
    drop(leaving);
    eventually("the client that left is let go", async || {
        cluster.total("treering_client_connections").await == 2
    })
    .await;

    for (stream, pending) in open {
        pending.answer(cacheable("late"));
        let answer = rest(stream).await;
        assert!(
            answer.starts_with("HTTP/1.1 200") && answer.ends_with("late"),
            "{answer}"
        );
    }
}

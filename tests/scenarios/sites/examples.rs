//! The files in config/ start, and do what their comments say.

use std::path::Path;

use crate::support::client::get;
use crate::support::cluster::Cluster;
use crate::support::origin::{Origin, Seen, reply};

/// How many bodies two requests for each target cost, from an origin that states no lifetime.
async fn fetches<const N: usize>(example: &str, requests: [(&str, &str); N]) -> [usize; N] {
    let is_conditional = |seen: &Seen| seen.header("if-none-match").is_some();
    let origin = Origin::start(move |seen: Seen| async move {
        reply(
            if is_conditional(&seen) { 304 } else { 200 },
            &["etag: \"1\""],
            "",
        )
    })
    .await;
    let bodies = || {
        origin
            .seen()
            .iter()
            .filter(|it| !is_conditional(it))
            .count()
    };
    let file = Path::new(env!("CARGO_MANIFEST_DIR"))
        .join("config")
        .join(example);
    let cluster = Cluster::from_file(Some(&origin), 1, &file).await;
    let mut counts = Vec::new();
    for (target, header) in requests {
        let before = bodies();
        for _ in 0..2 {
            assert_eq!(get(cluster.at(0), target).with(header).await.status, 200);
        }
        counts.push(bodies() - before);
    }
    counts.try_into().unwrap()
}

const ANYONE: &str = "accept: */*";

#[tokio::test]
async fn a_static_site() {
    let requests = [
        ("/", "cookie: a=1"),
        ("/?utm_source=x", ANYONE),
        ("/assets/a.css", ANYONE),
    ];
    assert_eq!(fetches("static-site.toml", requests).await, [1, 0, 1]);
}

#[tokio::test]
async fn a_cms_with_logins() {
    let editor = "cookie: wordpress_logged_in_1=me";
    let requests = [
        ("/post", "cookie: _ga=1"),
        ("/post", editor),
        ("/wp-admin/", ANYONE),
        ("/wp-content/uploads/a.png", editor),
        ("/wp-content/themes/a/style.css?ver=1", editor),
        ("/wp-content/plugins/a/captcha.php/a.png", ANYONE),
        ("/?add-to-cart=5", ANYONE),
    ];
    assert_eq!(fetches("cms.toml", requests).await, [1, 2, 2, 1, 1, 2, 2]);
}

#[tokio::test]
async fn live_video() {
    let requests = [
        ("/live/1.ts?viewer=1", ANYONE),
        ("/live/1.ts?viewer=2", ANYONE),
        ("/live/a.key", ANYONE),
    ];
    assert_eq!(fetches("live-hls.toml", requests).await, [1, 0, 2]);
}

#[tokio::test]
async fn a_download_mirror() {
    let requests = [
        ("/pool/a.deb", ANYONE),
        ("/pool/a.deb?mirror=2", ANYONE),
        ("/a.git/info/refs", ANYONE),
        ("/a.git/info/refs?service=git-upload-pack", ANYONE),
    ];
    assert_eq!(fetches("mirror.toml", requests).await, [1, 0, 1, 1]);
}

//! Purges as applications' plug-ins send them to Varnish.

use tempfile::tempdir;

use crate::support::client::{Answer, call, get};
use crate::support::cluster::Cluster;
use crate::support::origin::{Origin, Seen, reply};
use crate::support::{eventually, pattern};

const SETTINGS: [&str; 2] = ["routing.threshold=1", "purge.allow=127.0.0.0/8"];
const HOST: &str = "host: site.example";
const FRESH: &str = "cache-control: max-age=600";

/// Each page is the number of its fetch, and has the field that is listed for its target.
async fn origin_with(fields: &'static [(&str, &str)]) -> Origin {
    Origin::start(move |seen: Seen| async move {
        let own = fields.iter().filter(|(target, _)| *target == seen.target);
        let lines: Vec<_> = own.map(|(_, line)| *line).chain([FRESH]).collect();
        reply(200, &lines, seen.number.to_string())
    })
    .await
}

/// `request` is a method and a target.
async fn send(cluster: &Cluster, request: &str, fields: &[&str]) -> Answer {
    let (method, target) = request.split_once(' ').unwrap();
    let request = call(method, cluster.at(1), target).with(HOST);
    fields.iter().fold(request, |it, line| it.with(line)).await
}

/// The page, on which every node must agree. A target may begin with another host.
async fn page(cluster: &Cluster, url: &str) -> String {
    let host = match url.split_at(url.find('/').unwrap()) {
        ("", target) => (HOST.into(), target),
        (host, target) => (format!("host: {host}"), target),
    };
    let mut pages = Vec::new();
    for node in 0..cluster.nodes.len() {
        let answer = get(cluster.at(node), host.1).with(&host.0).await;
        pages.push(answer.text().to_owned());
    }
    assert!(pages.iter().all(|it| *it == pages[0]), "{url}: {pages:?}");
    pages.remove(0)
}

/// Those of `urls` that are fetched again after the request, which must get `status`.
async fn renewed<'a>(
    cluster: &Cluster,
    urls: &[&'a str],
    (request, fields): (&str, &[&str]),
    status: u16,
) -> Vec<&'a str> {
    let mut before = Vec::new();
    for url in urls {
        before.push(page(cluster, url).await);
    }
    let answer = send(cluster, request, fields).await;
    assert_eq!(answer.status, status, "{request} {fields:?}: {answer:?}");
    let mut renewed = Vec::new();
    for (url, before) in urls.iter().zip(before) {
        if page(cluster, url).await != before {
            renewed.push(*url);
        }
    }
    renewed
}

/// Each request must purge `/tagged`, and neither the home page nor one with similar tags.
async fn purges_by_tag(fields: &'static [(&str, &str)], requests: &[(&str, &[&str])]) {
    let origin = origin_with(fields).await;
    let cluster = Cluster::start(&origin, 3, &SETTINGS).await;
    for &request in requests {
        let renewed = renewed(&cluster, &["/", "/tagged", "/similar"], request, 200).await;
        assert_eq!(renewed, ["/tagged"], "{request:?}");
    }
    assert!(origin.seen().iter().all(|seen| seen.method == "GET"));
}

#[tokio::test]
async fn drupal() {
    let fields = &[
        ("/tagged", "cache-tags: node:1 node_view config:system.site"),
        ("/similar", "cache-tags: node:10 node_view"),
    ];
    let requests: [(_, &[_]); 4] = [
        ("BAN /", &["cache-tags: node:7|node:1"]),
        ("PURGE /", &["cache-tags: node:7|node:1"]),
        ("BAN /tags", &["cache-tags: node:7 config:system.site"]),
        ("BAN /", &["purge-cache-tags: node:1"]),
    ];
    purges_by_tag(fields, &requests).await;
}

#[tokio::test]
async fn magento() {
    let fields = &[
        ("/tagged", "x-magento-tags: store,cat_p_1"),
        ("/similar", "x-magento-tags: store,cat_p_11"),
    ];
    let tags = "x-magento-tags-pattern: ((^|,)cat_p_2(,|$))|((^|,)cat_p_1(,|$))";
    purges_by_tag(fields, &[("PURGE /", &[tags])]).await;
}

#[tokio::test]
async fn magentos_flush_takes_its_pages_on_any_host_and_all_of_its_own_host() {
    let origin = origin_with(&[("/tagged", "x-magento-tags: store")]).await;
    let cluster = Cluster::start(&origin, 3, &SETTINGS).await;
    let urls = ["/plain", "shop.example/tagged", "blog.example/plain"];
    let flush = ("PURGE /", &["x-magento-tags-pattern: .*"][..]);
    assert_eq!(renewed(&cluster, &urls, flush, 200).await, urls[..2]);
}

#[tokio::test]
async fn proxy_cache_purge() {
    let fields = &[
        ("/tagged", "x-cache-tags: p-1,pt-post"),
        ("/similar", "x-cache-tags: p-12,pt-post"),
    ];
    let tags = ["x-purge-method: tags", "x-cache-tags-pattern: p-1|p-9"];
    let requests: [(_, &[_]); 4] = [
        ("PURGE /", &tags),
        ("PURGE /t[ae]g.*", &["x-purge-method: regex"]),
        ("PURGE /tagged", &["x-purge-method: default"]),
        ("PURGE /tag.*", &["x-purge-method: regex"]),
    ];
    purges_by_tag(fields, &requests).await;
}

#[tokio::test]
async fn fos_http_cache() {
    let fields = &[
        ("/tagged", "x-cache-tags: a,b,post-1"),
        ("/similar", "x-cache-tags: aa,b"),
    ];
    let (host, url, kind) = ("x-host: .*", "x-url: .*", "x-content-type: .*");
    let requests: [(_, &[_]); 4] = [
        ("BAN /", &["x-cache-tags: (^|,)(c|a)(,|$)", host, url, kind]),
        ("BAN /", &[r"x-cache-tags: (post\-1)(,.+)?$", host, url]),
        ("BAN /", &["x-url: ^/tag+ed$", host, kind]),
        ("BAN /", &["x-url: gg", r"x-host: ^(site\.example|b)$"]),
    ];
    purges_by_tag(fields, &requests).await;
}

#[tokio::test]
async fn xkey() {
    let fields = &[("/tagged", "xkey: a b"), ("/similar", "xkey: aa b")];
    let requests: [(_, &[_]); 5] = [
        ("PURGEKEYS /", &["xkey-purge: c a"]),
        ("PURGEKEYS /", &["xkey-softpurge: c, a"]),
        ("PURGEKEYS /", &["xkey: a"]),
        ("PURGE /", &["xkey: a"]),
        ("PURGE /", &["xkey-purge: c", "xkey-softpurge: a"]),
    ];
    purges_by_tag(fields, &requests).await;
}

#[tokio::test]
async fn only_a_soft_xkey_purge_leaves_a_copy_to_revalidate() {
    let origin = origin_with(&[("/", "xkey: a"), ("/", "etag: \"1\"")]).await;
    let cluster = Cluster::start(&origin, 3, &SETTINGS).await;
    for (field, is_soft) in [("xkey-softpurge: a", true), ("xkey-purge: a", false)] {
        renewed(&cluster, &["/"], ("PURGEKEYS /", &[field]), 200).await;
        let last = origin.seen().pop().unwrap();
        assert_eq!(last.header("if-none-match").is_some(), is_soft);
    }
}

#[tokio::test]
async fn w3_total_cache() {
    let origin = origin_with(&[]).await;
    let cluster = Cluster::start(&origin, 3, &SETTINGS).await;
    let urls = [
        "/sitemap.xml",
        "/post-sitemap2.xml",
        "/",
        "/sitemap-xml",
        "other.example/sitemap.xml",
        "/Ring_(algebra)",
    ];
    for request in [
        r"PURGE /([a-z0-9_\-]*?)sitemap([a-z0-9_\-]*)?\.xml",
        "PURGE /(%5Ba-z0-9_%5C-%5D*?)sitemap(%5Ba-z0-9_%5C-%5D*)?%5C.xml",
    ] {
        let renewed = renewed(&cluster, &urls, (request, &[]), 200).await;
        assert_eq!(renewed, urls[..2]);
    }
    let plain = ("PURGE /Ring_(algebra)", &[][..]);
    assert_eq!(renewed(&cluster, &urls, plain, 200).await, urls[5..]);
}

#[tokio::test]
async fn ghost() {
    let origin = Origin::start(|seen: Seen| async move {
        let (status, field) = match seen.target.as_str() {
            "/publish" => (200, "x-cache-invalidate: /*"),
            "/draft" => (200, "x-cache-invalidate: /p/1/, //other.example/"),
            "/refused" => (403, "x-cache-invalidate: /*"),
            _ => (200, FRESH),
        };
        reply(status, &[field], seen.number.to_string())
    })
    .await;
    let cluster = Cluster::start(&origin, 3, &SETTINGS).await;
    let urls = ["/p/1/", "/", "other.example/"];
    let asks = &["x-cache-invalidate: /*"][..];
    for (request, fields, count) in [
        ("PUT /publish", &[][..], 2),
        ("PUT /draft", &[], 1),
        ("PUT /refused", &[], 0),
        ("GET /publish", &[], 0),
        ("POST /comment", asks, 0),
        // As from an origin that echoes the field.
        ("POST /publish", asks, 0),
    ] {
        let mut before = Vec::new();
        for url in urls {
            before.push(page(&cluster, url).await);
        }
        send(&cluster, request, fields).await;
        // Whoever confirms this has the write's invalidations too.
        assert_eq!(send(&cluster, "PURGE /none", &[]).await.status, 200);
        for (index, url) in urls.into_iter().enumerate() {
            let is_renewed = page(&cluster, url).await != before[index];
            assert_eq!(is_renewed, index < count, "{request} {url}");
        }
    }
}

#[tokio::test]
async fn a_purge_that_is_not_understood_gets_the_reason_and_removes_nothing() {
    let origin = origin_with(&[("/", "cache-tags: a")]).await;
    let cluster = Cluster::start(&origin, 3, &SETTINGS).await;
    for (request, field, reason) in [
        ("BAN /", "accept: */*", "BAN needs"),
        ("PURGEKEYS /", "accept: */*", "PURGEKEYS needs"),
        ("PURGEKEYS /", "xkey-purge: ", "names no tag"),
        ("PURGE /", "surrogate-key: ", "names no tag"),
        ("PURGE /", "cache-tags: a|node:[0-9]+", "not a list of tags"),
        ("PURGE /", "x-purge-method: tags", "needs X-Cache-Tags"),
        ("PURGE /", "x-purge-method: all", "not supported"),
        ("PURGE /", "x-pool: blue", "not supported"),
        (r"PURGE /([a-z]*\.xml", "accept: */*", "unclosed group"),
        ("BAN /", "x-url: ^/(?!admin)", "look-around"),
        ("BAN /", "x-url: (a{999}){999}", "size limit"),
    ] {
        let renewed = renewed(&cluster, &["/"], (request, &[field]), 400).await;
        assert!(renewed.is_empty(), "{request} {field}");
        let answer = send(&cluster, request, &[field]).await;
        assert!(answer.text().contains(reason), "{answer:?}");
    }
    assert_eq!(origin.fetches(), 1);
}

#[tokio::test]
async fn a_strangers_purge_reaches_neither_the_cache_nor_the_origin() {
    let origin = origin_with(&[("/", "xkey: a")]).await;
    let cluster = Cluster::start(&origin, 3, &[]).await;
    for request in ["BAN /", "PURGEKEYS /", "PURGE /"] {
        renewed(&cluster, &["/"], (request, &["xkey: a"]), 403).await;
    }
    assert_eq!(origin.fetches(), 1);
}

#[tokio::test]
async fn visitors_never_see_the_tags() {
    const TAGS: [&str; 5] = [
        "cache-tags: a",
        "purge-cache-tags: a",
        "x-cache-tags: a",
        "x-magento-tags: a",
        "xkey: a",
    ];
    let origin = Origin::start(|seen: Seen| async move {
        let (status, lifetime) = match seen.target.as_str() {
            "/private" if seen.header("if-none-match").is_some() => (304, "cache-control: private"),
            "/private" => (200, "cache-control: private"),
            "/error" => (503, "retry-after: 1"),
            _ => (200, FRESH),
        };
        let others = [lifetime, "etag: \"1\"", "content-type: text/html"];
        reply(status, &[&TAGS[..], &others].concat(), "page ".repeat(999))
    })
    .await;
    let cluster = Cluster::start(&origin, 3, &SETTINGS).await;
    for target in ["/public", "/private", "/error"] {
        for (method, field) in [
            ("GET", "accept: */*"),
            ("GET", "if-none-match: \"1\""),
            ("GET", "range: bytes=0-1"),
            ("GET", "accept-encoding: gzip"),
            ("HEAD", "accept: */*"),
            ("POST", "accept: */*"),
        ] {
            for node in 0..6 {
                let answer = call(method, cluster.at(node), target).with(field).await;
                let shows = |line: &&str| answer.header(&line.replace(": a", "")).is_some();
                assert!(answer.header("etag").is_some(), "{answer:?}");
                assert!(!TAGS.iter().any(shows), "{method} {target} {answer:?}");
            }
        }
    }
}

#[tokio::test]
async fn a_purge_of_one_tag_spares_the_slices_of_other_files() {
    let origin = Origin::start(|seen: Seen| async move {
        let tag = format!("xkey: {}", seen.target);
        let fields = [FRESH, "etag: \"1\"", "accept-ranges: bytes", &tag];
        let fields = &fields[..if seen.target == "/plain" { 3 } else { 4 }];
        reply(200, fields, pattern(&seen.number.to_string(), 9 << 20))
    })
    .await;
    let cluster = Cluster::start(&origin, 1, &SETTINGS).await;
    for (target, is_purged) in [("/a", true), ("/b", false), ("/plain", false)] {
        let before = get(cluster.at(0), target).await.body;
        let fetches = origin.fetches();
        send(&cluster, "PURGEKEYS /", &["xkey: /a"]).await;
        let after = get(cluster.at(0), target).await.body;
        assert_eq!(origin.fetches() > fetches, is_purged, "{target}");
        assert_eq!(after[8 << 20..] != before[8 << 20..], is_purged, "{target}");
    }
}

#[tokio::test]
async fn tags_and_patterns_hold_on_disk_across_restarts() {
    let (origin, folder) = (origin_with(&[("/a", "xkey: a")]).await, tempdir().unwrap());
    let path = format!("disk.path={}", folder.path().display());
    let settings = [SETTINGS[1], &path];
    let restart = async |mut cluster: Cluster| {
        cluster.nodes.remove(0).drain().await;
        Cluster::start(&origin, 1, &settings).await
    };
    let cluster = Cluster::start(&origin, 1, &settings).await;
    for target in ["/a", "/b.xml", "/kept"] {
        page(&cluster, target).await;
    }
    let on_disk = r#"treering_store_objects{tier="disk"}"#;
    eventually("the copies are on disk", async || {
        cluster.total(on_disk).await == 3
    })
    .await;

    let cluster = restart(cluster).await;
    send(&cluster, "PURGEKEYS /", &["xkey: a"]).await;
    send(&cluster, r"PURGE /.*\.xml", &[]).await;
    let cluster = restart(cluster).await;

    for (target, is_hit) in [("/a", false), ("/b.xml", false), ("/kept", true)] {
        let answer = get(cluster.at(0), target).with(HOST).await;
        assert_eq!(answer.is_hit(), is_hit, "{target}");
    }
}

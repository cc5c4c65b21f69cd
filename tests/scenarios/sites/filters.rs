//! Rules that see the request, and deny, redirect or bypass it.

use super::{echoing, saying, start};
use crate::support::client::{call, get};

#[tokio::test]
async fn no_spelling_gets_past_a_denial() {
    let origin = saying("page").await;
    let settings = "[[rule]]\npath = '/admin/*'\ndeny = true\n\
        [[rule]]\npath = '/admin/ping'\ndeny = false\n\
        [[rule]]\npath = ['/.env', '/drafts/index.html']\ndeny = true\n\
        [[rule]]\nindex = 'index.html'\n\
        [[rule]]\npath_regex = ['\\.php$', '^/cgi/.*\\.pl$']\ndeny = true\n\
        [[rule]]\nquery = ['debug_mode', 'format=xml*']\ndeny = true";
    let (cluster, _file) = start(Some(&origin), settings).await;
    let endless = format!("/%{}41", "25".repeat(50));
    for target in [
        "/admin",
        "/ADMIN/x",
        "//admin/x",
        "/%2561dmin/x",
        "/a/..;/admin/x",
        "/admin/ping/../x",
        "/drafts/",
        "/.ENV",
        "/%2eenv/",
        "/a.php",
        "/a.PHP/",
        "/a.php%00.css",
        "/a%2ephp.",
        "/a.php;x",
        "/a.php%0a",
        "/.env%0d%0a",
        "/%63gi/a%0ab.pl",
        "/?debug_mode",
        "/?a=1;DEBUG.mode=1",
        "/?%64ebug_mode[]=1",
        "/?format=a&format=%58ml2",
        &endless,
    ] {
        let answer = get(cluster.at(0), target).await;
        assert_eq!(answer.status, 403, "{target}");
        assert!(answer.cache_status().ends_with("detail=denied"));
    }
    assert_eq!(origin.fetches(), 0);
    for target in [
        "/admin/ping",
        "/administer",
        "/a.phps",
        "/?format=rss&a=debug_mode",
    ] {
        assert_eq!(get(cluster.at(0), target).await.status, 200, "{target}");
    }
}

#[tokio::test]
async fn a_spelling_that_leads_to_another_site_is_denied_too() {
    let origin = saying("page").await;
    let settings = format!(
        "[[site]]\nprefix = '/api/'\norigin = '{}'\n[[site.rule]]\npath = '/api/keys'\ndeny = true",
        origin.url()
    );
    let (cluster, _file) = start(Some(&origin), &settings).await;
    for (target, status) in [
        ("//api/keys", 403),
        ("/API/keys", 403),
        ("//api/other", 200),
    ] {
        assert_eq!(get(cluster.at(0), target).await.status, status, "{target}");
    }
}

#[tokio::test]
async fn all_conditions_must_hold_even_for_a_page_that_is_stored() {
    let origin = saying("page").await;
    let settings = "trusted_proxies = '127.0.0.1'\n\
        [[rule]]\nheader = ['User-Agent: *BadBot*', 'Host: admin.test']\ndeny = true\n\
        [[rule]]\ncookie = ['banned_*', 'role=guest']\nmethod = 'GET'\ndeny = true\n\
        [[rule]]\nmethod = 'POST'\nnot_from = ['10.0.0.0/8', '::1']\ndeny = true\n\
        [[rule]]\nfrom = '192.0.2.0/24'\ndeny = true\n\
        [[rule]]\nremove_request_headers = 'User-Agent'\ndrop_cookies = true";
    let (cluster, _file) = start(Some(&origin), settings).await;
    for (method, header, status) in [
        ("GET", "user-agent: Firefox", 200),
        ("GET", "host: Admin.test.:81", 403),
        ("GET", "user-agent: a badbot/2", 403),
        ("HEAD", "cookie: a=1; banned_since=2", 403),
        ("GET", "cookie: role=guest", 403),
        ("GET", "cookie: role=staff", 200),
        ("PUT", "cookie: role=guest", 200),
        ("POST", "x-forwarded-for: 10.1.1.1", 200),
        ("POST", "x-forwarded-for: 10.1.1.1, 11.1.1.1", 403),
        ("GET", "x-forwarded-for: 192.0.2.7", 403),
    ] {
        let answer = call(method, cluster.at(0), "/").with(header).await;
        assert_eq!(answer.status, status, "{method} {header}");
    }
}

#[tokio::test]
async fn a_redirect_takes_groups_and_the_query_and_stays_on_its_host() {
    let origin = saying("page").await;
    let mut settings = String::from(
        "[[rule]]\npath_regex = '^/old/(.*)$'\nredirect = '/$1'\n\
         [[rule]]\npath_regex = '^/away(.*)$'\nredirect = 'https://b.test$1'\nredirect_status = 307\n\
         [[rule]]\npath_regex = '^/café/(.+)$'\nredirect = '/find?q=$1#top'\n\
         [[rule]]\npath = '/clean'\nredirect = '/?'\n",
    );
    for page in 0..1000 {
        settings += &format!("[[rule]]\npath = '/p{page}'\nredirect = '/q{page}'\n");
    }
    let (cluster, _file) = start(Some(&origin), &settings).await;
    for (target, status, location) in [
        ("/old/a%20b?c=1", 301, "/a%20b?c=1"),
        ("/old//evil.test", 301, "/evil.test"),
        ("/old/%0d%0aa:b", 200, ""),
        ("/away/x", 307, "https://b.test/x"),
        ("/away@evil.test", 307, "https://b.test/@evil.test"),
        ("/caf%C3%A9/a&b?p=2", 301, "/find?q=a%26b&p=2#top"),
        ("/clean?a=1", 301, "/"),
        ("/p999", 301, "/q999"),
        ("/p1000", 200, ""),
    ] {
        let answer = get(cluster.at(0), target).await;
        let got = (answer.status, answer.header("location").unwrap_or_default());
        assert_eq!(got, (status, location), "{target}");
    }
}

#[tokio::test]
async fn a_request_bypasses_by_its_query_or_headers_and_changes_no_copy() {
    let origin = echoing().await;
    let settings = "[[rule]]\nignore_query = '*'\n\
        [[rule]]\nquery = 'add-to-cart'\nbypass = true\n\
        [[rule]]\nheader = 'X-Preview'\nbypass = true";
    let (cluster, _file) = start(Some(&origin), settings).await;
    for node in 0..3 {
        assert_eq!(get(cluster.at(node), "/?a=1").await.text(), "/");
        let cart = get(cluster.at(node), "/?add-to-cart=5").await;
        assert_eq!(cart.text(), "/?add-to-cart=5");
        let preview = get(cluster.at(node), "/").with("x-preview: 1").await;
        assert!(preview.cache_status().ends_with("detail=rule"));
    }
    assert_eq!(origin.fetches(), 7);
}

#[tokio::test]
async fn explain_takes_a_method_headers_and_an_address() {
    let origin = saying("page").await;
    let settings = "[[rule]]\nname = 'bots'\nheader = 'A: bot'\nmethod = 'POST'\nfrom = '10.0.0.1'\ndeny = true\n\
        [[rule]]\nname = 'pages'\nindex = 'index.html'";
    let (cluster, _file) = start(Some(&origin), settings).await;
    let explain = async |more| get(cluster.admin(0), &format!("/v1/explain?url=/{more}")).await;

    let denied = explain("&method=POST&header=B:1&header=A:%20bot&from=10.0.0.1")
        .await
        .json();
    assert_eq!(denied["rules"], serde_json::json!(["pages", "bots"]));
    assert_eq!(denied["answer"]["status"], 403);
    let plain = explain("").await.json();
    assert!(plain["answer"].is_null() && plain["origin_target"] == "/index.html");
    assert_eq!(explain("&header=nonsense").await.status, 400);
}

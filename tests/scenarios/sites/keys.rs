//! `keep_cookies` and `key_ignore_query`.

use serde_json::json;

use super::{echoing, start};
use crate::support::client::get;
use crate::support::origin::{Origin, reply};

#[tokio::test]
async fn kept_cookies_each_have_a_copy_and_the_others_reach_nobody() {
    let origin = Origin::start(|seen| async move {
        let cookies = seen.header("cookie").unwrap_or_default().to_owned();
        reply(200, &["set-cookie: session=new"], cookies)
    })
    .await;
    let settings = "[[rule]]\nkeep_cookies = ['lang', 'unit_*']\nlifetime = '1h'";
    let (cluster, _file) = start(Some(&origin), settings).await;
    let read = async |node: usize, lang| {
        let cookies = format!("cookie: unit_a=1; session={node}; lang={lang}");
        let answer = get(cluster.at(node), "/").with(&cookies).await;
        assert_eq!(answer.text(), format!("lang={lang}; unit_a=1"));
        assert_eq!(
            (answer.header("set-cookie"), answer.header("vary")),
            (None, Some("Cookie"))
        );
    };

    // More than `cache.max_variants`.
    for node in 0..3 {
        for lang in 0..20 {
            read(node, lang).await;
        }
        assert_eq!(
            get(cluster.at(node), "/").with("cookie: a=1").await.text(),
            ""
        );
    }
    assert_eq!(origin.fetches(), 21);

    for soft in [true, false] {
        let before = origin.fetches();
        cluster
            .purge(0, json!({"url": origin.url(), "soft": soft}))
            .await;
        read(1, 7).await;
        assert_eq!(origin.fetches(), before + 1);
    }
}

#[tokio::test]
async fn parameters_that_the_key_leaves_out_still_reach_the_origin() {
    let origin = echoing().await;
    let settings = "[[rule]]\nkey_ignore_query = 'sig*'\nignore_query = 'utm'";
    let (cluster, _file) = start(Some(&origin), settings).await;
    get(cluster.at(0), "/?sig=1;p=evil").await;
    assert_eq!(get(cluster.at(0), "/").await.text(), "/");
    for page in 0..6 {
        for node in 0..3 {
            let answer = get(cluster.at(node), &format!("/?sig={node}&p={page}&utm")).await;
            assert_eq!(answer.text(), format!("/?sig=0&p={page}"));
        }
    }
    cluster
        .purge(0, json!({"url": origin.url() + "/?p=1&sig=9"}))
        .await;
    assert_eq!(get(cluster.at(0), "/?p=1").await.text(), "/?p=1");
}

#[tokio::test]
async fn an_answer_about_those_parameters_is_for_nobody_else() {
    let origin = Origin::start(|seen| async move {
        let status = seen.target.rsplit('=').next().unwrap().parse().unwrap();
        reply(status, &["cache-control: max-age=600"], "")
    })
    .await;
    let (cluster, _file) = start(Some(&origin), "[[rule]]\nkey_ignore_query = 's'").await;
    for status in [403, 301, 404, 200] {
        assert_eq!(
            get(cluster.at(0), &format!("/?s={status}")).await.status,
            status
        );
    }
    assert_eq!(get(cluster.at(1), "/?s=404").await.status, 200);
}

#[tokio::test]
async fn a_rule_on_a_parameter_that_the_key_lacks_shapes_no_copy() {
    let origin = echoing().await;
    let settings = "[[rule]]\nkey_ignore_query = 'v'\n[[rule]]\nquery = 'v=2'\nrewrite = '/two'";
    let (cluster, _file) = start(Some(&origin), settings).await;
    for node in 0..3 {
        assert_eq!(get(cluster.at(node), "/?v=2").await.text(), "/two?v=2");
        assert_eq!(get(cluster.at(node), "/").await.text(), "/");
    }
}

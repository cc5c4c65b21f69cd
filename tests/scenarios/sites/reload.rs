use serde_json::json;

use super::{saying, start, visit};
use crate::support::client::{call, get, metric};
use crate::support::origin::{Origin, reply};

#[tokio::test]
async fn a_reload_adds_a_site_keeps_the_cache_and_names_what_needs_a_restart() {
    let (old, new) = (saying("old").await, saying("new").await);
    let (cluster, file) = start(Some(&old), "").await;
    get(cluster.at(0), "/kept").await;
    let settings = format!(
        "memory.limit = '1GiB'\nrouting.degree = 4\n[[site]]\nhosts = 'new.test'\norigin = '{}'",
        new.url()
    );
    std::fs::write(&file, settings).unwrap();
    for node in 0..3 {
        let answer = call("POST", cluster.admin(node), "/v1/reload").await;
        assert_eq!(answer.json(), json!({"needs_restart": ["memory.limit"]}));
        // Peers that have not reloaded yet decline, rather than answer from the old origin.
        for page in 0..6 {
            let answer = visit(&cluster, node, "new.test", &format!("/{page}")).await;
            assert_eq!(answer.text(), "new");
        }
        assert_eq!(get(cluster.at(node), "/kept").await.text(), "old");
    }
    assert_eq!(old.fetches(), 1);
}

#[tokio::test]
async fn a_broken_file_leaves_the_old_settings_and_is_reported() {
    let origin = Origin::start(|_| async { reply(200, &[], "") }).await;
    let settings = "[[rule]]\nset_response_headers = 'X-Rule: 1'";
    let (cluster, file) = start(Some(&origin), settings).await;
    let admin = cluster.admin(0);
    std::fs::write(&file, "[[rule]]\nlifetime = 'soon'").unwrap();
    let answer = call("POST", admin, "/v1/reload").await;
    assert_eq!(answer.status, 422);
    assert!(answer.text().contains(":2: rule.lifetime: "), "{answer:?}");
    assert_eq!(get(cluster.at(0), "/").await.header("x-rule"), Some("1"));
    assert_eq!(metric(admin, "treering_last_reload_failed").await, 1.0);
    assert_eq!(
        metric(admin, r#"treering_reloads_total{result="refused"}"#).await,
        1.0
    );

    std::fs::write(&file, settings).unwrap();
    cluster.nodes[0].reload().await.unwrap();
    assert_eq!(metric(admin, "treering_last_reload_failed").await, 0.0);
}

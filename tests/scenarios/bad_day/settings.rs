//! A copy depends only on the settings that shaped it.

use tempfile::{NamedTempFile, tempdir};

use super::{PAGES, pages, read_all};
use crate::support::client::get;
use crate::support::cluster::Cluster;
use crate::support::origin::{Origin, reply};

const BEFORE: &str = "[[rule]]\nname = 'pages'\npath = '/page/*'\nlifetime = '1h'\n";
/// The rule is renamed and widened, and two more are added that shape no page.
const AFTER: &str = "[[rule]]\npath = '/admin/*'\nbypass = true\n\
    [[rule]]\nname = 'all pages'\npath = ['/page/*', '/new/*']\nlifetime = '1h'\n\
    [[rule]]\nignore_query = 'utm_*'\n";

fn file_of(settings: &str) -> NamedTempFile {
    let file = NamedTempFile::new().unwrap();
    std::fs::write(&file, settings).unwrap();
    file
}

#[tokio::test]
async fn peers_share_copies_while_a_change_that_does_not_shape_them_is_rolled_out() {
    let (origin, file) = (pages().await, file_of(BEFORE));
    let cluster = Cluster::from_file(Some(&origin), 3, file.path()).await;
    read_all(&cluster, "page", 0).await;

    std::fs::write(&file, AFTER).unwrap();
    for (index, node) in cluster.nodes.iter().enumerate() {
        node.reload().await.unwrap();
        read_all(&cluster, "page", index + 1).await;
    }

    assert_eq!(origin.fetches(), PAGES);
}

#[tokio::test]
async fn copies_are_handed_to_a_node_that_has_the_change() {
    let (origin, file) = (pages().await, file_of(BEFORE));
    let mut cluster = Cluster::from_file(Some(&origin), 1, file.path()).await;
    read_all(&cluster, "page", 0).await;
    std::fs::write(&file, AFTER).unwrap();

    cluster.grow(&[]).await;
    read_all(&cluster, "page", 0).await;
    cluster.nodes.remove(0).drain().await;

    read_all(&cluster, "page", 0).await;
    assert_eq!(origin.fetches(), PAGES);
}

#[tokio::test]
async fn a_disk_loses_only_the_copies_that_a_change_shapes() {
    let (origin, file, folder) = (pages().await, file_of(BEFORE), tempdir().unwrap());
    let mut cluster = Cluster::from_file(Some(&origin), 0, file.path()).await;
    let disk = format!("disk.path={}", folder.path().display());
    cluster.grow(&[&disk]).await;
    read_all(&cluster, "page", 0).await;
    read_all(&cluster, "news", 0).await;
    cluster.nodes.remove(0).drain().await;

    let news = "[[rule]]\npath = '/news/*'\nset_response_headers = 'X-News: 1'";
    std::fs::write(&file, format!("{AFTER}{news}")).unwrap();
    cluster.grow(&[&disk]).await;

    read_all(&cluster, "page", 0).await;
    assert_eq!(origin.fetches(), 2 * PAGES);
    read_all(&cluster, "news", 0).await;
    assert_eq!(origin.fetches(), 3 * PAGES);
}

#[tokio::test]
async fn a_page_that_a_removed_rule_had_made_public_is_not_served_again() {
    let origin = Origin::start(|seen| async move {
        let visitor = seen.header("cookie").unwrap_or("nobody").to_owned();
        reply(200, &["cache-control: private"], visitor)
    })
    .await;
    let file = file_of("[[rule]]\nmake_public = true\nlifetime = '1h'");
    let cluster = Cluster::from_file(Some(&origin), 3, file.path()).await;
    get(cluster.at(0), "/").with("cookie: ann").await;
    cluster.warm("/").await;
    assert_eq!(get(cluster.at(1), "/").await.text(), "ann");

    std::fs::write(&file, "").unwrap();
    for node in &cluster.nodes {
        node.reload().await.unwrap();
        assert_eq!(get(node.address(), "/").await.text(), "nobody");
    }
}

//! One trouble must stay one trouble.

mod cut_off;
mod losses;
mod origin;
mod readers;
mod settings;

use crate::support::client::get;
use crate::support::cluster::Cluster;
use crate::support::origin::{Origin, cacheable};

const PAGES: usize = 40;

/// Each page's body is its target.
async fn pages() -> Origin {
    Origin::start(|seen| async move { cacheable(seen.target) }).await
}

/// Asks for each page of `folder` once, dealing them out to the nodes from `first` on.
async fn read_all(cluster: &Cluster, folder: &str, first: usize) {
    for page in 0..PAGES {
        let path = format!("/{folder}/{page}");
        assert_eq!(get(cluster.at(first + page), &path).await.text(), path);
    }
}

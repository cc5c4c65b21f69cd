//! Which settings a copy was made under, and so whether it may still be served.

use serde::{Deserialize, Serialize};

/// Digests of the settings that bear on one URL.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Stamp {
    pub url: UrlDigests,
    /// Of all the site's settings and rules. Version 1 of the disk format and of the peer protocol
    /// require it, and readers that know nothing else compare it.
    pub site: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct UrlDigests {
    /// Of the settings that shape its copies. It alone counts for copies in memory.
    pub shape: u64,
    pub origin: u64,
}

/// The stamps of the records on disk, or of the peers' requests, that agree with this node.
#[derive(Clone)]
pub(crate) struct Accepted {
    pub stamp: Stamp,
    /// Digests of other versions of the site that treat this URL the same.
    pub other_sites: Vec<u64>,
}

impl Accepted {
    pub fn covers(&self, site: u64, url: Option<UrlDigests>) -> bool {
        match url {
            Some(url) => url == self.stamp.url,
            None => site == self.stamp.site || self.other_sites.contains(&site),
        }
    }
}

//! One site, and a URL as that site's rules see it.

use std::sync::Arc;
use std::time::SystemTime;

use http::HeaderMap;
use http::uri::PathAndQuery;

use super::Failure;
use super::stamps::Stamps;
use crate::origin::Origin;
use crate::per_thread::Local;
use crate::semantics::{self, Key, Policy, dialects};
use crate::site::{ErrorPages, Filters, Matched, Rules};

pub(crate) struct Site {
    pub name: String,
    pub origin: Arc<Origin>,
    pub policy: Policy,
    pub rules: Rules,
    pub filters: Arc<Filters>,
    pub error_pages: Option<Arc<ErrorPages>>,
    pub stamps: Stamps,
}

/// A URL's site and rules, and the key that they give it.
pub(crate) struct Located {
    pub key: Key,
    /// Its target with the parameters that the key leaves out, if there are any.
    pub sent: Option<Arc<str>>,
    pub site: Local<Site>,
    pub rules: Matched,
    /// Its path can be read as another site's, or its key would fall under other rules. So it is
    /// not cached.
    pub contested: bool,
}

impl Site {
    pub fn origin_target(&self, rules: Matched, sent: &str) -> Result<PathAndQuery, Failure> {
        let target = (self.rules).origin_target(rules, &self.origin.config().path, sent);
        PathAndQuery::try_from(&*target.ok_or(Failure::BadPath)?).map_err(|_| Failure::BadHost)
    }

    /// Makes the URLs in the origin's `response` to `key` those that clients use, and translates what
    /// it says to caches.
    pub fn translate(&self, key: &Key, response: &mut HeaderMap) {
        if !self.policy.dialects.is_empty() {
            dialects::translate(response, &self.policy.dialects, SystemTime::now());
        }
        let origin = self.origin.config();
        semantics::strip_base(
            response,
            &origin.path,
            [key.authority(), origin.authority.as_str()],
        );
    }
}

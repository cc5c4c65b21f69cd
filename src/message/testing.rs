//! What the tests of the request path's parts share.

use std::sync::Arc;

use http::HeaderMap;

use super::{CacheRequest, LiveSettings};
use crate::budget::MemoryBudget;
use crate::metrics::Registry;
pub(crate) use crate::store::testing::{config, key};

pub(crate) fn settings() -> Arc<LiveSettings> {
    LiveSettings::new(
        &config(&[]),
        "test",
        MemoryBudget::for_tests(),
        &Registry::new(),
    )
}

/// Fields are written as lines: `"accept: text/html"`.
pub(crate) fn fields(lines: &[&str]) -> HeaderMap {
    let field = |line: &&str| {
        let (name, value) = line.split_once(": ").unwrap();
        (name.parse().unwrap(), value.parse().unwrap())
    };
    lines.iter().map(field).collect()
}

pub(crate) fn request(path: &str, lines: &[&str]) -> Arc<CacheRequest> {
    Arc::new(settings().load().request(key(path), fields(lines)).unwrap())
}

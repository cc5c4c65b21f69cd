//! The data that the parts of the request path hand to each other.
//!
//! | file | holds |
//! |---|---|
//! | `request`, `original`, `response` | a request for a cacheable URL, and its response |
//! | `route` | the nodes that a request is yet to visit |
//! | `report`, `failure` | what a node did and why, for `Cache-Status`, logs and metrics |
//! | `settings` | the sites, and how a URL becomes a site and a key |
//! | `stamps` | which settings a URL's copies depend on |
//! | `forwarding`, `shown_host` | what the origin is told |
//! | `stats` | what members tell each other for the admin API |

mod failure;
pub(crate) mod forwarding;
mod original;
mod report;
mod request;
mod response;
mod route;
mod settings;
mod shown_host;
mod site;
mod stamps;
mod stats;
#[cfg(test)]
pub(crate) mod testing;

pub(crate) use failure::{Failure, own_response};
pub(crate) use original::Original;
pub(crate) use report::{
    CACHE_STATUS, Detail, Forward, Outcome, Report, Signature, Trail, Uncached, count_requests,
    count_sent_bytes,
};
pub(crate) use request::{CacheRequest, usability};
pub(crate) use response::{
    CacheResponse, Content, Private, Scope, Shared, StaleReason, Withheld, take_fields,
};
pub(crate) use route::{Route, Stop, Way};
pub(crate) use settings::{LiveSettings, Settings};
pub(crate) use shown_host::ShownHost;
pub(crate) use site::{Located, Site};
pub(crate) use stats::{CopyReport, HotUrl, NodeLoad};

pub(crate) use crate::routing::Rank;

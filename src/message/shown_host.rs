//! Requests whose `Host` is an address, such as `127.0.0.1:8080`, and so names no site.
//!
//! All such requests have one key, in which the origin's authority stands in for the address. So
//! nodes share a fetch whichever of them was asked, and a purge needs no list of addresses. A fetch
//! that others may share shows the origin the stand-in; any other request shows the client's own
//! address. If the response to the stand-in will not do, it is fetched again under that address,
//! and stored with `Vary: Host`.

use http::header::HOST;

use crate::store::Head;

/// Which host the origin is told that a request is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ShownHost {
    /// The one in the key.
    Key,
    /// The address that the client used, if it used one.
    Client,
}

impl ShownHost {
    /// The host that `head` was fetched under, and that more of its body must be.
    pub fn of(head: &Head) -> Self {
        match head.variant.names().any(|name| name == HOST) {
            true => Self::Client,
            false => Self::Key,
        }
    }
}

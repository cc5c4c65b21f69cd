//! A site's own pages for errors.

use std::collections::HashMap;

use bytes::Bytes;
use http::StatusCode;

#[derive(Debug)]
pub(crate) struct ErrorPages {
    /// HTML, by a status such as `502`, or a class such as `5xx`.
    pub pages: HashMap<String, Bytes>,
    /// Whether they replace the origin's pages too.
    pub intercept: bool,
}

impl ErrorPages {
    pub fn of(&self, status: StatusCode) -> Option<&Bytes> {
        let class = || match status.as_u16() {
            400..500 => self.pages.get("4xx"),
            500..600 => self.pages.get("5xx"),
            _ => None,
        };
        self.pages.get(status.as_str()).or_else(class)
    }
}

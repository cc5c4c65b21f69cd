//! Changes to a finished reply that no stored copy has: a site's own error page, and compression
//! of what is for one client alone.

use std::sync::Arc;

use http::header::{CONTENT_LENGTH, CONTENT_TYPE};
use http::{HeaderName, HeaderValue};

use super::client::Client;
use super::compression::Compressor;
use super::purge::is_purge;
use super::reply::Reply;
use crate::body::Body;
use crate::message::{Detail, Uncached};
use crate::origin::is_grpc;
use crate::semantics::Compression;
use crate::site::ErrorPages;

/// These describe the body that a page replaces.
const OF_THE_BODY: [&str; 7] = [
    "content-digest",
    "content-disposition",
    "content-encoding",
    "content-language",
    "etag",
    "last-modified",
    "repr-digest",
];

/// What is needed of a client, which a pass takes with it.
pub(super) struct Finish {
    pages: Option<Arc<ErrorPages>>,
    is_head: bool,
    /// Set under `compression.private`, to what the client wants.
    compression: Option<Option<Compression>>,
}

impl Finish {
    pub fn of(client: &Client, compressor: &Compressor) -> Self {
        let wants_pages =
            |_: &&_| !is_purge(&client.parts.method) && !is_grpc(&client.parts.headers);
        Self {
            pages: client
                .site
                .error_pages
                .as_ref()
                .filter(wants_pages)
                .cloned(),
            is_head: client.is_head(),
            compression: (compressor.takes_private())
                .then(|| client.compression().filter(|_| !client.is_head())),
        }
    }

    pub fn apply(&self, reply: &mut Reply, compressor: &Compressor) {
        if let Some(pages) = &self.pages {
            self.show_page(pages, reply);
        }
        if let Some(wanted) = self.compression
            && reply.is_private
        {
            compressor.apply_to_private(wanted, &mut reply.response);
        }
    }

    fn show_page(
        &self,
        pages: &ErrorPages,
        Reply {
            response, report, ..
        }: &mut Reply,
    ) {
        let is_own = matches!(
            report.detail,
            Some(Detail::Failed(_) | Detail::Uncached(Uncached::Denied))
        );
        let Some(page) = pages
            .of(response.status())
            .filter(|_| is_own || pages.intercept)
        else {
            return;
        };
        let headers = response.headers_mut();
        for name in OF_THE_BODY {
            headers.remove(HeaderName::from_static(name));
        }
        headers.insert(
            CONTENT_TYPE,
            HeaderValue::from_static("text/html; charset=utf-8"),
        );
        headers.insert(CONTENT_LENGTH, page.len().into());
        *response.body_mut() = match self.is_head {
            true => Body::empty(),
            false => page.clone().into(),
        };
    }
}

//! What a client's request had, and the request that fills the cache leaves out.
//!
//! A fill is a GET for the whole response, so that its answer can be stored. Where that is unlikely
//! to pay, the root first sends the request as it came, and needs these parts back.

use http::header::{CACHE_CONTROL, PRAGMA, RANGE};
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Request};
use serde::{Deserialize, Serialize};

use crate::semantics;

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Original {
    pub head: bool,
    /// Names and values. Each character of a value stands for the byte of that number.
    fields: Vec<(String, String)>,
}

impl Original {
    /// `None` if a fill with these `sent` fields is the client's request already.
    pub fn of(client: &Parts, sent: &HeaderMap) -> Option<Self> {
        let was_changed = |name: &HeaderName| {
            let may_change =
                semantics::is_condition(name) || [CACHE_CONTROL, PRAGMA].contains(name);
            may_change && client.headers.get_all(name) != sent.get_all(name)
        };
        let text = |value: &HeaderValue| value.as_bytes().iter().copied().map(char::from).collect();
        let fields = client.headers.iter().filter(|(name, _)| was_changed(name));
        let fields: Vec<_> = fields
            .map(|(name, value)| (name.to_string(), text(value)))
            .collect();
        let head = client.method == Method::HEAD;
        (head || !fields.is_empty()).then_some(Self { head, fields })
    }

    pub fn range(&self) -> Option<&[u8]> {
        let (_, range) = self
            .fields
            .iter()
            .find(|(name, _)| name == RANGE.as_str())?;
        Some(range.as_bytes())
    }

    /// Turns a fill back into the client's request.
    pub fn restore<B>(&self, request: &mut Request<B>) {
        let field = |(name, value): &(String, String)| {
            let bytes: Option<Vec<u8>> = value.chars().map(|c| c.try_into().ok()).collect();
            let name = HeaderName::try_from(name).ok()?;
            Some((name, HeaderValue::try_from(bytes?).ok()?))
        };
        let fields: HeaderMap = self.fields.iter().filter_map(field).collect();
        // Extending by a whole map replaces all lines of each field that it has.
        request.headers_mut().extend(fields);
        if self.head {
            *request.method_mut() = Method::HEAD;
        }
    }
}

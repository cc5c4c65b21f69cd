//! Properties of the field that peers add to requests for content, and to their answers.

use std::fmt::Debug;

use http::{HeaderMap, HeaderValue};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::wire::{self, Kind, Purpose, Query, QueryResult};
use crate::message::Route;
use crate::message::forwarding::PEER_HEADER;
use crate::semantics::Slice;

pub(crate) fn header(input: &[u8]) {
    let Ok(value) = HeaderValue::from_bytes(input) else {
        return;
    };
    if let Some(query) = take::<Query>(&value) {
        passes_on(&query);
        if let Query::Content(query) | Query::VariantSlice(query) = query {
            if let Some(slice) = Slice::of(&query.key) {
                assert!(!slice.bytes().is_empty());
            }
            // Ranks that only fall are what keeps waits from forming a cycle.
            if let Purpose::Climb { rank, path, .. } = &query.purpose
                && Route::descends(*rank, path)
            {
                assert!(path.iter().all(|stop| stop.rank < *rank));
            }
        }
    }
    // A gauge is measured, and may read back with another last digit.
    if let Some(result) =
        take::<QueryResult>(&value).filter(|it| !matches!(it.kind, Kind::Gauge(_)))
    {
        passes_on(&result);
    }
}

fn take<T: DeserializeOwned>(value: &HeaderValue) -> Option<T> {
    wire::take(&mut HeaderMap::from_iter([(PEER_HEADER, value.clone())]))
}

/// A relay writes what it has read.
fn passes_on<T: Serialize + DeserializeOwned + PartialEq + Debug>(message: &T) {
    let mut headers = HeaderMap::new();
    wire::write(&mut headers, message);
    assert_eq!(wire::take::<T>(&mut headers).as_ref(), Some(message));
}

//! The header fields of a stored response, packed.
//!
//! A `HeaderMap` takes three times the memory, and each of its values has a reference count that
//! every core would fight over. As parsed, a value would also pin the buffer that it came in.

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue};

pub(crate) struct Fields {
    /// With the length of each one's value.
    names: Box<[(HeaderName, usize)]>,
    /// End to end.
    values: Box<[u8]>,
}

impl Fields {
    pub(super) fn new<'a>(fields: impl Iterator<Item = (&'a HeaderName, &'a HeaderValue)>) -> Self {
        let (mut names, mut values) = (Vec::with_capacity(16), Vec::with_capacity(512));
        for (name, value) in fields {
            names.push((name.clone(), value.len()));
            values.extend_from_slice(value.as_bytes());
        }
        // Copied rather than shrunk, which the allocator may do in place.
        Self {
            names: names[..].into(),
            values: values[..].into(),
        }
    }

    /// With room for two more: a reply adds `Age` and `Cache-Status`.
    pub fn to_map(&self) -> HeaderMap {
        let mut map = HeaderMap::with_capacity(self.names.len() + 2);
        let mut values = Bytes::copy_from_slice(&self.values);
        for (name, length) in &self.names {
            if let Ok(value) = HeaderValue::from_maybe_shared(values.split_to(*length)) {
                map.append(name, value);
            }
        }
        map
    }

    /// See [`Stored::prefetch`](super::Stored::prefetch).
    pub(super) fn touch(&self) -> usize {
        let lengths = self.names.iter().map(|(_, length)| *length);
        lengths
            .chain(self.values.first().map(|&byte| byte.into()))
            .sum()
    }

    /// The bytes that it occupies, beyond its own.
    pub(super) fn size(&self) -> usize {
        let names = self.names.iter().map(|(name, _)| name.as_str().len());
        size_of_val(&*self.names) + names.sum::<usize>() + self.values.len()
    }
}

//! The header fields of a stored response, packed.
//!
//! A `HeaderMap` takes three times the memory, and each of its values has a reference count that
//! every core would fight over. As parsed, a value would also pin the buffer that it came in.

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue};

use crate::semantics::is_plug_in_tag_field;

pub(crate) struct Fields {
    /// With the length of each one's value.
    names: Box<[(HeaderName, usize)]>,
    /// End to end.
    values: Box<[u8]>,
    /// How many names, and bytes of values, are for clients. Plug-ins' tags come after them.
    shown: (u32, u32),
}

impl Fields {
    pub(super) fn new<'a>(fields: impl Iterator<Item = (&'a HeaderName, &'a HeaderValue)>) -> Self {
        let (mut names, mut values) = (Vec::with_capacity(16), Vec::with_capacity(512));
        let mut hidden = Vec::new();
        for (name, value) in fields {
            if is_plug_in_tag_field(name) {
                hidden.push((name, value));
                continue;
            }
            names.push((name.clone(), value.len()));
            values.extend_from_slice(value.as_bytes());
        }
        let shown = (names.len() as u32, values.len() as u32);
        for (name, value) in hidden {
            names.push((name.clone(), value.len()));
            values.extend_from_slice(value.as_bytes());
        }
        // Copied rather than shrunk, which the allocator may do in place.
        Self {
            names: names[..].into(),
            values: values[..].into(),
            shown,
        }
    }

    pub fn to_map(&self) -> HeaderMap {
        Self::unpack(&self.names, &self.values)
    }

    /// Without plug-ins' tags, which a hit does not even copy.
    pub fn for_client(&self) -> HeaderMap {
        let (names, bytes) = self.shown;
        Self::unpack(
            &self.names[..names as usize],
            &self.values[..bytes as usize],
        )
    }

    pub fn has_plug_in_tags(&self) -> bool {
        self.names.len() > self.shown.0 as usize
    }

    /// With room for two more: a reply adds `Age` and `Cache-Status`.
    fn unpack(names: &[(HeaderName, usize)], values: &[u8]) -> HeaderMap {
        let mut map = HeaderMap::with_capacity(names.len() + 2);
        let mut values = Bytes::copy_from_slice(values);
        for (name, length) in names {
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

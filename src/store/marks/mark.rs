//! What a purge names, reduced to a few bytes. A collision only purges too much.

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::metrics::label;

/// A longer prefix is cut to this many bytes, which purges more and bounds the cost of a verdict.
const LONGEST_PREFIX: usize = 2048;

/// A count of the changes that this node's marks have seen. It means nothing to another node.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Epoch(pub u64);

/// The `seq`th mark of one life of one node. Whoever has it has that issuer's earlier ones too.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct MarkId {
    pub issuer: u64,
    pub seq: u64,
}

/// A label that an origin gave to a response.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Tag(u64);

impl Tag {
    pub fn new(name: &str) -> Self {
        Self(xxh3_64_with_seed(name.as_bytes(), 2))
    }

    pub(super) fn hash(self) -> u64 {
        self.0
    }
}

/// One purge, or one invalidation by a write.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Mark {
    pub(super) target: Target,
    pub(super) soft: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(super) enum Target {
    Url(u64),
    Prefix { length: u16, hash: u64 },
    Tag(Tag),
    All,
}

label! {
    /// What a mark names.
    pub(crate) enum MarkKind {
        Url = "url",
        Prefix = "prefix",
        Tag = "tag",
        All = "all",
    }
}

impl Mark {
    /// Both schemes and every variant of `host/path?query`.
    pub fn url(schemeless: &str) -> Self {
        Self::hard(Target::Url(url_hash(schemeless)))
    }

    /// Every URL whose `host/path?query` begins with this text.
    pub fn prefix(schemeless: &str) -> Self {
        Self::hard(
            prefixes(schemeless)
                .last()
                .map_or(Target::All, |(length, hash)| Target::Prefix {
                    length,
                    hash,
                }),
        )
    }

    pub fn tag(name: &str) -> Self {
        Self::hard(Target::Tag(Tag::new(name)))
    }

    pub fn all() -> Self {
        Self::hard(Target::All)
    }

    /// Makes copies stale instead of removing them.
    pub fn soft(self) -> Self {
        Self { soft: true, ..self }
    }

    pub(crate) fn kind(self) -> MarkKind {
        match self.target {
            Target::Url(_) => MarkKind::Url,
            Target::Prefix { .. } => MarkKind::Prefix,
            Target::Tag(_) => MarkKind::Tag,
            Target::All => MarkKind::All,
        }
    }

    fn hard(target: Target) -> Self {
        Self {
            target,
            soft: false,
        }
    }
}

pub(super) fn url_hash(schemeless: &str) -> u64 {
    xxh3_64_with_seed(schemeless.as_bytes(), 1)
}

/// The length and hash of each prefix, shortest first. FNV-1a yields them all in one pass.
pub(super) fn prefixes(schemeless: &str) -> impl Iterator<Item = (u16, u64)> {
    let bytes = schemeless.bytes().take(LONGEST_PREFIX);
    bytes.scan((0, 0xcbf2_9ce4_8422_2325_u64), |(length, hash), byte| {
        *length += 1;
        *hash = (*hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3);
        Some((*length, *hash))
    })
}

/// What the marks applied since a copy's fetch began mean for it, mildest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Verdict {
    Valid,
    /// Stale, but still good wherever a stale copy is.
    Soft,
    /// A mark that is no longer known may have named it: no use of any kind before validation.
    Revalidate,
    Hard,
}

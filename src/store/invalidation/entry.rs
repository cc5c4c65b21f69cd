//! What a purge names, reduced to a few bytes. A collision only purges too much.

use std::borrow::Cow;

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::{Pattern, Reach, fallback};
use crate::semantics::{normal_prefix, normal_url};

/// A longer prefix is cut to this many bytes, which purges more and bounds the cost of a check.
const LONGEST_PREFIX: usize = 2048;

/// Counts the changes to this node's invalidations. It means nothing to another node.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Epoch(pub u64);

/// The `seq`th invalidation of one incarnation of one node. Whoever has it has that issuer's
/// earlier ones too.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct InvalidationId {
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

    /// Stands for the tags in plug-ins' fields, on a part that an earlier release stored without
    /// them. No field can hold this name.
    pub(in crate::store) fn unknown() -> Self {
        Self::new("\nunknown")
    }

    pub(super) fn hash(self) -> u64 {
        self.0
    }
}

/// One purge, or one invalidation by a write.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Invalidation {
    /// If there is one, the target is only a [`fallback`].
    preamble: Vec<Target>,
    /// By the normal form of a URL or a prefix.
    target: Target,
    /// By its text as it was given, which is all that a node of an earlier release compares.
    as_given: Target,
    soft: bool,
}

/// An invalidation on one target, as it is logged, sent and saved.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(in crate::store) struct Entry {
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

impl Target {
    fn prefix(text: &str) -> Self {
        let whole = prefixes(text).last();
        whole.map_or(Self::All, |(length, hash)| Self::Prefix { length, hash })
    }

    /// The sweep that it takes to find its copies on disk.
    pub fn reach(self) -> Reach {
        match self {
            Self::Url(_) => Reach::Urls,
            _ => Reach::Full,
        }
    }
}

/// What an invalidation names.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::IntoStaticStr, strum::VariantArray)]
#[strum(serialize_all = "kebab-case")]
pub(crate) enum InvalidationKind {
    Url,
    Prefix,
    Tag,
    All,
}

impl Invalidation {
    /// Both schemes, every variant and every spelling of `host/path?query`.
    pub fn url(schemeless: &str) -> Self {
        Self {
            as_given: Target::Url(url_hash(schemeless)),
            ..Self::hard(Target::Url(url_hash(&normal_url(schemeless))))
        }
    }

    /// Every URL whose `host/path?query` begins with this text, as they are or in normal form.
    pub fn prefix(schemeless: &str) -> Self {
        Self {
            as_given: Target::prefix(schemeless),
            ..Self::hard(Target::prefix(&normal_prefix(schemeless)))
        }
    }

    pub fn tag(name: &str) -> Self {
        Self::hard(Target::Tag(Tag::new(name)))
    }

    pub fn all() -> Self {
        Self::hard(Target::All)
    }

    /// Every URL that matches. All of them begin with `prefix`, which may be empty.
    pub fn pattern(pattern: &Pattern, prefix: &str) -> Self {
        Self {
            preamble: fallback::preamble_of(pattern),
            ..Self::hard(Target::prefix(prefix))
        }
    }

    /// Goes with a purge of tags that may be in plug-ins' fields, which an earlier release does
    /// not read. Its nodes purge everything instead.
    pub fn unknown_tags() -> Self {
        Self {
            preamble: vec![Target::Tag(Tag::unknown())],
            ..Self::all()
        }
    }

    /// Makes copies stale instead of removing them.
    pub fn soft(self) -> Self {
        Self { soft: true, ..self }
    }

    pub(crate) fn kind(&self) -> InvalidationKind {
        match self.preamble.first().unwrap_or(&self.target) {
            Target::Url(_) => InvalidationKind::Url,
            Target::Prefix { .. } => InvalidationKind::Prefix,
            Target::Tag(_) => InvalidationKind::Tag,
            Target::All => InvalidationKind::All,
        }
    }

    pub fn includes(&self, other: &Self) -> bool {
        self.preamble == other.preamble
            && (other.entries()).all(|entry| self.entries().any(|own| own == entry))
    }

    pub(super) fn entries(&self) -> impl Iterator<Item = Entry> {
        let as_given = Some(self.as_given).filter(|target| *target != self.target);
        let (targets, soft) = (as_given.into_iter().chain([self.target]), self.soft);
        let targets = self.preamble.iter().copied().chain(targets);
        targets.map(move |target| Entry { target, soft })
    }

    fn hard(target: Target) -> Self {
        Self {
            preamble: Vec::new(),
            target,
            as_given: target,
            soft: false,
        }
    }
}

/// The texts by which an invalidation can name a copy's URL: as it is in the key, and in normal
/// form.
pub(super) struct Spellings<'a> {
    raw: &'a str,
    normal: Cow<'a, str>,
}

impl<'a> Spellings<'a> {
    pub fn of(schemeless: &'a str) -> Self {
        Self {
            raw: schemeless,
            normal: normal_url(schemeless),
        }
    }

    pub fn raw(&self) -> &str {
        self.raw
    }

    pub fn iter(&self) -> impl Iterator<Item = &str> {
        let normal = Some(&*self.normal).filter(|normal| *normal != self.raw);
        std::iter::once(self.raw).chain(normal)
    }
}

/// The low halves of the hashes of both [`Spellings`], by which a sweep finds a URL on disk.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(in crate::store) struct UrlHashes(pub [u32; 2]);

impl UrlHashes {
    pub fn of(schemeless: &str) -> Self {
        Self([schemeless, &normal_url(schemeless)].map(|text| url_hash(text) as u32))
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

/// The effect on a copy of the invalidations applied since its fetch began, mildest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Validity {
    Valid,
    /// Stale, but still good wherever a stale copy is.
    Soft,
    /// Its age is unknown: no use of any kind before validation.
    Revalidate,
    Hard,
}

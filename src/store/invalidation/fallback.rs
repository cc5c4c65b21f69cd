//! Purges that an earlier release cannot apply, written in entries that it can log and pass on.
//!
//! Each is a *preamble* and then a *fallback*: an ordinary entry that purges at least as much. To
//! an earlier release the preamble names nothing, so it applies the fallback, and may rightly
//! confirm. This release applies the preamble instead. If that is cut or unreadable, the fallback
//! holds here too.
//!
//! | purge | preamble | fallback |
//! |---|---|---|
//! | of tags in plug-ins' fields | [`Tag::unknown`] | everything |
//! | by a pattern | its length, then its text, as prefixes too long for any URL | its host, or everything |

use std::collections::HashMap;

use super::entry::{Tag, Target};
use super::patterns::{LONGEST_PATTERN, Pattern};

/// The `length` of a prefix whose `hash` is the length of a pattern.
const PATTERN_LENGTH: u16 = u16::MAX;
/// The `length` of a prefix whose `hash` is eight bytes of a pattern.
const PATTERN_TEXT: u16 = u16::MAX - 1;

pub(super) fn preamble_of(pattern: &Pattern) -> Vec<Target> {
    let text = pattern.text().as_bytes();
    let words = text.chunks(8).map(|chunk| {
        let mut word = [0; 8];
        word[..chunk.len()].copy_from_slice(chunk);
        (PATTERN_TEXT, u64::from_le_bytes(word))
    });
    let all = [(PATTERN_LENGTH, text.len() as u64)].into_iter();
    all.chain(words)
        .map(|(length, hash)| Target::Prefix { length, hash })
        .collect()
}

pub(super) fn is_preamble(target: Target) -> bool {
    match target {
        Target::Prefix { length, .. } => length >= PATTERN_TEXT,
        _ => target == Target::Tag(Tag::unknown()),
    }
}

/// What an entry means to this release.
pub(super) enum Meaning {
    Itself,
    Nothing,
    Pattern(String),
}

enum Preamble {
    Tags,
    Pattern { length: u64, text: Vec<u8> },
}

/// For each issuer, the preamble whose fallback is yet to come.
#[derive(Default)]
pub(super) struct Reader(HashMap<u64, Preamble>);

impl Reader {
    /// Takes an issuer's entries in order.
    pub fn read(&mut self, issuer: u64, target: Target) -> Meaning {
        let (preamble, meaning) = match (self.0.remove(&issuer), target) {
            (_, Target::Tag(tag)) if tag == Tag::unknown() => (Preamble::Tags, Meaning::Itself),
            (_, Target::Prefix { length, hash }) if length == PATTERN_LENGTH => {
                let (length, text) = (hash, Vec::new());
                (Preamble::Pattern { length, text }, Meaning::Nothing)
            }
            (Some(Preamble::Pattern { length, mut text }), Target::Prefix { hash, .. })
                if is_preamble(target) && text.len() < LONGEST_PATTERN =>
            {
                text.extend(hash.to_le_bytes());
                (Preamble::Pattern { length, text }, Meaning::Nothing)
            }
            _ if is_preamble(target) => return Meaning::Nothing,
            (Some(Preamble::Tags), Target::All) => return Meaning::Nothing,
            (Some(Preamble::Pattern { length, mut text }), _)
                if length.div_ceil(8) == text.len() as u64 / 8 =>
            {
                text.truncate(length as usize);
                return String::from_utf8(text).map_or(Meaning::Itself, Meaning::Pattern);
            }
            _ => return Meaning::Itself,
        };
        self.0.insert(issuer, preamble);
        meaning
    }

    /// For an issuer some of whose entries were missed.
    pub fn reset(&mut self, issuer: u64) {
        self.0.remove(&issuer);
    }
}

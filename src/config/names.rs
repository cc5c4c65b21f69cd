//! The words by which settings, and the admin API, name a choice.

use super::{Links, Role};
use crate::placement::Scheme;
use crate::routing::{Entry, Strategy};
use crate::semantics::SetCookie;

pub(crate) trait Named: Copy + PartialEq + 'static {
    const NAMES: &[(&str, Self)];

    fn name(self) -> &'static str {
        let named = Self::NAMES.iter().find(|(_, choice)| *choice == self);
        named.expect("every choice has a name").0
    }
}

impl Named for Role {
    const NAMES: &[(&str, Self)] = &[
        ("both", Self::Both),
        ("edge", Self::Edge),
        ("cache", Self::Cache),
    ];
}

impl Named for Strategy {
    const NAMES: &[(&str, Self)] = &[
        ("tree", Self::Tree),
        ("ring", Self::Ring),
        ("multihash", Self::Multihash),
    ];
}

impl Named for Links {
    const NAMES: &[(&str, Self)] = &[("direct", Self::Direct), ("overlay", Self::Overlay)];
}

impl Named for Scheme {
    const NAMES: &[(&str, Self)] = &[
        ("ring", Self::Ring),
        ("rendezvous", Self::Rendezvous),
        ("y0", Self::Y0),
    ];
}

impl Named for Entry {
    const NAMES: &[(&str, Self)] = &[("adaptive", Self::Adaptive), ("leaf", Self::Leaf)];
}

impl Named for SetCookie {
    const NAMES: &[(&str, Self)] = &[
        ("pass", Self::Pass),
        ("strip", Self::Strip),
        ("store", Self::Store),
    ];
}

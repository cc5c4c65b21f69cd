//! The way that one request takes: its rank here, and the stops still ahead.

use std::net::SocketAddr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::cluster::Member;

/// Orders requests so that no wait can form a cycle: a tree position, or the edge above them all.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) struct Rank(u32);

impl Rank {
    pub const ROOT: Self = Self(0);
    pub const EDGE: Self = Self(u32::MAX);

    pub fn at(position: u32) -> Self {
        Self(position)
    }

    pub fn position(self) -> Option<u32> {
        (self != Self::EDGE).then_some(self.0)
    }
}

/// A node, at one position of a URL's tree. It has its address with it, since the node that goes
/// there may not have it in its view.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Stop {
    pub rank: Rank,
    pub name: Arc<str>,
    pub address: SocketAddr,
}

impl Stop {
    pub fn new(rank: Rank, member: &Member) -> Self {
        Self {
            rank,
            name: Arc::clone(&member.name),
            address: member.address,
        }
    }
}

#[derive(Clone, Debug)]
pub(super) struct Route {
    pub rank: Rank,
    pub way: Way,
    /// The peers that this request has found dead, which no later hop tries again.
    pub given_up: Vec<Arc<str>>,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Way {
    /// From an edge straight to the root, which may answer that the URL is hot.
    Direct(Stop),
    /// Up the tree, the next stop first. With none left, the key's next owner is the root.
    Up(Vec<Stop>),
    /// To a peer's store, and no further.
    Donor(Stop),
    Origin,
}

impl Route {
    pub fn new(rank: Rank, way: Way) -> Self {
        Self {
            rank,
            way,
            given_up: Vec::new(),
        }
    }

    /// The same request, going another way from here.
    pub fn by(&self, way: Way) -> Self {
        Self {
            rank: self.rank,
            way,
            given_up: self.given_up.clone(),
        }
    }

    /// The stop that is asked next, or was asked last.
    pub fn next(&self) -> Option<&Stop> {
        match &self.way {
            Way::Direct(stop) | Way::Donor(stop) => Some(stop),
            Way::Up(stops) => stops.first(),
            Way::Origin => None,
        }
    }

    /// The stops after the next.
    pub fn beyond(&self) -> &[Stop] {
        match &self.way {
            Way::Up(stops) => stops.get(1..).unwrap_or_default(),
            _ => &[],
        }
    }

    /// Skips the next stop for good. False if there is none to skip.
    pub fn give_up(&mut self) -> bool {
        let Some(stop) = self.next() else {
            return false;
        };
        if !self.given_up.contains(&stop.name) {
            self.given_up.push(Arc::clone(&stop.name));
        }
        self.way = Way::Up(self.beyond().to_vec());
        true
    }

    pub fn ended_at_origin(&self) -> bool {
        self.way == Way::Origin
    }

    /// Whether every hop lowers the rank.
    pub fn descends(rank: Rank, stops: &[Stop]) -> bool {
        let ranks = [rank].into_iter().chain(stops.iter().map(|stop| stop.rank));
        ranks.is_sorted_by(|above, below| above > below)
    }
}

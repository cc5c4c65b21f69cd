//! The route of one request: its rank at this node, and the stops still ahead.

use std::net::SocketAddr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::Rank;
use crate::cluster::Member;

/// A node, at one position of a URL's tree. It has its address with it, since the node that goes
/// there may not have it in its view.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Stop {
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
pub(crate) struct Route {
    pub rank: Rank,
    pub way: Way,
    /// The members that this request has found dead, or cut off from the origin. No later hop
    /// tries them again.
    pub given_up: Vec<Arc<str>>,
    /// Whether the URL's root is given up as cut off. It still answers for the copies that it has.
    pub root_is_ejected: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Way {
    /// Like `Up`, but from an edge straight to a root, which may send it down the tree.
    Direct(Vec<Stop>),
    /// Up the tree, the next stop first. With none left, the key's next owners are the roots.
    Up(Vec<Stop>),
    /// To whichever replica a search finds.
    Search,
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
            root_is_ejected: false,
        }
    }

    /// The same request, going another way from here.
    pub fn by(&self, way: Way) -> Self {
        Self {
            rank: self.rank,
            way,
            given_up: self.given_up.clone(),
            root_is_ejected: self.root_is_ejected,
        }
    }

    /// The stop that is asked next, or was asked last.
    pub fn next(&self) -> Option<&Stop> {
        self.stops().first()
    }

    /// The stops after the next.
    pub fn beyond(&self) -> &[Stop] {
        self.stops().get(1..).unwrap_or_default()
    }

    fn stops(&self) -> &[Stop] {
        match &self.way {
            Way::Direct(stops) | Way::Up(stops) => stops,
            Way::Donor(stop) => std::slice::from_ref(stop),
            Way::Search | Way::Origin => &[],
        }
    }

    /// Skips the next stop for good.
    pub fn give_up(&mut self) {
        let Some(stop) = self.next().cloned() else {
            return;
        };
        // A root is replaced, not skipped, or every node of a zone would cross to the next.
        let rest = if stop.rank.is_a_root() {
            &[]
        } else {
            self.beyond()
        };
        self.way = Way::Up(rest.to_vec());
        self.shun(stop.name);
    }

    pub fn shun(&mut self, name: Arc<str>) {
        if !self.given_up.contains(&name) {
            self.given_up.push(name);
        }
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

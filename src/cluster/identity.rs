//! What a member publishes about itself.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::config::Role;
use crate::placement::Estimates;

/// The attribute that holds Y0's estimates.
const ESTIMATES: u8 = 0;

/// Three identities must fit in one datagram, with room for attributes.
pub(super) const LONGEST_NAME_AND_ZONE: usize = 256;

/// One version of what a member publishes about itself. Of two with the same name, the one that
/// [outranks](Self::outranks) the other wins.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Identity {
    pub name: Arc<str>,
    /// Rises with each version. A restarted node learns its last value from its peers.
    pub generation: u64,
    /// Identifies one run of the process, and is the issuer of its invalidations. It is random, and
    /// unrelated to the incarnation number that SWIM keeps inside foca.
    pub incarnation: u64,
    pub phase: Phase,
    pub address: SocketAddr,
    pub weight: f64,
    pub zone: Option<Arc<str>>,
    pub role: Role,
    /// The ids of its secrets.
    pub keys: Vec<u32>,
    /// Room for later releases. A node passes on, unchanged, those that it does not know.
    pub attributes: BTreeMap<u8, Vec<u8>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) enum Phase {
    Serving,
    Draining,
    /// It left gracefully, or an operator ran `forget` on it.
    Left,
}

// A weight is checked to be a number when the settings are read.
impl Eq for Identity {}

impl Identity {
    pub fn outranks(&self, other: &Self) -> bool {
        (self.generation, self.incarnation, self.phase)
            > (other.generation, other.incarnation, other.phase)
    }

    pub fn next(&self) -> Self {
        Self {
            generation: self.generation.saturating_add(1),
            ..self.clone()
        }
    }

    pub fn estimates(&self) -> Option<Estimates> {
        let (nodes, capacity) = postcard::from_bytes(self.attributes.get(&ESTIMATES)?).ok()?;
        Some(Estimates::new(nodes, capacity))
    }

    pub fn with_estimates(mut self, estimates: Estimates) -> Self {
        let encoded = super::wire::encode(&(estimates.nodes(), estimates.capacity()));
        self.attributes.insert(ESTIMATES, encoded);
        self
    }

    pub fn is_rival_of(&self, other: &Self) -> bool {
        self.name == other.name && self.incarnation != other.incarnation
    }
}

impl foca::Identity for Identity {
    type Addr = Arc<str>;

    fn renew(&self) -> Option<Self> {
        // A node that is leaving must not win its name back from its successor.
        (self.phase == Phase::Serving).then(|| self.next())
    }

    fn addr(&self) -> Arc<str> {
        self.name.clone()
    }

    fn win_addr_conflict(&self, other: &Self) -> bool {
        self.outranks(other)
    }
}

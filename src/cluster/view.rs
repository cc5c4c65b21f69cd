//! The members as requests see them: one snapshot, with the placement that follows from it.

use std::net::SocketAddr;
use std::sync::Arc;

use xxhash_rust::xxh3::xxh3_64;

use super::identity::{Identity, Phase};
use super::membership::Membership;
use super::wire;
use crate::config::{Config, Links, Role};
use crate::metrics::Label;
use crate::placement::{self, Estimates, Placement, Seed};
use crate::routing::relays::Relays;
use crate::routing::zones::{Nearness, Zones};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, strum::IntoStaticStr, strum::VariantArray)]
#[strum(serialize_all = "lowercase")]
pub(crate) enum State {
    Live,
    Suspect,
    Draining,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Member {
    pub name: Arc<str>,
    pub incarnation: u64,
    /// Unspecified for a node with no cluster port.
    pub address: SocketAddr,
    pub weight: f64,
    pub zone: Option<Arc<str>>,
    pub role: Role,
    pub state: State,
    /// Whether it held copies when this node came to know it. False for this node itself.
    pub holds_copies: bool,
    /// The estimates from which its Y0 ids are derived.
    estimates: Option<Estimates>,
}

impl Member {
    fn new(id: &Identity, is_suspect: bool, holds_copies: bool) -> Arc<Self> {
        let state = match id.phase {
            Phase::Serving if is_suspect => State::Suspect,
            Phase::Serving => State::Live,
            Phase::Draining | Phase::Left => State::Draining,
        };
        Arc::new(Self {
            name: id.name.clone(),
            incarnation: id.incarnation,
            address: id.address,
            weight: id.weight,
            zone: id.zone.clone(),
            role: id.role,
            state,
            holds_copies,
            estimates: id.estimates(),
        })
    }

    pub fn nearness(&self, other: &Self) -> Nearness {
        Nearness::between(self.zone.as_deref(), other.zone.as_deref())
    }
}

#[derive(Debug)]
pub(crate) struct View {
    /// By name, this node included.
    pub members: Vec<Arc<Member>>,
    /// The members that hold positions, which `placement` names by their index here. May be empty.
    pub caches: Vec<Arc<Member>>,
    pub placement: Arc<Placement>,
    /// While any cache is draining: `caches` and `placement` as they would be if none were.
    pub with_draining: Option<(Vec<Arc<Member>>, Arc<Placement>)>,
    pub zones: Zones,
    /// Under `routing.links = "overlay"`.
    pub relays: Option<Relays>,
    /// Equal on nodes that route alike.
    pub fingerprint: String,
    pub(super) digest: u64,
    pub me: Arc<Member>,
}

/// This node, and all the members by name.
pub(super) fn snapshot(membership: &Membership) -> (Arc<Member>, Vec<Arc<Member>>) {
    let me = Member::new(membership.me(), false, false);
    let others = membership.active().map(|peer| {
        Member::new(
            peer.id(),
            peer.member.state() == foca::State::Suspect,
            peer.held_copies,
        )
    });
    let mut members: Vec<_> = others.chain([me.clone()]).collect();
    members.sort_by(|a, b| a.name.cmp(&b.name));
    (me, members)
}

impl View {
    /// The part of all URLs whose root is the member called `name`.
    pub fn share(&self, name: &str) -> f64 {
        let node = self.caches.iter().position(|cache| &*cache.name == name);
        node.map_or(0.0, |node| self.placement.shares()[node])
    }

    pub(super) fn new(
        config: &Config,
        me: Arc<Member>,
        members: Vec<Arc<Member>>,
        last: Option<&Self>,
    ) -> Self {
        let place = |caches: &[Arc<Member>]| {
            last.and_then(|last| last.placement_of(caches))
                .unwrap_or_else(|| {
                    let seed = Seed::new(&config.cluster.seed);
                    Arc::new(Placement::new(
                        config.routing.placement,
                        seed,
                        &inputs(caches),
                    ))
                })
        };
        let all: Vec<_> = members
            .iter()
            .filter(|member| member.role != Role::Edge)
            .cloned()
            .collect();
        let caches: Vec<_> = all
            .iter()
            .filter(|member| member.state != State::Draining)
            .cloned()
            .collect();
        let digest = digest(config, &members);
        let placement = place(&caches);
        Self {
            zones: Zones::new(me.zone.as_deref(), zones_of(&caches)),
            relays: (config.routing.links == Links::Overlay)
                .then(|| relays(config, &me, &caches, &placement)),
            placement,
            with_draining: (all.len() > caches.len()).then(|| (all.clone(), place(&all))),
            fingerprint: format!("{digest:016x}"),
            digest,
            caches,
            members,
            me,
        }
    }

    fn placement_of(&self, caches: &[Arc<Member>]) -> Option<Arc<Placement>> {
        let wanted = inputs(caches);
        let with_draining = self
            .with_draining
            .iter()
            .map(|(caches, placement)| (caches, placement));
        let mut built = with_draining.chain([(&self.caches, &self.placement)]);
        built
            .find(|(caches, _)| inputs(caches) == wanted)
            .map(|(_, placement)| placement.clone())
    }
}

pub(super) fn inputs(caches: &[Arc<Member>]) -> Vec<placement::Member> {
    let input = |cache: &Arc<Member>| {
        let member = placement::Member::new(&*cache.name, cache.weight);
        match cache.estimates {
            Some(estimates) => member.with_estimates(estimates),
            None => member,
        }
    };
    caches.iter().map(input).collect()
}

fn zones_of(caches: &[Arc<Member>]) -> impl Iterator<Item = Option<&str>> {
    caches.iter().map(|cache| cache.zone.as_deref())
}

fn relays(
    config: &Config,
    me: &Member,
    caches: &[Arc<Member>],
    placement: &Arc<Placement>,
) -> Relays {
    let place = |zone: &[usize]| {
        let zone = Vec::from_iter(zone.iter().map(|&cache| Arc::clone(&caches[cache])));
        let own = zone.iter().position(|cache| cache.name == me.name);
        if let Some(own) = own.filter(|_| zone.len() == caches.len()) {
            return (Arc::clone(placement), own);
        }
        // A node that holds no positions joins with no weight: it sends, but relays nothing.
        let mut members = inputs(&zone);
        members.extend(
            own.is_none()
                .then(|| placement::Member::new(&*me.name, 0.0)),
        );
        let seed = Seed::new(&config.cluster.seed);
        let placement = Placement::new(config.routing.placement, seed, &members);
        (Arc::new(placement), own.unwrap_or(zone.len()))
    };
    Relays::new((&me.name, me.zone.as_deref()), zones_of(caches), place)
}

/// Addresses and suspicion are left out, since neither moves a key.
fn digest(config: &Config, members: &[Arc<Member>]) -> u64 {
    let (routing, multihash) = (&config.routing, &config.multihash);
    let schemes = [
        routing.strategy.as_str(),
        routing.placement.as_str(),
        routing.entry.as_str(),
        routing.links.as_str(),
    ];
    let trees = (
        routing.degree,
        routing.threshold,
        routing.window,
        routing.near_origin,
    );
    let replicas = (multihash.max_replicas, multihash.choices);
    let members: Vec<_> = (members.iter())
        .map(|m| {
            let ids = m
                .estimates
                .map(|estimates| (estimates.nodes(), estimates.capacity()));
            (
                &m.name,
                m.weight,
                &m.zone,
                m.role,
                m.state == State::Draining,
                ids,
            )
        })
        .collect();
    xxh3_64(&wire::encode(&(
        &config.cluster.seed,
        schemes,
        trees,
        replicas,
        members,
    )))
}

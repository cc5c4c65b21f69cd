//! Properties of the cluster's own messages.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use serde::Serialize;
use serde::de::DeserializeOwned;
use xxhash_rust::xxh3::xxh3_64;

use super::distance::Echo;
use super::identity::{Identity, Phase};
use super::membership::Membership;
use super::wire::{
    self, Claim, Claimed, Exchange, Exchanged, Gossip, MemberList, Push, PushPull, PushPullReply,
    Pushed,
};
use crate::config::Role;
use crate::store::invalidation::{Delta, Frontier, Invalidation, Invalidations};

/// The first byte chooses the kind of message.
pub(crate) fn messages(input: &[u8]) {
    let Some((kind, bytes)) = input.split_first() else {
        return;
    };
    match kind % 9 {
        0 => read(bytes, |PushPull(member_list)| merge(&member_list)),
        1 => read(bytes, |reply: PushPullReply| merge(&reply.member_list)),
        2 => read(bytes, drop::<Claim>),
        3 => read(bytes, drop::<Claimed>),
        4 => read(bytes, |it: Exchange| apply(&it.delta, &it.frontier)),
        5 => read(bytes, |it: Exchanged| apply(&it.delta, &it.frontier)),
        6 => read(bytes, |it: Push| apply(&it.delta, &Frontier::new())),
        7 => read(bytes, |it: Pushed| it.member_list.iter().for_each(merge)),
        _ => gossip(bytes),
    }
}

/// A message reads back as it is written, whatever a later release appends.
fn read<T: Serialize + DeserializeOwned>(bytes: &[u8], act: impl FnOnce(T)) {
    let Ok(message) = postcard::from_bytes::<T>(bytes) else {
        return;
    };
    let written = wire::encode(&message);
    let again = postcard::from_bytes::<T>(&[&written, bytes].concat());
    assert_eq!(again.map(|again| wire::encode(&again)), Ok(written));
    act(message);
}

fn apply(delta: &Delta, frontier: &Frontier) {
    // An arbitrary id: the message may name this node, but not the third.
    let stranger = xxh3_64(&wire::encode(delta));
    let (invalidations, third) = (Invalidations::new(1, 0), Invalidations::new(stranger, 0));
    invalidations.issue(Invalidation::all());
    invalidations.apply(delta);
    let before = invalidations.seq(invalidations.issuer());
    assert!(invalidations.issue(Invalidation::tag("own")).seq > before);

    // Whatever a node has accepted, it can pass on to a node at any frontier.
    third.apply(&invalidations.beyond(frontier));
    third.apply(&invalidations.beyond(&third.frontier().0));
    assert_eq!(third.frontier().0, invalidations.frontier().0);
    assert!(invalidations.beyond(&third.frontier().0).is_empty());
    assert!(third.covers(&invalidations.needs("a/", Default::default())));
}

fn members(now: Instant) -> Membership {
    let me = Identity {
        name: "a".into(),
        generation: 1,
        incarnation: 1,
        phase: Phase::Serving,
        address: (Ipv4Addr::LOCALHOST, 1).into(),
        weight: 1.0,
        zone: None,
        role: Role::Cache,
        keys: Vec::new(),
        attributes: BTreeMap::new(),
    };
    Membership::new(me, Duration::from_secs(60), now)
}

fn merge(member_list: &MemberList) {
    let now = Instant::now();
    let mut members = members(now);
    members.merge(member_list, now);
    carry_on(members, now);
}

fn gossip(bytes: &[u8]) {
    let Ok(gossip) = postcard::from_bytes::<Gossip<'_>>(bytes) else {
        return;
    };
    if let Some(echo) = Echo::decode(gossip.swim) {
        let again = Echo::decode(&echo.encode());
        return assert_eq!(again.map(|again| again.encode()), Some(echo.encode()));
    }
    let now = Instant::now();
    let mut members = members(now);
    members.receive(2, &gossip, now);
    carry_on(members, now);
}

/// Checks that a node keeps its identity, is never its own peer, and can still send its member
/// list.
fn carry_on(mut members: Membership, now: Instant) {
    for seconds in [1, 2, 10] {
        members.tick(now + Duration::from_secs(seconds));
    }
    assert_eq!((&*members.me().name, members.me().incarnation), ("a", 1));
    assert!(members.peer("a").is_none());
    assert!(members.active().all(|peer| peer.id().phase != Phase::Left));
    let member_list = wire::encode(&members.member_list(false, now));
    assert!(postcard::from_bytes::<MemberList>(&member_list).is_ok());
}

//! Recorded answers. If one changes, two releases can no longer share a cluster.

use super::wire::*;
use super::*;
use crate::config::Role;

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

fn identity() -> Identity {
    Identity {
        name: "a".into(),
        generation: 2,
        incarnation: 3,
        phase: Phase::Draining,
        address: "10.0.0.1:7000".parse().unwrap(),
        weight: 1.5,
        zone: Some("z".into()),
        role: Role::Cache,
        keys: vec![4],
        attributes: [(9, vec![5, 6])].into(),
    }
}

fn messages() -> Vec<(&'static str, Vec<u8>)> {
    let invalidations = Invalidations::new(7, 0);
    for invalidation in [
        Invalidation::url("a/b"),
        Invalidation::prefix("a/"),
        Invalidation::tag("t").soft(),
        Invalidation::all(),
    ] {
        invalidations.issue(invalidation);
    }
    let (frontier, delta) = (invalidations.frontier().0, invalidations.issued_after(3));
    let others = vec![Record {
        member: foca::Member::down(identity()),
        down_for: 1000,
    }];
    let member_list = MemberList {
        sender: identity(),
        holds_copies: true,
        others,
    };
    let seniority = Seniority {
        has_peers: true,
        uptime: Duration::from_secs(8),
    };
    let key = Key::new(SECRET.as_bytes());
    let now = Instant::now();
    let mut members = Membership::new(identity(), TIMEOUT, now);
    let sender = Identity {
        name: "b".into(),
        incarnation: 4,
        ..identity()
    };
    members.merge(
        &MemberList {
            sender,
            holds_copies: false,
            others: vec![],
        },
        now,
    );
    let view = view::snapshot(&members);
    let view = View::new(&settings("a").build().unwrap(), view.0, view.1, None);
    vec![
        ("marks", encode(&invalidations.issued_after(0))),
        (
            "digests",
            encode(&(
                invalidations.digest().0,
                members.confirmers(now),
                view.digest,
            )),
        ),
        (
            "met",
            encode(&PushPullReply {
                admitted: true,
                current: false,
                member_list,
            }),
        ),
        (
            "claim",
            encode(&(
                Claim {
                    claimant: identity(),
                    seniority,
                },
                Claimed::Held,
            )),
        ),
        (
            "trade",
            encode(&Exchange {
                frontier: frontier.clone(),
                delta: delta.clone(),
            }),
        ),
        (
            "traded",
            encode(&Exchanged {
                incarnation: 3,
                frontier,
                delta: delta.clone(),
            }),
        ),
        (
            "push",
            encode(&Push {
                issuer: 7,
                delta,
                confirmers: Some(5),
            }),
        ),
        (
            "pushed",
            encode(&Pushed {
                incarnation: 3,
                seq: 4,
                member_list: None,
            }),
        ),
        (
            "gossip",
            encode(&Gossip {
                invalidations: 1,
                fingerprint: 2,
                holds_copies: true,
                swim: b"s",
            }),
        ),
        ("swim", members.take_effects().datagrams.remove(0).1),
        ("loop-id", key.loop_id().into()),
        (
            "voucher",
            ring::hmac::sign(&key.voucher(), b"certificate")
                .as_ref()
                .into(),
        ),
        (
            "sealed",
            Seal::new(vec![key.clone()], 1)
                .close(2, &[key.id], b"news".into())
                .unwrap(),
        ),
        ("key-id", key.id.to_be_bytes().into()),
    ]
}

#[test]
fn version_1_is_as_recorded() {
    let lines = messages()
        .into_iter()
        .map(|(name, bytes)| format!("{name} {}\n", hex(&bytes)));
    assert_eq!(lines.collect::<String>(), include_str!("version-1.txt"));
}

#[test]
fn a_reader_ignores_fields_appended_by_a_later_release() {
    let longer = encode(&(
        Pushed {
            incarnation: 3,
            seq: 4,
            member_list: None,
        },
        "a later field",
    ));
    assert_eq!(postcard::from_bytes::<Pushed>(&longer).unwrap().seq, 4);
}

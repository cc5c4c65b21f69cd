//! Metrics that describe the cluster, read from it at each scrape.

use prometheus::{Gauge, IntGauge};

use crate::cluster::{Cluster, State, Stats};
use crate::metrics::{Each, Label, Mirror, Registry};
use crate::store::invalidation::InvalidationKind;

pub(super) struct Metrics {
    ready: IntGauge,
    share: Gauge,
    members: Each<State, IntGauge>,
    vanished: IntGauge,
    agreeing: IntGauge,
    differing: IntGauge,
    links: IntGauge,
    link_failures: Mirror,
    gossip_rejected: Mirror,
    handshakes_rejected: Mirror,
    syncs: Mirror,
    catch_ups: Mirror,
    invalidations: Each<InvalidationKind, Mirror>,
    gaps: Mirror,
}

impl Metrics {
    pub fn new(registry: &Registry, cluster: &Cluster) -> Self {
        let me = cluster.me();
        registry
            .gauges(
                "node_info",
                "Always 1; the labels say which member this is.",
                &["name", "zone", "role"],
            )
            .with_label_values(&[
                &*me.name,
                me.zone.as_deref().unwrap_or(""),
                me.role.as_str(),
            ])
            .set(1);

        let mirror = |name, help| Mirror::new(registry.counter(name, help));
        let members = registry.gauges("members", "Members in this node's view.", &["state"]);
        let views = registry.gauges(
            "views",
            "Members heard from, this node included, by whether their fingerprint is this node's.",
            &["fingerprint"],
        );
        let rejected = registry.counters(
            "cluster_rejected_total",
            "Datagrams and connections that the cluster port turned away.",
            &["kind"],
        );
        let invalidations = registry.counters(
            "marks_total",
            "Purges and invalidations applied here, whichever node issued them.",
            &["kind"],
        );
        Self {
            ready: registry.gauge("ready", "1, or 0 while joining or draining."),
            share: registry.ratio("share_ratio", "The part of all URLs whose root is here."),
            members: Each::new(|state| members.with_label_values(&[state])),
            vanished: registry.gauge(
                "vanished_members",
                "Members that went down without draining, and that purges still wait for.",
            ),
            agreeing: views.with_label_values(&["same"]),
            differing: views.with_label_values(&["other"]),
            links: registry.gauge("peer_links", "Open connections to peers."),
            link_failures: mirror("link_failures_total", "Connections to peers that failed."),
            gossip_rejected: Mirror::new(rejected.with_label_values(&["gossip"])),
            handshakes_rejected: Mirror::new(rejected.with_label_values(&["handshake"])),
            syncs: mirror(
                "mark_syncs_total",
                "Messages that delivered invalidations or asked for them.",
            ),
            catch_ups: mirror(
                "catch_ups_total",
                "Times this node caught up on purges: at its start, after a pause, or on rejoining.",
            ),
            invalidations: Each::new(|kind| Mirror::new(invalidations.with_label_values(&[kind]))),
            gaps: mirror(
                "mark_gaps_total",
                "Times this node had missed more purges than a peer remembered.",
            ),
        }
    }

    pub fn measure(&self, cluster: &Cluster) {
        let view = cluster.view();
        self.ready.set(cluster.is_ready().into());
        self.share.set(view.share(&view.me.name));
        for state in State::all() {
            let members = view.members.iter().filter(|member| member.state == state);
            self.members[state].set(members.count() as i64);
        }
        self.vanished.set(cluster.vanished().len() as i64);
        let (agreeing, heard) = cluster.views_agreeing();
        self.agreeing.set(agreeing as i64);
        self.differing.set((heard - agreeing) as i64);
        self.follow(&cluster.stats());
    }

    fn follow(&self, stats: &Stats) {
        self.links.set(stats.open_links as i64);
        self.link_failures.follow(stats.link_failures);
        self.gossip_rejected.follow(stats.gossip_rejected);
        self.handshakes_rejected.follow(stats.handshakes_rejected);
        self.syncs.follow(stats.syncs_sent);
        self.catch_ups.follow(stats.catch_ups);
        self.invalidations[InvalidationKind::Url].follow(stats.invalidations.url);
        self.invalidations[InvalidationKind::Prefix].follow(stats.invalidations.prefix);
        self.invalidations[InvalidationKind::Tag].follow(stats.invalidations.tag);
        self.invalidations[InvalidationKind::All].follow(stats.invalidations.all);
        self.gaps.follow(stats.invalidations.gaps);
    }
}

//! The simulated cluster under multihash, with one choice and one probe at a time.

use std::time::Duration;

use super::{Cluster, Design, Url};
use crate::routing::Rank;
use crate::routing::multihash::{Family, Meter, Replicas, Thresholds, Verdict};
use crate::sim::multihash::{HASH_FUNCTIONS, end_of_prefix, search};

const REVIEW_EVERY: Duration = Duration::from_secs(1);

impl Cluster<'_> {
    pub(super) fn search(&mut self, edge: usize, url: Url) {
        let (nodes, family) = self.replicas(url);
        let found = search(family, self.rng, |index| {
            let node = nodes[index as usize];
            // The last question, whoever gets it, is the request itself.
            let ends = index == 0 || self.stores[node].holds(url.id);
            self.tally.asked[node] += u32::from(!ends && node != edge);
            ends
        });
        let position = found.found().unwrap_or(0);
        let node = nodes[position as usize];
        self.climb(edge, url, &[(Rank::at(position), node)]);
    }

    /// Notes that a replica served a request, perhaps `for_a_peer`, and pushes the next if that is one too many.
    pub(super) fn meter(&mut self, node: usize, url: Url, for_a_peer: bool) {
        if self.design != Design::Multihash || !self.stores[node].holds(url.id) {
            return;
        }
        let (now, new) = (self.now, Meter::new(Thresholds::default(), self.now));
        let meter = self.meters.entry((node, url.id)).or_insert(new);
        meter.record_hit(now);
        if for_a_peer {
            meter.record_sent(url.size, now);
        }
        if meter.review(now) != Verdict::Push {
            return;
        }
        let (nodes, family) = self.replicas(url);
        let free = end_of_prefix(family, |index| {
            let peer = nodes[index as usize];
            self.tally.asked[peer] += u32::from(peer != node);
            self.stores[peer].holds(url.id)
        });
        if let Some(index) = free {
            let target = nodes[index as usize];
            self.transfer(node, target, url);
            self.stores[target].insert(url, index != 0);
            self.meters.insert((target, url.id), new);
            self.replicated.insert(url.id, url);
        }
    }

    pub(super) fn retire_replicas(&mut self) {
        if self.now < self.next_review {
            return;
        }
        self.next_review = self.now + REVIEW_EVERY;
        for url in std::mem::take(&mut self.replicated).into_values() {
            let (nodes, _) = self.replicas(url);
            let Some(&last) = nodes[1..]
                .iter()
                .rfind(|&&node| self.stores[node].holds(url.id))
            else {
                continue;
            };
            let meter = self.meters.get_mut(&(last, url.id));
            if meter.is_some_and(|meter| meter.review(self.now) == Verdict::Retire) {
                self.stores[last].discard(url.id);
            }
            self.replicated.insert(url.id, url);
        }
    }

    fn replicas(&self, url: Url) -> (Vec<usize>, Family) {
        let replicas = Replicas::new(self.placement, url.key, HASH_FUNCTIONS, |_| false);
        let nodes = replicas.nodes().to_vec();
        let family = Family::whole(nodes.len() as u32);
        (nodes, family)
    }
}

//! `cluster.copies`: seeing to it that each of a URL's keepers has its copy.
//!
//! Copies travel as in a handoff, so purges, rules and age apply as on any hop. Every keeper
//! offers to the others, since any of them may be the one that survives a loss.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::{StreamExt, stream};
use rand::seq::IteratorRandom;
use tokio::time::sleep;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::clock;
use crate::cluster::Member;
use crate::message::{LiveSettings, Rank, Stop};
use crate::metrics::{IntCounter, Registry};
use crate::peer::Peers;
use crate::schemes::Schemes;
use crate::semantics::Key;
use crate::store::Stored;
use crate::upstream::NodeCache;

const AT_ONCE: u32 = 8;
const OFFERS_A_SECOND: f64 = 2000.0;
const BYTES_A_SECOND: f64 = 32.0 * 1024.0 * 1024.0;
/// A copy that expires sooner than this is not worth sending.
const BRIEF: Duration = Duration::from_secs(5);
/// The most copies that one scan of the store picks out.
const BATCH: usize = 50_000;
const PAUSE: Duration = Duration::from_secs(1);
/// The pause after a scan is at least this many times as long as the scan.
const REST: u32 = 20;

pub(crate) struct Replication {
    copies: usize,
    settings: Arc<LiveSettings>,
    peers: Arc<Peers>,
    schemes: Arc<Schemes>,
    cache: Arc<NodeCache>,
    accepted: IntCounter,
}

impl Replication {
    pub fn new(
        copies: usize,
        settings: Arc<LiveSettings>,
        peers: Arc<Peers>,
        schemes: Arc<Schemes>,
        cache: Arc<NodeCache>,
        registry: &Registry,
    ) -> Arc<Self> {
        Arc::new(Self {
            copies,
            settings,
            peers,
            schemes,
            cache,
            accepted: registry.counter(
                "replicated_total",
                "Copies that another keeper took, or confirmed that it has, under cluster.copies.",
            ),
        })
    }

    /// It returns only if one copy is enough.
    pub async fn run(self: Arc<Self>) {
        if self.copies == 1 {
            return;
        }
        loop {
            let (this, began) = (Arc::clone(&self), clock::now());
            let due = tokio::task::spawn_blocking(move || this.due(began)).await;
            let pause = sleep(((clock::now() - began) * REST).max(PAUSE));
            let offers = stream::iter(due.unwrap_or_default());
            (offers.for_each_concurrent(AT_ONCE as usize, |key| self.replicate(key))).await;
            pause.await;
        }
    }

    /// Keys, and not copies, so that no evicted body stays in memory for this.
    fn due(&self, now: Instant) -> Vec<Key> {
        let copies = self.cache.store().iter();
        let due = copies.filter(|(key, copy)| self.keepers_to_tell(key, copy, now).is_some());
        // At random, or copies that a keeper always declines could fill every batch.
        due.map(|(key, _)| key).sample(&mut rand::rng(), BATCH)
    }

    /// The keepers of `key`, if this node is one and they may lack `copy`.
    fn keepers_to_tell(&self, key: &Key, copy: &Stored, now: Instant) -> Option<Vec<Arc<Member>>> {
        if !copy.is_at_root() || copy.head.time_left(now) < BRIEF {
            return None;
        }
        let keepers = self.schemes.trees().keepers(key);
        let is_due = keepers.iter().any(|it| self.peers.is_me(&it.name))
            && copy.replicated_to() != digest(&keepers);
        is_due.then_some(keepers)
    }

    async fn replicate(&self, key: Key) {
        for copy in self.cache.store().copies(&key, clock::now()) {
            let Some(keepers) = self.keepers_to_tell(&key, &copy, clock::now()) else {
                continue;
            };
            let Some(request) = self.settings.load().request_for(key.clone(), &copy) else {
                // The settings have changed, and nobody would serve it.
                copy.set_replicated_to(digest(&keepers));
                continue;
            };
            let mut all_have_it = true;
            for keeper in keepers.iter().filter(|it| !self.peers.is_me(&it.name)) {
                let has_it = (self.peers.offer(&Stop::new(Rank::ROOT, keeper), &request)).await;
                self.accepted.inc_by(has_it.into());
                all_have_it &= has_it;
                let seconds = (copy.body.len() as f64 / BYTES_A_SECOND).max(1.0 / OFFERS_A_SECOND);
                sleep(Duration::from_secs_f64(seconds) * AT_ONCE).await;
            }
            if all_have_it {
                copy.set_replicated_to(digest(&keepers));
            }
        }
    }
}

/// By incarnation, since a keeper that has restarted may have lost its copies.
fn digest(keepers: &[Arc<Member>]) -> u32 {
    let add =
        |digest, keeper: &Arc<Member>| xxh3_64_with_seed(&keeper.incarnation.to_le_bytes(), digest);
    keepers.iter().fold(0, add) as u32
}

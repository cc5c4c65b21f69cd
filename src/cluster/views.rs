//! Keeps the current [`View`] in step with the membership.

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use tokio::sync::watch;

use super::members::Members;
use super::view::{Member, View, inputs, snapshot};
use crate::config::Config;
use crate::placement::{Estimates, Scheme};

/// The least time between two views, so that a burst of joins costs few placements.
const REFRESH_PAUSE: Duration = Duration::from_millis(25);

pub(super) struct Views {
    config: Arc<Config>,
    current: ArcSwap<View>,
    changed: watch::Sender<()>,
    refreshing: tokio::sync::Mutex<()>,
}

impl Views {
    pub fn new(config: &Config, members: &Members) -> Self {
        let (me, all) = snapshot(&members.lock());
        Self {
            config: Arc::new(config.clone()),
            current: ArcSwap::from_pointee(View::new(config, me, all, None)),
            changed: watch::Sender::new(()),
            refreshing: tokio::sync::Mutex::new(()),
        }
    }

    pub fn get(&self) -> Arc<View> {
        self.current.load_full()
    }

    pub fn me(&self) -> Arc<Member> {
        self.current.load().me.clone()
    }

    pub fn is_me(&self, name: &str) -> bool {
        name == &*self.current.load().me.name
    }

    pub fn digest(&self) -> u64 {
        self.current.load().digest
    }

    pub fn watch(&self) -> watch::Receiver<()> {
        self.changed.subscribe()
    }

    pub fn agreeing(&self, members: &Members) -> (usize, usize) {
        let ours = self.digest();
        let members = members.lock();
        let heard = members.active().filter_map(|peer| peer.fingerprint);
        heard.fold((1, 1), |(agreeing, known), theirs| {
            (agreeing + usize::from(theirs == ours), known + 1)
        })
    }

    pub async fn follow(&self, members: &Members) {
        loop {
            members.view_outdated.notified().await;
            self.refresh(members).await;
            tokio::time::sleep(REFRESH_PAUSE).await;
        }
    }

    /// On return the view reflects the membership as it was at the call.
    pub async fn refresh(&self, members: &Members) {
        let _turn = self.refreshing.lock().await;
        let (me, all) = snapshot(&members.lock());
        let last = self.get();
        if all == last.members {
            return;
        }
        let (config, last_digest) = (self.config.clone(), last.digest);
        // A large placement takes too long for a thread that serves requests.
        let build = tokio::task::spawn_blocking(move || View::new(&config, me, all, Some(&last)));
        let Ok(view) = build.await else {
            return;
        };
        if view.digest != last_digest {
            members.lock().forget_fingerprints();
        }
        self.current.store(Arc::new(view));
        self.changed.send_replace(());
        self.revise_estimates(members);
    }

    /// Under Y0, takes new ids once the cluster's size or this node's capacity has moved far enough.
    fn revise_estimates(&self, members: &Members) {
        let view = self.get();
        let own = view
            .caches
            .iter()
            .position(|cache| cache.name == view.me.name);
        let Some(own) = own.filter(|_| self.config.routing.placement == Scheme::Y0) else {
            return;
        };
        let caches = inputs(&view.caches);
        let fresh = Estimates::of(&caches[own], &caches);
        members.update(|membership, now| {
            let published = membership.me().estimates();
            if let Some(estimates) = published.map_or(Some(fresh), |old| old.revised(fresh)) {
                membership.publish(membership.me().next().with_estimates(estimates), now);
            }
        });
    }
}

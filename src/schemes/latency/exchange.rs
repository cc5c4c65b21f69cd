//! Each round a node revises its own survey, fetches those that others have revised, and plans
//! anew if any has changed.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use serde::{Deserialize, Serialize};

use super::assignment::Assignment;
use super::{LEAD, Latency};
use crate::clock;
use crate::cluster::{Member, State};
use crate::peer::wire::Query;
use crate::routing::latency::Survey;
use crate::semantics::Key;

const SHORTEST_ROUND: Duration = Duration::from_secs(1);
/// A round grows with the cluster, so that a node asks for at most twenty surveys a second.
const ROUND_A_MEMBER: Duration = Duration::from_millis(50);
/// A survey stands for this many rounds at least, so that a plan has time to take hold.
const STANDS_FOR: u32 = 2 * LEAD as u32;
const WEED_EVERY: u32 = 30;
/// What a fetch from a neighbour takes besides the round trip.
const HOLDERS_WORK: Duration = Duration::from_millis(2);

/// A survey as it travels: in whole numbers, so that every node plans from the very same figures.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Published {
    /// Random, and new with each revision.
    pub stamp: u64,
    pub capacity: u32,
    /// In microseconds, by the peer's name.
    pub fetch_times: BTreeMap<Arc<str>, u64>,
    pub objects: Vec<Wanted>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Wanted {
    pub key: Key,
    pub within_ms: u64,
    /// Requests.
    pub an_hour: u64,
    /// That of its first request, so that a holder fetches a variant that clients can use.
    pub accept_encoding: Option<Arc<str>>,
}

impl Wanted {
    pub fn rate(&self) -> f64 {
        self.an_hour as f64 / 3600.0
    }
}

impl Published {
    pub fn survey(&self, name: &str, includes: impl Fn(&Key) -> bool) -> Survey<Key> {
        let mut survey = Survey::new(name, self.capacity.into());
        for (peer, &micros) in &self.fetch_times {
            survey.set_round_trip(&**peer, Duration::from_micros(micros));
        }
        for object in self.objects.iter().filter(|object| includes(&object.key)) {
            let within = Duration::from_millis(object.within_ms);
            survey.set_demand(object.key.clone(), within, object.rate());
        }
        survey
    }

    fn is_outdated_by(&self, fresh: &Self) -> bool {
        let [old, fresh] = [self, fresh].map(|published| published.survey("", |_| true));
        old.is_outdated_by(&fresh)
    }
}

/// The members that take part in a plan, by name, each with its survey.
pub(super) type Surveys = Vec<(Arc<Member>, Arc<Published>)>;

impl Latency {
    /// This node's survey, for a peer that `has` another.
    pub(crate) fn newer_survey(&self, has: Option<u64>) -> Option<Arc<Published>> {
        let published = self.published.load_full()?;
        (has != Some(published.stamp)).then_some(published)
    }

    pub(super) async fn follow_surveys(&self) {
        let (mut surveys, mut counted) = (Surveys::new(), clock::now());
        let (mut stood_for, mut has_forgotten) = (STANDS_FOR, false);
        for round in (0..WEED_EVERY).cycle() {
            let members = self.peers.cluster().view().members.len() as u32;
            tokio::time::sleep(SHORTEST_ROUND.max(ROUND_A_MEMBER * members)).await;

            has_forgotten |= round == 0 && self.popularity.weed();
            let now = clock::now();
            let passed = now - std::mem::replace(&mut counted, now);
            let fresh = self.take_survey(passed);
            let is_outdated = |old: Arc<Published>| has_forgotten || old.is_outdated_by(&fresh);
            stood_for = stood_for.saturating_add(1);
            if stood_for >= STANDS_FOR && self.published.load_full().is_none_or(is_outdated) {
                self.published.store(Some(Arc::new(fresh)));
                (stood_for, has_forgotten) = (0, false);
            }

            let newer = self.gather_surveys(&surveys).await;
            let stamp = |(_, published): &(_, Arc<Published>)| published.stamp;
            let mut plan = Arc::clone(&self.plans.load()[0]);
            if newer.iter().map(stamp).ne(surveys.iter().map(stamp)) {
                plan = self.replan(newer.clone()).await.unwrap_or(plan);
            }
            surveys = newer;
            self.advance(plan);
        }
    }

    fn take_survey(&self, passed: Duration) -> Published {
        let view = self.peers.cluster().view();
        let peers = view
            .members
            .iter()
            .filter(|peer| !self.peers.is_me(&peer.name));
        let fetch_time = |peer: &Arc<Member>| {
            let time = self.peers.cluster().round_trip(&peer.name)? + HOLDERS_WORK;
            Some((Arc::clone(&peer.name), time.as_micros() as u64))
        };
        Published {
            stamp: rand::random(),
            capacity: self.capacity,
            fetch_times: peers.filter_map(fetch_time).collect(),
            objects: self.popularity.survey(passed),
        }
    }

    /// A member that does not answer keeps its `known` survey for as long as it is in the view.
    /// Asking also keeps the link to each holder open, which spares requests a handshake.
    async fn gather_surveys(&self, known: &Surveys) -> Surveys {
        let view = self.peers.cluster().view();
        let gather = async |member: &Arc<Member>| {
            let known = known.iter().find(|(known, _)| known.name == member.name);
            let has = known.map(|(_, published)| published.stamp);
            let newer = if self.peers.is_me(&member.name) {
                self.newer_survey(has)
            } else {
                self.peers
                    .query(member, &Query::Latency { has })
                    .await
                    .flatten()
            };
            let published = newer.or_else(|| Some(Arc::clone(&known?.1)))?;
            Some((Arc::clone(member), published))
        };
        let staying = (view.members.iter()).filter(|member| member.state != State::Draining);
        let answers: Vec<_> = staying.map(gather).collect();
        join_all(answers).await.into_iter().flatten().collect()
    }

    async fn replan(&self, surveys: Surveys) -> Option<Arc<Assignment>> {
        let name = Arc::clone(&self.peers.me().name);
        let classes = Vec::from_iter(self.classes.iter().map(|class| class.settings.clone()));
        let planning = move || Assignment::new(&name, &surveys, &classes);
        let plan = tokio::task::spawn_blocking(planning).await.ok()?;
        self.metrics.plans.inc();
        let load = plan.load / f64::from(self.capacity);
        if load > 1.0 && self.metrics.load.get() <= 1.0 {
            tracing::warn!(
                "latency bounds may be missed: the plan sends this node {:.0} requests a second, \
                and node.capacity is {}",
                plan.load,
                self.capacity,
            );
        }
        for (index, class) in self.classes.iter().enumerate() {
            let left_out = plan.left_out.get(index).copied().unwrap_or(0);
            if left_out > 0 && class.metrics.left_out.get() == 0 {
                tracing::warn!(
                    "the bound of {:?} cannot be met for its {left_out} least popular objects: \
                    it has filled its share of the plan",
                    class.settings.name,
                );
            }
            class.metrics.left_out.set(left_out as i64);
        }
        self.metrics.load.set(load);
        Some(Arc::new(plan))
    }

    /// Ends a round, whose plan may be the last round's.
    fn advance(&self, plan: Arc<Assignment>) {
        let mut plans = (**self.plans.load()).clone();
        plans.rotate_right(1);
        plans[0] = plan;
        let mut objects = vec![0; self.classes.len()];
        for class in (plans[LEAD].holders.keys()).filter_map(|key| self.class_of(key)) {
            objects[class] += 1;
        }
        self.plans.store(Arc::new(plans));
        for (class, objects) in self.classes.iter().zip(objects) {
            class.metrics.objects.set(objects);
        }
    }
}

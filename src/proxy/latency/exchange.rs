//! Each round a node revises its own survey, fetches those that others have revised, and plans
//! anew if any has changed.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use super::assignment::Assignment;
use super::{LEAD, Latency};
use crate::cluster::{Member, State};
use crate::proxy::Proxy;
use crate::proxy::wire::Query;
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
pub(in crate::proxy) struct Published {
    /// Random, and new with each revision.
    pub stamp: u64,
    pub capacity: u32,
    /// In microseconds, by the peer's name.
    pub fetch_times: BTreeMap<Arc<str>, u64>,
    pub objects: Vec<Wanted>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(in crate::proxy) struct Wanted {
    #[serde(serialize_with = "write_key", deserialize_with = "read_key")]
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

impl Proxy {
    /// This node's survey, for a peer that `has` another.
    pub(in crate::proxy) fn newer_survey(&self, has: Option<u64>) -> Option<Arc<Published>> {
        let published = self.latency.as_ref()?.published.load_full()?;
        (has != Some(published.stamp)).then_some(published)
    }

    pub(super) async fn follow_surveys(&self, latency: &Latency) {
        let (mut surveys, mut counted) = (Surveys::new(), Instant::now());
        let (mut stood_for, mut has_forgotten) = (STANDS_FOR, false);
        for round in (0..WEED_EVERY).cycle() {
            let members = self.cluster.view().members.len() as u32;
            tokio::time::sleep(SHORTEST_ROUND.max(ROUND_A_MEMBER * members)).await;

            has_forgotten |= round == 0 && latency.popularity.weed();
            let passed = std::mem::replace(&mut counted, Instant::now()).elapsed();
            let fresh = self.take_survey(latency, passed);
            let is_outdated = |old: Arc<Published>| has_forgotten || old.is_outdated_by(&fresh);
            stood_for = stood_for.saturating_add(1);
            if stood_for >= STANDS_FOR && latency.published.load_full().is_none_or(is_outdated) {
                latency.published.store(Some(Arc::new(fresh)));
                (stood_for, has_forgotten) = (0, false);
            }

            let newer = self.gather_surveys(&surveys).await;
            let stamp = |(_, published): &(_, Arc<Published>)| published.stamp;
            let mut plan = Arc::clone(&latency.plans.load()[0]);
            if newer.iter().map(stamp).ne(surveys.iter().map(stamp)) {
                plan = self.replan(latency, newer.clone()).await.unwrap_or(plan);
            }
            surveys = newer;
            latency.advance(plan);
        }
    }

    fn take_survey(&self, latency: &Latency, passed: Duration) -> Published {
        let view = self.cluster.view();
        let peers = view.members.iter().filter(|peer| peer.name != self.name);
        let fetch_time = |peer: &Arc<Member>| {
            let time = self.cluster.round_trip(&peer.name)? + HOLDERS_WORK;
            Some((Arc::clone(&peer.name), time.as_micros() as u64))
        };
        Published {
            stamp: rand::random(),
            capacity: latency.capacity,
            fetch_times: peers.filter_map(fetch_time).collect(),
            objects: latency.popularity.survey(passed),
        }
    }

    /// A member that does not answer keeps its `known` survey for as long as it is in the view.
    /// Asking also keeps the link to each holder open, which spares requests a handshake.
    async fn gather_surveys(&self, known: &Surveys) -> Surveys {
        let view = self.cluster.view();
        let gather = async |member: &Arc<Member>| {
            let known = known.iter().find(|(known, _)| known.name == member.name);
            let has = known.map(|(_, published)| published.stamp);
            let newer = if member.name == self.name {
                self.newer_survey(has)
            } else {
                self.inquire(member, &Query::Latency { has })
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

    async fn replan(&self, latency: &Latency, surveys: Surveys) -> Option<Arc<Assignment>> {
        let name = Arc::clone(&self.name);
        let planning = tokio::task::spawn_blocking(move || Assignment::new(&name, &surveys));
        let plan = planning.await.ok()?;
        latency.instruments.plans.inc();
        let load = plan.load / f64::from(latency.capacity);
        if load > 1.0 && latency.instruments.load.get() <= 1.0 {
            tracing::warn!(
                "latency bounds may be missed: the plan sends this node {:.0} requests a second, \
                and node.capacity is {}",
                plan.load,
                latency.capacity,
            );
        }
        if plan.left_out > 0 && latency.plans.load()[0].left_out == 0 {
            tracing::warn!(
                "latency bounds cannot be met for the {} least popular objects: the plan is full",
                plan.left_out,
            );
        }
        latency.instruments.load.set(load);
        Some(Arc::new(plan))
    }
}

impl Latency {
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
            class.instruments.objects.set(objects);
        }
    }
}

fn write_key<S: Serializer>(key: &Key, out: S) -> Result<S::Ok, S::Error> {
    out.serialize_str(key.as_str())
}

fn read_key<'de, D: Deserializer<'de>>(input: D) -> Result<Key, D::Error> {
    Key::from_peer(&String::deserialize(input)?).map_err(de::Error::custom)
}

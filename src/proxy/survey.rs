//! Asking every member about itself, for the admin API.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::future::join_all;
use http::{HeaderMap, Response};
use http_body_util::{BodyExt, Limited};
use prometheus::IntCounter;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::relay::peer_request;
use super::wire::Query;
use super::{Proxy, hottest};
use crate::admin::api::{CopyReport, Holder, HotReport, HotUrl, LoadReport, NodeLoad};
use crate::body::Body;
use crate::cluster::Member;
use crate::message::Outcome;
use crate::semantics::Key;

const PATIENCE: Duration = Duration::from_secs(2);
const LARGEST_REPORT: usize = 4 * 1024 * 1024;

impl Proxy {
    pub async fn survey_load(&self) -> LoadReport {
        let mut report = LoadReport {
            nodes: Vec::new(),
            unreachable: Vec::new(),
        };
        for (name, load) in self.survey(&Query::Load, || self.load()).await {
            match load {
                Some(load) => report.nodes.push(load),
                None => report.unreachable.push(name),
            }
        }
        report
    }

    pub async fn survey_hottest(&self) -> HotReport {
        let (mut urls, mut unreachable) = (Vec::new(), Vec::new());
        for (name, answer) in self.survey(&Query::Hottest, || self.hottest_urls()).await {
            match answer {
                Some(answer) => urls.extend(answer),
                None => unreachable.push(name),
            }
        }
        HotReport {
            urls: hottest::merge(urls),
            unreachable,
        }
    }

    pub async fn survey_holders(&self, key: &Key) -> Vec<Holder> {
        let query = Query::Copies(key.as_str().to_owned());
        let answers = self
            .survey(&query, || self.copies(key.as_str()))
            .await
            .into_iter();
        let holders = answers.filter_map(|(node, copies)| {
            Some(Holder {
                node,
                copies: copies?,
            })
        });
        holders.filter(|holder| !holder.copies.is_empty()).collect()
    }

    /// Each member's name and answer; `own` gives this node's.
    async fn survey<T: DeserializeOwned>(
        &self,
        query: &Query,
        own: impl Fn() -> T,
    ) -> Vec<(String, Option<T>)> {
        let view = self.cluster.view();
        let answer = async |member: &Arc<Member>| {
            let answer = if member.name == self.name {
                Some(own())
            } else {
                self.inquire(member, query).await
            };
            (member.name.to_string(), answer)
        };
        let answers: Vec<_> = view.members.iter().map(answer).collect();
        join_all(answers).await
    }

    pub(super) async fn inquire<T: DeserializeOwned>(
        &self,
        member: &Member,
        query: &Query,
    ) -> Option<T> {
        let answer = tokio::time::timeout(PATIENCE, self.answer_of(member, query));
        answer.await.ok()?
    }

    async fn answer_of<T: DeserializeOwned>(&self, member: &Member, query: &Query) -> Option<T> {
        let link = self.cluster.link(member.address);
        let response = link
            .send(|| peer_request(&HeaderMap::new(), query))
            .await
            .ok()?;
        let body = Limited::new(response.into_body(), LARGEST_REPORT)
            .collect()
            .await
            .ok()?;
        serde_json::from_slice(&body.to_bytes()).ok()
    }

    pub(super) fn load(&self) -> NodeLoad {
        let instruments = &self.instruments;
        let (store_bytes, store_objects) = self.store.usage();
        NodeLoad {
            name: self.name.to_string(),
            uptime: self.uptime(Instant::now()).as_secs_f64(),
            client_hits: instruments.clients[Outcome::Hit].get()
                + instruments.clients[Outcome::Stale].get(),
            client_errors: instruments.clients[Outcome::Error].get(),
            client_requests: instruments.clients.values().map(IntCounter::get).sum(),
            peer_requests_received: instruments.peers.values().map(IntCounter::get).sum(),
            peer_requests_sent: instruments.peer_requests.get(),
            origin_requests: self.settings.origin_requests(),
            client_bytes: instruments.client_bytes.get(),
            peer_bytes: instruments.peer_bytes.iter().map(IntCounter::get).sum(),
            peer_bodies: instruments.peer_bodies.get(),
            store_bytes,
            store_objects,
        }
    }

    /// Offers a client's request to the count of the hottest URLs.
    pub(super) fn sample(&self, key: &Key, now: Instant) {
        (self.hottest).count(key.as_str(), self.uptime(now), rand::random());
    }

    pub(super) fn hottest_urls(&self) -> Vec<HotUrl> {
        self.hottest.report(self.uptime(Instant::now()))
    }

    pub(super) fn copies(&self, key: &str) -> Vec<CopyReport> {
        let now = Instant::now();
        let copies = Key::from_peer(key).map(|key| self.store.copies(&key, now));
        let report = |copy: &Arc<crate::store::Stored>| CopyReport {
            status: copy.head.status.as_u16(),
            bytes: copy
                .head
                .slices
                .map_or(copy.body.len() as u64, |slices| slices.length),
            age: copy.head.age(now).as_secs(),
            ttl: copy.head.ttl(now),
        };
        copies.unwrap_or_default().iter().map(report).collect()
    }
}

pub(super) fn json(report: &impl Serialize) -> Response<Body> {
    Response::new(Bytes::from(serde_json::to_vec(report).unwrap_or_default()).into())
}

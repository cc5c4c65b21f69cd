//! The routes that describe the cluster.

use std::sync::Arc;

use axum::Json;
use axum::extract::{Path, State};
use axum::http::StatusCode;

use super::api::{ClusterReport, Ejected, HotReport, LoadReport, MemberReport, Vanished};
use super::{Admin, Refused};
use crate::clock;
use crate::edge::hottest;
use crate::metrics::Label;
use crate::peer::wire::Query;
use crate::upstream::Cause;

pub(super) async fn members(State(admin): State<Arc<Admin>>) -> Json<ClusterReport> {
    let view = admin.cluster.view();
    let members = view.members.iter().map(|member| MemberReport {
        name: member.name.to_string(),
        state: member.state.as_str().to_owned(),
        weight: member.weight,
        zone: member.zone.as_deref().map(str::to_owned),
        share: view.share(&member.name),
        role: member.role.as_str().to_owned(),
        address: admin.cluster.address().map(|_| member.address.to_string()),
        round_trip_ms: (admin.cluster.round_trip(&member.name))
            .map(|time| time.as_micros() as f64 / 1000.0),
    });
    let vanished = admin
        .cluster
        .vanished()
        .into_iter()
        .map(|(name, gone_for)| Vanished {
            name: name.to_string(),
            seconds: gone_for.as_secs(),
        });
    let ejections = admin.parts.cache.upstream().ejections().all(clock::now());
    let ejected = ejections.into_iter().map(|ejection| Ejected {
        name: ejection.member.to_string(),
        reason: <&str>::from(&ejection.cause).to_owned(),
        origin: match ejection.cause {
            Cause::OriginUnreachable(origin) => Some(origin),
            Cause::SlowLink => None,
        },
        seconds: ejection.left.as_secs(),
    });
    Json(ClusterReport {
        node: admin.cluster.me().name.to_string(),
        fingerprint: view.fingerprint.clone(),
        strategy: admin.config.routing.strategy.as_str().to_owned(),
        members: members.collect(),
        vanished: vanished.collect(),
        ejected: ejected.collect(),
    })
}

pub(super) async fn load(State(admin): State<Arc<Admin>>) -> Json<LoadReport> {
    let own = || admin.parts.peer_server.load(clock::now());
    let (nodes, unreachable) = split(admin.parts.peers.query_all(&Query::Load, own).await);
    Json(LoadReport { nodes, unreachable })
}

pub(super) async fn hottest(State(admin): State<Arc<Admin>>) -> Json<HotReport> {
    let own = || admin.parts.edge.hottest_urls(clock::now());
    let (lists, unreachable) = split(admin.parts.peers.query_all(&Query::Hottest, own).await);
    let urls = hottest::merge(lists.into_iter().flatten());
    Json(HotReport { urls, unreachable })
}

/// The members' answers, and the names of those that gave none.
fn split<T>(answers: Vec<(String, Option<T>)>) -> (Vec<T>, Vec<String>) {
    let silent = answers.iter().filter(|(_, answer)| answer.is_none());
    let silent = silent.map(|(name, _)| name.clone()).collect();
    (
        answers
            .into_iter()
            .filter_map(|(_, answer)| answer)
            .collect(),
        silent,
    )
}

pub(super) async fn forget(
    State(admin): State<Arc<Admin>>,
    Path(name): Path<String>,
) -> Result<StatusCode, Refused> {
    match admin.cluster.forget(&name).await {
        Ok(()) => Ok(StatusCode::NO_CONTENT),
        Err(cause) => Err(Refused(StatusCode::CONFLICT, cause.to_string())),
    }
}

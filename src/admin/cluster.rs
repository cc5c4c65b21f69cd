//! The routes that describe the cluster.

use std::sync::Arc;

use axum::Json;
use axum::extract::rejection::QueryRejection;
use axum::extract::{Path, Query, State};
use axum::http::StatusCode;
use serde::Deserialize;

use super::api::{ClusterReport, Explanation, HotReport, LoadReport, MemberReport, Vanished};
use super::{Admin, Refused};
use crate::metrics::Label;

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
    Json(ClusterReport {
        node: admin.cluster.me().name.to_string(),
        fingerprint: view.fingerprint.clone(),
        strategy: admin.config.routing.strategy.as_str().to_owned(),
        members: members.collect(),
        vanished: vanished.collect(),
    })
}

#[derive(Deserialize)]
pub(super) struct Subject {
    url: String,
}

pub(super) async fn explain(
    State(admin): State<Arc<Admin>>,
    subject: Result<Query<Subject>, QueryRejection>,
) -> Result<Json<Explanation>, Refused> {
    let Query(subject) = subject.map_err(|_| Refused::bad_request("give the URL as ?url="))?;
    let explanation = admin.proxy.explain(admin.key(&subject.url)?).await;
    explanation
        .map(Json)
        .ok_or_else(|| Refused::bad_request("no site has this URL"))
}

pub(super) async fn load(State(admin): State<Arc<Admin>>) -> Json<LoadReport> {
    Json(admin.proxy.survey_load().await)
}

pub(super) async fn hottest(State(admin): State<Arc<Admin>>) -> Json<HotReport> {
    Json(admin.proxy.survey_hottest().await)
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

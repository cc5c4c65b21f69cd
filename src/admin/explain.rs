//! `GET /v1/explain`: where a URL lives.

use std::sync::Arc;

use axum::Json;
use axum::extract::rejection::QueryRejection;
use axum::extract::{Query, State};
use http::HeaderMap;
use serde::Deserialize;

use super::api::{Explanation, Holder, TreePosition};
use super::{Admin, Refused};
use crate::clock;
use crate::metrics::Label;
use crate::peer::wire;
use crate::semantics::Key;

#[derive(Deserialize)]
pub(super) struct Subject {
    url: String,
}

pub(super) async fn explain(
    State(admin): State<Arc<Admin>>,
    subject: Result<Query<Subject>, QueryRejection>,
) -> Result<Json<Explanation>, Refused> {
    let Query(subject) = subject.map_err(|_| Refused::bad_request("give the URL as ?url="))?;
    let url = admin.parts.settings.load().locate(admin.key(&subject.url)?);
    let url = url.ok_or_else(|| Refused::bad_request("no site has this URL"))?;
    let (routing, rules) = (&admin.config.routing, &url.site.rules);
    let layout = admin.parts.schemes.layout(&url.key);
    let position = |(position, node): (u32, &Arc<str>)| TreePosition {
        position,
        node: node.to_string(),
        parent: layout.shape.parent(position),
        level: layout.shape.level(position),
    };
    let holders = holders(&admin, &url.key).await;
    Ok(Json(Explanation {
        key: url.key.to_string(),
        site: url.site.name.clone(),
        origin: url.site.origin.config().to_string(),
        rules: rules.names(url.rules),
        bypass: url.contested || rules.bypass(url.rules, &HeaderMap::new()),
        root: layout.root.as_deref().map(str::to_owned),
        zone: layout.zone.as_deref().map(str::to_owned),
        strategy: routing.strategy.as_str().to_owned(),
        entry: routing.entry.as_str().to_owned(),
        degree: routing.degree,
        threshold: routing.threshold,
        tree: (0..).zip(&layout.nodes).map(position).collect(),
        holders,
    }))
}

async fn holders(admin: &Admin, key: &Key) -> Vec<Holder> {
    let own = || admin.parts.peer_server.copies(key, clock::now());
    let query = wire::Query::Copies(key.clone());
    let answers = admin.parts.peers.query_all(&query, own).await.into_iter();
    let holders = answers.filter_map(|(node, copies)| {
        Some(Holder {
            node,
            copies: copies?,
        })
    });
    holders.filter(|holder| !holder.copies.is_empty()).collect()
}

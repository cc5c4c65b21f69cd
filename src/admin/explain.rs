//! `GET /v1/explain`: which rules match a request, and where its URL lives.

use std::net::IpAddr;
use std::sync::Arc;

use axum::Json;
use axum::extract::rejection::QueryRejection;
use axum::extract::{Query, State};
use http::header::COOKIE;
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode};

use super::api::{Explanation, Holder, OwnAnswer, TreePosition, ZoneRoot};
use super::{Admin, Refused};
use crate::clock;
use crate::message::{Located, Settings};
use crate::metrics::Label;
use crate::peer::wire;
use crate::semantics::Key;
use crate::site::{Answer, Target, Visit};

const NO_URL: &str = "give the URL as ?url=";

/// The request to explain.
struct Subject {
    url: String,
    method: Method,
    headers: HeaderMap,
    from: IpAddr,
}

impl Subject {
    fn read(query: Vec<(String, String)>) -> Result<Self, String> {
        let (mut url, mut method, mut from) = (None, Method::GET, IpAddr::from([0; 4]));
        let mut headers = HeaderMap::new();
        for (name, text) in query {
            match name.as_str() {
                "url" => url = Some(text),
                "method" => method = text.parse().map_err(|_| "`method` is no method")?,
                "from" => from = text.parse().map_err(|_| "`from` is no IP address")?,
                "header" => {
                    let (name, value) = field(&text).ok_or("write a `header` as `Name: value`")?;
                    headers.append(name, value);
                }
                _ => {}
            }
        }
        Ok(Self {
            url: url.ok_or(NO_URL)?,
            method,
            headers,
            from,
        })
    }
}

fn field(line: &str) -> Option<(HeaderName, HeaderValue)> {
    let (name, value) = line.split_once(':')?;
    Some((name.parse().ok()?, value.trim().parse().ok()?))
}

pub(super) async fn explain(
    State(admin): State<Arc<Admin>>,
    query: Result<Query<Vec<(String, String)>>, QueryRejection>,
) -> Result<Json<Explanation>, Refused> {
    let Query(query) = query.map_err(|_| Refused::bad_request(NO_URL))?;
    let mut subject = Subject::read(query).map_err(Refused::bad_request)?;
    let (settings, asked) = (
        Arc::clone(&admin.parts.settings.load()),
        admin.key(&subject.url)?,
    );
    let url = settings.locate(asked.clone());
    let mut url = url.ok_or_else(|| Refused::bad_request("no site has this URL"))?;
    let (routing, matches) = (
        &admin.config.routing,
        Matches::of(&settings, &url, &asked, &subject),
    );
    if url.site.rules.keeps_cookies(url.rules) && !matches.bypass {
        url.site
            .rules
            .screen_request(url.rules, &mut subject.headers);
        if let Some(cookies) = subject.headers.get(COOKIE) {
            url.key = url.key.for_cookies(cookies.as_bytes());
        }
    }
    let layout = admin.parts.schemes.layout(&url.key);
    let position = |(position, node): (u32, &Arc<str>)| TreePosition {
        position,
        node: node.to_string(),
        parent: layout.shape.parent(position),
        level: layout.shape.level(position),
    };
    let zone_root = |(zone, root): &(String, Arc<str>)| ZoneRoot {
        zone: zone.clone(),
        root: root.to_string(),
    };
    let holders = holders(&admin, &url.key).await;
    Ok(Json(Explanation {
        key: url.key.to_string(),
        site: url.site.name.clone(),
        origin: url.site.origin.config().to_string(),
        rules: matches.rules,
        bypass: matches.bypass,
        authorize: url.site.rules.authorize(url.rules).is_some(),
        answer: matches.answer,
        origin_target: matches.origin_target,
        root: layout.root.as_deref().map(str::to_owned),
        zone: layout.zone.clone(),
        wider_zones: layout.wider.iter().map(zone_root).collect(),
        strategy: routing.strategy.as_str().to_owned(),
        entry: routing.entry.as_str().to_owned(),
        degree: routing.degree,
        threshold: routing.threshold,
        tree: (0..).zip(&layout.nodes).map(position).collect(),
        holders,
    }))
}

/// What the rules do to a request.
struct Matches {
    rules: Vec<String>,
    bypass: bool,
    answer: Option<OwnAnswer>,
    origin_target: Option<String>,
}

impl Matches {
    fn of(settings: &Settings, url: &Located, asked: &Key, subject: &Subject) -> Self {
        let Subject {
            method, headers, ..
        } = subject;
        let visit = Visit {
            method,
            headers,
            key: asked,
            address: &|| subject.from,
        };
        let (site, target) = (&url.site, Target::of(asked.target()));
        let is_read = matches!(*method, Method::GET | Method::HEAD);
        let bypass = !is_read || url.contested || site.rules.bypass(&target, &visit);
        let sent = match bypass {
            true => asked.target(),
            false => url.sent.as_deref().unwrap_or(url.key.target()),
        };
        let origin_target = site.origin_target(site.rules.matching_method(&target, method), sent);
        let (status, location) = match (settings.answer(url, &target, &visit), &origin_target) {
            (Some(Answer::Deny), _) => (Some(StatusCode::FORBIDDEN), None),
            (Some(Answer::Redirect(location, status)), _) => (Some(status), Some(location)),
            (None, result) => (result.as_ref().err().map(|it| it.explain().0), None),
        };
        let filters = site.filters.matching(&target, &visit).into_iter();
        let filters = filters.map(|filter| filter.name.clone());
        Self {
            rules: site.rules.names(&target, &visit).chain(filters).collect(),
            bypass,
            origin_target: (origin_target.ok().filter(|_| status.is_none()))
                .map(|it| it.to_string()),
            answer: status.map(|status| OwnAnswer {
                status: status.as_u16(),
                location,
            }),
        }
    }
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

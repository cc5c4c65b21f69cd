//! `POST /v1/purge`.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::extract::rejection::JsonRejection;
use axum::http::StatusCode;

use super::api::{PurgeReport, PurgeRequest};
use super::{Admin, Refused};
use crate::store::invalidation::Invalidation;

/// It insists on JSON's media type, which a page of another site cannot send unasked.
pub(super) async fn purge(
    State(admin): State<Arc<Admin>>,
    request: Result<Json<PurgeRequest>, JsonRejection>,
) -> Result<(StatusCode, Json<PurgeReport>), Refused> {
    let Json(request) = request.map_err(|rejection| match rejection.status() {
        StatusCode::UNPROCESSABLE_ENTITY => Refused::bad_request(rejection.body_text()),
        status => Refused(status, rejection.body_text()),
    })?;
    let (named, key) = match (&request.url, &request.prefix, &request.tag, request.all) {
        (Some(url), None, None, false) => {
            let key = admin.key(absolute(url)?)?;
            if admin
                .parts
                .settings
                .load()
                .stored_key(key.clone())
                .is_none()
            {
                return Err(Refused::bad_request(format!("no site has {url:?}")));
            }
            (admin.parts.purger.of_url(&key), Some(key))
        }
        (None, Some(prefix), None, false) => {
            let key = admin.key(absolute(prefix)?)?;
            if !admin.parts.settings.load().has_a_site_at(key.authority()) {
                return Err(Refused::bad_request(format!("no site has {prefix:?}")));
            }
            (admin.parts.purger.of_prefix(&key), Some(key))
        }
        (None, None, Some(tag), false) if tag.trim().is_empty() => {
            return Err(Refused::bad_request("the tag is empty"));
        }
        (None, None, Some(tag), false) => (admin.parts.purger.of_tag(tag.trim()), None),
        (None, None, None, true) => (vec![Invalidation::all()], None),
        _ => {
            let cause = r#"give exactly one of "url", "prefix", "tag" and "all": true"#;
            return Err(Refused::bad_request(cause));
        }
    };
    let purged = admin.parts.purger.purge(named, request.soft).await;
    tracing::info!("purged {}", serde_json::json!(request));
    let status = if purged.unconfirmed.is_empty() {
        StatusCode::OK
    } else {
        StatusCode::ACCEPTED
    };
    let report = PurgeReport {
        confirmed: purged.confirmed,
        unconfirmed: purged.unconfirmed,
        host: key.map(|key| key.authority().to_owned()),
    };
    Ok((status, Json(report)))
}

/// A bare path would purge the origin's own host only, and answer 200 with the site untouched.
fn absolute(url: &str) -> Result<&str, Refused> {
    if url.trim_start().starts_with('/') || url.trim().is_empty() {
        let cause =
            format!("{url:?} is not an absolute URL; give it as clients ask for it, with its host");
        return Err(Refused::bad_request(cause));
    }
    Ok(url)
}

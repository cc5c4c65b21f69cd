//! The admin port: metrics, health, and the API.

pub(crate) mod api;
mod cluster;
mod explain;
mod guard;
mod limits;
mod listener;
mod metrics;
mod page;
mod purge;

use std::sync::Arc;

use axum::extract::State;
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response};
use axum::routing::{delete, get, post};
use axum::{Json, Router, middleware};
use rustix::process::{Resource, getrlimit};
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;

use self::api::{ErrorReport, ReloadReport};
use self::limits::Limits;
use self::metrics::Metrics;
use crate::cluster::Cluster;
use crate::config::Config;
use crate::edge::{Edge, Purger};
use crate::message::LiveSettings;
use crate::metrics::Registry;
use crate::peer::Peers;
use crate::peer_server::PeerServer;
use crate::reload::Reloader;
use crate::schemes::Schemes;
use crate::semantics::Key;
use crate::upstream::NodeCache;

/// What the admin port reports on, and acts on.
pub(crate) struct Parts {
    pub settings: Arc<LiveSettings>,
    pub peers: Arc<Peers>,
    pub schemes: Arc<Schemes>,
    pub cache: Arc<NodeCache>,
    pub purger: Arc<Purger>,
    pub edge: Arc<Edge>,
    pub peer_server: Arc<PeerServer>,
}

pub(crate) struct Admin {
    config: Config,
    parts: Parts,
    cluster: Arc<Cluster>,
    reloader: Arc<Reloader>,
    registry: Registry,
    metrics: Metrics,
}

impl Admin {
    pub fn new(
        config: &Config,
        parts: Parts,
        cluster: Arc<Cluster>,
        reloader: Arc<Reloader>,
        registry: Registry,
    ) -> Self {
        Self {
            config: config.clone(),
            parts,
            metrics: Metrics::new(&registry, &cluster),
            cluster,
            reloader,
            registry,
        }
    }

    /// Returns once another process has `taken_over` the port, and the last request is answered.
    pub async fn run(self, listener: TcpListener, taken_over: CancellationToken) {
        let limits = Limits::new(
            self.config.cluster.peer_timeout,
            self.config.frontend.timeouts.keep_alive,
            getrlimit(Resource::Nofile).current,
        );
        let admin = Arc::new(self);
        let api = Router::new()
            .route("/cluster", get(cluster::members))
            .route("/explain", get(explain::explain))
            .route("/hot", get(cluster::hottest))
            .route("/load", get(cluster::load))
            .route("/members/{name}", delete(cluster::forget))
            .route("/purge", post(purge::purge))
            .route("/reload", post(reload))
            .fallback(async || Refused(StatusCode::NOT_FOUND, "no such route".into()));
        // The guard comes first, so that a caller without the token takes no place in the queue.
        let api = limits.apply(api).layer(middleware::from_fn_with_state(
            Arc::clone(&admin),
            guard::guard,
        ));
        let routes = Router::new()
            .route("/metrics", get(scrape))
            .route("/healthz", get(async || "ok\n"))
            .route("/readyz", get(readiness))
            .merge(page::routes())
            .nest("/v1", api)
            .with_state(admin);
        listener::serve(listener, routes, limits, taken_over).await;
    }

    /// The cache key of `url`, before rules rewrite it.
    fn key(&self, url: &str) -> Result<Key, Refused> {
        self.parts
            .settings
            .load()
            .key_as_asked(url)
            .map_err(|cause| Refused::bad_request(format!("{url:?} is no usable URL: {cause}")))
    }
}

async fn scrape(State(admin): State<Arc<Admin>>) -> Result<impl IntoResponse, Refused> {
    admin.parts.cache.measure();
    admin
        .parts
        .cache
        .upstream()
        .ejections()
        .measure(crate::clock::now());
    admin.parts.schemes.measure();
    admin.metrics.measure(&admin.cluster);
    let text = admin.registry.render();
    let text =
        text.map_err(|error| Refused(StatusCode::INTERNAL_SERVER_ERROR, error.to_string()))?;
    Ok((
        [(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")],
        text,
    ))
}

async fn reload(State(admin): State<Arc<Admin>>) -> Result<Json<ReloadReport>, Refused> {
    match admin.reloader.reload().await {
        Ok(needs_restart) => Ok(Json(ReloadReport { needs_restart })),
        Err(error) => Err(Refused(
            StatusCode::UNPROCESSABLE_ENTITY,
            format!("the old settings stay: {error}"),
        )),
    }
}

async fn readiness(State(admin): State<Arc<Admin>>) -> (StatusCode, &'static str) {
    if admin.cluster.is_ready() {
        (StatusCode::OK, "ready\n")
    } else {
        (StatusCode::SERVICE_UNAVAILABLE, "joining or draining\n")
    }
}

/// An error, as the API reports it.
struct Refused(StatusCode, String);

impl Refused {
    fn bad_request(cause: impl Into<String>) -> Self {
        Self(StatusCode::BAD_REQUEST, cause.into())
    }
}

impl IntoResponse for Refused {
    fn into_response(self) -> Response {
        (self.0, Json(ErrorReport { error: self.1 })).into_response()
    }
}

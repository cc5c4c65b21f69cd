//! Calls to a node's admin port.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, anyhow, bail};
use bytes::Bytes;
use http::header::{AUTHORIZATION, CONTENT_TYPE};
use http::uri::Authority;
use http::{Method, Request, StatusCode};
use http_body_util::{BodyExt, Full, LengthLimitError, Limited};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde::de::DeserializeOwned;

use super::client;
use crate::admin::api::{
    ClusterReport, ErrorReport, Explanation, LoadReport, NodeLoad, PurgeReport, PurgeRequest,
    ReloadReport,
};
use crate::body::BoxError;
use crate::config::{Secret, SecretKind};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const ANSWER_TIMEOUT: Duration = Duration::from_secs(30);
/// Bounds the response, in case the address is that of some other server.
const MAX_ANSWER: usize = 16 << 20;
/// All but the unreserved characters of RFC 3986.
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'.')
    .remove(b'_')
    .remove(b'~');

#[derive(clap::Args)]
pub(super) struct AdminPort {
    /// Any node's admin port
    #[arg(
        long,
        value_name = "ADDR",
        env = "TREERING_ADMIN",
        default_value = "127.0.0.1:9080"
    )]
    admin: String,
}

impl AdminPort {
    pub(super) fn address(&self) -> Result<Authority> {
        client::server("--admin", &self.admin)
    }
}

/// The flags of every command that uses the API.
#[derive(clap::Args)]
pub(super) struct AdminArgs {
    #[command(flatten)]
    port: AdminPort,
    /// A file that holds the admin token, in place of TREERING_ADMIN_TOKEN
    #[arg(long, value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// Print JSON, for scripts
    #[arg(long)]
    pub json: bool,
}

impl AdminArgs {
    pub(super) fn client(&self) -> Result<AdminClient> {
        Ok(AdminClient::new(
            self.port.address()?,
            token(self.token_file.as_deref())?,
        ))
    }
}

/// From `file`, or else from the variables that `serve` would take it from.
pub(super) fn token(file: Option<&Path>) -> Result<Option<Secret>> {
    let kind = SecretKind::ADMIN;
    let variable = |name| std::env::var_os(name).filter(|value| !value.is_empty());
    let token = match (file, variable(kind.variable)) {
        (Some(path), _) => Some(kind.read(path)),
        (None, Some(text)) => Some(kind.check(&text.to_string_lossy())),
        (None, None) => variable("TREERING_ADMIN_TOKEN_FILE").map(|path| kind.read(path.as_ref())),
    };
    token
        .transpose()
        .map_err(|cause| anyhow!("admin token: {cause}"))
}

pub(super) struct AdminClient {
    pool: client::Pool,
    address: Authority,
    token: Option<Secret>,
}

impl AdminClient {
    pub(super) fn new(address: Authority, token: Option<Secret>) -> Self {
        Self {
            pool: client::pool(Some(CONNECT_TIMEOUT)),
            address,
            token,
        }
    }

    pub(super) async fn ensure_ready(&self) -> Result<()> {
        match self.exchange(self.request(Method::GET, "/readyz")?).await? {
            (StatusCode::OK, body) if body == "ready\n" => Ok(()),
            (StatusCode::SERVICE_UNAVAILABLE, _) => {
                bail!("{} is joining or draining", self.address)
            }
            _ => Err(self.not_an_admin_port("something else")),
        }
    }

    pub(super) async fn cluster(&self) -> Result<ClusterReport> {
        self.json(self.request(Method::GET, "/v1/cluster")?).await
    }

    pub(super) async fn load(&self) -> Result<LoadReport> {
        self.json(self.request(Method::GET, "/v1/load")?).await
    }

    /// What each member that answered both times has done since `before`.
    pub(super) async fn load_since(&self, before: &LoadReport) -> Result<LoadReport> {
        let mut report = self.load().await?;
        report.nodes.retain_mut(|now| {
            match before.nodes.iter().find(|then| then.name == now.name) {
                Some(then) => subtract(now, then),
                None if before.unreachable.contains(&now.name) => {
                    report.unreachable.push(now.name.clone());
                    return false;
                }
                None => {}
            }
            true
        });
        Ok(report)
    }

    pub(super) async fn explain(&self, query: &[(&str, &str)]) -> Result<Explanation> {
        let pair = |(name, value): &(&str, &str)| {
            format!("{name}={}", utf8_percent_encode(value, ESCAPED))
        };
        let target = format!(
            "/v1/explain?{}",
            Vec::from_iter(query.iter().map(pair)).join("&")
        );
        self.json(self.request(Method::GET, &target)?).await
    }

    pub(super) async fn purge(&self, purge: &PurgeRequest) -> Result<PurgeReport> {
        let mut request = self.request(Method::POST, "/v1/purge")?;
        *request.body_mut() = serde_json::to_vec(purge)?.into();
        self.json(request).await
    }

    pub(super) async fn reload(&self) -> Result<ReloadReport> {
        self.json(self.request(Method::POST, "/v1/reload")?).await
    }

    pub(super) async fn forget(&self, name: &str) -> Result<()> {
        let target = format!("/v1/members/{}", utf8_percent_encode(name, ESCAPED));
        self.send(self.request(Method::DELETE, &target)?)
            .await
            .map(drop)
    }

    fn request(&self, method: Method, target: &str) -> Result<Request<Full<Bytes>>> {
        let mut request = Request::builder()
            .method(method)
            .uri(format!("http://{}{target}", self.address))
            .header(CONTENT_TYPE, "application/json");
        if let Some(token) = &self.token {
            request = request.header(AUTHORIZATION, format!("Bearer {}", token.0));
        }
        Ok(request.body(Full::default())?)
    }

    async fn json<T: DeserializeOwned>(&self, request: Request<Full<Bytes>>) -> Result<T> {
        let body = self.send(request).await?;
        serde_json::from_slice(&body).map_err(|_| self.not_an_admin_port("something else"))
    }

    async fn exchange(&self, request: Request<Full<Bytes>>) -> Result<(StatusCode, Bytes)> {
        let address = &self.address;
        let exchange = async {
            let (head, body) = self.pool.request(request).await?.into_parts();
            Ok((head, Limited::new(body, MAX_ANSWER).collect().await?))
        };
        let (head, body) = tokio::time::timeout(ANSWER_TIMEOUT, exchange)
            .await
            .unwrap_or_else(|_| Err("operation timed out".into()))
            .map_err(|error| self.no_answer(error))?;
        if head.headers.contains_key("cache-status") {
            bail!("{address} is a cache's client port; give --admin the admin port");
        }
        Ok((head.status, body.to_bytes()))
    }

    async fn send(&self, request: Request<Full<Bytes>>) -> Result<Bytes> {
        let (status, body) = self.exchange(request).await?;
        let address = &self.address;
        if status.is_success() {
            return Ok(body);
        }
        let Ok(ErrorReport { error }) = serde_json::from_slice(&body) else {
            return Err(self.not_an_admin_port(&status.to_string()));
        };
        match (status, &self.token) {
            (StatusCode::UNAUTHORIZED, Some(_)) => {
                bail!("{address} does not accept this admin token")
            }
            (StatusCode::UNAUTHORIZED, None) => bail!(
                "{address} needs its admin token: set TREERING_ADMIN_TOKEN, or give --token-file"
            ),
            _ => bail!("{address} refused: {error}"),
        }
    }

    fn no_answer(&self, error: BoxError) -> anyhow::Error {
        if error.is::<LengthLimitError>() {
            return self.not_an_admin_port("too much");
        }
        let error = anyhow::Error::from_boxed(error);
        anyhow!(
            "no answer from {}: {}; --admin names a node's admin port",
            self.address,
            error.root_cause()
        )
    }

    fn not_an_admin_port(&self, answer: &str) -> anyhow::Error {
        anyhow!(
            "{} is not a treering admin port: it answered {answer}",
            self.address
        )
    }
}

/// A node that restarted in between has counters that ran backwards; they stop at zero.
fn subtract(now: &mut NodeLoad, then: &NodeLoad) {
    for (now, then) in [
        (&mut now.client_requests, then.client_requests),
        (&mut now.peer_requests_received, then.peer_requests_received),
        (&mut now.peer_requests_sent, then.peer_requests_sent),
        (&mut now.origin_requests, then.origin_requests),
        (&mut now.client_bytes, then.client_bytes),
        (&mut now.peer_bytes, then.peer_bytes),
        (&mut now.peer_bodies, then.peer_bodies),
    ] {
        *now = now.saturating_sub(then);
    }
}

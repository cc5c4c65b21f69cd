//! Requests that go to the origin as they are: writes, tunnels, and what no copy could answer.

use std::sync::Arc;

use http::header::{CONNECTION, HOST, TRAILER, TRANSFER_ENCODING, UPGRADE, VIA};
use http::{HeaderMap, HeaderValue, Request, Response, StatusCode, Version};
use http_body::Body as _;
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use prometheus::IntGauge;
use tokio_util::task::TaskTracker;

use super::Purger;
use super::client::Client;
use super::forwarding::{forwarded_fields, was_forwarded};
use super::reply::{Reply, finish_fields};
use crate::body::{Body, Upload};
use crate::budget::MemoryBudget;
use crate::message::forwarding::{host_of, readdress, tidy_response};
use crate::message::{Detail, Failure, Forward, LiveSettings, Report, Uncached};
use crate::metrics::{Counted, Registry};
use crate::origin::{self, Affinity, Endpoint, Exemption, Lane};
use crate::peer::Peers;
use crate::peer::detour::ThroughPeer;
use crate::semantics::{self, Refusal, Validators};

/// What a tunnel takes: a buffer for each direction, and its task.
const TUNNEL: u64 = 20 << 10;

/// A request is to go to the origin as it came.
pub(super) struct Pass {
    pub reason: Uncached,
    /// The reply that the origin has given already, in case it gives only one.
    pub spare: Option<Box<Reply>>,
}

impl From<Uncached> for Pass {
    fn from(reason: Uncached) -> Self {
        Self {
            reason,
            spare: None,
        }
    }
}

impl Pass {
    /// The reply to the request as it came, unless that is an error and there is a spare.
    pub fn choose(self, passed: Reply) -> Reply {
        let status = passed.response.status();
        let is_error =
            status >= StatusCode::BAD_REQUEST && status != StatusCode::RANGE_NOT_SATISFIABLE;
        self.spare
            .filter(|_| is_error)
            .map_or(passed, |spare| *spare)
    }
}

pub(crate) struct Passer {
    settings: Arc<LiveSettings>,
    peers: Arc<Peers>,
    purger: Arc<Purger>,
    tunnels: TaskTracker,
    budget: MemoryBudget,
    open_tunnels: IntGauge,
}

impl Passer {
    pub fn new(
        settings: Arc<LiveSettings>,
        peers: Arc<Peers>,
        purger: Arc<Purger>,
        tunnels: TaskTracker,
        budget: MemoryBudget,
        registry: &Registry,
    ) -> Arc<Self> {
        Arc::new(Self {
            settings,
            peers,
            purger,
            tunnels,
            budget,
            open_tunnels: registry
                .gauge("tunnels", "Open WebSockets and other upgraded connections."),
        })
    }

    pub(super) async fn pass(self: &Arc<Self>, mut client: Client, reason: Uncached) -> Reply {
        let body = std::mem::take(&mut client.body);
        // A gRPC call is cancelled by leaving, and may never end otherwise.
        let result = if client.parts.method.is_safe() || origin::is_grpc(&client.parts.headers) {
            self.exchange(&client, body, None).await
        } else {
            // A write takes effect, and must invalidate, even if its client does not stay.
            let passer = Arc::clone(self);
            let write = tokio::spawn(async move { passer.exchange(&client, body, None).await });
            write.await.unwrap_or(Err(Failure::OriginError))
        };
        Self::reply(result, reason)
    }

    /// Sends a request that has no body as it came, but conditional on `validators` alone.
    pub(super) async fn pass_unless(&self, client: &Client, validators: &Validators) -> Reply {
        let result = self
            .exchange(client, Upload::default(), Some(validators))
            .await;
        Self::reply(result, Uncached::Response(Refusal::Authorization))
    }

    fn reply(result: Result<Response<Body>, Failure>, reason: Uncached) -> Reply {
        let forward = match reason {
            Uncached::Method => Forward::Method,
            _ => Forward::Bypass,
        };
        match result {
            Ok(response) => {
                let report = Report::forwarded(forward, Some(response.status()));
                let reply = Reply::new(response, report.because(Detail::Uncached(reason)));
                Reply {
                    is_private: true,
                    ..reply
                }
            }
            Err(failure) => {
                let mut reply = Reply::failed(failure);
                reply.report.forward = Some(forward);
                reply
            }
        }
    }

    async fn exchange(
        &self,
        client: &Client,
        mut upload: Upload,
        unless: Option<&Validators>,
    ) -> Result<Response<Body>, Failure> {
        let client_side = client.parts.extensions.get::<OnUpgrade>().cloned();
        let affinity = self.affinity_of(client);
        let Client {
            key,
            site,
            parts,
            upgrade,
            ..
        } = client;
        let target = match client.never_cached {
            Some(_) => parts.uri.path_and_query().ok_or(Failure::BadHost)?.as_str(),
            None => client.sent.as_deref().unwrap_or(key.target()),
        };
        let (target, host) = (site.origin_target(client.rules, target)?, host_of(key)?);
        // Left to itself, hyper would send a GET of unknown length without its body, and drop the
        // trailers that HTTP/2 allows after a stated length.
        let needs_chunks = upload.size_hint().exact().is_none()
            || parts.version == Version::HTTP_2 && parts.headers.contains_key(TRAILER);
        let lane = match upload.is_end_stream() {
            true => Lane::Pass,
            false => Lane::Upload,
        };
        let request = || {
            let mut headers = forwarded_fields(client, &self.settings.load(), |_| true);
            headers.insert(HOST, host.clone());
            if let Some(address) = client.address_as_host() {
                readdress(&mut headers, key, address);
            }
            if let Some(protocols) = upgrade {
                offer_upgrade(&mut headers, protocols.clone());
            }
            if needs_chunks {
                headers.insert(TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
            }
            if let Some(validators) = unless {
                validators.add_conditions(&mut headers);
            }
            site.rules.edit_request(client.rules, &mut headers);
            let mut request = Request::new(Body::stream(std::mem::take(&mut upload)));
            *request.method_mut() = parts.method.clone();
            *request.uri_mut() = target.clone().into();
            *request.headers_mut() = headers;
            if let Some(affinity) = &affinity {
                request.extensions_mut().insert(affinity.clone());
            }
            if let Some(pace) = parts.extensions.get::<Exemption>() {
                request.extensions_mut().insert(pace.clone());
            }
            request
        };

        let endpoint = Endpoint::of(key.authority(), key.target());
        let (peers, origin) = (&self.peers, &site.origin);
        let detour = ThroughPeer { peers, key, origin };
        let mut response = origin.send(lane, endpoint, &detour, request).await?;
        origin::allow_silence(&response);
        let switched_to = response.headers().get(UPGRADE).cloned();
        tidy_response(&mut response);
        site.translate(key, response.headers_mut());

        let status = response.status();
        if status == StatusCode::SWITCHING_PROTOCOLS {
            let client_side = client_side.filter(|_| upgrade.is_some());
            let (client_side, protocol) =
                client_side.zip(switched_to).ok_or(Failure::OriginError)?;
            offer_upgrade(response.headers_mut(), protocol);
            self.tunnel(client_side, hyper::upgrade::on(&mut response));
        } else if !parts.method.is_safe() && (status.is_success() || status.is_redirection()) {
            self.purger.after_write(client, status, response.headers());
        }
        let headers = response.headers_mut();
        if client.never_cached.is_none() {
            site.rules.screen_response(client.rules, headers);
        }
        site.rules.edit_response(client.rules, headers, |_| true);
        semantics::remove_plug_in_tags(headers);
        // Only now: invalidation must read `Location` as the origin wrote it.
        finish_fields(client, headers);
        Ok(response)
    }

    /// A proxy's connection gets none, since its next request may be another visitor's.
    fn affinity_of(&self, client: &Client) -> Option<Affinity> {
        let (affinity, headers) = (client.parts.extensions.get()?, &client.parts.headers);
        let is_proxy = self.settings.load().trusts(client.address)
            || was_forwarded(headers)
            || headers.contains_key(VIA);
        (client.is_signed_in() && !is_proxy).then(|| Affinity::clone(affinity))
    }

    fn tunnel(&self, client: OnUpgrade, origin: OnUpgrade) {
        let counted = (Counted::new(&self.open_tunnels), self.budget.charge(TUNNEL));
        self.tunnels.spawn(async move {
            let _counted = counted;
            if let Ok((client, origin)) = tokio::try_join!(client, origin) {
                let (mut client, mut origin) = (TokioIo::new(client), TokioIo::new(origin));
                // Either side may end it, in any way.
                let _ = tokio::io::copy_bidirectional(&mut client, &mut origin).await;
            }
        });
    }
}

fn offer_upgrade(headers: &mut HeaderMap, protocols: HeaderValue) {
    headers.insert(CONNECTION, HeaderValue::from_static("upgrade"));
    headers.insert(UPGRADE, protocols);
}

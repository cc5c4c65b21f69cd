//! Requests that go to the origin as they are: writes, tunnels, and what no copy could answer.

use std::sync::Arc;

use http::header::{CONNECTION, HOST, TRAILER, TRANSFER_ENCODING, UPGRADE, VIA};
use http::{HeaderMap, HeaderValue, Request, Response, StatusCode, Version};
use http_body::Body as _;
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;

use super::Proxy;
use super::client::Client;
use super::forwarding::was_forwarded;
use super::reply::{Reply, finish_fields};
use crate::body::Body;
use crate::message::forwarding::{host_of, readdress, tidy_response};
use crate::message::{Detail, Failure, Forward, Report, Uncached};
use crate::metrics::Counted;
use crate::origin::{self, Affinity, Exemption};
use crate::semantics;
use crate::store::invalidation::Invalidation;

impl Client {
    /// Whether it signs in its connection to the origin, or follows a request that did.
    pub fn is_signed_in(&self) -> bool {
        let affinity = self.parts.extensions.get::<Affinity>();
        origin::signs_in(&self.parts.headers)
            || affinity.is_some_and(|affinity| affinity.is_bound_to(&self.site.origin))
    }
}

impl Proxy {
    pub(super) async fn bypass(self: &Arc<Self>, mut client: Client, reason: Uncached) -> Reply {
        let forward = if reason == Uncached::Method {
            Forward::Method
        } else {
            Forward::Bypass
        };
        // A gRPC call is cancelled by leaving, and may never end otherwise.
        let result = if client.parts.method.is_safe() || origin::is_grpc(&client.parts.headers) {
            self.relay(&mut client).await
        } else {
            // A write takes effect, and must invalidate, even if its client does not stay.
            let proxy = Arc::clone(self);
            let write = tokio::spawn(async move { proxy.relay(&mut client).await });
            write.await.unwrap_or(Err(Failure::OriginError))
        };
        match result {
            Ok(response) => {
                let report = Report::forwarded(forward, Some(response.status()));
                Reply::new(response, report.because(Detail::Uncached(reason)))
            }
            Err(failure) => {
                let mut reply = Reply::failed(failure);
                reply.report.forward = Some(forward);
                reply
            }
        }
    }

    async fn relay(&self, client: &mut Client) -> Result<Response<Body>, Failure> {
        let mut upload = std::mem::take(&mut client.body);
        let client_side = client.parts.extensions.remove::<OnUpgrade>();
        let affinity = self.affinity_of(client);
        let Client {
            key,
            site,
            parts,
            upgrade,
            ..
        } = &*client;
        let target = match client.never_cached {
            Some(_) => parts.uri.path_and_query().cloned(),
            None => key.target().parse().ok(),
        };
        let (target, host) = (target.ok_or(Failure::BadHost)?, host_of(key)?);
        // Left to itself, hyper would send a GET of unknown length without its body, and drop the
        // trailers that HTTP/2 allows after a stated length.
        let needs_chunks = upload.size_hint().exact().is_none()
            || parts.version == Version::HTTP_2 && parts.headers.contains_key(TRAILER);
        let request = || {
            let mut headers = self.forwarded_fields(client, |_| true);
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

        let mut response = site.origin.send(request).await?;
        origin::allow_silence(&response);
        let switched_to = response.headers().get(UPGRADE).cloned();
        tidy_response(&mut response);

        let status = response.status();
        if status == StatusCode::SWITCHING_PROTOCOLS {
            let client_side = client_side.filter(|_| upgrade.is_some());
            let (client_side, protocol) =
                client_side.zip(switched_to).ok_or(Failure::OriginError)?;
            offer_upgrade(response.headers_mut(), protocol);
            self.tunnel(client_side, hyper::upgrade::on(&mut response));
        } else if !parts.method.is_safe() && (status.is_success() || status.is_redirection()) {
            self.invalidate(client, response.headers());
        }
        let headers = response.headers_mut();
        if client.never_cached.is_none() {
            site.rules.screen_response(client.rules, headers);
        }
        site.rules.edit_response(client.rules, headers, |_| true);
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

    /// RFC 9111 section 4.4, and RFC 9875 section 3. It holds here at once, and reaches the other
    /// members in the next batch.
    fn invalidate(&self, client: &Client, response: &HeaderMap) {
        let (key, alias) = (
            &client.key,
            client.address_as_host().map(HeaderValue::as_bytes),
        );
        let named = semantics::invalidated_by(key, alias, response).into_iter();
        for key in named
            .filter_map(|named| self.settings.load().stored_key(named))
            .chain([key.clone()])
        {
            self.cluster.invalidate(Invalidation::url(key.schemeless()));
        }
        for group in semantics::invalidated_groups(response) {
            self.cluster.invalidate(Invalidation::tag(&group));
        }
    }

    fn tunnel(&self, client: OnUpgrade, origin: OnUpgrade) {
        let counted = Counted::new(&self.instruments.tunnels);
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

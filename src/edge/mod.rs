//! A client's request, from its head to its response. [`Edge::serve`] holds the steps.
//!
//! ```text
//! 1 admit ─▶ 2 filter ─▶ 3 hit? ─▶ 4 miss: the cache, and beyond it the cluster ─▶ 6 send
//!                                      │ not cacheable
//!                                      └─▶ 5 pass to the origin as it came ─────────▶
//! ```
//!
//! | file | job |
//! |---|---|
//! | `client`, `forwarding` | a request's site and key, and the fields that the origin gets |
//! | `hot` | each thread's handles on the copies that it serves most |
//! | `filter`, `purge` | requests that end here |
//! | `gate` | the origin's yes, under `authorize` |
//! | `pass`, `if_match` | requests that no copy answers |
//! | `reply`, `partial`, `multipart` | a 304, a range or a head, made from a whole response |
//! | `compression`, `download` | compressed forms, and large files joined from slices |
//! | `finish` | error pages, and compression of what is not stored |
//! | `hottest`, `metrics` | what is counted |

mod client;
mod compression;
mod download;
mod filter;
mod finish;
mod forwarding;
mod gate;
mod hot;
pub(crate) mod hottest;
mod if_match;
mod metrics;
mod multipart;
mod partial;
mod pass;
mod purge;
mod reply;
#[cfg(test)]
mod tests;

use std::future::{Ready, ready};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Instant;

use futures_util::future::{BoxFuture, Either};
use http::header::RANGE;
use http::{Request, Response};

pub(crate) use self::client::Arrival;
use self::client::Client;
use self::compression::{Compressor, Form};
use self::download::Download;
pub(crate) use self::filter::Filter;
use self::finish::Finish;
use self::gate::{Decision, Gate, Own};
use self::hot::HotCopies;
use self::hottest::Hottest;
use self::metrics::Metrics;
use self::pass::Pass;
pub(crate) use self::pass::Passer;
pub(crate) use self::purge::Purger;
use self::reply::Reply;
use crate::access_log::{AccessLog, PendingLine};
use crate::body::{Body, Upload};
use crate::cache::Admission;
use crate::clock;
use crate::cluster::Cluster;
use crate::config::{Config, Role};
use crate::message::{
    self, CACHE_STATUS, CacheRequest, CacheResponse, Content, Failure, HotUrl, LiveSettings,
    NodeLoad, Report, Signature, Uncached,
};
use crate::metrics::{Label, Registry};
use crate::schemes::Schemes;
use crate::semantics::{self, Usability, Wants};
use crate::store::Stored;
use crate::upstream::NodeCache;

/// What a request takes until its response begins: its futures, its heads and its flight.
const WAITING_REQUEST: u64 = 12 << 10;

/// A response that is at hand, or on its way.
pub(crate) type Serving<'a> = Either<Ready<Response<Body>>, BoxFuture<'a, Response<Body>>>;

/// What an [`Edge`] works with.
pub(crate) struct Parts {
    pub settings: Arc<LiveSettings>,
    pub cluster: Arc<Cluster>,
    pub schemes: Arc<Schemes>,
    pub cache: Arc<NodeCache>,
    pub filters: Vec<Filter>,
    pub purger: Arc<Purger>,
    pub passer: Arc<Passer>,
    pub access_log: Option<Arc<AccessLog>>,
}

pub(crate) struct Edge {
    parts: Parts,
    role: Role,
    signature: Signature,
    compressor: Compressor,
    gate: Gate,
    hot: Arc<HotCopies>,
    hottest: Hottest,
    metrics: Metrics,
    started: Instant,
}

impl Edge {
    pub fn new(config: &Config, parts: Parts, registry: &Registry, now: Instant) -> Arc<Self> {
        let hot = Arc::<HotCopies>::default();
        Arc::new(Self {
            role: config.node.role,
            signature: Signature::new(&parts.cluster.me().name),
            compressor: Compressor::new(
                config,
                Arc::clone(&parts.cache),
                Arc::clone(&hot),
                registry,
            ),
            hot,
            gate: Gate::new(parts.cache.store().budget().shares().hit_for_pass, registry),
            hottest: Hottest::new(),
            metrics: Metrics::new(registry),
            parts,
            started: now,
        })
    }

    /// Not `async`, so that a hit avoids allocating the large miss future.
    pub fn serve(&self, request: Request<Upload>, arrival: Arrival) -> Serving<'_> {
        let now = clock::now();
        let line = self.begin_log_line(&request, arrival.address);

        // 1. Admit: find the site, the rules and the key.
        let admitted = match self.role {
            Role::Cache => Err(Failure::NotAnEdge),
            _ => Client::admit(request, arrival, &self.parts.settings.load()),
        };
        let client = match admitted {
            Ok(client) => client,
            Err(failure) => {
                return Either::Left(ready(self.send(Reply::failed(failure), now, line)));
            }
        };
        let (key, head) = (&client.key, &client.parts);
        (self.hottest).count(key.as_str(), now - self.started, rand::random());
        let bound = self.parts.schemes.bound(key, &head.method, &head.headers);
        let last_touches = Finish::of(&client, &self.compressor);
        let finish = move |mut reply: Reply| {
            last_touches.apply(&mut reply, &self.compressor);
            if let Some(bound) = bound {
                bound.end(&reply.report, reply.response.status(), clock::now() - now);
            }
            self.send(reply, now, line)
        };

        // 2. Filter, and 3. look for a fresh copy.
        let filtered = self.parts.filters.iter().find_map(|it| it.apply(&client));
        if let Some(reply) = filtered.or_else(|| self.hit(&client, now)) {
            return Either::Left(ready(finish(reply)));
        }
        let budget = self.parts.cache.store().budget();
        let charge = match arrival.is_one_of_many {
            true => budget.charge_one_of_many(WAITING_REQUEST),
            false => Some(budget.charge(WAITING_REQUEST)),
        };
        if charge.is_none() {
            return Either::Left(ready(finish(Reply::failed(Failure::Overloaded))));
        }
        Either::Right(Box::pin(async move {
            let _charge = charge;
            match self.miss(&client).await {
                Ok(reply) => finish(reply),
                Err(pass) => finish(Box::pin(self.pass(client, pass)).await),
            }
        }))
    }

    /// Step 3, the hot path: a fresh copy is served with no hop and no wait.
    fn hit(&self, client: &Client, now: Instant) -> Option<Reply> {
        let Parts { cluster, cache, .. } = &self.parts;
        let is_gated = client.site.rules.authorize(client.rules).is_some();
        if client.never_cached.is_some() || is_gated || !cluster.is_current(now) {
            return None;
        }
        let wanted = (&client.key, &client.parts.headers, client.stamp());
        (cache.store()).read(wanted, now, |copy| self.reply_from(copy, client, now))
    }

    /// `None` unless `copy` is fresh, and at hand in the form that the client is to get.
    fn reply_from(&self, copy: &Arc<Stored>, client: &Client, now: Instant) -> Option<Reply> {
        let (head, headers) = (&copy.head, &client.parts.headers);
        let wants = Wants::of(&client.site.policy, headers);
        // These headers are not yet as the origin would see them.
        if head.variant.varies_on_forwarding()
            || head.slices.is_some()
            || message::usability(head, headers, wants, now) != Usability::Fresh
        {
            return None;
        }
        let form = (self.compressor).form_for(client, head, Some(copy.body.len() as u64));
        let (fields, mut body) = self.hot.response(copy);
        if let Form::Compressed(how) = form {
            body = self.compressor.stored(client, head, how, now)?;
        }
        copy.count_hit();
        self.parts.purger.note_tags(head);
        self.parts.schemes.count_hit(&client.key, now);
        let report = Report {
            ttl: Some(head.ttl(now)),
            ..Report::default()
        };
        Some(Reply::shared(
            client,
            (head, fields),
            (form, body.into()),
            report,
            now,
        ))
    }

    /// Step 4. `Err` if the request is to go to the origin as it came.
    async fn miss(&self, client: &Client) -> Result<Reply, Pass> {
        let Parts {
            settings,
            cluster,
            cache,
            ..
        } = &self.parts;
        let has_passed = |id: &String| semantics::cdn_loop_has(&client.parts.headers, id);
        if cluster.loop_ids().iter().any(has_passed) {
            return Ok(Reply::failed(Failure::Loop));
        }
        // Never passed on: a success from the origin would invalidate, and so purge after all.
        if purge::is_purge(&client.parts.method) {
            return Ok(Box::pin(self.parts.purger.answer(client)).await);
        }
        if let Some(reason) = client.never_cached {
            return Err(reason.into());
        }
        cluster.current().await;
        let was_on_disk = cache
            .load_from_disk(&client.key, &client.site, client.rules)
            .await;
        let now = clock::now();
        if was_on_disk {
            match self.hit(client, now) {
                Some(reply) => return Ok(reply),
                None => cache.store().forget_use(&client.key),
            }
        }

        let request = Arc::new(client.cache_request(&settings.load()));
        let is_partial = client.wants_less_than_whole();
        let has_range = || client.parts.headers.contains_key(RANGE);
        if is_partial && let Some(reason) = cache.reason_to_pass(&request, has_range(), now) {
            return Err(reason.into());
        }
        let mut response = cache.get_loaded(&request, None, now).await;
        let mut own = Own::default();
        if let Some(remember) = client.site.rules.authorize(client.rules)
            && let Content::Shared(shared) = &mut response.content
        {
            let (head, is_its_own) = (Arc::clone(&shared.head), shared.take_own_mark());
            match Box::pin(
                self.gate
                    .check(&self.parts, client, (&head, is_its_own), remember),
            )
            .await?
            {
                Decision::Allowed(theirs) => own = theirs,
                Decision::Refused(reply) => return Ok(*reply),
            }
        }
        if response.is_sliced() {
            match Box::pin(Download::attach(
                cache,
                cluster,
                client,
                &request,
                &mut response,
            ))
            .await
            {
                Ok(()) => {}
                // Nothing has been sent yet.
                Err(failure) if failure.is_about_slices() => return Err(Uncached::TooLarge.into()),
                // An error must not get the lifetime that the 304 has.
                Err(failure) => (response, own) = (CacheResponse::failed(failure), Own::default()),
            }
        }
        self.metrics.hops.observe(response.trail.hops.into());
        if is_partial {
            response = Box::pin(partial::check(cache, client, &request, response)).await?;
        }
        let mut reply = self.reply(client, &request, response)?;
        for name in &own.withheld {
            reply.response.headers_mut().remove(name);
        }
        reply.add_own(own.fields);
        Ok(reply)
    }

    /// `Err` if the response was for another client alone.
    fn reply(
        &self,
        client: &Client,
        request: &CacheRequest,
        response: CacheResponse,
    ) -> Result<Reply, Pass> {
        let CacheResponse {
            content,
            mut report,
            trail,
        } = response;
        let is_private = matches!(content, Content::Private(_));
        let response = match content {
            Content::Shared(shared) => {
                let (head, now) = (&shared.head, clock::now());
                report.ttl = Some(head.ttl(now));
                self.parts.purger.note_tags(head);
                let body = self
                    .compressor
                    .apply(client, request, head, shared.body, now);
                let mut response =
                    Reply::shared(client, (head, head.fields.for_client()), body, report, now)
                        .response;
                for (name, value) in &shared.personal {
                    response.headers_mut().append(name, value.clone());
                }
                response
            }
            Content::Private(private) => reply::private(client, private),
            Content::Withheld(withheld) => return Err(Uncached::Response(withheld.refusal).into()),
            Content::Failed(failure) => failure.response(),
        };
        Ok(Reply {
            response,
            report,
            trail,
            is_private,
        })
    }

    /// Step 5.
    async fn pass(&self, mut client: Client, pass: Pass) -> Reply {
        if semantics::has_weak_if_match(&client.parts.headers) {
            Box::pin(if_match::restore_strong_tag(
                &self.parts,
                &self.compressor,
                &mut client,
            ))
            .await;
        }
        let passed = self.parts.passer.pass(client, pass.reason).await;
        pass.choose(passed)
    }

    /// Step 6, for every request: sign the response, count it, and log it.
    fn send(&self, reply: Reply, began: Instant, line: Option<Box<PendingLine>>) -> Response<Body> {
        let Reply {
            mut response,
            report,
            trail,
            ..
        } = reply;
        if let Some(status) = self.signature.header(&trail.entries, &report) {
            response.headers_mut().append(CACHE_STATUS, status);
        }
        (self.metrics).count(&report, response.status(), clock::now() - began);
        let response = response.map(|body| body.counted(&self.metrics.sent_bytes));
        match line {
            Some(line) => line.follow(response, report.outcome().as_str()),
            None => response,
        }
    }

    /// Answers a request that is over a limit or malformed.
    pub fn refuse(
        &self,
        request: &Request<Upload>,
        arrival: Arrival,
        failure: Failure,
    ) -> Response<Body> {
        let line = self.begin_log_line(request, arrival.address);
        self.send(Reply::failed(failure), clock::now(), line)
    }

    fn begin_log_line(&self, request: &Request<Upload>, from: IpAddr) -> Option<Box<PendingLine>> {
        let log = self.parts.access_log.as_ref()?;
        let visitor = (self.parts.settings.load()).visitor_behind(from, request.headers());
        Some(log.begin(request, visitor))
    }

    /// Call it now and then.
    pub fn tidy(&self) {
        self.hot.clear();
    }

    pub fn writes_title_case(&self) -> bool {
        self.parts.settings.load().title_case
    }

    pub fn hottest_urls(&self, now: Instant) -> Vec<HotUrl> {
        self.hottest.report(now - self.started)
    }

    /// The uptime, and the counts that concern clients.
    pub fn load(&self, now: Instant) -> NodeLoad {
        NodeLoad {
            uptime: (now - self.started).as_secs_f64(),
            ..self.metrics.load()
        }
    }
}

//! Filling the cache from the origin: which requests are made for a miss, and in what order.
//!
//! A fill is a GET for the whole response, so that its result can be stored.

mod by_address;
mod judge;
mod unknown_length;

use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use http::header::{ACCEPT_RANGES, CONTENT_LENGTH, CONTENT_RANGE};
use http::{HeaderValue, Request, Response, StatusCode};

use super::flight::Commitment;
use super::{Admission, Cache, Upstream};
use crate::body::{Body, SMALL};
use crate::clock;
use crate::message::{CacheRequest, Content, Failure, Original, Scope, ShownHost};
use crate::origin::Lane;
use crate::semantics::{self, Refusal, SLICE, Slices, Validators};
use crate::store::invalidation::{Epoch, Validity};
use crate::store::{BodyId, Stored};

/// An uncacheable response that took this long may have been a long poll's.
const SLOW: Duration = Duration::from_secs(1);

/// The exchanges with the origin for one miss. Most need only one.
pub(super) struct Fill<'a, U, A> {
    cache: &'a Arc<Cache<U, A>>,
    request: &'a CacheRequest,
    /// The copy that is to be replaced or renewed.
    held: Option<&'a Stored>,
    commitment: &'a Commitment,
    lane: Lane,
    host: ShownHost,
    /// When it began: by this node's clock, by the wall clock, and by the log of invalidations.
    began: Instant,
    sent: SystemTime,
    born: Epoch,
    may_slice: bool,
    /// It has answered a range with the whole, whatever it says.
    ignores_ranges: bool,
}

/// The status that the origin gave, and what came of it.
type Filled = (StatusCode, Content);

/// A response as it would be stored, and what the origin really said.
struct Fetched {
    status: StatusCode,
    response: Response<Body>,
    body_id: BodyId,
    /// Set when the response's body is at most some of its slices.
    slices: Option<Slices>,
}

impl Fetched {
    fn whole(response: Response<Body>) -> Self {
        Self {
            status: response.status(),
            response,
            body_id: BodyId(rand::random()),
            slices: None,
        }
    }

    /// A 206, with the head of the whole. `slices` is `None` if it holds every byte.
    fn from_part(response: Response<Body>, slices: Option<Slices>) -> Self {
        let mut fetched = Self::whole(response);
        *fetched.response.status_mut() = StatusCode::OK;
        let headers = fetched.response.headers_mut();
        // These describe the part.
        for name in [CONTENT_RANGE.as_str(), "content-digest", "content-md5"] {
            headers.remove(name);
        }
        headers.insert(ACCEPT_RANGES, HeaderValue::from_static("bytes"));
        Self { slices, ..fetched }
    }
}

impl<'a, U: Upstream, A: Admission> Fill<'a, U, A> {
    pub fn new(
        cache: &'a Arc<Cache<U, A>>,
        request: &'a CacheRequest,
        held: Option<&'a Stored>,
        commitment: &'a Commitment,
        now: Instant,
    ) -> Self {
        let (born, key) = (cache.epoch(), &request.key);
        // A purge since the copy was looked up would not count against what a 304 renewed.
        let held = held.filter(|copy| cache.validity(key, &copy.head, now) != Validity::Hard);
        let passes = cache.hit_for_pass.passes(request, now).is_some();
        let is_for_one_host =
            || passes || held.is_some_and(|copy| ShownHost::of(&copy.head) == ShownHost::Client);
        Self {
            cache,
            request,
            held,
            commitment,
            lane: if passes { Lane::Pass } else { Lane::Fill },
            host: match request.address_as_host() {
                Some(_) if is_for_one_host() => ShownHost::Client,
                _ => ShownHost::Key,
            },
            began: now,
            sent: SystemTime::now(),
            born,
            may_slice: cache.hit_for_pass.get(key, Scope::Slices, now).is_none(),
            ignores_ranges: false,
        }
    }

    pub async fn run(mut self) -> Result<Filled, Failure> {
        let (status, mut content) = self.exchange().await?;
        self.teach_lanes(status, &content);
        let is_wrong_host = self.host == ShownHost::Key
            && by_address::needs_own_host(self.request, &mut content).await;
        if !is_wrong_host {
            return Ok((status, content));
        }
        self.host = ShownHost::Client;
        // In case the link works only once.
        let is_spare = matches!(&content, Content::Private(private) if private.is_worth_keeping());
        let spare = is_spare.then_some((status, content));
        match (Box::pin(self.exchange()).await, spare) {
            (Ok(filled), _) if filled.0 < StatusCode::BAD_REQUEST => Ok(filled),
            (second, spare) => spare.map_or(second, Ok),
        }
    }

    /// Tells the origin's lanes whether this endpoint is cacheable, if the response shows that.
    fn teach_lanes(&self, status: StatusCode, content: &Content) {
        let is_storable = match content {
            Content::Shared(_) => true,
            // An error, a quick private page, or a refusal that the client caused shows nothing.
            Content::Private(private)
                if self.lane == Lane::Fill
                    && status.is_success()
                    && clock::now() - self.began >= SLOW
                    && !matches!(private.refusal, Refusal::Head | Refusal::RequestNoStore) =>
            {
                false
            }
            _ => return,
        };
        (self.request.site.origin).note_fill(self.request.endpoint(), is_storable);
    }

    async fn exchange(&mut self) -> Result<Filled, Failure> {
        let fetched = if let Some((copy, validators)) = self.copy_to_renew() {
            self.revalidate(copy, &validators).await?
        } else if let Some(original) = self.original_to_try_first() {
            return Box::pin(self.try_as_it_came(original)).await;
        } else {
            self.fetch_head_by_range().await?
        };
        self.settle(fetched).await
    }

    fn copy_to_renew(&self) -> Option<(&'a Stored, Validators)> {
        let (copy, request) = (self.held?, self.request);
        // A copy that may not serve a signed-in visitor is not theirs to revalidate either.
        let is_theirs = copy.head.terms().serves_authorized() || !request.is_authorized();
        let mut validators = copy.head.validators_for(&request.headers)?;
        // A 304 that may not be stored gives this request the copy's body, and no gate follows.
        if request.is_gated() {
            validators = validators.without_date();
        }
        (is_theirs && (self.may_slice || copy.head.slices.is_none())).then_some((copy, validators))
    }

    /// The client's own request goes first where a whole response would likely be of no use: it may
    /// be personal or come only once, it was not fresh or not storable lately, or a HEAD would move a
    /// body of unknown size.
    fn original_to_try_first(&self) -> Option<&'a Original> {
        let request = self.request;
        request.original.as_deref().filter(|original| {
            request.has_credentials
                || semantics::is_signed(request.target(), &request.headers)
                || (self.held).map_or(original.head, |copy| copy.head.is_validated_at_every_use())
                || self.was_passed_lately(Scope::Everyone)
        })
    }

    fn was_passed_lately(&self, scope: Scope) -> bool {
        (self.cache.hit_for_pass).was_set_lately(&self.request.key, scope, self.began)
    }

    async fn fetch_anew(&mut self) -> Result<Filled, Failure> {
        let fetched = self.fetch_head_by_range().await?;
        self.settle(fetched).await
    }

    /// Judges what was `fetched`; or else, if that is of no use, the whole response.
    async fn settle(&self, mut fetched: Option<Fetched>) -> Result<Filled, Failure> {
        loop {
            let fetched = match fetched.take() {
                Some(fetched) => fetched,
                None => Fetched::whole(self.send(|_| ()).await?),
            };
            let status = fetched.status;
            if let Some(content) = self.judge(fetched, clock::now()) {
                return Ok((status, content));
            }
        }
    }

    async fn send(
        &self,
        shape: impl Fn(&mut Request<Body>) + Send + Sync,
    ) -> Result<Response<Body>, Failure> {
        let shape = |request: &mut Request<Body>| {
            self.commitment.make();
            shape(request);
        };
        let upstream = &self.cache.upstream;
        let response = (upstream.send(self.request, self.lane, self.host, shape)).await?;
        match response.status().is_informational() {
            true => Err(Failure::OriginError),
            false => Ok(response),
        }
    }

    /// `None` if a 304 speaks of another representation (RFC 9111 section 4.3.4).
    async fn revalidate(
        &self,
        copy: &Stored,
        validators: &Validators,
    ) -> Result<Option<Fetched>, Failure> {
        let response = self
            .send(|request| validators.add_conditions(request.headers_mut()))
            .await?;
        if response.status() != StatusCode::NOT_MODIFIED {
            return Ok(Some(Fetched::whole(response)));
        }
        let mut renewed = Response::new(copy.body.clone().into());
        *renewed.status_mut() = copy.head.status;
        *renewed.headers_mut() =
            semantics::merge_304(&copy.head.fields.to_map(), response.headers());
        // Slices are named by the validator, which a 304 might have changed.
        let names_its_slices =
            Validators::of(renewed.headers()).strong() == copy.head.validators.strong();
        // The origin has a page of this visitor's own, and may have compared only dates.
        let is_of_another = !validators.has_tag()
            && semantics::forbids_sharing(&self.request.policy(), response.headers());
        let confirmed = copy.head.validators.confirmed_by(response.headers())
            && !is_of_another
            && (copy.head.slices.is_none() || names_its_slices);
        Ok(confirmed.then_some(Fetched {
            status: StatusCode::NOT_MODIFIED,
            response: renewed,
            body_id: copy.head.body_id,
            slices: copy.head.slices,
        }))
    }

    /// Learns the head of a cold URL from the slices that a client's range lies in. `None` if the
    /// whole is better asked for, or the origin's response is of no use.
    async fn fetch_head_by_range(&mut self) -> Result<Option<Fetched>, Failure> {
        let request = self.request;
        let has_range = (request.original.as_deref()).is_some_and(|it| it.range().is_some());
        let was_too_large = has_range && self.was_passed_lately(Scope::Ranges);
        if !self.may_slice || self.ignores_ranges || !(request.offset >= SLICE || was_too_large) {
            return Ok(None);
        }
        let wanted = request.slices_wanted();
        let response = self
            .send(|request| semantics::request_slices(request.headers_mut(), wanted.clone()))
            .await?;
        Ok(match response.status() {
            StatusCode::PARTIAL_CONTENT => Slices::of_part(response.headers(), wanted)
                .map(|slices| Fetched::from_part(response, Some(slices))),
            StatusCode::RANGE_NOT_SATISFIABLE => None,
            _ => {
                self.ignores_ranges = true;
                Some(Fetched::whole(response))
            }
        })
    }

    /// Sends the client's own request. If the response shows that the whole is worth storing, that is
    /// fetched too; otherwise the client gets just what the origin gave.
    async fn try_as_it_came(&mut self, original: &Original) -> Result<Filled, Failure> {
        let response = self.send(|request| original.restore(request)).await?;
        let status = response.status();
        let as_asked =
            |fill: &Self, response, refusal| Ok((status, fill.private(response, refusal, true)));
        let is_partial = semantics::is_partial(status);
        if !original.head && !is_partial {
            return match self.settle(Some(Fetched::whole(response))).await? {
                (_, Content::Private(private)) => as_asked(self, private.response, private.refusal),
                filled => Ok(filled),
            };
        }

        let status_of_whole = if is_partial { StatusCode::OK } else { status };
        let is_never_fresh = match self.assess(status_of_whole, response.headers()) {
            Ok(storable) => storable.terms.is_validated_at_every_use(),
            Err(refusal) => return as_asked(self, response, refusal),
        };
        let not_worth_it = if original.head {
            Refusal::Head
        } else {
            Refusal::NoLifetime
        };
        if is_never_fresh || (original.head && is_partial) {
            return as_asked(self, response, not_worth_it);
        }
        if status == StatusCode::PARTIAL_CONTENT {
            if semantics::holds_every_byte(response.headers()) {
                return self.settle(Some(Fetched::from_part(response, None))).await;
            }
            drop(response);
            return self.fetch_anew().await;
        }
        let length = response.headers().get(CONTENT_LENGTH);
        let length = length.and_then(|length| length.to_str().ok()?.parse().ok());
        if original.head && length.is_none_or(|length| length > SMALL) {
            // With a stored head, the download that follows would depend on a link that expires.
            let length = length.filter(|_| !self.request.has_query());
            let slices = length.and_then(|it| self.slices_of(status, response.headers(), it));
            let Some(slices) = slices else {
                return as_asked(self, response, not_worth_it);
            };
            let head = Fetched {
                slices: Some(slices),
                ..Fetched::whole(response)
            };
            return self.settle(Some(head)).await;
        }
        // The whole may be refused, as by a link that is signed for HEAD.
        match self.fetch_anew().await {
            Ok((status, Content::Shared(whole))) if whole.head.status == status_of_whole => {
                Ok((status, Content::Shared(whole)))
            }
            _ => as_asked(self, response, not_worth_it),
        }
    }
}

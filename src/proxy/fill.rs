//! Filling the cache from the origin: a full fetch or a revalidation, and the verdict on it.

use std::sync::Arc;
use std::time::{Instant, SystemTime};

use http::header::{DATE, HOST, VIA};
use http::uri::PathAndQuery;
use http::{HeaderMap, HeaderValue, Request, Response, StatusCode};
use http_body::Body as _;

use super::Proxy;
use super::ask::{Answer, Ask, Content, Excuse, Shared};
use super::report::{Failure, Report};
use super::wire::PEER_HEADER;
use crate::body::Body;
use crate::semantics::{self, Key, Slice, Slices, Validators};
use crate::store::marks::{Epoch, Verdict};
use crate::store::{BodyId, Head, Provenance, Stored};

pub(super) const OUR_VIA: HeaderValue = HeaderValue::from_static("1.1 treering");

/// When a fetch began, by the wall clock and by the purge log.
#[derive(Clone, Copy)]
struct Began(SystemTime, Epoch);

/// A response as it would be stored, and what the origin really said.
pub(super) struct Fetched {
    pub status: StatusCode,
    pub response: Response<Body>,
    pub body_id: BodyId,
    /// Set when the response's body is at most its seed slice.
    pub slices: Option<Slices>,
}

impl Fetched {
    pub fn whole(response: Response<Body>) -> Self {
        Self {
            status: response.status(),
            response,
            body_id: BodyId(rand::random()),
            slices: None,
        }
    }
}

impl Proxy {
    pub(super) async fn fetch_from_origin(
        self: &Arc<Self>,
        ask: &Ask,
        held: Option<&Stored>,
    ) -> Answer {
        // Markers and lost peers lead here from any rank.
        if ask.wants.only_if_cached() {
            return Answer::failed(Failure::NotCached);
        }
        let exchanged = match Slice::of(&ask.key) {
            Some(slice) => self.fetch_slice(ask, slice).await,
            None => self.exchange(ask, held).await,
        };
        match exchanged {
            Ok((status, content)) => Answer::new(content, Report::fetched(Some(status))),
            Err(failure) => Answer::new(Content::Failed(failure), Report::fetched(None)),
        }
    }

    /// The status that the origin gave, and what came of it.
    async fn exchange(
        self: &Arc<Self>,
        ask: &Ask,
        held: Option<&Stored>,
    ) -> Result<(StatusCode, Content), Failure> {
        let began = Began(SystemTime::now(), self.marks.epoch());
        // A purge since the copy was looked up would not count against what a 304 renewed.
        let now = Instant::now();
        let held =
            held.filter(|copy| copy.head.verdict(&ask.key, &self.marks, now) != Verdict::Hard);
        // A copy that may not serve a signed-in visitor is not theirs to revalidate either.
        let candidate = held
            .filter(|copy| copy.head.terms().serves_authorized() || !ask.is_authorized())
            .and_then(|copy| Some((copy, copy.head.validators_for(&ask.headers)?)));
        let mut first = match candidate {
            Some((copy, validators)) => self.revalidate(ask, copy, &validators).await?,
            None => self.fetch_head_by_range(ask).await?,
        };
        loop {
            let fetched = match first.take() {
                Some(fetched) => fetched,
                None => Fetched::whole(ask.send(|_| ()).await?),
            };
            if fetched.status.is_informational() {
                return Err(Failure::OriginError);
            }
            let status = fetched.status;
            if let Some(content) = self.judge(ask, fetched, began, held) {
                return Ok((status, content));
            }
        }
    }

    /// `None` if a 304 speaks of another representation (RFC 9111 section 4.3.4).
    async fn revalidate(
        &self,
        ask: &Ask,
        copy: &Stored,
        validators: &Validators,
    ) -> Result<Option<Fetched>, Failure> {
        let response = ask.send(|fields| validators.add_conditions(fields)).await?;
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
        // The origin has a page of this visitor's own, and has only compared dates.
        let is_of_another =
            !validators.has_tag() && semantics::forbids_sharing(&ask.policy(), response.headers());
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

    /// Decides, once for the whole cluster, whether a response is shared and on what terms. `None`
    /// if it lacks its body and may not be sliced, so that it must be fetched whole after all.
    fn judge(
        self: &Arc<Self>,
        ask: &Ask,
        Fetched {
            response,
            body_id,
            slices,
            ..
        }: Fetched,
        Began(sent, born): Began,
        held: Option<&Stored>,
    ) -> Option<Content> {
        let (status, now) = (response.status(), Instant::now());
        let headers = response.headers();
        let verdict = semantics::assess(
            &ask.policy(),
            &ask.headers,
            status,
            headers,
            sent,
            SystemTime::now(),
        );
        let may_slice = (verdict.as_ref()).is_ok_and(|it| Slices::suit(it.terms, headers));
        let storable = match verdict {
            _ if slices.is_some() && !may_slice => return None,
            Ok(storable) => storable,
            Err(refusal) => return Some(Content::Private(response, refusal)),
        };
        // An error page with a lifetime must not displace the copy that is to stand in for it.
        if let Some(failure) = Failure::of_status(status)
            && held.is_some_and(|copy| ask.tolerates_on_error(&copy.head, now))
        {
            return Some(Content::Failed(failure));
        }
        let slices = slices.or_else(|| self.slices_of(&response).filter(|_| may_slice));
        let (mut parts, mut body) = response.into_parts();
        let personal = take_fields(&mut parts.headers, &storable.personal);
        let provenance = Provenance {
            terms: storable.terms,
            body_id,
            age: storable.age,
            received: now,
            born,
        };
        let head = Head::new(&ask.headers, status, &parts.headers, provenance)
            .sliced(slices)
            .fetched_by(&ask.headers);
        if slices.is_some() && !body.is_end_stream() {
            self.keep_seed(
                ask,
                &head,
                std::mem::replace(&mut body, Body::empty()),
                born,
            );
        }
        Some(Content::Shared(Shared {
            head: Arc::new(head),
            body,
            personal,
            excuse: (!storable.terms.lifetime.is_zero()).then_some(Excuse::JustFetched),
        }))
    }
}

impl Ask {
    /// Asks its site's origin, with the range or the conditions that `narrow` adds.
    pub async fn send(&self, narrow: impl Fn(&mut HeaderMap)) -> Result<Response<Body>, Failure> {
        let (rules, host) = (&self.site.rules, host_of(&self.key)?);
        let target = PathAndQuery::try_from(self.key.target()).map_err(|_| Failure::BadHost)?;
        let request = || {
            let mut request = Request::new(Body::empty());
            *request.uri_mut() = target.clone().into();
            let headers = request.headers_mut();
            *headers = semantics::with_room(&self.headers, 1);
            headers.insert(HOST, host.clone());
            narrow(headers);
            rules.edit_request(self.rules, headers);
            request
        };
        let mut response = self.site.origin.send(request).await?;
        tidy_response(&mut response);
        // An error must not get the lifetime that was meant for the page.
        let is_error = response.status() >= StatusCode::BAD_REQUEST;
        let headers = response.headers_mut();
        rules.screen_response(self.rules, headers);
        rules.edit_response(self.rules, headers, |response| {
            is_error
                || semantics::is_personal(
                    &self.policy(),
                    &self.headers,
                    response,
                    SystemTime::now(),
                )
        });
        Ok(response)
    }
}

pub(super) fn host_of(key: &Key) -> Result<HeaderValue, Failure> {
    HeaderValue::from_str(key.authority()).map_err(|_| Failure::BadHost)
}

/// Readies an origin's response to be passed on.
pub(super) fn tidy_response(response: &mut Response<Body>) {
    *response.version_mut() = http::Version::HTTP_11;
    let headers = response.headers_mut();
    semantics::strip_hop_by_hop(headers);
    headers.remove(PEER_HEADER);
    headers.append(VIA, OUR_VIA);
    // RFC 9110 section 6.6.1.
    if !headers.contains_key(DATE)
        && let Ok(date) = HeaderValue::try_from(httpdate::fmt_http_date(SystemTime::now()))
    {
        headers.insert(DATE, date);
    }
}

/// Moves the fields called `names` into a map of their own.
pub(super) fn take_fields(headers: &mut HeaderMap, names: &[http::HeaderName]) -> HeaderMap {
    let mut taken = HeaderMap::new();
    for name in names {
        for value in headers.get_all(name) {
            taken.append(name, value.clone());
        }
        headers.remove(name);
    }
    taken
}

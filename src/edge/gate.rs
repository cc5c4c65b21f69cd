//! `authorize`: no client gets a copy until the origin has said yes to that client's own request.
//!
//! The request goes to the origin as it came, but with the copy's entity tag in `If-None-Match`.
//! Only a 304 for that tag is a yes. Whatever else the origin says is what the client gets.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use http::header::{CACHE_CONTROL, DATE, IF_MODIFIED_SINCE, IF_NONE_MATCH, PRAGMA, SET_COOKIE};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use parking_lot::Mutex;
use ring::digest::{Context, SHA256};

use super::Parts;
use super::client::Client;
use super::pass::Pass;
use super::reply::Reply;
use crate::clock;
use crate::message::Uncached;
use crate::metrics::{Each, IntCounter, Registry};
use crate::semantics::{self, Refusal, Validators};
use crate::store::Head;
use crate::store::invalidation::{Invalidation, Validity};

/// The most that a yes may have in fields of its own, and still be remembered.
const MOST_OWN_BYTES: usize = 512;
/// What one takes at most, with its table's slack.
const ENTRY: usize = MOST_OWN_BYTES + 200;

/// Fields that say how to cache, and nothing of who asks or for what.
const IMPERSONAL: [HeaderName; 4] = [CACHE_CONTROL, PRAGMA, IF_NONE_MATCH, IF_MODIFIED_SINCE];

/// Names one request for one body. Cryptographic, since clients choose what goes into it.
type Ticket = [u8; 32];

#[derive(Clone, Copy, PartialEq, Eq, strum::IntoStaticStr, strum::VariantArray)]
#[strum(serialize_all = "kebab-case")]
enum Outcome {
    Remembered,
    Allowed,
    Refused,
}

pub(super) enum Decision {
    Allowed(Own),
    /// The origin's own response.
    Refused(Box<Reply>),
}

/// How a client's response differs from the copy, which is another client's.
#[derive(Default)]
pub(super) struct Own {
    /// From the origin's 304 to this client.
    pub fields: HeaderMap,
    /// The copy's fields that the 304 lacks, and that may name the other client.
    pub withheld: Box<[HeaderName]>,
}

#[derive(Default)]
struct Difference {
    /// Those of the 304's fields in which the copy differs.
    fields: Box<[(HeaderName, HeaderValue)]>,
    withheld: Box<[HeaderName]>,
}

struct Yes {
    until: Instant,
    own: Difference,
}

pub(super) struct Gate {
    allowed: Mutex<HashMap<Ticket, Yes>>,
    capacity: usize,
    outcomes: Each<Outcome, IntCounter>,
}

impl Gate {
    pub fn new(memory_bytes: usize, registry: &Registry) -> Self {
        Self {
            allowed: Mutex::default(),
            capacity: (memory_bytes / ENTRY).max(1),
            outcomes: registry.counter_each(
                "authorizations_total",
                "Requests for a copy under `authorize`, by what the origin said.",
                "result",
            ),
        }
    }

    /// `Err` if the origin's answer is in doubt. It is not asked if it has sent the copy in answer to
    /// this very request, which `is_its_own` says: a link may work only once.
    pub async fn check(
        &self,
        parts: &Parts,
        client: &Client,
        (head, is_its_own): (&Head, bool),
        remember: Duration,
    ) -> Result<Decision, Pass> {
        let copy = head.fields.for_client();
        let (ticket, asked) = (ticket(client, head, &copy), clock::now());
        if is_its_own {
            self.outcomes[Outcome::Allowed].inc();
            self.remember(ticket, Difference::default(), asked + remember, asked);
            return Ok(Decision::Allowed(Own::default()));
        }
        if let Some(yes) = self
            .allowed
            .lock()
            .get(&ticket)
            .filter(|yes| asked < yes.until)
        {
            self.outcomes[Outcome::Remembered].inc();
            return Ok(Decision::Allowed(Own {
                fields: yes.own.fields.iter().cloned().collect(),
                withheld: yes.own.withheld.clone(),
            }));
        }
        let (tag, doubt) = (
            head.validators.without_date(),
            Uncached::Response(Refusal::Authorization),
        );
        if !tag.has_tag() {
            return Err(doubt.into());
        }
        let reply = parts.passer.pass_unless(client, &tag).await;
        let (status, fields) = (reply.response.status(), reply.response.headers());
        if status == StatusCode::NOT_MODIFIED && tag.confirmed_by(fields) {
            self.outcomes[Outcome::Allowed].inc();
            let is_withheld = |name: &&HeaderName| !fields.contains_key(*name) && !is_common(name);
            let withheld = copy.keys().filter(is_withheld).cloned().collect();
            let fields = reply.response.into_parts().0.headers;
            let own = Own { fields, withheld };
            if let Some(difference) = difference(&own, &copy) {
                self.remember(ticket, difference, asked + remember, asked);
            }
            return Ok(Decision::Allowed(own));
        }
        self.outcomes[Outcome::Refused].inc();
        if status == StatusCode::NOT_MODIFIED {
            return Err(doubt.into());
        }
        let has_changed =
            status.is_success() && Validators::of(fields).has_tag() && !tag.confirmed_by(fields);
        // A stranger may have got a page that asks for a login.
        let is_known = client.sent.is_some() || semantics::has_credentials(&client.parts.headers);
        if has_changed
            && is_known
            && !semantics::may_ask_for_a_login(fields, &copy)
            && parts.cache.validity(&client.key, head, clock::now()) == Validity::Valid
        {
            (parts.cluster).invalidate(Invalidation::url(client.key.schemeless()).soft());
        }
        Ok(Decision::Refused(Box::new(reply)))
    }

    /// A full table keeps the half that counts longest.
    fn remember(&self, ticket: Ticket, own: Difference, until: Instant, now: Instant) {
        if until <= now {
            return;
        }
        let mut allowed = self.allowed.lock();
        if allowed.len() >= self.capacity {
            let mut ends: Vec<_> = allowed.values().map(|yes| yes.until).collect();
            let (_, &mut middle, _) = ends.select_nth_unstable(self.capacity / 2);
            allowed.retain(|_, yes| yes.until > middle.max(now));
        }
        allowed.insert(ticket, Yes { until, own });
    }
}

/// Whether a field describes the body or guards its use, and so is the same for every client.
fn is_common(name: &HeaderName) -> bool {
    let name = name.as_str();
    ["access-control-", "content-", "cross-origin-"]
        .iter()
        .any(|start| name.starts_with(start))
        || matches!(
            name,
            "accept-ranges"
                | "cache-control"
                | "date"
                | "digest"
                | "docker-content-digest"
                | "etag"
                | "expires"
                | "last-modified"
                | "permissions-policy"
                | "referrer-policy"
                | "repr-digest"
                | "strict-transport-security"
                | "vary"
                | "x-content-type-options"
                | "x-frame-options"
                | "x-robots-tag"
        )
}

/// `None` if it is too large to remember.
fn difference(own: &Own, copy: &HeaderMap) -> Option<Difference> {
    let (yes, withheld) = (&own.fields, own.withheld.clone());
    let differs = |name: &HeaderName| {
        ![DATE, SET_COOKIE].contains(name) && yes.get_all(name) != copy.get_all(name)
    };
    let own = || yes.iter().filter(|(name, _)| differs(name));
    let size = own().map(|field| size_of::<(HeaderName, HeaderValue)>() + field.1.len());
    // Copied, since a value would pin the whole buffer that it was read into.
    let detach = |(name, value): (&HeaderName, &HeaderValue)| {
        Some((
            name.clone(),
            HeaderValue::from_bytes(value.as_bytes()).ok()?,
        ))
    };
    if size.sum::<usize>() + size_of_val(&*withheld) > MOST_OWN_BYTES {
        return None;
    }
    let fields = own().map(detach).collect::<Option<_>>()?;
    Some(Difference { fields, withheld })
}

/// All that the origin could judge the request by; and the fields of the `copy`, which become
/// another client's when that one revalidates it. No part of it holds a line feed.
fn ticket(client: &Client, head: &Head, copy: &HeaderMap) -> Ticket {
    let mut hash = Context::new(&SHA256);
    let (method, address, uri) = (&client.parts.method, client.address, &client.parts.uri);
    let line = format!(
        "{} {address} {method} {uri} {}\n",
        head.body_id.0, client.key
    );
    hash.update(line.as_bytes());
    let asked = client.parts.headers.iter();
    let asked = Vec::from_iter(asked.filter(|(name, _)| !IMPERSONAL.contains(name)));
    // A hop may change their order.
    let mut stored = Vec::from_iter(copy);
    stored.sort_by(|a, b| a.0.as_str().cmp(b.0.as_str()));
    for fields in [asked, stored] {
        for (name, value) in fields {
            for piece in [name.as_str().as_bytes(), b":", value.as_bytes(), b"\n"] {
                hash.update(piece);
            }
        }
        hash.update(b"\n");
    }
    (hash.finish().as_ref().try_into()).expect("SHA-256 has 32 bytes")
}

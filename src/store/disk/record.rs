//! One copy as it lies on disk: a checksum, the length of the head, the head in JSON, the body.

use std::borrow::Cow;
use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use crate::semantics::{Key, Slices, Terms};
use crate::store::invalidation::{Epoch, Invalidations, Validity};
use crate::store::{BodyId, Head, Provenance, Stamp, Stored, UrlDigests};

const PREFIX: usize = 12;

/// Wall-clock time, the only kind that survives a restart. If the clock was stepped since the
/// start, the reading that makes a copy older is used.
pub(super) struct Clock {
    began: Instant,
    began_at: SystemTime,
}

impl Clock {
    pub fn new(began: Instant, began_at: SystemTime) -> Self {
        Self { began, began_at }
    }

    pub fn at(&self, instant: Instant, wall: SystemTime) -> Moment {
        let steady = self.began_at + instant.saturating_duration_since(self.began);
        let since_1970 = |time: SystemTime| {
            time.duration_since(SystemTime::UNIX_EPOCH)
                .unwrap_or_default()
        };
        Moment {
            instant,
            earliest: since_1970(wall.min(steady)),
            latest: since_1970(wall.max(steady)),
        }
    }

    pub fn now(&self) -> Moment {
        self.at(Instant::now(), SystemTime::now())
    }
}

#[derive(Clone, Copy)]
pub(super) struct Moment {
    pub instant: Instant,
    earliest: Duration,
    latest: Duration,
}

/// A field that is added later must have a default.
#[derive(Serialize, Deserialize)]
pub(super) struct Description<'a> {
    #[serde(borrow)]
    key: Cow<'a, str>,
    #[serde(rename = "rules")]
    pub site_digest: u64,
    #[serde(default, rename = "digests", skip_serializing_if = "Option::is_none")]
    pub url_digests: Option<UrlDigests>,
    status: u16,
    headers: Vec<Field<'a>>,
    /// The request's fields that the response varies by.
    request: Vec<Field<'a>>,
    terms: Terms,
    body: BodyId,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    slices: Option<Slices>,
    /// In microseconds since 1970, and its age then.
    written: u64,
    age: u64,
    /// The invalidations up to here are reflected in `terms`.
    pub checked: Epoch,
}

/// A name and a value. Each character of the value stands for the byte of that number.
#[derive(Serialize, Deserialize)]
struct Field<'a>(&'a str, #[serde(borrow)] Cow<'a, str>);

/// All of a record that precedes the body, unless the copy has been purged.
pub(super) fn encode(
    key: &Key,
    copy: &Stored,
    invalidations: &Invalidations,
    now: Moment,
) -> Option<Vec<u8>> {
    let (head, checked) = (&copy.head, invalidations.epoch());
    if head.validity(key, invalidations, now.instant) == Validity::Hard {
        return None;
    }
    let micros = |time: Duration| u64::try_from(time.as_micros()).unwrap_or(u64::MAX);
    let (request, response) = (head.variant.request_fields(), head.fields.to_map());
    let description = Description {
        key: key.as_str().into(),
        site_digest: copy.stamp.site,
        url_digests: Some(copy.stamp.url),
        status: head.status.as_u16(),
        headers: fields(&response),
        request: fields(&request),
        terms: head.terms(),
        body: head.body_id,
        slices: head.slices,
        written: micros(now.earliest),
        age: micros(head.age(now.instant)),
        checked,
    };
    frame(&serde_json::to_vec(&description).ok()?, &copy.body)
}

pub(super) fn frame(json: &[u8], body: &[u8]) -> Option<Vec<u8>> {
    let length = u32::try_from(json.len()).ok()?.to_le_bytes();
    Some([&checksum(json, body).to_le_bytes()[..], &length, json].concat())
}

/// The bytes to write over a record's head, so that its lifetime ends now.
pub(super) fn expire(record: &Bytes, now: Moment) -> Option<Vec<u8>> {
    let (mut description, body) = decode(record).ok()?;
    let age = description.age(now).unwrap_or_default();
    description.terms = description.terms.expired_at(age);
    // A shorter lifetime takes no more digits, and JSON may end in spaces.
    let mut json = serde_json::to_vec(&description).ok()?;
    let spare = (record.len() - PREFIX - body.len()).checked_sub(json.len())?;
    json.resize(json.len() + spare, b' ');
    frame(&json, &body)
}

/// Where the body begins, by the first bytes of a record.
pub(super) fn length_before_body(start: &[u8]) -> Option<u32> {
    let &[.., a, b, c, d] = start.first_chunk::<PREFIX>()?;
    u32::from_le_bytes([a, b, c, d]).checked_add(PREFIX as u32)
}

/// The description and the body of a whole record.
pub(super) fn decode(record: &Bytes) -> io::Result<(Description<'_>, Bytes)> {
    let corrupt = || io::Error::new(ErrorKind::InvalidData, "a copy fails its checksum");
    let (&prefix, rest) = record.split_first_chunk::<PREFIX>().ok_or_else(corrupt)?;
    let [expected @ .., a, b, c, d] = prefix;
    let json_length = u32::from_le_bytes([a, b, c, d]) as usize;
    let (json, body) = rest.split_at_checked(json_length).ok_or_else(corrupt)?;
    if checksum(json, body).to_le_bytes() != expected {
        return Err(corrupt());
    }
    // A body that is not copied keeps its description in memory too, uncounted.
    let body = match body.len() / 16 >= json.len() {
        true => record.slice_ref(body),
        false => Bytes::copy_from_slice(body),
    };
    let json = str::from_utf8(json).map_err(|_| corrupt())?;
    Ok((serde_json::from_str(json)?, body))
}

impl<'a> Description<'a> {
    /// Parses the description from the bytes before the body, without verifying the checksum.
    pub fn unverified(start: &'a [u8]) -> Option<Self> {
        serde_json::from_slice(start.get(PREFIX..length_before_body(start)? as usize)?).ok()
    }

    pub fn key(&self) -> Option<Key> {
        Key::from_peer(&self.key).ok()
    }

    /// `None` if the clock has gone back.
    fn age(&self, now: Moment) -> Option<Duration> {
        let rested = now.latest.checked_sub(Duration::from_micros(self.written));
        Some(Duration::from_micros(self.age) + rested?)
    }

    /// The copy, if it is the one asked for.
    pub fn revive(self, key: &Key, stamp: Stamp, body: Bytes, now: Moment) -> Option<Arc<Stored>> {
        if self.key != key.as_str() {
            return None;
        }
        let age = self.age(now);
        let provenance = Provenance {
            terms: self.terms,
            body_id: self.body,
            age: age.unwrap_or(Duration::from_micros(self.age)),
            received: now.instant,
            born: self.checked,
        };
        let head = Head::new(
            &header_map(self.request)?,
            StatusCode::from_u16(self.status).ok()?,
            &header_map(self.headers)?,
            provenance,
        )
        .sliced(self.slices);
        if age.is_none() {
            head.distrust();
        }
        Some(Stored::new(Arc::new(head), body, true, stamp))
    }
}

fn checksum(json: &[u8], body: &[u8]) -> u64 {
    xxh3_64_with_seed(body, xxh3_64(json))
}

fn fields(headers: &HeaderMap) -> Vec<Field<'_>> {
    let text = |value: &HeaderValue| value.as_bytes().iter().copied().map(char::from).collect();
    let fields = headers.iter();
    fields
        .map(|(name, value)| Field(name.as_str(), text(value)))
        .collect()
}

fn header_map(fields: Vec<Field<'_>>) -> Option<HeaderMap> {
    let mut headers = HeaderMap::try_with_capacity(fields.len()).ok()?;
    for Field(name, value) in fields {
        let value = if value.is_ascii() {
            HeaderValue::from_str(&value)
        } else {
            let bytes: Option<Vec<u8>> = value.chars().map(|c| c.try_into().ok()).collect();
            HeaderValue::try_from(bytes?)
        };
        headers.append(HeaderName::try_from(name).ok()?, value.ok()?);
    }
    Some(headers)
}

//! The rules by example, one topic a file, and properties that hold for any bytes.

mod conditional;
mod date;
mod fields;
mod freshness;
mod key;
mod properties;
mod slice;
mod storable;
mod validators;
mod vary;

use std::time::{Duration, SystemTime};

use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};

use super::{Policy, Refusal, assess, storable::Storable};

/// Fields from lines of `Name: value`.
fn fields(text: &str) -> HeaderMap {
    let field = |line: &str| {
        let (name, value) = line.split_once(':').unwrap();
        (
            name.trim().parse::<HeaderName>().unwrap(),
            HeaderValue::from_str(value.trim()).unwrap(),
        )
    };
    text.lines().map(field).collect()
}

fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

fn now() -> SystemTime {
    SystemTime::UNIX_EPOCH + secs(1_700_000_000)
}

/// The HTTP date this many seconds from [`now`].
fn date(offset: i64) -> String {
    let distance = secs(offset.unsigned_abs());
    httpdate::fmt_http_date(if offset < 0 {
        now() - distance
    } else {
        now() + distance
    })
}

/// Judges a response that came at once.
fn judge(policy: &Policy, request: &str, status: u16, response: &str) -> Result<Storable, Refusal> {
    let status = StatusCode::from_u16(status).unwrap();
    assess(
        policy,
        &fields(request),
        status,
        &fields(response),
        now(),
        now(),
    )
}

/// Judges a 200 to a plain request, under the default policy.
fn judge_plain(response: &str) -> Result<Storable, Refusal> {
    judge(&Policy::default(), "", 200, response)
}

//! Fields by which origins address other caches. Where a site says so, they are translated into
//! `CDN-Cache-Control`, which has the same job (RFC 9213).

use std::time::{Duration, SystemTime};

use http::header::CDN_CACHE_CONTROL;
use http::{HeaderMap, HeaderName};

use super::syntax::{delta_seconds, members, sole, split_once};

/// A directive that means nothing, and shows that the field is a translation.
const MARK: &str = ", translated";

/// Of two that a response has, the earlier here counts.
#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    Hash,
    PartialOrd,
    Ord,
    strum::IntoStaticStr,
    strum::VariantArray,
)]
#[strum(serialize_all = "kebab-case")]
pub enum Dialect {
    /// nginx's.
    XAccelExpires,
    /// The W3C's Edge Architecture Specification, as Fastly and Varnish setups use it.
    SurrogateControl,
}

/// Removes the fields of these `dialects`, which are for this cache alone.
pub fn translate(response: &mut HeaderMap, dialects: &[Dialect], now: SystemTime) {
    for &dialect in dialects {
        let name = HeaderName::from_static(dialect.into());
        let directives = match dialect {
            Dialect::XAccelExpires => {
                sole(response, name.clone()).and_then(|it| of_expiry(it, now))
            }
            Dialect::SurrogateControl => of_surrogate(members(response, name.clone())),
        };
        response.remove(name);
        if let Some(Ok(directives)) = directives.map(|text| (text + MARK).try_into()) {
            response.entry(CDN_CACHE_CONTROL).or_insert(directives);
        }
    }
}

/// Keeps a translation from caches further down, which it was not meant for.
pub fn hide_translation(response: &mut HeaderMap) {
    if sole(response, CDN_CACHE_CONTROL).is_some_and(|it| it.ends_with(MARK.as_bytes())) {
        response.remove(CDN_CACHE_CONTROL);
    }
}

/// Seconds, or `@` and a Unix time. `off` says nothing.
fn of_expiry(value: &[u8], now: SystemTime) -> Option<String> {
    let lifetime = match value.strip_prefix(b"@") {
        Some(time) => {
            let end = SystemTime::UNIX_EPOCH + delta_seconds(time)?;
            end.duration_since(now).unwrap_or_default()
        }
        None => delta_seconds(value)?,
    };
    Some(match lifetime {
        Duration::ZERO => "no-store".into(),
        _ => format!("max-age={}", lifetime.as_secs()),
    })
}

/// A directive with `;` is for one device by name, and this cache has none.
fn of_surrogate<'a>(directives: impl Iterator<Item = &'a [u8]>) -> Option<String> {
    let translate = |directive: &[u8]| {
        let (name, argument) = split_once(directive, b'=').unwrap_or((directive, b""));
        let name = str::from_utf8(name).ok()?.to_ascii_lowercase();
        // `max-age=60+30` may be kept for 30 s more, if it cannot be renewed.
        let (time, extension) = split_once(argument, b'+').unwrap_or((argument, b""));
        let seconds = |time| delta_seconds(time).map(|it| it.as_secs());
        match (name.as_str(), seconds(extension)) {
            ("no-store" | "no-store-remote", _) => Some("no-store".into()),
            ("private" | "no-cache" | "must-revalidate", _) => Some(name.clone()),
            ("max-age", Some(more)) => {
                Some(format!("max-age={}, stale-if-error={more}", seconds(time)?))
            }
            ("max-age" | "stale-while-revalidate" | "stale-if-error", _) => {
                Some(format!("{name}={}", seconds(time)?))
            }
            _ => None,
        }
    };
    let for_all = directives.filter(|directive| !directive.contains(&b';'));
    let translated: Vec<_> = for_all.filter_map(translate).collect();
    // Stale windows alone must not take the place of `Cache-Control`.
    let is_decisive = |it: &String| !it.starts_with("stale-") && it != "must-revalidate";
    translated
        .iter()
        .any(is_decisive)
        .then(|| translated.join(", "))
}

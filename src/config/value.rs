//! Parsers for the kinds of value that settings have. An error is the cause, ready to show.

use std::fmt::Display;
use std::net::{IpAddr, SocketAddr};
use std::ops::RangeInclusive;
use std::str::FromStr;
use std::time::Duration;

use bytesize::ByteSize;
use http::uri::Authority;
use ipnet::IpNet;

use crate::metrics::Label;

/// Keeps every deadline far from where `Instant` overflows.
const LONGEST: Duration = Duration::from_secs(3650 * 86_400);

/// Turns a setting's text into its value.
pub(super) trait Parser<T>: Fn(&str) -> Result<T, String> {}

impl<T, F: Fn(&str) -> Result<T, String>> Parser<T> for F {}

pub(super) fn text(text: &str) -> Result<String, String> {
    Ok(text.to_owned())
}

/// A node's name or zone.
pub(super) fn label(text: &str) -> Result<String, String> {
    if text.len() > 128 {
        Err(format!("is {} bytes long; the most is 128", text.len()))
    } else if text.contains(char::is_control) {
        Err(format!("`{text}` has a control character"))
    } else {
        Ok(text.to_owned())
    }
}

/// The variant of an enum that `text` names.
pub(super) fn choice<T: Label>(text: &str) -> Result<T, String> {
    let choices: Vec<_> = T::all().map(|choice| (choice.as_str(), choice)).collect();
    one_of(&choices)(text)
}

fn one_of<T: Copy>(choices: &[(&str, T)]) -> impl Parser<T> {
    move |text: &str| {
        let choice = choices
            .iter()
            .find(|(name, _)| name.eq_ignore_ascii_case(text));
        choice.map(|(_, value)| *value).ok_or_else(|| {
            let names: Vec<_> = choices
                .iter()
                .map(|(name, _)| format!("`{name}`"))
                .collect();
            format!("must be {}, not `{text}`", names.join(" or "))
        })
    }
}

pub(super) fn flag(text: &str) -> Result<bool, String> {
    one_of(&[("true", true), ("false", false)])(text)
}

pub(super) fn whole<T: FromStr + PartialOrd + Display>(range: RangeInclusive<T>) -> impl Parser<T> {
    within("a whole number", range)
}

pub(super) fn number(range: RangeInclusive<f64>) -> impl Parser<f64> {
    within("a number", range)
}

fn within<T: FromStr + PartialOrd + Display>(
    kind: &'static str,
    range: RangeInclusive<T>,
) -> impl Parser<T> {
    move |text: &str| {
        let value = text.parse().ok().filter(|value| range.contains(value));
        value.ok_or_else(|| {
            format!(
                "must be {kind} from {} to {}, not `{text}`",
                range.start(),
                range.end()
            )
        })
    }
}

/// A span of time, which may be zero.
pub(super) fn duration(text: &str) -> Result<Duration, String> {
    match humantime::parse_duration(text) {
        Ok(duration) if duration <= LONGEST => Ok(duration),
        Ok(_) => Err(format!("must be under ten years, not `{text}`")),
        Err(_) => Err(format!(
            "must be a time with a unit, such as `500ms`, `10s` or `1h`, not `{text}`"
        )),
    }
}

/// A span of time of at least a millisecond.
pub(crate) fn period(text: &str) -> Result<Duration, String> {
    Some(duration(text)?)
        .filter(|period| *period >= Duration::from_millis(1))
        .ok_or_else(|| format!("must be at least 1ms, not `{text}`"))
}

pub(super) fn size(least: ByteSize) -> impl Parser<u64> {
    move |text: &str| match text.parse::<ByteSize>() {
        Ok(size) if size < least => Err(format!("must be at least {least}, not `{text}`")),
        Ok(size) if size > ByteSize::pib(1) => Err(format!("must be at most 1 PiB, not `{text}`")),
        Ok(size) => Ok(size.as_u64()),
        Err(_) => Err(format!(
            "must be a size, such as `512MiB` or `4GB`, not `{text}`"
        )),
    }
}

/// An address to listen on. `:PORT` means every IPv4 interface.
pub(super) fn address(text: &str) -> Result<SocketAddr, String> {
    let spelled_out = match text.rsplit_once(':') {
        Some(("", port)) => format!("0.0.0.0:{port}"),
        Some(("localhost", port)) => format!("127.0.0.1:{port}"),
        _ => text.to_owned(),
    };
    spelled_out.parse().map_err(|_| {
        format!("must be an IP address and a port, such as `127.0.0.1:8080` or `[::]:8080`, not `{text}`")
    })
}

/// An address that another machine can connect to.
pub(super) fn reachable_address(text: &str) -> Result<SocketAddr, String> {
    Some(address(text)?)
        .filter(|address| !address.ip().is_unspecified() && address.port() != 0)
        .ok_or_else(|| format!("must be an address that peers can connect to, not `{text}`"))
}

pub(super) fn host_and_port(text: &str) -> Result<String, String> {
    authority(text)
        .filter(|authority| authority.port().is_some())
        .map(|_| text.to_owned())
        .ok_or_else(|| format!("must be HOST:PORT, such as `10.0.0.1:7080`, not `{text}`"))
}

/// One address, or a range in CIDR notation.
pub(super) fn network(text: &str) -> Result<IpNet, String> {
    text.parse()
        .or_else(|_| text.parse::<IpAddr>().map(IpNet::from))
        .map_err(|_| format!("must be an IP address or a range such as `10.0.0.0/8`, not `{text}`"))
}

/// The server that `http://HOST[:PORT]` names.
pub(crate) fn http_server(text: &str) -> Result<Authority, String> {
    match server(text)? {
        (false, authority) => Ok(authority),
        (true, _) => Err(format!(
            "https is not supported here; give an http:// URL, not `{text}`"
        )),
    }
}

/// Whether a URL with no path is `https`, and the server that it names.
pub(super) fn server(text: &str) -> Result<(bool, Authority), String> {
    if text.contains('@') {
        return Err("must not have a user name or password".into());
    }
    let malformed = || {
        format!("must be a URL of the form http://HOST[:PORT] or https://HOST[:PORT], not `{text}`")
    };
    let (scheme, rest) = text.split_once("://").ok_or_else(malformed)?;
    let https = scheme.eq_ignore_ascii_case("https");
    if !https && !scheme.eq_ignore_ascii_case("http") {
        return Err(malformed());
    }
    let rest = rest.strip_suffix('/').unwrap_or(rest);
    if rest.contains(['/', '?', '#']) {
        return Err(format!(
            "must name only a server, with no path or query, not `{text}`"
        ));
    }
    Ok((
        https,
        authority(&rest.to_ascii_lowercase()).ok_or_else(malformed)?,
    ))
}

/// `Authority` alone lets through an empty host, user info, and ports that are no numbers.
fn authority(text: &str) -> Option<Authority> {
    let authority: Authority = text.parse().ok()?;
    let host = authority.host();
    let host_is_sound = match host.strip_prefix('[') {
        Some(rest) => rest
            .strip_suffix(']')?
            .parse::<std::net::Ipv6Addr>()
            .is_ok(),
        None => {
            !host.is_empty()
                && host
                    .bytes()
                    .all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte))
        }
    };
    let port_is_sound = match text.strip_prefix(host)? {
        "" => true,
        _ => authority.port_u16().is_some_and(|port| port != 0),
    };
    (host_is_sound && port_is_sound).then_some(authority)
}

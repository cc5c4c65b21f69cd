//! The demo's built-in origin.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use anyhow::{Context, Result};
use axum::extract::State;
use axum::response::{IntoResponse, Response};
use axum::serve::ListenerExt;
use http::{Uri, header};
use tokio::net::TcpListener;

const INDEX: &str = "\
This is the origin of `treering demo`. Put anything in place of NAME.

  /small/NAME     1 KiB, cacheable for an hour; so is any path not listed here
  /large/NAME     256 KiB, cacheable for an hour
  /slow/NAME      takes 2 s: requests that arrive meanwhile share one fetch
  /brief/NAME     cacheable for 5 s
  /private/NAME   never cached

Each body starts with the number of the fetch that made it, so a copy is easy to tell.
Each response is tagged with its kind: try `treering purge --tag small`.
";

/// Serves on a free loopback port until the runtime ends.
pub(super) async fn start() -> Result<SocketAddr> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))
        .await
        .context("cannot start the built-in origin")?;
    let address = listener.local_addr()?;
    let listener = listener.tap_io(|stream| {
        // Failing to set this only makes the origin slower.
        let _ = stream.set_nodelay(true);
    });
    let routes = axum::Router::new()
        .fallback(answer)
        .with_state(Arc::default());
    tokio::spawn(axum::serve(listener, routes).into_future());
    Ok(address)
}

async fn answer(State(fetches): State<Arc<AtomicU64>>, uri: Uri) -> Response {
    let fetch = fetches.fetch_add(1, Ordering::Relaxed) + 1;
    let hour = "max-age=3600";
    let (kind, caching, body) = match uri.path().split('/').nth(1) {
        _ if uri.path() == "/" => ("index", hour, INDEX.to_owned()),
        Some("large") => ("large", hour, body(fetch, 256 * 1024)),
        Some("slow") => {
            tokio::time::sleep(Duration::from_secs(2)).await;
            ("slow", hour, body(fetch, 1024))
        }
        Some("brief") => ("brief", "max-age=5", body(fetch, 1024)),
        Some("private") => ("private", "no-store", body(fetch, 1024)),
        _ => ("small", hour, body(fetch, 1024)),
    };
    let tag = header::HeaderName::from_static("cache-tag");
    ([(header::CACHE_CONTROL, caching), (tag, kind)], body).into_response()
}

/// `bytes` of text, in lines of 64.
fn body(fetch: u64, bytes: usize) -> String {
    let first = format!("{:.<63}\n", format!("origin fetch {fetch} "));
    first + &format!("{:.<63}\n", "").repeat(bytes / 64 - 1)
}

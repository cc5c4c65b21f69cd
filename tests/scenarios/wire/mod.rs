//! What passes between client and origin without being cached, over either version of HTTP.

mod fields;
mod flow;
mod resends;
mod streams;

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use http_body_util::BodyExt;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::support::client::{call, get};
use crate::support::cluster::Cluster;
use crate::support::origin::{Origin, reply, streamed};
use crate::support::wire::Protocol::{Http1, Http2};
use crate::support::wire::{PROTOCOLS, all_of, echo, fed, next_frame, request, whole};
use crate::support::{eventually, pattern};

/// The errors that say something is wrong with the origin.
async fn origin_faults(cluster: &Cluster) -> usize {
    let mut total = 0;
    for kind in ["broken", "timeout", "unreachable"] {
        let series = format!("treering_origin_errors_total{{kind=\"{kind}\"}}");
        total += cluster.total(&series).await;
    }
    total
}

//! Behaviour through real sockets: a scripted origin, a cluster of real nodes, and clients.

#![allow(clippy::unwrap_used)]

#[path = "../support/mod.rs"]
mod support;

mod access_log;
mod admin;
mod bad_day;
mod bodies;
mod combinations;
mod compression;
mod disk;
mod failover;
mod faithful;
mod freshness;
mod frontend;
mod hottest;
mod latency;
mod leaks;
mod metrics;
mod protection;
mod proxying;
mod purge;
mod purge_dialects;
mod purge_log;
mod purge_names;
mod scaling;
mod schemes;
mod sharing;
mod signed_in;
mod sites;
mod slices;
mod stale;
mod transparent;
mod trees;
mod variants;
mod wire;
mod writes;
mod zones;

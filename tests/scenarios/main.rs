//! Behaviour through real sockets: a scripted origin, a cluster of real nodes, and clients.

#![allow(clippy::unwrap_used)]

#[path = "../support/mod.rs"]
mod support;

mod access_log;
mod admin;
mod metrics;
mod schemes;
mod trees;
mod zones;

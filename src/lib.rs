//! An HTTP edge cache cluster on consistent hashing and random trees.
//!
//! [`placement`] says which node holds a key, and [`routing`] whom to ask for it.

#[cfg(feature = "benchmarks")]
#[doc(hidden)]
pub mod benchmarks;
#[doc(hidden)]
pub mod cli;
#[cfg(feature = "fuzzing")]
#[doc(hidden)]
pub mod fuzz;
pub mod placement;
pub mod routing;

mod access_log;
mod admin;
mod body;
mod budget;
mod cache;
mod clock;
mod cluster;
mod compress;
mod config;
mod edge;
mod http2;
mod message;
mod metrics;
mod node;
mod origin;
mod peer;
mod peer_server;
mod per_thread;
mod reload;
mod schemes;
mod semantics;
mod server;
mod sim;
mod site;
mod store;
mod text;
mod upstream;

pub use config::{Config, ConfigBuilder, ConfigError};
pub use node::{Node, StartError};

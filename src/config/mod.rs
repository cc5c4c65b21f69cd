//! Settings: their types and defaults, and how they are read.
//!
//! A setting is a field in `settings.rs` and one line in the `read` function below it. That line
//! makes its key known to the file, the environment, `--set` and the spelling suggestions.

mod bucket;
mod builder;
mod certificate;
mod compression;
mod conditions;
mod error;
mod error_pages;
mod file;
mod frontend;
mod latency;
mod origin;
mod reader;
mod reload;
mod rule;
mod secret;
mod settings;
mod site;
#[cfg(test)]
mod tests;
pub(crate) mod value;

pub(crate) use bucket::Bucket;
pub use builder::ConfigBuilder;
pub(crate) use certificate::{BadPair, Certificate, Pair};
pub use error::ConfigError;
pub(crate) use frontend::Frontend;
pub(crate) use latency::LatencyClass;
pub(crate) use origin::{Origin, Protocol};
pub(crate) use secret::{Secret, SecretKind};
pub use settings::*;
pub(crate) use site::Site;

//! The admin port: metrics, health, and the API.

pub(crate) mod api;

//! Settings: their types and defaults, and how they are read.

mod settings;

pub use settings::*;

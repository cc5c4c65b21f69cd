//! What is not cached passes as it is, and every shortcut for what is cached has a way back.

mod by_address;
mod conditions;
mod heads;
mod ranges;
mod refusals;

const FRESH: &str = "cache-control: max-age=600";
const PRIVATE: &str = "cache-control: private";

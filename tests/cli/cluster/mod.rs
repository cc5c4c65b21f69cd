//! Clusters of real processes, which are killed, paused, cut apart and purged under load.

mod chaos;
mod checker;
mod fleet;
mod homes;
mod network;
mod promises;
mod regions;
mod site;
mod slow_link;

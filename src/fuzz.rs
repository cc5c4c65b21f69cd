//! What the targets in `fuzz/` run. Each takes any bytes, and panics if a property does not hold.

/// The scanner finds requests where hyper does.
pub fn framing(input: &[u8]) {
    crate::server::fuzz::framing(input);
}

/// Keys read back as they were made, and purges and rules see through every spelling.
pub fn keys(input: &[u8]) {
    crate::site::fuzz::keys(input);
}

/// The cluster's calls and gossip read back as they were written, and can be acted on.
pub fn peer_messages(input: &[u8]) {
    crate::cluster::fuzz::messages(input);
}

/// The `treering-peer` field reads back as it was written.
pub fn peer_header(input: &[u8]) {
    crate::proxy::fuzz::header(input);
}

/// Records and index files read back as they were written, and not at all if damaged.
pub fn disk_records(input: &[u8]) {
    crate::store::fuzz::records(input);
}

/// No restart loses a purge that the marks file held.
pub fn purge_journal(input: &[u8]) {
    crate::store::fuzz::journal(input);
}

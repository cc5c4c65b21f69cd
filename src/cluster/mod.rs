//! Membership, peer links and the delivery of purges.

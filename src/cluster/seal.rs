//! Encrypts gossip datagrams, so that only one incarnation of one member can open each, and only
//! once.
//!
//! A datagram is the protocol version (1 byte), the sender's incarnation (8) and its counter (8),
//! then the sealed content. The key depends on both incarnations, so the counter alone is a unique
//! nonce.

use std::collections::HashMap;

use ring::aead::{Aad, Nonce};

use super::keys::Key;
use super::wire::VERSION;

const HEAD: usize = 17;
const SENDERS_KEPT: usize = 1 << 16;

pub(super) struct Seal {
    keys: Vec<Key>,
    incarnation: u64,
    sent: u64,
    /// The highest counter from each incarnation. A reordered datagram is dropped, which SWIM
    /// tolerates.
    received: HashMap<u64, u64>,
}

impl Seal {
    pub fn new(keys: Vec<Key>, incarnation: u64) -> Self {
        Self {
            keys,
            incarnation,
            sent: 0,
            received: HashMap::new(),
        }
    }

    /// `None` if the recipient has none of our secrets.
    pub fn close(&mut self, to: u64, their_keys: &[u32], mut content: Vec<u8>) -> Option<Vec<u8>> {
        let key = self.keys.iter().find(|key| their_keys.contains(&key.id))?;
        self.sent += 1;
        let head = [
            &[VERSION][..],
            &self.incarnation.to_be_bytes(),
            &self.sent.to_be_bytes(),
        ]
        .concat();
        key.gossip(self.incarnation, to)
            .seal_in_place_append_tag(nonce(self.sent), Aad::from(&head), &mut content)
            .ok()?;
        Some([head, content].concat())
    }

    /// The sender's incarnation and the content, if the datagram is genuine, meant for us, and new.
    pub fn open(&mut self, datagram: &[u8]) -> Option<(u64, Vec<u8>)> {
        let (head, sealed) = datagram.split_first_chunk::<HEAD>()?;
        let from = u64::from_be_bytes(*head[1..].first_chunk()?);
        let counter = u64::from_be_bytes(*head.last_chunk()?);
        if head[0] != VERSION
            || self
                .received
                .get(&from)
                .is_some_and(|&seen| counter <= seen)
        {
            return None;
        }
        let content = self.keys.iter().find_map(|key| {
            let mut buffer = sealed.to_vec();
            let key = key.gossip(from, self.incarnation);
            let length = key
                .open_in_place(nonce(counter), Aad::from(head), &mut buffer)
                .ok()?
                .len();
            buffer.truncate(length);
            Some(buffer)
        })?;
        self.received.insert(from, counter);
        Some((from, content))
    }

    /// Drops the counters of ended incarnations, once there are very many.
    pub fn prune(&mut self, is_known: impl Fn(u64) -> bool) {
        if self.received.len() > SENDERS_KEPT {
            self.received
                .retain(|&incarnation, _| is_known(incarnation));
        }
    }
}

fn nonce(counter: u64) -> Nonce {
    let mut nonce = [0; 12];
    nonce[4..].copy_from_slice(&counter.to_be_bytes());
    Nonce::assume_unique_for_key(nonce)
}

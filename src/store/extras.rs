//! The copies held away from their root, in the order in which they give way.

use std::collections::VecDeque;
use std::sync::{Arc, Weak};

use super::Stored;
use crate::semantics::Key;

/// A clock: the oldest copy goes first, unless it was hit since its last turn.
#[derive(Default)]
pub(super) struct Extras {
    queue: VecDeque<Extra>,
    /// Includes copies that have left the store since, until their turn comes.
    bytes: u64,
}

struct Extra {
    key: Key,
    copy: Weak<Stored>,
    size: u64,
}

impl Extra {
    fn live(&self) -> Option<Arc<Stored>> {
        self.copy.upgrade().filter(|copy| !copy.is_at_root())
    }
}

impl Extras {
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    pub fn push(&mut self, key: Key, copy: &Arc<Stored>) {
        let size = copy.size();
        self.bytes += size;
        self.queue.push_back(Extra {
            key,
            copy: Arc::downgrade(copy),
            size,
        });
    }

    /// The next copy to evict, while the extras exceed `share`.
    pub fn pop_over(&mut self, share: u64) -> Option<(Key, Arc<Stored>)> {
        let mut second_chances = self.queue.len().min(32);
        while self.bytes > share {
            let extra = self.queue.pop_front()?;
            match extra.live() {
                Some(copy) if second_chances > 0 && copy.fade() => {
                    second_chances -= 1;
                    self.queue.push_back(extra);
                }
                live => {
                    self.bytes -= extra.size;
                    if let Some(copy) = live {
                        return Some((extra.key, copy));
                    }
                }
            }
        }
        None
    }

    pub fn forget_departed(&mut self) {
        self.queue.retain(|extra| extra.live().is_some());
        self.bytes = self.queue.iter().map(|extra| extra.size).sum();
    }
}

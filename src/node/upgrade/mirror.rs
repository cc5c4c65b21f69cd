//! Keeps the invalidations of an upgrade's two processes alike, and carries copies between them.

use std::io;

use tokio::sync::{mpsc, watch};
use tokio_util::task::AbortOnDropHandle;

use super::wire::{Message, Reader, Writer};
use crate::node::parts::Parts;
use crate::store::handover;
use crate::store::invalidation::{Epoch, Frontier};

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Side {
    Old,
    New,
}

/// No method may be cancelled unless this is dropped too: it may have written half a message.
pub(super) struct Mirror {
    parts: Parts,
    side: Side,
    writer: Writer,
    /// The invalidations that have been sent, and the epoch at which they stood so.
    sent: (Frontier, Epoch),
    /// The other's epoch, up to which its invalidations are applied here.
    applied: watch::Receiver<Epoch>,
    /// The messages that the mirror does not handle itself. It closes when the other process ends.
    others: mpsc::UnboundedReceiver<Message>,
    _reading: AbortOnDropHandle<()>,
}

impl Mirror {
    pub fn new(parts: Parts, side: Side, mut reader: Reader, writer: Writer) -> Self {
        let (set_applied, applied) = watch::channel(Epoch(0));
        let (pass_on, others) = mpsc::unbounded_channel();
        let reading = {
            let parts = parts.clone();
            // A task of its own, or two processes that both write could wait for each other.
            tokio::spawn(async move {
                let _ = read(&parts, side, &mut reader, &set_applied, &pass_on).await;
                reader.until_end().await;
            })
        };
        Self {
            parts,
            side,
            writer,
            sent: (Frontier::new(), Epoch(0)),
            applied,
            others,
            _reading: AbortOnDropHandle::new(reading),
        }
    }

    /// Sends `message`, after every invalidation that came before it. A write fails only if the
    /// other process is gone, which [`Self::next`] reports after that process's last words.
    pub async fn send(&mut self, message: &Message) {
        if self.send_invalidations().await.is_ok() {
            let _ = self.writer.send(message).await;
        }
    }

    /// Sends every copy in memory. Each is checked after the invalidations that precede it in the
    /// stream, and the receiver holds those that follow against it. So no purge falls in between.
    pub async fn send_copies(&mut self) -> io::Result<()> {
        let cache = self.parts.cache.clone();
        for (key, copy) in cache.store().iter() {
            self.send_invalidations().await?;
            if let Some(head) = handover::export(cache.store(), &key, &copy) {
                (self.writer.copy(copy.is_at_root(), &head, &copy.body)).await?;
            }
            tokio::task::coop::consume_budget().await;
        }
        Ok(())
    }

    /// Mirrors invalidations until another kind of message comes. `None` once the other process is
    /// gone.
    pub async fn next(&mut self) -> Option<Message> {
        let invalidations = self.parts.cache.store().invalidations().clone();
        loop {
            let _ = self.send_invalidations().await;
            tokio::select! {
                message = self.others.recv() => return message,
                () = invalidations.unmirrored() => {}
                Ok(()) = self.applied.changed() => self.acknowledge().await,
            }
        }
    }

    pub async fn run_to_end(mut self) {
        while self.next().await.is_some() {}
    }

    async fn send_invalidations(&mut self) -> io::Result<()> {
        let invalidations = self.parts.cache.store().invalidations();
        if invalidations.epoch() == self.sent.1 {
            return Ok(());
        }
        // In this order, the delta reaches at least as far as the frontier.
        let (frontier, epoch) = invalidations.frontier();
        let delta = invalidations.beyond(&self.sent.0);
        self.sent = (frontier, epoch);
        let message = Message::Invalidations(epoch, delta);
        self.writer.send(&message).await
    }

    async fn acknowledge(&mut self) {
        let epoch = *self.applied.borrow_and_update();
        if self.side == Side::Old || handover::save_invalidations(self.parts.cache.store()).await {
            // Read after the invalidations were applied: a member admitted later gets them from us.
            let confirmers = self.parts.peers.cluster().confirmers();
            let _ = self.writer.send(&Message::Applied(epoch, confirmers)).await;
        }
    }
}

async fn read(
    parts: &Parts,
    side: Side,
    reader: &mut Reader,
    applied: &watch::Sender<Epoch>,
    others: &mpsc::UnboundedSender<Message>,
) -> io::Result<()> {
    let store = parts.cache.store();
    loop {
        match reader.message().await? {
            Message::Invalidations(epoch, delta) => {
                store.invalidations().apply(&delta);
                applied.send_replace(epoch);
            }
            Message::Applied(epoch, confirmers) => {
                if side == Side::Old {
                    parts.peers.cluster().set_successors_confirmers(confirmers);
                }
                store.invalidations().set_mirrored(epoch);
            }
            Message::Copy { is_at_root, length } => {
                let record = reader.bytes(length).await?;
                handover::import(store, &record, is_at_root);
                tokio::task::coop::consume_budget().await;
            }
            other => drop(others.send(other)),
        }
    }
}

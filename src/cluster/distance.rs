//! Measures round trips to the other members, with echo datagrams on the gossip socket.

mod table;
#[cfg(test)]
mod tests;

use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::Notify;
use tokio::time::sleep;

use self::table::{QUICK, Table};
use super::members::Members;
use super::views::Views;
use super::wire;

/// Sets an echo apart from foca's messages, which begin with the length of their sender's name.
const ECHO_TAG: u8 = 0;

/// Each has the time at which the call left, by the caller's clock.
#[derive(Serialize, Deserialize)]
pub(super) enum Echo {
    Call(Duration),
    Return(Duration),
}

impl Echo {
    pub fn encode(&self) -> Vec<u8> {
        wire::encode(&(ECHO_TAG, self))
    }

    pub fn decode(message: &[u8]) -> Option<Self> {
        postcard::from_bytes(message.strip_prefix(&[ECHO_TAG])?).ok()
    }
}

pub(super) struct Distances {
    born: Instant,
    table: Mutex<Table>,
    in_doubt: Notify,
}

impl Distances {
    pub fn new(born: Instant) -> Self {
        Self {
            born,
            table: Mutex::default(),
            in_doubt: Notify::new(),
        }
    }

    pub fn round_trip(&self, name: &str) -> Option<Duration> {
        self.table.lock().round_trip(name)
    }

    pub async fn measure(&self, members: &Members, views: &Views) {
        let mut changes = views.watch();
        changes.mark_changed();
        loop {
            let now = self.born.elapsed();
            let (due, pause) = {
                let mut table = self.table.lock();
                (table.call(now), table.pause(now))
            };
            let peer = due.and_then(|name| Some(members.lock().peer(&name)?.id().clone()));
            if let Some(peer) = peer {
                members.send(peer, Echo::Call(self.born.elapsed()).encode());
            }
            tokio::select! {
                () = sleep(pause.max(QUICK)) => {}
                () = self.in_doubt.notified() => {}
                _ = changes.changed() => {
                    let view = views.get();
                    let others = view.members.iter().filter(|member| member.name != view.me.name);
                    self.table.lock().follow(others.map(|member| (&member.name, member.address)));
                }
            }
        }
    }

    pub fn on_echo(&self, members: &Members, from: u64, echo: &Echo) {
        let now = self.born.elapsed();
        let membership = members.lock();
        let Some(peer) = membership
            .peer_by_incarnation(from)
            .map(|peer| peer.id().clone())
        else {
            return;
        };
        drop(membership);
        match *echo {
            Echo::Call(left) => members.send(peer, Echo::Return(left).encode()),
            Echo::Return(left) => {
                if self
                    .table
                    .lock()
                    .record(&peer.name, now.saturating_sub(left))
                {
                    self.in_doubt.notify_one();
                }
            }
        }
    }
}

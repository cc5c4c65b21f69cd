//! Measures round trips to the other members, with echo datagrams on the gossip socket.

mod table;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::Notify;
use tokio::time::sleep;

use self::table::{QUICK, Table};
use super::identity::Identity;
use super::{Cluster, wire};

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

#[derive(Default)]
pub(super) struct Distances {
    table: Mutex<Table>,
    in_doubt: Notify,
}

impl Cluster {
    /// The round trip to a member, once it has been measured.
    pub fn round_trip(&self, name: &str) -> Option<Duration> {
        if name == &*self.view.load().me.name {
            return Some(Duration::ZERO);
        }
        self.distances.table.lock().round_trip(name)
    }

    pub(super) async fn measure_distances(self: Arc<Self>) {
        let Distances { table, in_doubt } = &self.distances;
        let mut views = self.watch();
        views.mark_changed();
        loop {
            let now = self.born.elapsed();
            let (due, pause) = {
                let mut table = table.lock();
                (table.call(now), table.pause(now))
            };
            let peer = due.and_then(|name| Some(self.membership.lock().peer(&name)?.id().clone()));
            if let Some(peer) = peer {
                self.send_echo(peer, &Echo::Call(self.born.elapsed()));
            }
            tokio::select! {
                () = sleep(pause.max(QUICK)) => {}
                () = in_doubt.notified() => {}
                _ = views.changed() => {
                    let view = self.view();
                    let others = view.members.iter().filter(|member| member.name != view.me.name);
                    table.lock().follow(others.map(|member| (&member.name, member.address)));
                }
            }
        }
    }

    pub(super) fn on_echo(&self, from: u64, echo: &Echo) {
        let now = self.born.elapsed();
        let members = self.membership.lock();
        let Some(peer) = members
            .peer_by_incarnation(from)
            .map(|peer| peer.id().clone())
        else {
            return;
        };
        drop(members);
        match *echo {
            Echo::Call(left) => self.send_echo(peer, &Echo::Return(left)),
            Echo::Return(left) => {
                let Distances { table, in_doubt } = &self.distances;
                if table.lock().record(&peer.name, now.saturating_sub(left)) {
                    in_doubt.notify_one();
                }
            }
        }
    }

    fn send_echo(&self, to: Identity, echo: &Echo) {
        self.datagrams.try_send(vec![(to, echo.encode())]).ok();
    }
}

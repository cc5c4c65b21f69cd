//! Finds members, at the `cluster.join` addresses and at those of missing members.

use std::collections::{HashMap, HashSet};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use parking_lot::Mutex;
use rand::seq::IteratorRandom;
use tokio::net::lookup_host;
use tokio::time::sleep;

use super::LinkError;
use super::peers::Peers;

/// The time between DNS look-ups of a name: while this node is alone, and once it has peers.
const LOOK_UP_ALONE: Duration = Duration::from_secs(1);
const LOOK_UP: Duration = Duration::from_secs(5);
/// A name may have hundreds of addresses, and the first that answers knows all the others.
const PUSH_PULLS_PER_ROUND: usize = 2;
const BUSY_ROUND: Duration = Duration::from_millis(100);
const IDLE_ROUND: Duration = Duration::from_secs(1);
const FIRST_RETRY: Duration = Duration::from_millis(100);
const LAST_RETRY: Duration = Duration::from_secs(1);
const LAST_RETRY_OF_OUTSIDER: Duration = Duration::from_secs(10);
/// An address is tried again, since it may reach a different node while the first still runs.
const PUSH_PULL_AGAIN: Duration = Duration::from_secs(60);

/// An address to try, at which no active member is known.
struct Contact {
    /// `None` while a push-pull is under way.
    due: Option<Instant>,
    pause: Duration,
    /// The incarnation that answered there.
    remote: Option<u64>,
    last_error: Option<LinkError>,
}

impl Contact {
    fn new(now: Instant) -> Self {
        Self {
            due: Some(now),
            pause: FIRST_RETRY,
            remote: None,
            last_error: None,
        }
    }

    fn failed(&mut self, address: SocketAddr, error: LinkError, now: Instant) {
        let is_outsider = matches!(error, LinkError::OtherSecret | LinkError::NotAPeer(_));
        if self.last_error.as_ref() != Some(&error) {
            if is_outsider {
                tracing::warn!("cannot join {address}: {error}");
            } else {
                tracing::info!("no member at {address} yet: {error}");
            }
        }
        self.due = Some(now + self.pause);
        self.pause = (self.pause * 2).min(if is_outsider {
            LAST_RETRY_OF_OUTSIDER
        } else {
            LAST_RETRY
        });
        self.remote = None;
        self.last_error = Some(error);
    }
}

/// The names in `cluster.join`.
pub(super) struct Seeds {
    names: Vec<String>,
    /// This node's own address.
    own: SocketAddr,
    /// The addresses of each name.
    resolved: Mutex<HashMap<String, HashSet<SocketAddr>>>,
}

impl Seeds {
    pub fn new(names: Vec<String>, own: SocketAddr) -> Self {
        Self {
            names,
            own,
            resolved: Mutex::default(),
        }
    }

    pub fn names(&self) -> &[String] {
        &self.names
    }

    /// Keeps the addresses of one `HOST:PORT` up to date. A failed look-up keeps the last ones.
    pub async fn resolve(&self, peers: &Peers, name: String) {
        let mut has_warned = false;
        loop {
            match lookup_host(&name).await {
                Ok(found) => {
                    has_warned = false;
                    let found: HashSet<SocketAddr> = found.collect();
                    if self.resolved.lock().insert(name.clone(), found.clone()) != Some(found) {
                        peers.members.seek_now.notify_one();
                    }
                }
                Err(error) if !has_warned => {
                    has_warned = true;
                    tracing::warn!(
                        "cannot resolve {name} (cluster.join), and will try again: {error}"
                    );
                }
                Err(_) => {}
            }
            if name.parse::<SocketAddr>().is_ok() {
                return;
            }
            let has_peers = peers.members.lock().has_peers();
            sleep(if has_peers { LOOK_UP } else { LOOK_UP_ALONE }).await;
        }
    }

    /// Tries the seeds, and the addresses of missing and suspect members.
    pub async fn seek(&self, peers: &Peers) {
        let mut contacts: HashMap<SocketAddr, Contact> = HashMap::new();
        let mut push_pulls = FuturesUnordered::new();
        loop {
            let now = Instant::now();
            self.review_contacts(peers, &mut contacts, now);
            let due = contacts
                .iter_mut()
                .filter(|(_, contact)| contact.due.is_some_and(|due| due <= now));
            // Trying an address whose link is down usually costs no handshake.
            let (down, fresh): (Vec<_>, Vec<_>) =
                due.partition(|(address, _)| peers.links.is_down(**address));
            let fresh = fresh
                .into_iter()
                .sample(&mut rand::rng(), PUSH_PULLS_PER_ROUND);
            for (&address, contact) in down.into_iter().chain(fresh) {
                contact.due = None;
                push_pulls.push(async move { (address, peers.push_pull(address).await) });
            }

            let next = contacts.values().filter_map(|contact| contact.due).min();
            let pause = next.map_or(IDLE_ROUND, |due| due.saturating_duration_since(now));
            tokio::select! {
                Some((address, outcome)) = push_pulls.next() => {
                    let now = Instant::now();
                    let contact = contacts.entry(address).or_insert_with(|| Contact::new(now));
                    match outcome {
                        Ok(remote) => *contact = Contact { remote: Some(remote.incarnation), ..Contact::new(now + PUSH_PULL_AGAIN) },
                        Err(error) => contact.failed(address, error, now),
                    }
                }
                () = peers.members.seek_now.notified() => {}
                () = sleep(pause.clamp(BUSY_ROUND, IDLE_ROUND)) => {}
            }
        }
    }

    /// The resolved addresses to join, except this node's own.
    pub fn addresses(&self) -> HashSet<SocketAddr> {
        let seeds = self.resolved.lock();
        let addresses = seeds.values().flatten().copied();
        addresses.filter(|address| *address != self.own).collect()
    }

    /// The names to join that have had no address yet.
    pub fn unresolved(&self) -> Vec<String> {
        let (seeds, names) = (self.resolved.lock(), self.names.iter());
        let unresolved = names.filter(|name| seeds.get(*name).is_none_or(HashSet::is_empty));
        unresolved.cloned().collect()
    }

    fn review_contacts(
        &self,
        peers: &Peers,
        contacts: &mut HashMap<SocketAddr, Contact>,
        now: Instant,
    ) {
        let mut wanted = self.addresses();
        let members = peers.members.lock();
        wanted.extend(members.missing().map(|peer| peer.id().address));
        wanted.remove(&members.me().address);
        for peer in members.active() {
            wanted.remove(&peer.id().address);
        }
        // A suspect may have restarted with no address to join. Only nodes whose own probe failed
        // contact it, or every rumour would cost it a handshake with each member.
        peers.members.suspects.lock().retain(|address| {
            let mut suspects = members
                .active()
                .filter(|peer| peer.member.state() == foca::State::Suspect);
            suspects.any(|peer| peer.id().address == *address)
        });
        wanted.extend(peers.members.suspects.lock().iter());

        contacts.retain(|address, contact| contact.due.is_none() || wanted.contains(address));
        for address in wanted {
            let contact = contacts.entry(address).or_insert_with(|| Contact::new(now));
            let is_gone = |incarnation| {
                incarnation != members.me().incarnation
                    && !members
                        .peer_by_incarnation(incarnation)
                        .is_some_and(|peer| peer.is_active())
            };
            if contact.due.is_some() && contact.remote.is_some_and(is_gone) {
                *contact = Contact::new(now + FIRST_RETRY);
            }
        }
    }
}

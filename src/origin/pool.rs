//! Kept-alive connections to one origin.
//!
//! hyper-util's pooled client does not say whether a failed request had a reused connection, and
//! that alone decides whether a retry is right.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use http::Request;
use parking_lot::Mutex;

use super::affinity::{Affinity, signs_in};
use super::connection::{Connection, Sender};
use super::dial::Dialer;
use crate::config::Protocol;

const MAX_IDLE: usize = 512;
const IDLE_TIMEOUT: Duration = Duration::from_secs(30);
/// Connections retire at this age, so that a busy node too follows a name to its new address.
const MAX_AGE: Duration = Duration::from_secs(60);

pub(super) struct Pool {
    pub dialer: Dialer,
    /// HTTP/1.1, with the moment each fell idle, the longest idle first.
    idle: Mutex<VecDeque<(Connection, Instant)>>,
    /// HTTP/2, in use or not.
    shared: Mutex<Vec<Connection>>,
}

/// Who keeps a request's connection afterwards.
pub(super) enum Owner {
    Pool,
    Client(Affinity),
    /// It is closed.
    Nobody,
}

impl Owner {
    pub fn of<B>(request: &mut Request<B>) -> Self {
        match request.extensions_mut().remove() {
            Some(affinity) => Self::Client(affinity),
            None if signs_in(request.headers()) => Self::Nobody,
            None => Self::Pool,
        }
    }
}

/// A connection whose response is still being read.
pub(super) struct Lease {
    pool: Arc<Pool>,
    connection: Connection,
    owner: Owner,
}

impl Pool {
    pub fn new(dialer: Dialer) -> Arc<Self> {
        Arc::new(Self {
            dialer,
            idle: Mutex::default(),
            shared: Mutex::default(),
        })
    }

    /// An open connection of `owner`'s, if it has one.
    pub async fn take(
        self: &Arc<Self>,
        owner: &Owner,
        protocol: Protocol,
        max_idle: Option<Duration>,
    ) -> Option<Connection> {
        match owner {
            Owner::Pool => self.take_pooled(protocol, max_idle).await,
            // Whatever its age, since no other is signed in.
            Owner::Client(affinity) => {
                let mut connection = affinity.take(self)?;
                let ready = tokio::time::timeout(self.dialer.config.connect, connection.ready());
                (ready.await == Ok(true)).then_some(connection)
            }
            Owner::Nobody => None,
        }
    }

    /// A free stream, or the connection used last if it was idle for at most `max_idle`.
    async fn take_pooled(
        &self,
        protocol: Protocol,
        max_idle: Option<Duration>,
    ) -> Option<Connection> {
        if protocol != Protocol::Http1
            && let Some(stream) = self.take_stream()
        {
            return Some(stream);
        }
        let max_idle = max_idle.unwrap_or(IDLE_TIMEOUT);
        loop {
            let (mut connection, _) = self
                .idle
                .lock()
                .pop_back_if(|(_, since)| since.elapsed() <= max_idle)?;
            if self.is_wanted(&connection)
                && let Sender::Http1(sender) = &mut connection.sender
            {
                // Its task may not yet have run since the last body ended.
                if !sender.is_ready() {
                    tokio::task::yield_now().await;
                }
                if let Some(Ok(())) = sender.ready().now_or_never() {
                    return Some(connection);
                }
            }
        }
    }

    fn take_stream(&self) -> Option<Connection> {
        let shared = self.shared.lock();
        shared
            .iter()
            .find(|one| self.is_wanted(one) && one.has_room())?
            .share()
    }

    fn is_wanted(&self, connection: &Connection) -> bool {
        connection.opened.elapsed() < MAX_AGE
            && !connection.is_closed()
            && !self.dialer.addresses.avoids(connection.address)
    }

    pub async fn connect(&self, owner: &Owner, protocol: Protocol) -> io::Result<Connection> {
        let connection = self.dialer.connect(protocol).await?;
        let mut shared = self.shared.lock();
        if matches!(owner, Owner::Pool) && shared.len() < MAX_IDLE {
            shared.extend(connection.share());
        }
        Ok(connection)
    }

    pub fn lease(self: &Arc<Self>, connection: Connection, owner: Owner) -> Lease {
        Lease {
            pool: Arc::clone(self),
            connection,
            owner,
        }
    }

    fn put_back(&self, connection: Connection) {
        let is_whole = matches!(connection.sender, Sender::Http1(_));
        if is_whole && self.is_wanted(&connection) {
            let mut idle = self.idle.lock();
            if idle.len() == MAX_IDLE {
                idle.pop_front();
            }
            idle.push_back((connection, Instant::now()));
        }
    }

    pub fn prune(&self) {
        self.shared
            .lock()
            .retain(|connection| self.is_wanted(connection));
        self.idle.lock().retain(|(connection, since)| {
            since.elapsed() < IDLE_TIMEOUT && self.is_wanted(connection)
        });
    }
}

impl Lease {
    /// Gives the connection back, once its response has been read to the end.
    pub fn release(self) {
        match self.owner {
            Owner::Pool => self.pool.put_back(self.connection),
            Owner::Client(affinity) => affinity.put_back(&self.pool, self.connection),
            Owner::Nobody => {}
        }
    }
}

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
use super::detour::{Detour, Reach};
use super::dial::Dialer;
use crate::config::Protocol;

const MAX_IDLE: usize = 512;
const IDLE_TIMEOUT: Duration = Duration::from_secs(30);
/// Connections retire at this age, so that a busy node too follows a name to its new address.
const MAX_AGE: Duration = Duration::from_secs(60);
/// And detours at this, since a node that drains waits for those that it has lent.
const MAX_DETOUR_AGE: Duration = Duration::from_secs(2);

pub(super) struct Pool {
    pub dialer: Arc<Dialer>,
    pub reach: Arc<Reach>,
    /// HTTP/1.1, with the moment each fell idle, the longest idle first.
    idle: Mutex<VecDeque<(Connection, Instant)>>,
    /// HTTP/2, in use or not.
    shared: Mutex<Vec<Connection>>,
}

/// What a request asks of its connection.
pub(super) struct Needs {
    pub owner: Owner,
    pub protocol: Protocol,
    /// How long an HTTP/1.1 connection may have been idle.
    pub max_idle: Option<Duration>,
    /// See [`super::http2::weight`].
    pub weight: u64,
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
            dialer: Arc::new(dialer),
            reach: Arc::default(),
            idle: Mutex::default(),
            shared: Mutex::default(),
        })
    }

    /// An open connection of the owner's, if it has one.
    pub async fn take(self: &Arc<Self>, needs: &Needs) -> Option<Connection> {
        match &needs.owner {
            Owner::Pool => self.take_pooled(needs).await,
            // Reuse it whatever its age, since no other connection is authenticated.
            Owner::Client(affinity) => {
                let mut connection = affinity.take(self)?;
                let ready = tokio::time::timeout(self.dialer.config.connect, connection.ready());
                (ready.await == Ok(true)).then_some(connection)
            }
            Owner::Nobody => None,
        }
    }

    /// A free stream, or the connection used last.
    async fn take_pooled(&self, needs: &Needs) -> Option<Connection> {
        if needs.protocol != Protocol::Http1
            && let Some(stream) = self.take_stream(needs.weight)
        {
            return Some(stream);
        }
        // An HTTP/1.1 connection left idle by a declined upgrade cannot carry gRPC.
        if needs.protocol == Protocol::Http2 {
            return None;
        }
        let max_idle = needs.max_idle.unwrap_or(IDLE_TIMEOUT);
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
                if sender.ready().now_or_never() == Some(true) {
                    return Some(connection);
                }
            }
        }
    }

    fn take_stream(&self, weight: u64) -> Option<Connection> {
        let shared = self.shared.lock();
        shared
            .iter()
            .find(|one| one.has_room(weight) && self.is_wanted(one))?
            .share(weight)
    }

    fn is_wanted(&self, connection: &Connection) -> bool {
        let age = connection.opened.elapsed();
        let is_current = match &connection.address {
            Some(address) => {
                age < MAX_AGE && !self.dialer.addresses.avoids(address) && !self.reach.is_cut_off()
            }
            None => age < MAX_DETOUR_AGE,
        };
        is_current && !connection.is_closed()
    }

    pub async fn connect(&self, needs: &Needs, detour: &dyn Detour) -> io::Result<Connection> {
        let connection = self
            .reach
            .connect(&self.dialer, detour, needs.protocol)
            .await?;
        let Some(stream) = connection.share(needs.weight) else {
            return Ok(connection);
        };
        let mut shared = self.shared.lock();
        if matches!(needs.owner, Owner::Pool) && shared.len() < MAX_IDLE {
            shared.push(connection);
        }
        Ok(stream)
    }

    pub fn lease(self: &Arc<Self>, connection: Connection, owner: Owner) -> Lease {
        Lease {
            pool: Arc::clone(self),
            connection,
            owner,
        }
    }

    fn put_back(&self, connection: Connection) {
        if !connection.is_http2() && self.is_wanted(&connection) {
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

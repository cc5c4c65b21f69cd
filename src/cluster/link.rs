//! The link to one peer address: connects on demand, and reconnects after a failure.
//!
//! A connection carries no request until both ends have exchanged invalidations over it. So
//! whichever incarnation answers at the address has every invalidation that this node had when the
//! connection opened, and [`Link::settled`] stays true across a restart of the peer.

use std::net::{IpAddr, SocketAddr};
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use h2::SendStream;
use http::{Request, Response};
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};
use tokio_rustls::TlsConnector;
use tokio_util::sync::CancellationToken;

use super::connection::{Connection, HANDSHAKE_TIMEOUT, sleep_while_running};
use super::stats::Counters;
use super::wire::{self, Call, Exchange, Ping};
use super::{LinkBody, LinkError};
use crate::budget::MemoryBudget;
use crate::store::invalidation::{Delta, Epoch, Invalidations};

const FIRST_RETRY: Duration = Duration::from_millis(50);

/// What all links share.
pub(super) struct Dialer {
    /// Links leave from the address that gossip does, so that one firewall rule covers both.
    pub source: Option<IpAddr>,
    pub connector: TlsConnector,
    pub timeout: Duration,
    pub budget: MemoryBudget,
    pub invalidations: Arc<Invalidations>,
    pub counters: Arc<Counters>,
    /// The address of the last link that lagged.
    pub lagging: watch::Sender<Option<SocketAddr>>,
    pub stop: CancellationToken,
}

#[derive(Clone)]
enum State {
    Idle,
    Connecting,
    Open(Arc<Connection>),
    Down(LinkError),
}

/// Requests to one peer.
pub(crate) struct Link {
    address: SocketAddr,
    dialer: Arc<Dialer>,
    state: watch::Sender<State>,
    down: AtomicBool,
    /// Too slow for content. Purges and other calls still use it.
    ejected: AtomicBool,
    ejection: Notify,
    retry_now: Notify,
    retired: CancellationToken,
    used: AtomicBool,
    settled: AtomicU64,
    /// The incarnation that last exchanged invalidations.
    incarnation: AtomicU64,
    /// How many of this node's own invalidations the peer last said that it had.
    pub(super) pushed: AtomicU64,
    /// When the last successful sync began.
    synced: Mutex<Option<Instant>>,
    syncing: tokio::sync::Mutex<()>,
    /// Held while invalidations are on their way.
    pub(super) pushing: tokio::sync::Mutex<()>,
}

impl Link {
    pub(super) fn new(address: SocketAddr, dialer: Arc<Dialer>) -> Self {
        Self {
            address,
            retired: dialer.stop.child_token(),
            dialer,
            state: watch::Sender::new(State::Idle),
            down: AtomicBool::new(false),
            ejected: AtomicBool::new(false),
            ejection: Notify::new(),
            retry_now: Notify::new(),
            used: AtomicBool::new(true),
            settled: AtomicU64::new(0),
            incarnation: AtomicU64::new(0),
            pushed: AtomicU64::new(0),
            synced: Mutex::new(None),
            syncing: tokio::sync::Mutex::new(()),
            pushing: tokio::sync::Mutex::new(()),
        }
    }

    /// Whether the link has failed, and no reconnection has succeeded since.
    pub fn is_down(&self) -> bool {
        self.down.load(Ordering::Relaxed)
    }

    /// Whether content is to be had elsewhere.
    pub fn is_shunned(&self) -> bool {
        self.is_down() || self.ejected.load(Ordering::Relaxed)
    }

    pub fn eject(self: &Arc<Self>, time: Duration) {
        self.ejected.store(true, Ordering::SeqCst);
        self.ejection.notify_waiters();
        let link = Arc::clone(self);
        self.spawn(async move {
            tokio::time::sleep(time).await;
            link.ejected.store(false, Ordering::SeqCst);
        });
    }

    pub async fn until_ejected(&self) {
        let ejection = self.ejection.notified();
        if !self.ejected.load(Ordering::SeqCst) {
            ejection.await;
        }
    }

    /// Whether the peer answers a ping within `time`.
    pub async fn answers_within(self: &Arc<Self>, time: Duration) -> bool {
        let answer = tokio::time::timeout(time, self.call(&Ping)).await;
        matches!(answer, Ok(Ok(())))
    }

    /// The local epoch up to which the peer that answers any later request has all our
    /// invalidations.
    pub fn settled(&self) -> Epoch {
        Epoch(self.settled.load(Ordering::Acquire))
    }

    /// Records that the peer has shown, over this link, that it has every invalidation up to
    /// `epoch`.
    pub fn settle(&self, epoch: Epoch) {
        self.settled.fetch_max(epoch.0, Ordering::AcqRel);
    }

    /// Waits as long as the peer shows signs of life. The request is made and sent once more if
    /// its connection turns out to be closed.
    pub async fn send(
        self: &Arc<Self>,
        request: impl Fn() -> Request<Bytes>,
    ) -> Result<Response<LinkBody>, LinkError> {
        for next in [State::Idle, State::Down(LinkError::Lost)] {
            let connection = self.connect().await?;
            match connection.send(request()).await {
                Err(LinkError::Lost) => self.replace(&connection, next),
                outcome => return outcome,
            }
        }
        Err(LinkError::Lost)
    }

    /// As [`Self::send`], for content.
    pub async fn send_unless_ejected(
        self: &Arc<Self>,
        request: impl Fn() -> Request<Bytes>,
    ) -> Result<Response<LinkBody>, LinkError> {
        tokio::select! {
            biased;
            outcome = self.send(request) => outcome,
            () = self.until_ejected() => Err(LinkError::Request("its link is too slow".into())),
        }
    }

    /// Sends a request whose body follows the response.
    pub async fn open_stream(
        self: &Arc<Self>,
        request: Request<()>,
    ) -> Result<(Response<LinkBody>, SendStream<Bytes>), LinkError> {
        self.connect().await?.open_stream(request).await
    }

    pub(super) async fn call<C: Call>(self: &Arc<Self>, call: &C) -> Result<C::Reply, LinkError> {
        let request = call.request();
        wire::reply(self.send(|| request.clone())).await
    }

    /// Leaves each end with all the invalidations that the other had at the call.
    pub(super) async fn sync(self: &Arc<Self>) -> Result<(), LinkError> {
        let asked = Instant::now();
        self.connect().await?;
        let _turn = self.syncing.lock().await;
        if self.synced.lock().is_some_and(|began| began > asked) {
            return Ok(());
        }
        self.exchange(|request| self.send(move || request.clone()))
            .await
    }

    /// Opens a connection if there is none. Where the link is down, it tries again first.
    pub(super) async fn revive(self: &Arc<Self>) -> Result<(), LinkError> {
        let mut states = self.state.subscribe();
        if matches!(*states.borrow_and_update(), State::Down(_)) {
            self.retry_now.notify_one();
            let tried = self.retired.run_until_cancelled(states.changed()).await;
            tried.and_then(Result::ok).ok_or(LinkError::Stopped)?;
        }
        self.connect().await.map(drop)
    }

    /// Notes gossip from this address. Its sender has the invalidations that we had at epoch
    /// `same`.
    pub(super) fn note_gossip(&self, incarnation: u64, same: Option<Epoch>) {
        if self.is_down() {
            self.retry_now.notify_one();
        } else if let Some(epoch) =
            same.filter(|_| self.incarnation.load(Ordering::Acquire) == incarnation)
        {
            self.settle(epoch);
        }
    }

    pub(super) fn is_open(&self) -> bool {
        matches!(&*self.state.borrow(), State::Open(connection) if !connection.is_closed())
    }

    /// Closes a link that has no connection and was not used since the last call. True if it did.
    pub(super) fn retire_if_unused(&self) -> bool {
        let unused = !self.used.swap(false, Ordering::Relaxed) && !self.is_open();
        if unused {
            self.retired.cancel();
        }
        unused
    }

    pub(super) fn mark_used(&self) {
        self.used.store(true, Ordering::Relaxed);
    }

    async fn connect(self: &Arc<Self>) -> Result<Arc<Connection>, LinkError> {
        match &*self.state.borrow() {
            State::Open(connection) if !connection.is_closed() => return Ok(connection.clone()),
            State::Down(error) => return Err(error.clone()),
            _ => {}
        }
        Box::pin(self.await_dial()).await
    }

    async fn await_dial(self: &Arc<Self>) -> Result<Arc<Connection>, LinkError> {
        let mut states = self.state.subscribe();
        let is_ours = self.state.send_if_modified(|state| {
            let is_wanted = match state {
                State::Idle => true,
                State::Open(connection) => connection.is_closed(),
                State::Connecting | State::Down(_) => false,
            };
            if is_wanted {
                *state = State::Connecting;
            }
            is_wanted
        });
        if is_ours {
            self.spawn(self.clone().dial());
        }
        let dialled = states.wait_for(|state| !matches!(state, State::Connecting));
        match self.retired.run_until_cancelled(dialled).await {
            Some(Ok(state)) => match &*state {
                State::Open(connection) => Ok(connection.clone()),
                State::Down(error) => Err(error.clone()),
                State::Idle | State::Connecting => Err(LinkError::Lost),
            },
            _ => Err(LinkError::Stopped),
        }
    }

    /// Tries until a connection is open. There is one such task exactly while the state is
    /// `Connecting` or `Down`; it is a task so that no caller's cancellation can end it.
    async fn dial(self: Arc<Self>) {
        let began = Instant::now();
        loop {
            match self.attempt().await {
                Ok(connection) => {
                    if self.down.swap(false, Ordering::Relaxed) {
                        tracing::debug!(peer = %self.address, "a link is back");
                    }
                    self.state.send_replace(State::Open(connection.clone()));
                    self.spawn(self.clone().watch(connection));
                    return;
                }
                Err(error) => self.give_up(error),
            }
            let pause = (began.elapsed() / 10).clamp(FIRST_RETRY, Duration::from_secs(2));
            tokio::select! {
                () = tokio::time::sleep(pause) => {}
                () = self.retry_now.notified() => {}
            }
        }
    }

    /// Requests give up on a slow handshake, but the handshake goes on. Starting over would waste
    /// what an overloaded peer has done so far, and with enough callers it would never finish one.
    async fn attempt(&self) -> Result<Arc<Connection>, LinkError> {
        let mut opening = pin!(tokio::time::timeout(HANDSHAKE_TIMEOUT, self.open()));
        loop {
            tokio::select! {
                biased;
                opened = &mut opening => return opened.unwrap_or(Err(LinkError::Frozen)),
                () = sleep_while_running(self.dialer.timeout) => self.give_up(LinkError::Frozen),
            }
        }
    }

    async fn open(&self) -> Result<Arc<Connection>, LinkError> {
        let connection = Connection::open(&self.dialer, self.address, &self.retired).await?;
        self.exchange(|request| connection.send(request)).await?;
        Ok(Arc::new(connection))
    }

    fn give_up(&self, error: LinkError) {
        self.note_failure(&error);
        self.state.send_replace(State::Down(error));
    }

    /// The future is boxed to break a cycle: it may start [`Self::dial`], which starts it.
    fn watch(self: Arc<Self>, connection: Arc<Connection>) -> BoxFuture<'static, ()> {
        Box::pin(async move {
            let on_lag = || _ = self.dialer.lagging.send_replace(Some(self.address));
            let on_freeze = || self.replace(&connection, State::Down(LinkError::Frozen));
            connection.watch(on_lag, on_freeze).await;
            self.replace(&connection, State::Idle);
        })
    }

    /// Has no effect unless `connection` is still the link's.
    fn replace(self: &Arc<Self>, connection: &Arc<Connection>, next: State) {
        self.state.send_if_modified(|state| {
            if !matches!(state, State::Open(open) if Arc::ptr_eq(open, connection)) {
                return false;
            }
            if let State::Down(error) = &next {
                self.note_failure(error);
                self.spawn(self.clone().dial());
            }
            *state = next;
            true
        });
    }

    fn note_failure(&self, error: &LinkError) {
        if !self.down.swap(true, Ordering::Relaxed) {
            self.dialer
                .counters
                .link_failures
                .fetch_add(1, Ordering::Relaxed);
            tracing::debug!(peer = %self.address, %error, "a link is down");
        }
    }

    /// One round trip if the peer lacks nothing, else two.
    async fn exchange<F>(&self, send: impl Fn(Request<Bytes>) -> F) -> Result<(), LinkError>
    where
        F: Future<Output = Result<Response<LinkBody>, LinkError>>,
    {
        let Dialer {
            invalidations,
            counters,
            ..
        } = &*self.dialer;
        let began = Instant::now();
        let (wanted, epoch) = invalidations.frontier();
        let mut exchange = Exchange {
            frontier: wanted.clone(),
            delta: Delta::default(),
        };
        // A third round is for a peer that restarts between the first two.
        for _ in 0..3 {
            counters.syncs_sent.fetch_add(1, Ordering::Relaxed);
            let theirs: wire::Exchanged = wire::reply(send(exchange.request())).await?;
            invalidations.apply(&theirs.delta);
            let has = |issuer| theirs.frontier.get(&issuer).copied().unwrap_or(0);
            if wanted.iter().all(|(&issuer, &seq)| has(issuer) >= seq) {
                self.incarnation
                    .store(theirs.incarnation, Ordering::Release);
                self.pushed
                    .store(has(invalidations.issuer()), Ordering::Relaxed);
                self.settle(epoch);
                *self.synced.lock() = Some(began);
                return Ok(());
            }
            exchange = Exchange {
                frontier: invalidations.frontier().0,
                delta: invalidations.beyond(&theirs.frontier),
            };
        }
        Err(LinkError::Request(
            "it did not take our invalidations".into(),
        ))
    }

    fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        tokio::spawn(self.retired.clone().run_until_cancelled_owned(task));
    }
}

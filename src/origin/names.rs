//! An origin's names: each is resolved once for all who wait, kept, and refreshed in the background.

use std::io;
use std::net::{SocketAddr, ToSocketAddrs};
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{Semaphore, watch};
use tokio::time::{Instant, timeout, timeout_at};

/// How long a result stands. The system's resolver does not tell the record's own lifetime.
const KEEP: Duration = Duration::from_secs(5);
const KEEP_FAILURE: Duration = Duration::from_secs(1);
/// While some address is known, a look-up is awaited only for this long after it began.
const QUICK: Duration = Duration::from_millis(50);

/// A look-up blocks a thread. A silent resolver must leave the pool's others to the disk and to
/// compression.
static THREADS: Semaphore = Semaphore::const_new(64);

type Resolver = Arc<dyn Fn(&str) -> io::Result<Vec<SocketAddr>> + Send + Sync>;

pub(super) struct Names {
    names: watch::Sender<Vec<Name>>,
    resolver: Resolver,
}

struct Name {
    text: String,
    /// They outlast a look-up that fails.
    addresses: Vec<SocketAddr>,
    failure: Option<String>,
    state: State,
}

#[derive(Clone, Copy)]
enum State {
    /// It is an address already.
    Literal,
    StandsUntil(Instant),
    ResolvingSince(Instant),
}

impl Names {
    /// Each is `HOST:PORT`.
    pub fn new(names: &[String]) -> Self {
        let resolver = |name: &str| Ok(name.to_socket_addrs()?.collect());
        Self::with_resolver(names, Arc::new(resolver))
    }

    fn with_resolver(names: &[String], resolver: Resolver) -> Self {
        let name = |text: &String| {
            let literal = text.parse().ok();
            Name {
                text: text.clone(),
                addresses: Vec::from_iter(literal),
                failure: None,
                state: literal.map_or(State::StandsUntil(Instant::now()), |_| State::Literal),
            }
        };
        let names = watch::Sender::new(names.iter().map(name).collect());
        Self { names, resolver }
    }

    /// The addresses of all the names. If none is known yet, it waits for at most `longest`.
    pub async fn addresses(&self, longest: Duration) -> io::Result<Vec<SocketAddr>> {
        if let Some(since) = self.refresh(Instant::now()) {
            let mut names = self.names.subscribe();
            let all_ended = |names: &Vec<Name>| names.iter().all(|it| it.since().is_none());
            let has_address = |names: &[Name]| names.iter().any(|it| !it.addresses.is_empty());
            let usable = names.wait_for(|names| has_address(names) || all_ended(names));
            drop(timeout(longest, usable).await);
            if Instant::now() < since + QUICK {
                drop(timeout_at(since + QUICK, names.wait_for(all_ended)).await);
            }
        }
        let names = self.names.borrow();
        let addresses: Vec<_> = names.iter().flat_map(|it| &it.addresses).copied().collect();
        if addresses.is_empty() {
            let failure = names.iter().find_map(|name| name.failure.as_deref());
            return Err(io::Error::other(
                failure.unwrap_or("its name did not resolve"),
            ));
        }
        Ok(addresses)
    }

    /// Starts the look-ups that are due, and returns when the latest of those under way began.
    fn refresh(&self, now: Instant) -> Option<Instant> {
        let mut latest = None;
        self.names.send_if_modified(|names| {
            for (index, name) in names.iter_mut().enumerate() {
                if matches!(name.state, State::StandsUntil(until) if until <= now) {
                    name.state = State::ResolvingSince(now);
                    tokio::spawn(self.look_up(index, name.text.clone()));
                }
                latest = latest.max(name.since());
            }
            false
        });
        latest
    }

    fn look_up(&self, index: usize, text: String) -> impl Future<Output = ()> + use<> {
        let (names, resolver) = (self.names.clone(), Arc::clone(&self.resolver));
        async move {
            let _thread = THREADS.acquire().await;
            let result = tokio::task::spawn_blocking(move || resolver(&text)).await;
            let result = result.unwrap_or_else(|error| Err(error.into()));
            names.send_modify(|names| names[index].learn(result, Instant::now()));
        }
    }
}

impl Name {
    fn since(&self) -> Option<Instant> {
        match self.state {
            State::ResolvingSince(since) => Some(since),
            _ => None,
        }
    }

    fn learn(&mut self, result: io::Result<Vec<SocketAddr>>, now: Instant) {
        self.failure = result.as_ref().err().map(ToString::to_string);
        if let Some(addresses) = result.ok().filter(|found| !found.is_empty()) {
            self.addresses = addresses;
        }
        self.state = State::StandsUntil(match self.addresses.is_empty() {
            true => now + KEEP_FAILURE,
            false => now + KEEP,
        });
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;

    use futures_util::future::join_all;
    use parking_lot::Mutex;

    use super::*;

    const LONG: Duration = Duration::from_secs(30);

    #[tokio::test]
    async fn a_crowd_shares_one_look_up_and_a_silent_or_failing_resolver_holds_up_nobody() {
        let [old, new] = [1, 2].map(|port| vec![SocketAddr::from(([127, 0, 0, 1], port))]);
        let (answer, answers) = mpsc::channel();
        let answers = Mutex::new(answers);
        let resolver = move |_: &str| answers.lock().recv().map_err(io::Error::other)?;
        let names = Names::with_resolver(&["origin.test:80".into()], Arc::new(resolver));
        let crowd_gets = async |expected: &Vec<SocketAddr>| {
            for got in join_all((0..250).map(|_| names.addresses(LONG))).await {
                assert_eq!(&got.unwrap(), expected);
            }
        };
        let answer_with = async |result| {
            answer.send(result).unwrap();
            let mut names = names.names.subscribe();
            drop(names.wait_for(|names| names[0].since().is_none()).await);
        };
        answer.send(Ok(old.clone())).unwrap();
        crowd_gets(&old).await;

        names.refresh(Instant::now() + KEEP).unwrap();
        names
            .names
            .send_modify(|it| it[0].state = State::ResolvingSince(Instant::now()));
        crowd_gets(&old).await;
        answer_with(Err(io::Error::other("no answer"))).await;
        crowd_gets(&old).await;

        names.refresh(Instant::now() + KEEP).unwrap();
        answer_with(Ok(new.clone())).await;
        crowd_gets(&new).await;
    }
}

//! Builds the parts of a [`Cluster`], and starts their tasks.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use super::identity::{Identity, LONGEST_NAME_AND_ZONE, Phase};
use super::keys::Key;
use super::lease::Lease;
use super::link::Dialer;
use super::links::Links;
use super::members::Members;
use super::membership::Membership;
use super::name::NameClaim;
use super::port::{self, Port};
use super::seal::Seal;
use super::views::Views;
use super::{
    Batches, CatchUp, Cluster, Content, Counters, Distances, Error, Gossiper, Listener, Peers,
    Purges, Seeds, spawn, tls,
};
use crate::budget::MemoryBudget;
use crate::config::Config;
use crate::store::invalidation::Invalidations;

impl Cluster {
    /// Binds the cluster port, if there is one and it is not `inherited`. The issuer of
    /// `invalidations` identifies this incarnation.
    pub async fn bind(
        config: &Config,
        invalidations: Arc<Invalidations>,
        budget: &MemoryBudget,
        inherited: Option<[OwnedFd; 2]>,
    ) -> Result<Arc<Self>, Error> {
        let settings = &config.cluster;
        let port = match settings.listen {
            Some(listen) => Some(Port::bind(listen, settings, inherited).await?),
            None => None,
        };
        let secrets = [&settings.secret, &settings.previous_secret]
            .into_iter()
            .flatten();
        let mut keys: Vec<Key> = secrets
            .map(|secret| Key::new(secret.0.as_bytes()))
            .collect();
        if port.is_none() || keys.is_empty() {
            keys = vec![Key::new(&rand::random::<[u8; 32]>())];
        }
        let me = introduce(config, port.as_ref(), &keys, invalidations.issuer())?;
        let (connector, acceptor) = tls::endpoints(&keys)?;

        let born = Instant::now();
        let (counters, stop) = (Arc::<Counters>::default(), CancellationToken::new());
        let seeds = Seeds::new(settings.join.clone(), me.address);
        // It must run out before a purge can give up on this node.
        let lease = Lease::new(settings.peer_timeout * 2 / 3, born, stop.clone());
        if port.is_none() {
            lease.grant_for_ever();
        }
        let (members, batches) =
            Members::new(Membership::new(me, settings.forget_after, born), lease);
        let links = Links::new(Dialer {
            source: (settings.listen.map(|listen| listen.ip())).filter(|ip| !ip.is_unspecified()),
            connector,
            timeout: settings.peer_timeout,
            budget: budget.clone(),
            invalidations: invalidations.clone(),
            counters: counters.clone(),
            lagging: watch::Sender::new(None),
            stop: stop.clone(),
        });
        Ok(Arc::new(Self {
            bound: port.as_ref().map(|port| port.bound),
            loop_ids: keys.iter().map(Key::loop_id).collect(),
            peers: Peers {
                views: Views::new(config, &members),
                members,
                links,
                name: NameClaim::new(born),
                superseded: stop.child_token(),
            },
            seeds,
            distances: Distances::new(born),
            listener: Arc::new(Listener::new(
                acceptor,
                budget.clone(),
                counters.clone(),
                stop.clone(),
            )),
            catch_up: CatchUp::new(port.is_none()),
            purges: Purges {
                invalidations: invalidations.clone(),
                peer_timeout: settings.peer_timeout,
                forget_after: settings.forget_after,
                born,
                successors_confirmers: Mutex::default(),
            },
            batches: Batches::new(invalidations.clone()),
            unstarted: Mutex::new(port.map(|port| {
                let gossiper = Gossiper {
                    socket: port.udp,
                    seal: Seal::new(keys, invalidations.issuer()),
                    batches,
                    invalidations: invalidations.clone(),
                    counters: counters.clone(),
                };
                (port.tcp, gossiper)
            })),
            invalidations,
            counters,
            stop,
        }))
    }

    /// Begins to serve peers, to gossip and to join. `content` is dropped when the node stops.
    pub fn start(self: &Arc<Self>, content: Arc<dyn Content>) {
        let Some((tcp, gossiper)) = self.unstarted.lock().take() else {
            return;
        };
        let cluster = self.clone();
        let answer = move |request| cluster.dispatch(request, &content);
        spawn(&self.stop, self.listener.clone().accept(tcp, answer));
        self.run(async |it| gossiper.run(&it.peers, &it.distances).await);
        self.run(async |it| it.peers.views.follow(&it.peers.members).await);
        self.run(async |it| {
            let Peers { members, views, .. } = &it.peers;
            it.distances.measure(members, views).await;
        });
        for name in self.seeds.names().iter().cloned() {
            self.run(async |it| it.seeds.resolve(&it.peers, name).await);
        }
        self.run(async |it| it.seeds.seek(&it.peers).await);
        self.run(async |it| it.peers.tidy().await);
        self.run(async |it| it.peers.members.lease.keep_renewing().await);
        self.run(async |it| it.catch_up.run(&it.peers, &it.seeds).await);
        let it = self.clone();
        spawn(&self.stop, async move {
            let deliver = || {
                let cluster = it.clone();
                spawn(&it.stop, async move {
                    cluster.batches.deliver(&cluster.peers).await
                });
            };
            it.batches.run(deliver).await;
        });
    }

    /// Runs `task` for as long as this process is the member.
    fn run<F>(self: &Arc<Self>, task: impl FnOnce(Arc<Self>) -> F)
    where
        F: Future<Output = ()> + Send + 'static,
    {
        spawn(&self.peers.superseded, task(self.clone()));
    }
}

fn introduce(
    config: &Config,
    port: Option<&Port>,
    keys: &[Key],
    incarnation: u64,
) -> Result<Identity, Error> {
    let node = &config.node;
    let name = node.name.clone().unwrap_or_else(|| match port {
        Some(port) => format!("{}:{}", port::host_name(), port.advertised.port()),
        None => port::host_name(),
    });
    if name.len() + node.zone.as_ref().map_or(0, String::len) > LONGEST_NAME_AND_ZONE {
        return Err(Error::LongName(LONGEST_NAME_AND_ZONE));
    }
    Ok(Identity {
        name: name.into(),
        generation: 0,
        incarnation,
        phase: Phase::Serving,
        address: port.map_or((Ipv4Addr::UNSPECIFIED, 0).into(), |port| port.advertised),
        weight: node.weight,
        zone: node.zone.as_deref().map(Arc::from),
        role: node.role,
        keys: keys.iter().map(|key| key.id).collect(),
        attributes: BTreeMap::new(),
    })
}

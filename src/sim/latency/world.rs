//! Servers, distances and demand, and what a placement of copies achieves among them.
//!
//! The paper measured its distances on PlanetLab and its service times on Squid, and gives neither.
//! These are models in their place.

use std::time::Duration;

use rand::RngExt;
use rand::seq::SliceRandom;

use crate::routing::latency::{Plan, Survey};
use crate::sim::options::within;
use crate::sim::{Random, mean, zipf_weights};

/// The paper's capacity is the load at which 99% of requests are served within 100 ms.
const SERVICE_TIME: f64 = 0.1;
const SERVICE_MISSES: f64 = 0.01;
/// In kilometres: each continent's western edge, width and height.
const AMERICA: [f64; 3] = [0.0, 4_000.0, 2_000.0];
const EUROPE: [f64; 3] = [9_500.0, 2_000.0, 2_000.0];
/// The paper's smaller network is all in America. Beyond that size, every other server is in Europe.
const ONLY_AMERICA: usize = 30;
/// A round trip, in seconds: access links, and light in fibre along twice the straight line.
const ACCESS: f64 = 0.005;
const PER_KILOMETRE: f64 = 0.000_02;

#[derive(Debug, clap::Args)]
pub(super) struct Parameters {
    /// The classes' bounds, in milliseconds
    #[arg(long, value_delimiter = ',', default_value = "250,350,450", value_parser = within(100..=60_000u32))]
    bounds: Vec<u32>,
    /// The objects of all classes
    #[arg(long, default_value_t = 300, value_parser = within(1..=100_000u32))]
    objects: u32,
    /// The exponent of their popularity
    #[arg(long, default_value_t = 1.2, value_parser = within(0.0..=10.0))]
    zipf: f64,
    /// Each server's capacity, in requests a second
    #[arg(long, default_value_t = 500.0, value_parser = within(1.0..=1e9))]
    capacity: f64,
}

/// What differs between the experiments.
#[derive(Clone, Copy)]
pub(super) struct Case {
    pub load: f64,
    pub hottest: Hottest,
    /// How many a fetch takes.
    pub round_trips: u32,
}

/// Where the most popular objects are.
#[derive(Clone, Copy)]
pub(super) enum Hottest {
    Mixed,
    Tightest,
    Loosest,
}

/// How errors of popularity are drawn.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Errors {
    /// Each server errs by itself, since it sees only local popularity (section 3.2).
    Local,
    /// All servers err alike about an object, so their errors do not cancel.
    Shared,
}

/// Times are in seconds.
#[derive(Clone)]
pub(super) struct World {
    capacity: f64,
    fetch_times: Vec<Vec<f64>>,
    /// By object: its bound, and its rate at each server.
    bounds: Vec<f64>,
    rates: Vec<Vec<f64>>,
}

pub(super) struct Outcome {
    pub percent_missed: f64,
    pub replicas: f64,
    /// The standard deviation of the servers' loads over their mean.
    pub variation: f64,
}

impl World {
    pub fn new(parameters: &Parameters, servers: usize, case: Case, rng: &mut Random) -> Self {
        let place = |server: usize| {
            let [west, width, height] = if server < ONLY_AMERICA || server % 2 == 1 {
                AMERICA
            } else {
                EUROPE
            };
            (
                west + width * rng.random::<f64>(),
                height * rng.random::<f64>(),
            )
        };
        let places: Vec<_> = (0..servers).map(place).collect();
        let fetch_time = |a: usize, b: usize| {
            let distance = (places[a].0 - places[b].0).hypot(places[a].1 - places[b].1);
            if a == b {
                0.0
            } else {
                f64::from(case.round_trips) * (ACCESS + PER_KILOMETRE * distance)
            }
        };

        let classes = parameters
            .bounds
            .iter()
            .map(|&millis| f64::from(millis) / 1e3);
        let mut bounds: Vec<f64> = classes.cycle().take(parameters.objects as usize).collect();
        match case.hottest {
            Hottest::Mixed => bounds.shuffle(rng),
            Hottest::Tightest => bounds.sort_by(f64::total_cmp),
            Hottest::Loosest => bounds.sort_by(|a, b| b.total_cmp(a)),
        }
        let local = |weight: f64| {
            (0..servers)
                .map(|_| weight * rng.random_range(0.5..1.5))
                .collect()
        };
        let mut world = Self {
            capacity: parameters.capacity,
            fetch_times: (0..servers)
                .map(|a| (0..servers).map(|b| fetch_time(a, b)).collect())
                .collect(),
            bounds,
            rates: zipf_weights(parameters.objects, parameters.zipf)
                .map(local)
                .collect(),
        };
        let scale = case.load / world.load_factor();
        world
            .rates
            .iter_mut()
            .flatten()
            .for_each(|rate| *rate *= scale);
        world
    }

    fn servers(&self) -> usize {
        self.fetch_times.len()
    }

    fn load_factor(&self) -> f64 {
        self.rates.iter().flatten().sum::<f64>() / (self.capacity * self.servers() as f64)
    }

    /// What is left of an object's bound for the network.
    fn reach(&self, object: usize) -> f64 {
        (self.bounds[object] - SERVICE_TIME).max(0.0)
    }

    /// Of all pairs of servers, those that are neighbours in the tightest class and in the loosest.
    pub fn percent_neighbours(&self) -> [f64; 2] {
        let reaches = || (0..self.bounds.len()).map(|object| self.reach(object));
        let extremes = [
            reaches().fold(f64::MAX, f64::min),
            reaches().fold(0.0, f64::max),
        ];
        extremes.map(|reach| {
            let pairs = (0..self.servers()).flat_map(|server| &self.fetch_times[server][..server]);
            100.0 * mean(pairs.map(|&time| (time <= reach).into()))
        })
    }

    pub fn surveys(&self) -> Vec<Survey<usize>> {
        let survey = |server: usize| {
            let mut survey = Survey::new(server.to_string(), self.capacity);
            for (peer, &time) in self.fetch_times[server].iter().enumerate() {
                survey.set_round_trip(peer.to_string(), Duration::from_secs_f64(time));
            }
            for (object, rates) in self.rates.iter().enumerate() {
                survey.set_demand(
                    object,
                    Duration::from_secs_f64(self.reach(object)),
                    rates[server],
                );
            }
            survey
        };
        (0..self.servers()).map(survey).collect()
    }

    /// This world as it seems when each rate is off by up to `error` of itself.
    pub fn misjudged(&self, error: f64, errors: Errors, rng: &mut Random) -> Self {
        let mut world = self.clone();
        let mut draw = || rng.random_range(1.0 - error..=1.0 + error);
        for rates in &mut world.rates {
            let shared = (errors == Errors::Shared).then(&mut draw);
            for rate in rates {
                *rate *= shared.unwrap_or_else(&mut draw);
            }
        }
        world
    }

    /// Multiplies random rates by 5 to 20, each at most once, until the load factor is `load`.
    pub fn disturb(&mut self, load: f64, rng: &mut Random) {
        let mut missing = (load - self.load_factor()) * self.capacity * self.servers() as f64;
        let mut rates: Vec<&mut f64> = self.rates.iter_mut().flatten().collect();
        rates.shuffle(rng);
        for rate in rates {
            let extra = missing.min(*rate * (rng.random_range(5.0..20.0) - 1.0));
            *rate += extra;
            missing -= extra;
        }
    }

    /// The paper's baseline, as each object's source for each server. A server without a source
    /// nominates the neighbour with the most neighbours, of those that still have room if any do.
    pub fn baseline(&self, rng: &mut Random) -> Vec<Vec<usize>> {
        let servers = self.servers();
        let mut turns: Vec<_> = (0..self.rates.len())
            .flat_map(|object| (0..servers).map(move |server| (object, server)))
            .collect();
        turns.shuffle(rng);
        let mut sources = vec![vec![None; servers]; self.rates.len()];
        let mut loads = vec![0.0; servers];
        for (object, server) in turns {
            if sources[object][server].is_some() {
                continue;
            }
            let around = |centre: usize| {
                (0..servers)
                    .filter(move |&peer| self.fetch_times[centre][peer] <= self.reach(object))
            };
            let merit = |&peer: &usize| (loads[peer] < self.capacity, around(peer).count());
            let holder = around(server).max_by_key(merit).unwrap_or(server);
            for client in around(holder) {
                if sources[object][client].is_none() {
                    sources[object][client] = Some(holder);
                    loads[holder] += self.rates[object][client];
                }
            }
        }
        sources
            .into_iter()
            .map(|sources| sources.into_iter().flatten().collect())
            .collect()
    }

    pub fn follow(&self, plan: &Plan<usize>) -> Outcome {
        self.outcome(|server, object| {
            plan.source(server, &object)
                .expect("every object was surveyed")
        })
    }

    /// Each server is an M/M/1 queue, so its response time is exponential with a rate of its spare
    /// speed. One that cannot keep up misses every bound.
    pub fn outcome(&self, source: impl Fn(usize, usize) -> usize) -> Outcome {
        let mut loads = vec![0.0; self.servers()];
        let (mut flows, mut copies) = (Vec::new(), 0);
        for (object, rates) in self.rates.iter().enumerate() {
            let mut holds = vec![false; self.servers()];
            for (server, &rate) in rates.iter().enumerate() {
                let holder = source(server, object);
                holds[holder] = true;
                loads[holder] += rate;
                flows.push((
                    holder,
                    rate,
                    self.bounds[object] - self.fetch_times[server][holder],
                ));
            }
            copies += holds.iter().filter(|&&holds| holds).count();
        }
        let speed = self.capacity - SERVICE_MISSES.ln() / SERVICE_TIME;
        let missed = |&(holder, rate, time_left): &(usize, f64, f64)| {
            rate * (-(speed - loads[holder]).max(0.0) * time_left.max(0.0)).exp()
        };
        let load = mean(loads.iter().copied());
        Outcome {
            percent_missed: 100.0 * flows.iter().map(missed).sum::<f64>()
                / loads.iter().sum::<f64>(),
            replicas: copies as f64 / self.rates.len() as f64,
            variation: mean(loads.iter().map(|other| (other - load).powi(2))).sqrt() / load,
        }
    }
}

//! Seeded experiments on the placement and routing code that serves.

mod cluster;
pub(crate) mod hashing;
pub(crate) mod latency;
pub(crate) mod multihash;
mod options;
pub(crate) mod plot;
pub(crate) mod report;
#[cfg(test)]
mod tests;
pub(crate) mod trace;
pub(crate) mod trees;
pub(crate) mod views;
mod workload;
pub(crate) mod y0;

use indicatif::ProgressBar;
use rand::distr::weighted::WeightedIndex;
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use crate::placement::{Member, Seed};

/// A named generator, since `StdRng` may change its numbers between versions.
type Random = Xoshiro256PlusPlus;

/// What every experiment is given.
pub(crate) struct Lab {
    rng: Random,
    progress: ProgressBar,
}

impl Lab {
    pub fn new(seed: u64, progress: ProgressBar) -> Self {
        Self {
            rng: Random::seed_from_u64(seed),
            progress,
        }
    }

    /// A new hash function for a trial.
    fn seed(&mut self) -> Seed {
        Seed::new(&self.rng.random::<u64>().to_string())
    }
}

fn member(node: usize, weight: f64) -> Member {
    Member::new(format!("node-{node}"), weight)
}

fn equal_members(nodes: usize) -> Vec<Member> {
    (0..nodes).map(|node| member(node, 1.0)).collect()
}

/// Relative popularity by rank.
fn zipf_weights(items: u32, exponent: f64) -> impl Iterator<Item = f64> {
    (1..=items).map(move |rank| f64::from(rank).powf(-exponent))
}

fn zipf(items: u32, exponent: f64) -> WeightedIndex<f64> {
    WeightedIndex::new(zipf_weights(items.max(1), exponent)).expect("the first weight is 1")
}

fn mean(values: impl IntoIterator<Item = f64>) -> f64 {
    let (sum, count) = values
        .into_iter()
        .fold((0.0, 0.0), |(sum, count), value| (sum + value, count + 1.0));
    sum / f64::max(count, 1.0)
}

fn greatest<T: Into<f64> + Copy>(values: &[T]) -> f64 {
    values.iter().map(|&value| value.into()).fold(0.0, f64::max)
}

//! The weighted consistent-hash ring.
//!
//! A key belongs to the nearest point in either direction, where Lewin's thesis goes clockwise.
//! A point then owns half of two gaps rather than all of one, which halves a share's variance.
//!
//! Weight divides distance instead of multiplying points. The distance to a node's nearest point
//! is exponential, so the least weighted distance falls to each node in proportion to its weight,
//! and a node of weight 1000 costs no more memory than one of weight 0.01.

use super::Node;
use super::circle::{Circle, Point, TURN, spot};

/// Gives a share a standard deviation of 1/sqrt(2 * 2048) = 1.6%, so 10% over is six of those.
const POINTS_PER_NODE: u32 = 2048;

#[derive(Clone, Debug)]
pub(super) struct Ring {
    circle: Circle,
    weights: Vec<f64>,
    heaviest_first: Vec<usize>,
}

impl Ring {
    pub fn new(members: &[Node]) -> Self {
        let mut points = Vec::with_capacity(members.len() * POINTS_PER_NODE as usize);
        for (rank, member) in (0..).zip(members) {
            for index in 0..POINTS_PER_NODE {
                let at = spot(member.name.point(index));
                points.push(Point { at, rank });
            }
        }
        let weights: Vec<f64> = members.iter().map(|member| member.weight).collect();
        let mut heaviest_first: Vec<usize> = (0..members.len()).collect();
        heaviest_first.sort_by(|&a, &b| weights[b].total_cmp(&weights[a]));
        Self {
            circle: Circle::new(&points),
            weights,
            heaviest_first,
        }
    }

    /// Looks at a few points for each time that the greatest weight exceeds the mean.
    pub fn owner(&self, hash: u64, avoid: impl Fn(usize) -> bool) -> Option<usize> {
        let heaviest = *self.heaviest_first.iter().find(|&&rank| !avoid(rank))?;
        let at = spot(hash);
        let index = self.circle.before(at);
        let mut best = (f64::INFINITY, heaviest);
        // Says whether a point farther out could still win.
        let mut consider = |point: &Point, distance: u32| {
            let (distance, rank) = (f64::from(distance), point.rank as usize);
            let candidate = (distance / self.weights[rank], rank);
            if candidate < best && !avoid(rank) {
                best = candidate;
            }
            distance / self.weights[heaviest] <= best.0
        };
        let around = || self.circle.clockwise(index);
        for (ahead, behind) in around().zip(around().rev()) {
            let more_ahead = consider(ahead, ahead.at.wrapping_sub(at));
            let more_behind = consider(behind, at.wrapping_sub(behind.at));
            if !more_ahead && !more_behind {
                break;
            }
        }
        Some(best.1)
    }

    /// Exact shares, by rank, found gap by gap.
    pub fn shares(&self) -> Vec<f64> {
        let mut shares = vec![0.0; self.weights.len()];
        let mut claims = Vec::new();
        let points = self.circle.points();
        for (index, end) in points.iter().enumerate() {
            let start = points[index.checked_sub(1).unwrap_or(points.len() - 1)].at;
            let width = f64::from(end.at.wrapping_sub(start));
            claims.clear();
            let around = || self.circle.clockwise(index);
            self.gather(&mut claims, around().rev(), |at, weight| {
                (f64::from(start.wrapping_sub(at)) / weight, 1.0 / weight)
            });
            self.gather(&mut claims, around(), |at, weight| {
                (f64::from(at.wrapping_sub(start)) / weight, -1.0 / weight)
            });
            divide_gap(&claims, width, &mut shares);
        }
        shares
    }

    /// The claims from one side of a gap. A point can only win if it outweighs all nearer ones.
    fn gather<'a>(
        &self,
        claims: &mut Vec<Claim>,
        outwards: impl Iterator<Item = &'a Point>,
        line: impl Fn(u32, f64) -> (f64, f64),
    ) {
        let greatest = self.weights[self.heaviest_first[0]];
        let mut to_beat = 0.0;
        for point in outwards {
            let rank = point.rank as usize;
            if self.weights[rank] > to_beat {
                to_beat = self.weights[rank];
                let (base, slope) = line(point.at, to_beat);
                claims.push(Claim { rank, base, slope });
            }
            if to_beat == greatest {
                break;
            }
        }
    }
}

/// A point's weighted distance from a key `x` into a gap: `base + slope * x`.
struct Claim {
    rank: usize,
    base: f64,
    slope: f64,
}

/// Follows the lowest claim across a gap. Slopes only fall along the way, so the walk ends.
fn divide_gap(claims: &[Claim], width: f64, shares: &mut [f64]) {
    let mut lowest = claims.iter().min_by(|a, b| a.base.total_cmp(&b.base));
    let mut from = 0.0;
    while let Some(claim) = lowest {
        let mut until = width;
        lowest = None;
        for rival in claims.iter().filter(|rival| rival.slope < claim.slope) {
            let crossing = (rival.base - claim.base) / (claim.slope - rival.slope);
            if crossing < until {
                (until, lowest) = (crossing, Some(rival));
            }
        }
        shares[claim.rank] += (until - from) / TURN;
        from = until;
    }
}

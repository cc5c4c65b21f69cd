//! Sorted points on a circle, found in constant expected time.
//!
//! As in Lewin's thesis, the circle is split into equal arcs that hold a few points each, so a
//! search starts in the right arc and has almost nothing left to do.

/// The length of the circle.
pub(crate) const TURN: f64 = (1u64 << 32) as f64;

const POINTS_PER_ARC: usize = 4;

/// A node's point. Points that coincide are ordered by rank.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Point {
    pub at: u32,
    pub rank: u32,
}

/// Where a hash falls on the circle.
pub(crate) fn spot(hash: u64) -> u32 {
    (hash >> 32) as u32
}

#[derive(Clone, Debug)]
pub(crate) struct Circle {
    points: Vec<Point>,
    /// The index of each arc's first point, and then the number of points.
    starts: Vec<u32>,
}

impl Circle {
    /// Sorts by counting, which takes linear time.
    pub fn new(unsorted: &[Point]) -> Self {
        let arcs = unsorted.len() / POINTS_PER_ARC + 1;
        let mut starts = vec![0u32; arcs + 1];
        for point in unsorted {
            starts[arc_of(point.at, arcs)] += 1;
        }
        let mut end = 0;
        for start in &mut starts {
            end += *start;
            *start = end;
        }
        // Each entry is now its arc's end; filling from the back walks it down to the start.
        let mut points = vec![Point::default(); unsorted.len()];
        for point in unsorted {
            let start = &mut starts[arc_of(point.at, arcs)];
            *start -= 1;
            points[*start as usize] = *point;
        }
        for arc in starts.windows(2) {
            points[arc[0] as usize..arc[1] as usize].sort_unstable();
        }
        Self { points, starts }
    }

    /// A circle of each rank's ids.
    pub fn of_ids(ids: impl IntoIterator<Item = impl IntoIterator<Item = u32>>) -> Self {
        let points = (0..)
            .zip(ids)
            .flat_map(|(rank, ids)| ids.into_iter().map(move |at| Point { at, rank }));
        Self::new(&points.collect::<Vec<_>>())
    }

    /// Every point, clockwise from zero.
    pub fn points(&self) -> &[Point] {
        &self.points
    }

    /// How many points lie between zero and `at`, not counting those on `at`.
    pub fn before(&self, at: u32) -> usize {
        let arc = arc_of(at, self.starts.len() - 1);
        let (start, end) = (self.starts[arc] as usize, self.starts[arc + 1] as usize);
        start + self.points[start..end].partition_point(|point| point.at < at)
    }

    /// One turn clockwise, starting with the point at `index`.
    pub fn clockwise(&self, index: usize) -> impl DoubleEndedIterator<Item = &Point> {
        let (behind, ahead) = self.points.split_at(index);
        ahead.iter().chain(behind)
    }

    /// The ranks met in one turn clockwise from `at`.
    pub fn successors(&self, at: u32) -> impl Iterator<Item = usize> {
        self.clockwise(self.before(at))
            .map(|point| point.rank as usize)
    }

    /// Each rank's share when a key belongs to its first successor.
    pub fn successor_shares(&self, ranks: usize) -> Vec<f64> {
        let mut shares = vec![0.0; ranks];
        let mut previous = self
            .points
            .last()
            .map_or(0.0, |last| f64::from(last.at) - TURN);
        for point in &self.points {
            shares[point.rank as usize] += (f64::from(point.at) - previous) / TURN;
            previous = f64::from(point.at);
        }
        shares
    }
}

fn arc_of(at: u32, arcs: usize) -> usize {
    ((u64::from(at) * arcs as u64) >> 32) as usize
}

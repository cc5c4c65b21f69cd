//! Zones within zones, as one node sees them. This is the ultrametric of Lewin's thesis, section
//! 3.6: the distance between two nodes depends only on the narrowest zone that holds both.

/// How many leading parts two zones have in common: 1 for `eu/lisbon` and `eu/paris`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Nearness(pub u8);

impl Nearness {
    /// Nothing in common but the cluster. A node without a zone is that far from every other.
    pub const FAR: Self = Self(0);
    /// The very same zone, however many parts it has.
    pub const SAME: Self = Self(u8::MAX);

    pub fn between(a: Option<&str>, b: Option<&str>) -> Self {
        let Some((a, b)) = a.zip(b) else {
            return Self::FAR;
        };
        let parts = a.split('/').zip(b.split('/'));
        match a == b {
            true => Self::SAME,
            false => Self(parts.take_while(|(a, b)| a == b).take(254).count() as u8),
        }
    }

    /// The zone that holds all that are this near to `zone`.
    pub fn around(self, zone: &str) -> &str {
        let end = zone.match_indices('/').nth(usize::from(self.0.max(1)) - 1);
        &zone[..end.map_or(zone.len(), |(at, _)| at)]
    }
}

/// The zones around one node. Each holds more caches than the one within it, and fewer than all.
#[derive(Debug, Default)]
pub(crate) struct Zones {
    own: Option<String>,
    /// Of each cache.
    nearness: Vec<Nearness>,
    /// The least nearness within each zone, the narrowest first.
    bounds: Vec<Nearness>,
    in_narrowest: usize,
}

impl Zones {
    /// A node whose zone has no cache counts as being where the nearest caches are. It then gives
    /// their root the rank that they give it, so that all share one flight.
    pub fn new<'a>(own: Option<&'a str>, caches: impl Iterator<Item = Option<&'a str>>) -> Self {
        let caches = Vec::from_iter(caches);
        let nearness_to = |own| caches.iter().map(move |&zone| Nearness::between(own, zone));
        let greatest = nearness_to(own).max().filter(|it| *it > Nearness::FAR);
        let nearest = (caches.iter().zip(nearness_to(own))).filter(|(_, it)| Some(*it) == greatest);
        let own = (nearest.filter_map(|(zone, _)| *zone))
            .reduce(|common, zone| Nearness::between(Some(common), Some(zone)).around(common));
        let nearness = Vec::from_iter(nearness_to(own));
        let mut bounds = nearness.clone();
        bounds.sort_unstable_by(|a, b| b.cmp(a));
        let in_narrowest = bounds.iter().take_while(|it| **it == bounds[0]).count();
        bounds.dedup();
        bounds.pop();
        Self {
            own: own.map(str::to_owned),
            nearness,
            bounds,
            in_narrowest,
        }
    }

    /// The narrowest zone, and the number of its caches.
    pub fn narrowest(&self) -> Option<(Nearness, usize)> {
        Some((*self.bounds.first()?, self.in_narrowest))
    }

    /// The other zones, from the inside out.
    pub fn wider(&self) -> &[Nearness] {
        self.bounds.get(1..).unwrap_or_default()
    }

    pub fn name(&self, zone: Nearness) -> Option<&str> {
        Some(zone.around(self.own.as_ref()?))
    }

    pub fn holds(&self, zone: Nearness, cache: usize) -> bool {
        zone == Nearness::FAR || self.nearness[cache] >= zone
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn around(own: &str, caches: &str) -> (Option<(Nearness, usize)>, Vec<Nearness>) {
        let zone = |name| Some(name).filter(|name: &&str| *name != "-");
        let zones = Zones::new(zone(own), caches.split(' ').map(zone));
        (zones.narrowest(), zones.wider().to_vec())
    }

    #[test]
    fn only_zones_that_add_caches_count() {
        let same = |size| Some((Nearness::SAME, size));
        let all = "eu/a/1 eu/a/1 eu/a/2 eu/b/1 us/a/1 -";
        assert_eq!(
            around("eu/a/1", all),
            (same(2), vec![Nearness(2), Nearness(1)])
        );
        assert_eq!(around("eu/b/1", all), (same(1), vec![Nearness(1)]));
        assert_eq!(around("us/a/1", all), (same(1), vec![]));
        assert_eq!(around("eu/a/1", "eu/a/1 eu/a/2"), (same(1), vec![]));
        assert_eq!(around("eu", "eu eu"), (None, vec![]));
    }

    #[test]
    fn a_node_whose_zone_has_no_cache_takes_the_zone_around_it() {
        let all = "eu/a eu/b europe/a us";
        assert_eq!(around("eu/c", all), (Some((Nearness(1), 2)), vec![]));
        assert_eq!(
            around("eu/c", "eu/a eu/a us"),
            (Some((Nearness::SAME, 2)), vec![])
        );
        assert_eq!(around("asia", all), (None, vec![]));
        assert_eq!(around("-", all), (None, vec![]));
    }

    #[test]
    fn a_nearness_names_a_zone() {
        let names = [1, 2, 3, u8::MAX].map(|parts| Nearness(parts).around("eu/a/1"));
        assert_eq!(names, ["eu", "eu/a", "eu/a/1", "eu/a/1"]);
    }
}

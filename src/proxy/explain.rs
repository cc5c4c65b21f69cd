//! Where a URL lives, as the admin API shows it.

use http::HeaderMap;

use super::Proxy;
use crate::admin::api::{Explanation, TreePosition};
use crate::message::CacheRequest;
use crate::message::Located;
use crate::metrics::Label;
use crate::routing::{Strategy, Tree};
use crate::semantics::Key;

impl Proxy {
    /// `None` if no site has the URL that was `asked` for.
    pub async fn explain(&self, asked: Key) -> Option<Explanation> {
        let Located {
            key,
            site,
            rules,
            contested,
        } = &self.settings.load().locate(asked)?;
        let (view, routing) = (self.cluster.view(), &self.routing);
        let ask = CacheRequest::new(site, key.clone(), HeaderMap::new());
        let zone_size = self.zone_size(&view);
        let owner = |position, in_zone: bool| {
            let mut owners = view
                .placement
                .owners(self.hash(&ask.key), position)
                .map(|node| &view.caches[node]);
            let owner = owners.find(|owner| !in_zone || owner.zone == self.zone)?;
            Some(owner.name.to_string())
        };
        let (shape, nodes): (Tree, Vec<String>) = match routing.strategy {
            Strategy::Multihash => {
                // Every replica refills from the first.
                let nodes: Vec<_> = self
                    .replica_nodes(&ask)
                    .iter()
                    .map(ToString::to_string)
                    .collect();
                let size = nodes.len().max(2) as u32;
                (Tree::new(size, size), nodes)
            }
            strategy => {
                let whole = zone_size.unwrap_or(view.caches.len()).max(1) as u32;
                let size = if strategy == Strategy::Ring { 1 } else { whole };
                let nodes = (0..size).map_while(|position| owner(position, zone_size.is_some()));
                (Tree::new(routing.degree, size), nodes.collect())
            }
        };
        let seat = |(position, node)| TreePosition {
            position,
            node,
            parent: shape.parent(position),
            level: shape.level(position),
        };
        Some(Explanation {
            key: key.to_string(),
            site: site.name.clone(),
            origin: site.origin.config().to_string(),
            rules: site.rules.names(*rules),
            bypass: *contested || site.rules.bypass(*rules, &HeaderMap::new()),
            root: owner(0, false),
            zone: zone_size.and(self.zone.as_deref()).map(str::to_owned),
            strategy: routing.strategy.as_str().to_owned(),
            entry: routing.entry.as_str().to_owned(),
            degree: routing.degree,
            threshold: routing.threshold,
            tree: (0..).zip(nodes).map(seat).collect(),
            holders: self.survey_holders(key).await,
        })
    }
}

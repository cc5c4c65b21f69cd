//! Sites that are far apart. Nodes are named for their site and their place in it: `a0`, `a1`, `b0`.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use tempfile::NamedTempFile;

use super::fleet::subnet;
use super::network::{Network, Relay};
use crate::http::{Server, field, get, response};
use crate::process::{Node, SECRET, eventually, serve};

const ONE_WAY: Duration = Duration::from_millis(100);
const CLASS: &str = "[[latency_class]]\nname = 'fast'\nprefix = '/fast/'\nwithin = '100ms'";
const URLS: usize = 6;
const SIZE: usize = 20_000;
const CROSSING: &str = r#"treering_sent_bytes_total{to="peer",zone="other"}"#;
const PINNED: &str = r#"treering_latency_pinned_objects{class="fast"}"#;
const MISSES: &str = r#"treering_latency_misses_total{class="fast"}"#;

struct World {
    origin: Server,
    sites: Vec<Vec<Node>>,
    _file: NamedTempFile,
}

impl World {
    /// Three sites of `size` nodes, once each node has measured every other. `zoned` makes each
    /// site a zone.
    fn start(size: usize, zoned: bool, delay: Duration, file: &str) -> Self {
        let origin = Server::start(|target| {
            if target.starts_with("/afar/") {
                std::thread::sleep(4 * ONE_WAY);
            }
            response(200, "cache-control: max-age=3600\r\n", &"x".repeat(SIZE))
        });
        let path = NamedTempFile::new().unwrap();
        std::fs::write(&path, file).unwrap();
        let (network, [b, c]) = (Arc::<Network>::default(), subnet());
        let ip = |node: usize| IpAddr::from([127, b, c, node as u8 + 1]);
        let (mut sites, mut seed) = (vec![Vec::new(), Vec::new(), Vec::new()], None);
        for index in 0..3 * size {
            let (site, relay) = (index / size, Relay::start(&network, ip(index)));
            (0..site * size).for_each(|far| network.delay(ip(index), ip(far), delay));
            let zone = ["a", "b", "c"][site];
            let mut command = serve(origin.address);
            command.env("TREERING_CLUSTER_SECRET", SECRET);
            command.env("TREERING_CLUSTER_PEER_TIMEOUT", "10s");
            command.env("TREERING_CONFIG", path.path());
            command.envs(zoned.then_some(("TREERING_NODE_ZONE", zone)));
            command.args(["--name", &format!("{zone}{}", index % size)]);
            command.args(["--cluster-listen", &format!("{}:0", ip(index))]);
            command.args(["--advertise", &relay.address.to_string()]);
            command.args(["--join", &seed.get_or_insert(relay.address).to_string()]);
            let node = Node::spawn(&mut command);
            relay.lead_to(node.cluster);
            sites[site].push(node);
        }
        for node in sites.iter().flatten() {
            eventually(|| round_trips(node).len() == 3 * size);
        }
        Self {
            origin,
            sites,
            _file: path,
        }
    }

    /// Asks for each URL under `folder` at each node, and counts the answers that left their site.
    fn far_answers(&self, sites: &[usize], folder: &str) -> usize {
        let is_far = |node: SocketAddr, page: usize| {
            let reply = get(node, &format!("/{folder}/{page}"));
            assert_eq!((reply.status, reply.body().len()), (200, SIZE));
            let trail = field(&reply.text, "cache-status").unwrap();
            let sites: Vec<_> = trail.split(", ").map(|entry| &entry[1..2]).collect();
            sites.iter().any(|site| *site != sites[0])
        };
        let nodes = sites.iter().flat_map(|&site| &self.sites[site]);
        let visits = nodes.flat_map(|node| (0..URLS).map(move |page| (node.address, page)));
        std::thread::scope(|scope| {
            let visits: Vec<_> = visits
                .map(|(node, page)| scope.spawn(move || is_far(node, page)))
                .collect();
            let answers = visits.into_iter().map(|visit| visit.join().unwrap());
            answers.filter(|&far| far).count()
        })
    }

    fn total(&self, series: &str) -> usize {
        let nodes = self.sites.iter().flatten();
        nodes.map(|node| metric(node, series)).sum()
    }

    fn until_each_site_has_each_object_once(&self) {
        let pins = |site: &Vec<Node>| site.iter().map(|node| metric(node, PINNED)).sum::<usize>();
        let planned = r#"treering_latency_objects{class="fast"}"#;
        eventually(|| {
            (self.sites.iter().flatten()).all(|node| metric(node, planned) == URLS)
                && self.sites.iter().all(|site| pins(site) == URLS)
        });
    }
}

fn metric(node: &Node, series: &str) -> usize {
    let page = get(node.admin, "/metrics").text;
    let mut values = page.lines().filter_map(|line| line.strip_prefix(series));
    values.next().unwrap().trim().parse().unwrap()
}

/// Those that are known, in milliseconds, by the members' names.
fn round_trips(node: &Node) -> Vec<f64> {
    let view = get(node.admin, "/v1/cluster").json();
    let members = view["members"].as_array().unwrap().iter();
    members
        .filter_map(|member| member["round_trip_ms"].as_f64())
        .collect()
}

#[test]
fn two_bodies_a_url_cross_three_zones_of_four_and_the_origin_is_asked_once() {
    let world = World::start(4, true, Duration::ZERO, "");

    world.far_answers(&[0, 1, 2], "page");

    assert_eq!(world.total(CROSSING), 2 * URLS * SIZE);
    assert_eq!(world.origin.heads().len(), URLS);
}

#[test]
fn each_zone_asks_an_origin_that_is_nearer_than_the_root_once() {
    let world = World::start(2, true, ONE_WAY, "routing.near_origin = true");

    assert_eq!(world.far_answers(&[0, 1, 2], "page"), 0);

    assert_eq!(world.total(CROSSING), 0);
    assert_eq!(world.origin.heads().len(), 3 * URLS);
}

#[test]
fn an_origin_that_accepts_nearby_but_answers_from_afar_is_not_near() {
    let world = World::start(1, true, ONE_WAY, "routing.near_origin = true");
    for folder in ["afar/1", "afar/2", "afar/3"] {
        world.far_answers(&[0, 1, 2], folder);
    }
    let before = world.origin.heads().len();

    assert_eq!(world.far_answers(&[0, 1, 2], "afar/4"), 2 * URLS);

    assert_eq!(world.origin.heads().len() - before, URLS);
}

#[test]
fn a_class_is_served_within_each_site_even_after_a_holder_is_killed() {
    let file = format!("routing.threshold = 1000000\n{CLASS}");
    let mut world = World::start(2, false, ONE_WAY, &file);
    let first = &world.sites[0][0];
    eventually(|| matches!(round_trips(first)[..], [0.0, ..100.0, 200.0..300.0, ..]));
    assert!(first.ask(&["status"]).success().contains(" ms"));

    let far = world.far_answers(&[0], "fast");
    assert!(far > 0 && world.total(MISSES) > 0);
    world.until_each_site_has_each_object_once();
    assert_eq!(world.far_answers(&[0, 1, 2], "fast"), 0);

    let site = &mut world.sites[1];
    site.sort_by_cached_key(|node| metric(node, PINNED));
    drop(site.pop());
    world.far_answers(&[1], "fast");
    world.until_each_site_has_each_object_once();
    assert_eq!(world.far_answers(&[0, 1, 2], "fast"), 0);

    // Outside the class, a URL is near only in the site of its root, however warm it is.
    world.far_answers(&[0], "slow");
    assert!(world.far_answers(&[0, 1, 2], "slow") >= 3 * URLS);
}

//! Reads, writes and purges, with each answer held against what the cluster has promised.
//!
//! A node that has confirmed a purge may never again serve a version from before it, whatever its
//! peers hold. Once a purge returns 200, that goes for every node, even one that starts later.
//! The site never fails and allows nothing stale, so a soft purge promises as much as a hard one.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use rand::rngs::StdRng;
use rand::seq::{IndexedRandom, IteratorRandom};
use rand::{RngExt, SeedableRng};

use super::site::{self, SHADES, Scope, Site};
use crate::http::{field, send};
use crate::process::{Node, eventually};

/// One run of one node's process.
struct Incarnation {
    address: SocketAddr,
    admin: SocketAddr,
    /// Counts pauses and resumptions, so it is odd during a pause.
    pauses: AtomicU32,
    ended: AtomicBool,
    /// Counts the same way when it begins and ceases to depend on a peer that may fail.
    risks: AtomicU32,
    floors: Floors,
}

/// The oldest version of each page that may be served.
#[derive(Default)]
struct Floors(Mutex<BTreeMap<usize, u64>>);

impl Floors {
    fn get(&self, page: usize) -> u64 {
        self.0.lock().unwrap().get(&page).copied().unwrap_or(0)
    }

    fn raise(&self, versions: &[(usize, u64)]) {
        let mut floors = self.0.lock().unwrap();
        for &(page, version) in versions {
            let floor = floors.entry(page).or_default();
            *floor = version.max(*floor);
        }
    }
}

#[derive(Clone, Debug, Default)]
pub struct Tally {
    pub begun: usize,
    pub reads: usize,
    /// Reads that ended with the node asked, or whose page changed while a peer cut its body.
    pub excused: usize,
    pub writes: usize,
    pub confirmed_purges: usize,
    pub unconfirmed_purges: usize,
    /// At a node that was never paused meanwhile.
    pub slowest_read: Duration,
}

pub struct Checker {
    pub site: Site,
    incarnations: Mutex<BTreeMap<usize, Arc<Incarnation>>>,
    floors: Floors,
    tally: Mutex<Tally>,
    faults: Mutex<Vec<String>>,
}

impl Checker {
    pub fn new(site: Site) -> Self {
        Self {
            site,
            incarnations: Mutex::default(),
            floors: Floors::default(),
            tally: Mutex::default(),
            faults: Mutex::default(),
        }
    }

    pub fn admit(&self, index: usize, node: &Node) {
        let incarnation = Incarnation {
            address: node.address,
            admin: node.admin,
            pauses: AtomicU32::new(0),
            ended: AtomicBool::new(false),
            risks: AtomicU32::new(0),
            floors: Floors::default(),
        };
        self.incarnations
            .lock()
            .unwrap()
            .insert(index, Arc::new(incarnation));
    }

    pub fn dismiss(&self, index: usize) {
        if let Some(node) = self.incarnations.lock().unwrap().remove(&index) {
            node.ended.store(true, Ordering::SeqCst);
        }
    }

    pub fn toggle_pause(&self, index: usize) {
        let incarnations = self.incarnations.lock().unwrap();
        incarnations[&index].pauses.fetch_add(1, Ordering::SeqCst);
    }

    pub fn toggle_risk(&self, index: usize) {
        let incarnations = self.incarnations.lock().unwrap();
        incarnations[&index].risks.fetch_add(1, Ordering::SeqCst);
    }

    pub fn tally(&self) -> Tally {
        self.tally.lock().unwrap().clone()
    }

    #[track_caller]
    pub fn assert_no_fault(&self) {
        let faults = self.faults.lock().unwrap().clone();
        let first = &faults[..faults.len().min(10)];
        assert!(faults.is_empty(), "{} faults: {first:#?}", faults.len());
    }

    fn fault(&self, fault: String) {
        self.faults.lock().unwrap().push(fault);
    }

    fn any_running(&self, rng: &mut StdRng) -> Option<usize> {
        let incarnations = self.incarnations.lock().unwrap();
        let running = incarnations
            .iter()
            .filter(|(_, node)| node.pauses.load(Ordering::SeqCst).is_multiple_of(2));
        running.map(|(&index, _)| index).choose(rng)
    }

    pub fn read(&self, index: usize, page: usize, shade: &str) {
        let Some(node) = self.incarnations.lock().unwrap().get(&index).cloned() else {
            return;
        };
        let floor = self.floors.get(page).max(node.floors.get(page));
        let (path, began) = (site::path(page), Instant::now());
        let fields = format!("x-shade: {shade}\r\n");
        let pauses = node.pauses.load(Ordering::SeqCst);
        self.tally.lock().unwrap().begun += 1;
        let reply = send(node.address, "GET", &path, &fields, "");
        let mut tally = self.tally.lock().unwrap();
        tally.reads += 1;
        if pauses.is_multiple_of(2) && pauses == node.pauses.load(Ordering::SeqCst) {
            tally.slowest_read = tally.slowest_read.max(began.elapsed());
        }

        let has_ended = node.ended.load(Ordering::SeqCst);
        let reply = match reply {
            Err(error) if error.kind() == ErrorKind::TimedOut => {
                return self.fault(format!("hang: {path} at n{index}"));
            }
            Ok(reply) if reply.status == 200 && reply.text.contains("\r\n\r\n") => reply,
            _ if has_ended => return tally.excused += 1,
            failed => return self.fault(format!("failed: {path} at n{index}: {failed:?}")),
        };
        let etag = field(&reply.text, "etag").unwrap();
        let version: u64 = etag.trim_matches('"').parse().unwrap();
        let (expected, newest) = (site::body(page, shade, version), self.site.version(page));
        let fault = if version > newest || !expected.starts_with(reply.body()) {
            "wrong body"
        } else if version < floor {
            "outdated read"
        } else if reply.body() == expected {
            return;
        } else if has_ended || version < newest {
            return tally.excused += 1;
        } else {
            "cut body"
        };
        let trail = field(&reply.text, "cache-status").unwrap_or_default();
        self.fault(format!(
            "{fault}: {path} at n{index} is version {version}, after {floor}: {trail}"
        ));
    }

    /// Whether a node serves the version that the origin has.
    pub fn is_newest(&self, index: usize, page: usize) -> bool {
        let address = self.incarnations.lock().unwrap()[&index].address;
        let fields = format!("x-shade: {}\r\n", SHADES[0]);
        let reply = send(address, "GET", &site::path(page), &fields, "").unwrap();
        reply.body() == site::body(page, SHADES[0], self.site.version(page))
    }

    /// Changes the pages in `scope` and purges them. Returns who did not confirm, unless the node
    /// asked has ended.
    pub fn purge(&self, index: usize, scope: Scope, soft: bool) -> Option<Vec<String>> {
        let incarnations = self.incarnations.lock().unwrap().clone();
        let asked = incarnations.get(&index)?;
        let versions = self.site.change(scope);
        let mut what = scope.json();
        what["soft"] = soft.into();
        let json = "content-type: application/json\r\n";
        let reply = match send(asked.admin, "POST", "/v1/purge", json, &what.to_string()) {
            Ok(reply) if matches!(reply.status, 200 | 202) && reply.text.ends_with('}') => reply,
            failed => {
                if !asked.ended.load(Ordering::SeqCst) {
                    self.fault(format!("failed: purge at n{index}: {failed:?}"));
                }
                return None;
            }
        };
        let report = reply.json();
        let unconfirmed: Vec<String> =
            serde_json::from_value(report["unconfirmed"].clone()).unwrap();
        if reply.status == 200 {
            self.floors.raise(&versions);
            self.tally.lock().unwrap().confirmed_purges += 1;
            return Some(unconfirmed);
        }
        self.tally.lock().unwrap().unconfirmed_purges += 1;
        asked.floors.raise(&versions);
        // The asked node cannot name one that it has not met, as when that started behind a cut.
        // The count then shows that not all whom it left out have confirmed.
        let is_unnamed = |(index, _): &(&usize, _)| !unconfirmed.contains(&format!("n{index}"));
        let unnamed: Vec<_> = incarnations.iter().filter(is_unnamed).collect();
        if report["confirmed"] == unnamed.len() {
            (unnamed.iter()).for_each(|(_, node)| node.floors.raise(&versions));
        }
        Some(unconfirmed)
    }

    pub fn write_anything(&self, rng: &mut StdRng) {
        let running = self.any_running(rng).and_then(|index| {
            Some((
                index,
                self.incarnations.lock().unwrap().get(&index)?.clone(),
            ))
        });
        let Some((index, node)) = running else { return };
        let risks = node.risks.load(Ordering::SeqCst);
        let path = format!("/forms/{}", rng.random::<u32>());
        let reply = send(node.address, "POST", &path, "", "");
        // A write cannot be repeated if the node that lent its connection dies or freezes.
        let was_at_risk = !risks.is_multiple_of(2) || risks != node.risks.load(Ordering::SeqCst);
        match reply {
            Ok(reply) if reply.status == 201 => self.tally.lock().unwrap().writes += 1,
            Ok(reply) if reply.status == 502 && was_at_risk => {}
            _ if node.ended.load(Ordering::SeqCst) => {}
            failed => self.fault(format!("failed: write at n{index}: {failed:?}")),
        }
    }

    pub fn purge_anything(&self, rng: &mut StdRng) {
        if let Some(index) = self.any_running(rng) {
            let scope = Scope::random(rng, self.site.pages());
            self.purge(index, scope, rng.random_bool(0.25));
        }
    }

    /// The first pages are hot, so that their trees fill with copies.
    pub fn read_anything(&self, rng: &mut StdRng) {
        if let Some(index) = self.any_running(rng) {
            let page = (rng.random::<f64>().powi(3) * self.site.pages() as f64) as usize;
            self.read(index, page, SHADES.choose(rng).unwrap());
        }
    }

    /// Waits for `count` more reads.
    pub fn await_reads(&self, count: usize) {
        let target = self.tally().reads + count;
        eventually(|| self.tally().reads >= target);
    }

    /// Has `threads` do `step` over and over, with `pause` in between.
    pub fn repeat(
        self: &Arc<Self>,
        step: fn(&Self, &mut StdRng),
        threads: usize,
        pause: Duration,
        seeds: &mut StdRng,
    ) -> Load {
        let stop = Arc::new(AtomicBool::new(false));
        let start = |_| {
            let (checker, stop) = (Arc::clone(self), Arc::clone(&stop));
            let mut rng = StdRng::from_rng(seeds);
            thread::spawn(move || {
                while !stop.load(Ordering::Relaxed) {
                    step(&checker, &mut rng);
                    thread::sleep(pause);
                }
            })
        };
        let threads = (0..threads).map(start).collect();
        Load { stop, threads }
    }
}

/// Runs until it is dropped.
pub struct Load {
    stop: Arc<AtomicBool>,
    threads: Vec<JoinHandle<()>>,
}

impl Drop for Load {
    fn drop(&mut self) {
        self.stop.store(true, Ordering::Relaxed);
        if !thread::panicking() {
            self.threads
                .drain(..)
                .for_each(|thread| thread.join().unwrap());
        }
    }
}

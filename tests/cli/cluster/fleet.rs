//! Processes named `n0`, `n1` and so on, and what can befall them.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering};

use rustix::process::Signal;
use serde_json::Value;

use super::checker::Checker;
use super::homes::Homes;
use super::network::{Network, Relay};
use super::site::Site;
use crate::http::{get, send};
use crate::process::{Node, SECRET, eventually, serve};

/// The middle of loopback addresses that no other test uses: peers keep calling a dead node's.
pub fn subnet() -> [u8; 2] {
    static FLEETS: AtomicU8 = AtomicU8::new(0);
    let process = (std::process::id() % 250 + 1) as u8;
    [process, FLEETS.fetch_add(1, Ordering::Relaxed)]
}

pub struct Fleet {
    pub checker: Arc<Checker>,
    pub network: Arc<Network>,
    nodes: Vec<Option<Node>>,
    /// Empty where nodes reach each other directly.
    relays: Vec<Arc<Relay>>,
    settings: Vec<String>,
    subnet: [u8; 2],
    homes: Option<Homes>,
}

impl Fleet {
    /// `size` nodes that agree, before a site of `pages`. Settings are as `--set` takes them.
    pub fn direct(size: usize, pages: usize, settings: &[&str]) -> Self {
        Self::empty(pages, settings).filled(size)
    }

    /// The same, with links that can be cut.
    pub fn relayed(size: usize, pages: usize, settings: &[&str]) -> Self {
        Self::empty(pages, settings).with_relays(size).filled(size)
    }

    /// The same again, with a disk and a settings file for each node.
    pub fn with_homes(size: usize, pages: usize, settings: &[&str]) -> Self {
        let mut fleet = Self::empty(pages, settings).with_relays(size);
        fleet.homes = Some(Homes::new(size));
        fleet.filled(size)
    }

    fn with_relays(mut self, size: usize) -> Self {
        let relay = |index| Relay::start(&self.network, self.ip(index));
        self.relays = (0..size).map(relay).collect();
        self
    }

    fn empty(pages: usize, settings: &[&str]) -> Self {
        Self {
            checker: Arc::new(Checker::new(Site::start(pages))),
            network: Arc::default(),
            nodes: Vec::new(),
            relays: Vec::new(),
            settings: settings.iter().map(ToString::to_string).collect(),
            subnet: subnet(),
            homes: None,
        }
    }

    fn filled(mut self, size: usize) -> Self {
        (0..size).for_each(|index| self.start(index));
        self.settle();
        self
    }

    fn ip(&self, index: usize) -> IpAddr {
        [127, self.subnet[0], self.subnet[1], index as u8 + 1].into()
    }

    pub fn node(&self, index: usize) -> &Node {
        self.nodes[index].as_ref().unwrap()
    }

    /// Starts a node, or starts it again under its old name. It may not be ready yet.
    pub fn start(&mut self, index: usize) {
        let any_port = format!("{}:0", self.ip(index));
        let mut command = serve(self.checker.site.origin.address);
        command.env("TREERING_CLUSTER_SECRET", SECRET);
        command.args(["--name", &format!("n{index}")]);
        for flag in ["--listen", "--admin", "--cluster-listen"] {
            command.args([flag, &any_port]);
        }
        let mut others: Vec<SocketAddr> = self.relays.iter().map(|relay| relay.address).collect();
        if self.relays.is_empty() {
            others.extend(self.nodes.iter().flatten().filter_map(|node| node.cluster));
        } else {
            command.args(["--advertise", &others.remove(index).to_string()]);
        }
        for other in others {
            command.args(["--join", &other.to_string()]);
        }
        for setting in &self.settings {
            command.args(["--set", setting]);
        }
        if let Some(homes) = &self.homes {
            command.env("TREERING_CONFIG", homes.settings(index));
            command.env("TREERING_DISK_PATH", homes.disk(index));
        }

        let node = Node::spawn(&mut command);
        if let Some(relay) = self.relays.get(index) {
            relay.lead_to(node.cluster);
        }
        self.checker.admit(index, &node);
        self.nodes
            .resize_with(self.nodes.len().max(index + 1), || None);
        self.nodes[index] = Some(node);
    }

    pub fn kill(&mut self, index: usize) {
        self.stop(&[index], Signal::KILL);
    }

    /// Signals them together, and waits until each has exited with 0.
    pub fn drain(&mut self, indices: &[usize]) {
        self.stop(indices, Signal::TERM);
    }

    fn stop(&mut self, indices: &[usize], signal: Signal) {
        for &index in indices {
            self.checker.dismiss(index);
            self.node(index).process.signal(signal);
        }
        for &index in indices {
            let mut process = self.nodes[index].take().unwrap().process;
            let expected = (signal == Signal::TERM || process.is_upgraded()).then_some(0);
            let outcome = process.finish();
            if let Some(relay) = self.relays.get(index) {
                relay.lead_to(None);
            }
            assert_eq!(outcome.code, expected, "{}", outcome.stderr);
            assert!(!outcome.stderr.contains("panicked"), "{}", outcome.stderr);
        }
    }

    pub fn pause(&self, index: usize) {
        self.checker.toggle_pause(index);
        self.node(index).process.signal(Signal::STOP);
    }

    pub fn resume(&self, index: usize) {
        self.node(index).process.signal(Signal::CONT);
        self.checker.toggle_pause(index);
    }

    pub fn cut(&self, side: &[usize], other_side: &[usize]) {
        for &one in side {
            for &other in other_side {
                self.network.cut(self.ip(one), self.ip(other));
            }
        }
    }

    pub fn throttle(&self, index: usize, bytes_a_second: Option<u32>) {
        self.network.throttle(self.ip(index), bytes_a_second);
    }

    /// Gives a node an address for the origin that refuses connections.
    pub fn cut_off(&mut self, index: usize) {
        self.homes.as_mut().unwrap().set_cut_off(index, true);
        self.reload(index);
    }

    pub fn reconnect(&mut self, index: usize) {
        self.homes.as_mut().unwrap().set_cut_off(index, false);
        self.reload(index);
    }

    fn reload(&self, index: usize) {
        let reply = send(self.node(index).admin, "POST", "/v1/reload", "", "").unwrap();
        assert_eq!(reply.status, 200, "{reply:?}");
    }

    /// A node that is paused or down takes the new rules when it is back.
    pub fn set_rules(&mut self, index: usize, edition: u32) {
        self.homes.as_mut().unwrap().set_rules(index, edition);
        if let Some(node) = &self.nodes[index] {
            node.process.signal(Signal::HUP);
        }
    }

    /// Waits until every node serves by the rules that it was last given.
    pub fn await_rules(&self) {
        for index in 0..self.nodes.len() {
            let homes = self.homes.as_ref().unwrap();
            eventually(|| homes.is_served_by_its_rules(index, self.node(index).address));
        }
    }

    /// Returns once the new process serves.
    pub fn upgrade(&mut self, index: usize) {
        let process = &mut self.nodes[index].as_mut().unwrap().process;
        process.signal(Signal::USR2);
        process.await_successor();
    }

    pub fn await_old_exit(&mut self, index: usize) {
        let process = &mut self.nodes[index].as_mut().unwrap().process;
        process.line_with("the old process has ended");
    }

    pub fn view(&self, index: usize) -> Value {
        get(self.node(index).admin, "/v1/cluster").json()
    }

    /// The value of a series that has no labels.
    pub fn metric(&self, index: usize, name: &str) -> usize {
        let page = get(self.node(index).admin, "/metrics").text;
        let mut values = page.lines().filter_map(|line| line.strip_prefix(name));
        values.next().unwrap().trim().parse().unwrap()
    }

    /// Waits until the view of each of these nodes holds them all, live, and no other.
    pub fn settle_among(&self, indices: &[usize]) {
        let mut names: Vec<_> = indices.iter().map(|index| format!("n{index}")).collect();
        names.sort();
        let agrees = |&index: &usize| {
            let view = self.view(index);
            let members = view["members"].as_array().unwrap();
            members.iter().map(|member| &member["name"]).eq(&names)
                && members.iter().all(|member| member["state"] == "live")
                && get(self.node(index).admin, "/readyz").status == 200
        };
        eventually(|| indices.iter().all(agrees));
    }

    pub fn settle(&self) {
        let running = (0..self.nodes.len()).filter(|&index| self.nodes[index].is_some());
        self.settle_among(&running.collect::<Vec<_>>());
    }

    /// Has node `at` forget node `gone`, as soon as that has vanished.
    pub fn forget(&self, at: usize, gone: usize) {
        let (admin, route) = (self.node(at).admin, format!("/v1/members/n{gone}"));
        eventually(|| send(admin, "DELETE", &route, "", "").unwrap().status < 300);
    }
}

impl Drop for Fleet {
    fn drop(&mut self) {
        (0..self.nodes.len()).for_each(|index| self.checker.dismiss(index));
        for node in self.nodes.iter_mut().flatten() {
            if std::thread::panicking() {
                node.process.signal(Signal::KILL);
                eprintln!("{}", node.process.finish().stderr);
            }
        }
        self.nodes.clear();
        self.network.heal();
    }
}

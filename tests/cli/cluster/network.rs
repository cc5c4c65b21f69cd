//! Links between nodes that a test can cut, delay or throttle, with no privileges.
//!
//! Each node has a loopback address of its own, which tells who sent what, and advertises a relay.
//! A cut link drops datagrams and holds streams up, as a network that loses every packet does.

use std::collections::{HashMap, HashSet};
use std::io::{self, Read, Write};
use std::net::{IpAddr, Shutdown, SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::sync::{Arc, Condvar, Mutex, mpsc};
use std::thread::{sleep, spawn};
use std::time::{Duration, Instant};

/// The streams of a throttled sender take turns, with so many bytes each.
const PIECE: usize = 8 * 1024;

#[derive(Default)]
pub struct Network {
    cuts: Mutex<HashSet<(IpAddr, IpAddr)>>,
    healed: Condvar,
    delays: Mutex<HashMap<(IpAddr, IpAddr), Duration>>,
    throttles: Mutex<HashMap<IpAddr, Throttle>>,
}

/// What all the streams that one node sends on share.
struct Throttle {
    bytes_a_second: u32,
    busy_until: Instant,
}

impl Network {
    pub fn cut(&self, one: IpAddr, other: IpAddr) {
        let mut cuts = self.cuts.lock().unwrap();
        cuts.extend([(one, other), (other, one)]);
    }

    pub fn heal(&self) {
        self.cuts.lock().unwrap().clear();
        self.healed.notify_all();
    }

    /// Makes everything between the two take `time`, each way.
    pub fn delay(&self, one: IpAddr, other: IpAddr, time: Duration) {
        let mut delays = self.delays.lock().unwrap();
        delays.extend([((one, other), time), ((other, one), time)]);
    }

    /// Limits what `sender` sends on all its streams together, or lifts the limit.
    pub fn throttle(&self, sender: IpAddr, bytes_a_second: Option<u32>) {
        let mut throttles = self.throttles.lock().unwrap();
        throttles.remove(&sender);
        let busy_until = Instant::now();
        throttles.extend(bytes_a_second.map(|bytes_a_second| {
            (
                sender,
                Throttle {
                    bytes_a_second,
                    busy_until,
                },
            )
        }));
    }

    /// Takes the sender's next turn, and returns how long it is until `bytes` have left.
    fn time_to_send(&self, sender: IpAddr, bytes: usize) -> Duration {
        let (mut throttles, now) = (self.throttles.lock().unwrap(), Instant::now());
        throttles
            .get_mut(&sender)
            .map_or(Duration::ZERO, |throttle| {
                let time = Duration::from_secs(bytes as u64) / throttle.bytes_a_second;
                throttle.busy_until = throttle.busy_until.max(now) + time;
                throttle.busy_until - now
            })
    }

    fn delay_of(&self, link: (IpAddr, IpAddr)) -> Duration {
        let delays = self.delays.lock().unwrap();
        delays.get(&link).copied().unwrap_or_default()
    }

    fn is_cut(&self, link: (IpAddr, IpAddr)) -> bool {
        self.cuts.lock().unwrap().contains(&link)
    }

    fn await_passage(&self, link: (IpAddr, IpAddr)) {
        let cuts = self.cuts.lock().unwrap();
        drop(self.healed.wait_while(cuts, |cuts| cuts.contains(&link)));
    }

    /// `link` names the sender first.
    fn carry(&self, link: (IpAddr, IpAddr), mut from: &TcpStream, mut to: &TcpStream) {
        let (line, arrivals) = mpsc::sync_channel::<(Instant, Vec<u8>)>(64);
        std::thread::scope(|scope| {
            scope.spawn(move || {
                let mut buffer = vec![0; 64 * 1024];
                loop {
                    let length = from.read(&mut buffer).unwrap_or(0);
                    let due = Instant::now() + self.delay_of(link);
                    if line.send((due, buffer[..length].to_vec())).is_err() || length == 0 {
                        return;
                    }
                }
            });
            for (due, bytes) in arrivals {
                sleep(due.saturating_duration_since(Instant::now()));
                self.await_passage(link);
                let send = |piece: &[u8]| {
                    sleep(self.time_to_send(link.0, piece.len()));
                    to.write_all(piece)
                };
                if bytes.is_empty() || bytes.chunks(PIECE).try_for_each(send).is_err() {
                    break;
                }
            }
            let _ = to.shutdown(Shutdown::Both);
        });
    }
}

/// Stands at one node's advertised address, through all its restarts.
pub struct Relay {
    pub address: SocketAddr,
    network: Arc<Network>,
    node: Mutex<Option<SocketAddr>>,
}

impl Relay {
    pub fn start(network: &Arc<Network>, ip: IpAddr) -> Arc<Self> {
        let (tcp, udp) = loop {
            let tcp = TcpListener::bind((ip, 0)).unwrap();
            if let Ok(udp) = UdpSocket::bind(tcp.local_addr().unwrap()) {
                break (tcp, udp);
            }
        };
        let relay = Arc::new(Self {
            address: tcp.local_addr().unwrap(),
            network: Arc::clone(network),
            node: Mutex::new(None),
        });
        let (streams, datagrams) = (Arc::clone(&relay), Arc::clone(&relay));
        spawn(move || datagrams.pass_datagrams(&udp));
        spawn(move || {
            for caller in tcp.incoming().flatten() {
                let relay = Arc::clone(&streams);
                spawn(move || relay.pass_stream(&caller));
            }
        });
        relay
    }

    pub fn lead_to(&self, node: Option<SocketAddr>) {
        *self.node.lock().unwrap() = node;
    }

    fn node(&self) -> Option<SocketAddr> {
        *self.node.lock().unwrap()
    }

    fn pass_datagrams(&self, socket: &UdpSocket) {
        let mut buffer = [0; 2048];
        // One for each length of delay, so that no datagram overtakes another from its sender.
        let mut lines = HashMap::new();
        while let Ok((length, sender)) = socket.recv_from(&mut buffer) {
            let link = (sender.ip(), self.address.ip());
            if let Some(node) = self.node().filter(|_| !self.network.is_cut(link)) {
                let delay = self.network.delay_of(link);
                let line = lines.entry(delay).or_insert_with(|| delay_line(socket));
                let _ = line.send((Instant::now() + delay, buffer[..length].to_vec(), node));
            }
        }
    }

    fn pass_stream(&self, caller: &TcpStream) -> io::Result<()> {
        let link = (caller.peer_addr()?.ip(), self.address.ip());
        self.network.await_passage(link);
        let node = TcpStream::connect(self.node().ok_or(io::ErrorKind::ConnectionRefused)?)?;
        caller.set_nodelay(true)?;
        node.set_nodelay(true)?;
        std::thread::scope(|scope| {
            scope.spawn(|| self.network.carry((link.1, link.0), &node, caller));
            self.network.carry(link, caller, &node);
        });
        Ok(())
    }
}

/// Sends each datagram when it is due.
fn delay_line(socket: &UdpSocket) -> mpsc::Sender<(Instant, Vec<u8>, SocketAddr)> {
    let (line, datagrams) = mpsc::channel::<(Instant, Vec<u8>, SocketAddr)>();
    let socket = socket.try_clone().unwrap();
    spawn(move || {
        for (due, datagram, node) in datagrams {
            sleep(due.saturating_duration_since(Instant::now()));
            let _ = socket.send_to(&datagram, node);
        }
    });
    line
}

//! Running the binary, to its end or in the background.

use std::io::{BufRead, BufReader, Read};
use std::net::SocketAddr;
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};

use crate::http::get;

/// Only a test that fails waits this long.
pub const TIMEOUT: Duration = Duration::from_secs(60);
pub const SECRET: &str = "a secret for the tests";

/// The binary, or the one that `TREERING_TEST_BINARY` names, with none of the caller's variables.
pub fn treering(args: &[&str]) -> Command {
    let binary = std::env::var_os("TREERING_TEST_BINARY");
    let mut command = Command::new(binary.unwrap_or(env!("CARGO_BIN_EXE_treering").into()));
    command.args(args).env_clear().stdin(Stdio::null());
    command
}

/// A node on free ports.
pub fn serve(origin: SocketAddr) -> Command {
    let mut command = treering(&["serve", "--origin", &format!("http://{origin}")]);
    command.env("TREERING_LISTEN", "127.0.0.1:0");
    command.env("TREERING_ADMIN_LISTEN", "127.0.0.1:0");
    command.env("TREERING_WORKERS", "1");
    command
}

/// A node with a cluster port, that joins `others`.
pub fn member(origin: SocketAddr, name: &str, others: &[Node]) -> Command {
    let mut command = serve(origin);
    command.args(["--name", name, "--cluster-listen", "127.0.0.1:0"]);
    // The test's own. Nodes keep trying a vanished member's port, which another test's may get.
    let test = (std::process::id(), std::thread::current().id());
    command.env("TREERING_CLUSTER_SECRET", format!("{SECRET} {test:?}"));
    // An overloaded machine must not pass for a frozen peer.
    command.env("TREERING_CLUSTER_PEER_TIMEOUT", "10s");
    for other in others {
        command.args(["--join", &other.cluster.unwrap().to_string()]);
    }
    command
}

/// Ready nodes that all know each other.
pub fn cluster(origin: SocketAddr, names: &[&str]) -> Vec<Node> {
    let mut nodes = Vec::new();
    for name in names {
        nodes.push(Node::start(&mut member(origin, name, &nodes)));
    }
    for node in &nodes {
        eventually(|| {
            node.ask(&["status", "--json"]).json()["members"]
                .as_array()
                .unwrap()
                .len()
                == names.len()
        });
    }
    nodes
}

#[track_caller]
pub fn eventually(mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + TIMEOUT;
    while !holds() {
        assert!(Instant::now() < deadline, "the condition never held");
        std::thread::sleep(Duration::from_millis(20));
    }
}

#[derive(Debug, Default)]
pub struct Outcome {
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Outcome {
    #[track_caller]
    pub fn success(&self) -> &str {
        assert_eq!(self.code, Some(0), "{self:#?}");
        &self.stdout
    }

    #[track_caller]
    pub fn json(&self) -> serde_json::Value {
        serde_json::from_str(&self.stdout).unwrap_or_else(|_| panic!("{self:#?}"))
    }

    /// Exit 1, and nothing but one line that has all of `words`.
    #[track_caller]
    pub fn refused(&self, words: &[&str]) {
        assert_eq!(
            (self.code, self.stderr.lines().count(), &*self.stdout),
            (Some(1), 1, ""),
            "{self:#?}"
        );
        assert!(
            words.iter().all(|word| self.stderr.contains(word)),
            "{words:?} in {self:#?}"
        );
    }
}

pub fn run(command: &mut Command) -> Outcome {
    Process::spawn(command).finish()
}

enum Line {
    Out(String),
    Err(String),
}

/// Killed when dropped.
pub struct Process {
    child: Child,
    /// The newest process that an upgrade has started. It logs to the child's pipes.
    successor: Option<Pid>,
    lines: Receiver<Line>,
    seen: Outcome,
}

impl Process {
    pub fn spawn(command: &mut Command) -> Self {
        let mut child = command
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        let (sender, lines) = mpsc::channel();
        forward(child.stdout.take().unwrap(), Line::Out, sender.clone());
        forward(child.stderr.take().unwrap(), Line::Err, sender);
        Self {
            child,
            successor: None,
            lines,
            seen: Outcome::default(),
        }
    }

    /// The next line, on either stream, that has `word`.
    #[track_caller]
    pub fn line_with(&mut self, word: &str) -> String {
        let line = std::iter::from_fn(|| self.next_line()).find(|line| line.contains(word));
        line.unwrap_or_else(|| panic!("no `{word}` in {:#?}", self.seen))
    }

    pub fn id(&self) -> Pid {
        self.successor.unwrap_or(Pid::from_child(&self.child))
    }

    /// Returns once the process that an upgrade has started serves. Signals then go to that one.
    pub fn await_successor(&mut self) {
        let line = self.line_with("takes over");
        self.successor = Pid::from_raw(line.rsplit(' ').nth(2).unwrap().parse().unwrap());
        self.line_with("listening");
    }

    pub fn is_upgraded(&self) -> bool {
        self.successor.is_some()
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(self.id(), signal).unwrap();
    }

    /// Waits for its successors too, but the exit code is the first process's.
    pub fn finish(&mut self) -> Outcome {
        while self.next_line().is_some() {}
        self.successor = None;
        self.seen.code = self.child.wait().unwrap().code();
        std::mem::take(&mut self.seen)
    }

    fn next_line(&mut self) -> Option<String> {
        let (stream, line) = match self.lines.recv_timeout(TIMEOUT) {
            Ok(Line::Out(line)) => (&mut self.seen.stdout, line),
            Ok(Line::Err(line)) => (&mut self.seen.stderr, line),
            Err(RecvTimeoutError::Disconnected) => return None,
            Err(RecvTimeoutError::Timeout) => panic!("the process hangs: {:#?}", self.seen),
        };
        stream.extend([&line, "\n"]);
        Some(line)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if let Some(successor) = self.successor {
            let _ = kill_process(successor, Signal::KILL);
        }
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

fn forward(stream: impl Read + Send + 'static, wrap: fn(String) -> Line, to: Sender<Line>) {
    let mut lines = BufReader::new(stream).lines().map_while(Result::ok);
    std::thread::spawn(move || lines.try_for_each(|line| to.send(wrap(line))));
}

/// The loopback addresses in `line`, in order.
pub fn addresses(line: &str) -> Vec<SocketAddr> {
    let words = line.split(|c: char| !c.is_ascii_digit() && !".:".contains(c));
    words.filter_map(|word| word.parse().ok()).collect()
}

pub struct Node {
    pub process: Process,
    pub address: SocketAddr,
    pub admin: SocketAddr,
    pub cluster: Option<SocketAddr>,
}

impl Node {
    pub fn start(command: &mut Command) -> Self {
        let node = Self::spawn(command);
        eventually(|| get(node.admin, "/readyz").status == 200);
        node
    }

    /// Does not wait for it to be ready.
    pub fn spawn(command: &mut Command) -> Self {
        let mut process = Process::spawn(command);
        let line = process.line_with("listening");
        let ports = addresses(line.split("origin").next().unwrap());
        Self {
            process,
            address: ports[0],
            admin: ports[1],
            cluster: ports.get(2).copied(),
        }
    }

    /// A command aimed at this node's admin port.
    pub fn command(&self, args: &[&str]) -> Command {
        let mut command = treering(args);
        command.args(["--admin", &self.admin.to_string()]);
        command
    }

    pub fn ask(&self, args: &[&str]) -> Outcome {
        run(&mut self.command(args))
    }
}
